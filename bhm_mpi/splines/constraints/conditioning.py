"""A Gaussian fit, given linear conditions: the update of a Kalman filter.

With the covariance Σ of the parameters, the conditions' gradients H and their own variances E, the
parameters move by the gain K = Σ·Hᵀ·(H·Σ·Hᵀ + E)⁻¹ times what the conditions miss.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bhm_mpi.data.histogram.axes import corners
from bhm_mpi.errors import InputError
from bhm_mpi.splines.constraints.conditions import AtPoint, Condition, OverBox
from bhm_mpi.splines.spline import Spline

ABSURD = 10.0  # errors: a condition that is missed by more would ruin the curve, and is left out
_ROUNDING = 1e-7  # of its terms: a condition that has a smaller error in the fit is fixed already
_STEPS = 30


class Miss(NamedTuple):
    """What the fit says of a condition, before that is imposed."""

    condition: Condition
    value: float
    error: float
    sigmas: float
    is_imposed: bool


@dataclass(frozen=True)
class Conditioning:
    conditions: tuple[Condition, ...]
    gain: np.ndarray  # [parameter, condition]; zero for one that is left out

    def corrected(self, curve: Spline, parameters: np.ndarray) -> np.ndarray:
        """Columns of parameters for ln f, which hold to first order, moved to hold at points."""
        chosen = [
            i
            for i, one in enumerate(self.conditions)
            if not one.error and all(isinstance(term, AtPoint) for term in one.terms)
        ]
        if curve.exponent is None or not chosen:
            return parameters
        conditions = [self.conditions[i] for i in chosen]
        wanted, before = left_sides(conditions, curve)[:, None], np.inf
        for _ in range(_STEPS):
            missed = wanted - left_sides(conditions, curve.exponential(parameters))
            step = self.gain[:, chosen] @ missed
            is_settling = (size := np.abs(step).max(axis=0)) < np.minimum(before, 1)
            parameters, before = parameters + step * is_settling, size
        return parameters


def left_sides(conditions: Sequence[Condition], spline: Spline) -> np.ndarray:
    """[condition], or [condition, column] for a spline that has columns."""
    terms = dict.fromkeys(term for one in conditions for term in one.terms)
    values = {term: _term(term, spline) for term in terms}
    return np.array([sum(c * values[term] for term, c in one.terms.items()) for one in conditions])


def _term(term: AtPoint | OverBox, spline: Spline) -> np.ndarray:
    domain = corners(spline.axis)
    if isinstance(term, AtPoint):
        return spline(np.clip(term.x, *domain), (term.derivative,))[0]
    limits = np.clip(np.array(term), *domain)
    (lower, upper), sign = np.sort(limits, axis=0), (-1) ** int((limits[0] > limits[1]).sum())
    if spline.exponent is None:
        return sign * spline.integral(lower, upper)
    whole, none = spline.exponential(spline.exponent), spline.like(np.c_[spline.coefficients])
    found = whole.weighted_integrals([none], lambda x: np.ones((len(x), 1)), lower, upper)
    return sign * found[1].reshape(spline.coefficients.shape[1:])


def gradients(conditions: Sequence[Condition], curve: Spline) -> np.ndarray:
    """H[condition, parameter]"""
    rows = left_sides(conditions, curve.like(np.eye(len(curve.coefficients))))
    for condition, row in zip(conditions, rows, strict=True):
        if not np.isfinite(row).all():
            raise InputError(
                f'the fit is not finite at a point of the condition "{condition.text}"'
            )
    return rows


def conditioned(
    curve: Spline, modes: np.ndarray, conditions: tuple[Condition, ...]
) -> tuple[Spline, Conditioning, list[Miss]]:
    """The curve that meets the conditions, if its parameters have the covariance modes·modesᵀ."""
    wanted, errors = np.array([(one.value, one.error) for one in conditions]).T
    rows, start = gradients(conditions, curve), curve.parameters
    misses, is_used = _misses(conditions, rows, modes, curve)
    for _ in range(1 if curve.exponent is None else _STEPS):  # for ln f, by Gauss and Newton
        gain = np.zeros(rows.T.shape)
        gain[:, is_used] = gain_of(rows[is_used], modes, errors[is_used])
        missed = wanted - rows @ curve.coefficients - rows @ (start - curve.parameters)
        step = start + gain @ missed - curve.parameters
        if curve.exponent is not None and np.abs(step).max() < 1e-11:
            break
        damping = (
            1
            if curve.exponent is None
            else max(np.abs(curve.adjusted.like(step)(curve.fine_points())).max() / 5, 1)
        )
        curve = curve.with_parameters(curve.parameters + step / damping)
        rows = rows if curve.exponent is None else gradients(conditions, curve)
    return curve, Conditioning(conditions, gain), misses


def gain_of(rows: np.ndarray, modes: np.ndarray, errors: np.ndarray) -> np.ndarray:
    root = np.hstack([rows @ modes, np.diag(errors)])
    sizes = np.maximum(np.linalg.norm(root, axis=1), 1e-300)
    return modes @ np.linalg.pinv(root / sizes[:, None], rtol=1e-12)[: modes.shape[1]] / sizes


def _misses(
    conditions: Sequence[Condition], rows: np.ndarray, modes: np.ndarray, curve: Spline
) -> tuple[list[Miss], np.ndarray]:
    """How far each is from the fit, given those before it; and which of them move the fit."""
    values, errors = rows @ curve.coefficients, np.array([one.error for one in conditions])
    missed = np.array([one.value for one in conditions]) - values
    root = np.hstack([rows @ modes, np.diag(errors)])
    own, whole = np.linalg.norm(rows @ modes, axis=1), np.linalg.norm(root, axis=1)
    floors = _ROUNDING * np.abs(rows) @ np.abs(curve.coefficients) + 1e-300
    alone, found, is_used = np.abs(missed) / np.hypot(whole, floors), [], np.zeros(len(rows), bool)
    for i, condition in enumerate(conditions):
        left = np.linalg.norm(root[i])
        sigmas = max(alone[i], abs(missed[i]) / np.hypot(left, floors[i]))
        found.append(Miss(condition, values[i], own[i], sigmas, bool(sigmas <= ABSURD)))
        if is_used_now := sigmas <= ABSURD and left > 1e-5 * floors[i] + 1e-9 * whole[i]:
            follows = root @ root[i] / left**2
            missed, root = missed - follows * missed[i], root - np.outer(follows, root[i])
        is_used[i] = is_used_now
    return found, is_used
