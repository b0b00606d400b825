"""The error from the fit's evolution: the scatter of the paper's Aₖ = k·fₖ − (k − 1)·fₖ₋₁."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from bhm_mpi.histogram.histogram import Histogram, divisor
from bhm_mpi.histogram.moments import Moments
from bhm_mpi.spline.hierarchy import moments_tree
from bhm_mpi.uncertainty.refit import Refitter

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
    refitter: Refitter, history: Sequence[Histogram], coefficients: np.ndarray, modes: np.ndarray
) -> tuple[Evolution, np.ndarray] | None:
    """The evolution and the covariance of z, from the merged histogram after each round."""
    history = [histogram for histogram in history if divisor(histogram)]
    if len(history) < MIN_ROUNDS:
        return None
    samples = np.array([histogram.total for histogram in history])
    z = np.concatenate([_refit(refitter, histogram) for histogram in history])
    first = max(1, len(history) // 10)
    covariance, dof = _dispersion(samples, z, 1, first)
    checks, stable = [], True
    for step in (1, 2, 4):
        for start in (first, len(history) // 2):
            if len(history) - start >= 4 * step and np.trace(covariance) > 0:
                other, other_dof = _dispersion(samples, z, step, start)
                ratio = np.trace(other) / np.trace(covariance)
                checks.append((step, start, np.sqrt(ratio)))
                # The directions of z are worth this many independent estimates.
                directions = np.trace(covariance) ** 2 / np.sum(covariance**2)
                if other_dof < dof:  # its sum of squares is a part of the first: a beta variable
                    shape = np.array([other_dof, dof - other_dof]) * directions / 2
                    tail = special.betainc(*shape, min(ratio * other_dof / dof, 1))
                    stable &= bool(_FALSE_ALARMS / 2 < tail < 1 - _FALSE_ALARMS / 2)
    increments = (
        coefficients + _increments(np.append(0, samples), np.vstack([0 * z[0], z])) @ modes.T
    )
    evolution = Evolution(samples, increments, first, np.reshape(checks, (-1, 3)), stable)
    return evolution, covariance / samples[-1]


def _refit(refitter: Refitter, histogram: Histogram) -> np.ndarray:
    bins = Moments(*(part[None] for part in moments_tree(histogram).at(refitter.response.nodes)))
    return refitter(bins, np.array([histogram.total]), np.array([divisor(histogram)]))


def _increments(samples: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Aₖ, for rounds of any lengths."""
    return np.diff(samples[:, None] * z, axis=0) / np.diff(samples)[:, None]


def _dispersion(
    samples: np.ndarray, z: np.ndarray, step: int, first: int
) -> tuple[np.ndarray, int]:
    """σ*² per sample, as a covariance, and its degrees of freedom."""
    samples, z = samples[first - 1 :: step], z[first - 1 :: step]
    sizes, increments = np.diff(samples), _increments(samples, z)
    scatter = increments - np.average(increments, axis=0, weights=sizes)
    return scatter.T * sizes @ scatter / (sizes.size - 1), sizes.size - 1
