"""Boundary conditions, met exactly by eliminating coefficients."""

import math
from typing import NamedTuple

import numpy as np

from bhm_mpi.data.histogram.axis import Axis
from bhm_mpi.data.histogram.transform import chain_rule, weight
from bhm_mpi.errors import InputError
from bhm_mpi.splines.basis import local_powers

Boundary = tuple[tuple[str, int, float], ...]  # each with a side, a derivative and its value
_SIDES = ("lower", "upper")


class BoundaryConditions(NamedTuple):
    """Condition c asks that Σ factors[c, side, k] · s⁽ᵏ⁾(side) equal values[c]."""

    factors: np.ndarray
    values: np.ndarray


class FreeCoefficients(NamedTuple):
    """The coefficients that meet the conditions: `fixed` plus any mix of `free`'s columns."""

    fixed: np.ndarray
    free: np.ndarray


def boundary_conditions(
    axis: Axis, order: int, boundary: Boundary = (), periodic: object = False
) -> BoundaryConditions:
    """The user's conditions on f(x), as conditions on the spline. Contradictions are refused."""
    factors = [_at_end(axis, order, side, derivative) for side, derivative, _ in boundary]
    values = [value for _, _, value in boundary]
    if periodic:
        if not all(_is_regular(axis, side) for side in _SIDES):
            raise InputError("a periodic fit needs finite ends, away from the weight's origin")
        for k in range(order):
            factors.append(_at_end(axis, order, "lower", k) - _at_end(axis, order, "upper", k))
            values.append(0.0)
    seen: dict[tuple[str, int], tuple[str, float]] = {}
    for side, derivative, value in boundary:
        joined = periodic and derivative < order
        other_side, other = seen.setdefault(("both" if joined else side, derivative), (side, value))
        if other != value:
            raise InputError(
                f"boundary conditions contradict each other: derivative {derivative} is to be "
                f"{other} at the {other_side} end and {value} at the {side} end"
                + (" of a periodic fit" if side != other_side else "")
            )
    return BoundaryConditions(np.reshape(factors, (-1, 2, order + 1)), np.array(values))


def _is_regular(axis: Axis, side: str) -> bool:
    x = axis.edges[[-_SIDES.index(side)]]
    return bool(np.isfinite(x[0]) and 0 < weight(axis.transform, x)[0] < np.inf)


def _at_end(axis: Axis, order: int, side: str, derivative: int) -> np.ndarray:
    factors = np.zeros((2, order + 1))
    index = _SIDES.index(side)
    if _is_regular(axis, side):
        rule = chain_rule(axis.transform, axis.edges[[-index]], derivative)
        factors[index, : derivative + 1] = rule[:, 0]
    elif derivative == 0:
        factors[index, 0] = 1  # the limit of weight · f, as f itself is 0 or infinite there
    else:
        raise InputError(
            f"the {side} end is infinite or at the weight's origin: a boundary condition there can "
            "give the limit of weight · f, but no derivative"
        )
    return factors


def free_coefficients(conditions: BoundaryConditions, knots: np.ndarray) -> FreeCoefficients | None:
    """What the conditions leave free on these knots; None if the pieces are too few for them."""
    order = conditions.factors.shape[2] - 1
    size = knots.size - 1 + order
    fixed, identity = np.zeros(size), np.eye(size)
    if not conditions.values.size:
        return FreeCoefficients(fixed, identity)
    rows = np.einsum("csk,ski->ci", conditions.factors, _end_derivatives(knots, order))
    scale = np.abs(rows).max(axis=1)
    scale[scale == 0] = 1
    touched = rows.any(axis=0)
    rows, values = rows[:, touched] / scale[:, None], conditions.values / scale
    if not touched.any():
        return None if values.any() else FreeCoefficients(fixed, identity)
    left, singular, right = np.linalg.svd(rows)
    rank = int((singular > 1e-12 * singular[0]).sum())
    fixed[touched] = right[:rank].T @ (left[:, :rank].T @ values / singular[:rank])
    if rank == size or np.abs(rows @ fixed[touched] - values).max() > 1e-9 * np.abs(values).max():
        return None
    return FreeCoefficients(
        fixed, np.hstack([identity[:, touched] @ right[rank:].T, identity[:, ~touched]])
    )


def _end_derivatives(knots: np.ndarray, order: int) -> np.ndarray:
    """Entry [side, k, i] is derivative k of B-spline i at that end."""
    powers = local_powers(knots, order)
    halves = np.diff(knots) / 2
    rows = np.zeros((2, order + 1, knots.size - 1 + order))
    for k in range(order + 1):
        falling = np.array([math.perm(m, k) for m in range(order + 1)], float)
        signs = (-1.0) ** (np.arange(order + 1) - k)
        # Only the k + 1 outermost B-splines have a derivative k; the rest is rounding.
        rows[0, k, : k + 1] = (falling * signs @ powers[0])[: k + 1] / halves[0] ** k
        rows[1, k, -k - 1 :] = (falling @ powers[-1])[-k - 1 :] / halves[-1] ** k
    return rows
