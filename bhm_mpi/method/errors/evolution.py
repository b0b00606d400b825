"""The error from the fit's evolution: the scatter of the paper's Aₖ = k·fₖ − (k − 1)·fₖ₋₁."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import special

from bhm_mpi.data.measurements.measurements import Measurements
from bhm_mpi.data.measurements.resampling import relative_weights
from bhm_mpi.splines.solution import Solution

MIN_ROUNDS = 8
_FALSE_ALARMS = 2e-4  # of each check


@dataclass(frozen=True)
class Evolution:
    """The rounds of a run, refitted on the final knots."""

    samples: np.ndarray  # at the end of each round
    increments: np.ndarray  # [round, coefficient] of Aₖ
    first: int  # k₀: the number of rounds that the error leaves out
    checks: np.ndarray  # rows of (Δ in rounds, k₀, σ* relative to that of Δ = 1 and `first`)
    stable: bool  # whether these agree within their noise


def evolution_of(
    solution: Solution, history: Iterable[Measurements], final: Measurements
) -> tuple[Evolution, np.ndarray] | None:
    """The evolution and the amplitudes' covariance, from the measurements after each round."""
    nodes, sizes, refits = solution.refit.nodes, [], []
    for measured in history:
        weights = relative_weights(final.sample_variances[nodes], measured.sample_variances[nodes])
        refits.append(solution.refit(measured.values[None, nodes], weights[None])[0])
        sizes.append(measured.samples)
    if len(sizes) < MIN_ROUNDS:
        return None
    samples, a, first = np.array(sizes), np.array(refits), max(1, len(sizes) // 10)
    checks, stable = _checks(samples, a, first)
    changes = _increments(np.append(0, samples), np.vstack([0 * a[0], a])) @ solution.modes.T
    evolution = Evolution(samples, solution.curve.parameters + changes, first, checks, stable)
    return evolution, _dispersion(samples, a, 1, first)[0] / samples[-1]


def _checks(samples: np.ndarray, a: np.ndarray, first: int) -> tuple[np.ndarray, bool]:
    """σ* from longer rounds and from a later start, and whether all agree within their noise."""
    covariance, dof = _dispersion(samples, a, 1, first)
    checks, stable = [], True
    for step, start in itertools.product((1, 2, 4), (first, samples.size // 2)):
        if samples.size - start >= 4 * step and np.trace(covariance) > 0:
            other, other_dof = _dispersion(samples, a, step, start)
            ratio = np.trace(other) / np.trace(covariance)
            checks.append((step, start, np.sqrt(ratio)))
            # The modes are worth this many independent estimates.
            directions = np.trace(covariance) ** 2 / np.sum(covariance**2)
            if other_dof < dof:  # its sum of squares is a part of the first: a beta variable
                shape = np.array([other_dof, dof - other_dof]) * directions / 2
                tail = special.betainc(*shape, min(ratio * other_dof / dof, 1))
                stable &= bool(_FALSE_ALARMS / 2 < tail < 1 - _FALSE_ALARMS / 2)
    return np.reshape(checks, (-1, 3)), stable


def _increments(samples: np.ndarray, a: np.ndarray) -> np.ndarray:
    """Aₖ, for rounds of any lengths."""
    return np.diff(samples[:, None] * a, axis=0) / np.diff(samples)[:, None]


def _dispersion(
    samples: np.ndarray, a: np.ndarray, step: int, first: int
) -> tuple[np.ndarray, int]:
    """σ*² per sample, as a covariance, and its degrees of freedom."""
    samples, a = samples[first - 1 :: step], a[first - 1 :: step]
    sizes, increments = np.diff(samples), _increments(samples, a)
    scatter = increments - np.average(increments, axis=0, weights=sizes)
    return scatter.T * sizes @ scatter / (sizes.size - 1), sizes.size - 1
