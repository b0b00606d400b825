"""The windows of the local test in one variable: one bin, or two adjacent ones, on any level."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bhm_mpi.data.measurements import tree
from bhm_mpi.data.measurements.measurements import Deviations, Measurements
from bhm_mpi.data.noise.pooling import tested_variance, window_means
from bhm_mpi.data.noise.scatter import pooling_reach
from bhm_mpi.likelihoods.plain import Observation
from bhm_mpi.method.extensions.local_test import SUSPECT, Suspects
from bhm_mpi.method.extensions.residuals import LevelScatter, LinearFit, Residuals
from bhm_mpi.method.hierarchy import Hierarchy

_FEW = 100  # samples
_EXTRA_LEVELS = 5  # below the usable ones


class _Noise(NamedTuple):
    """Of the windows of one level."""

    own: np.ndarray  # the variance, as their own samples have it
    usual: np.ndarray  # as their surroundings suggest
    dof: float = np.inf


def line_windows(
    observed: Observation,
    hierarchy: Hierarchy,
    fit: LinearFit,
    deviations: Deviations | None,
    independent_share: np.ndarray,
) -> Iterator[Suspects]:
    residuals = Residuals(observed, fit.curve, _depth(observed.measured, hierarchy, deviations))
    if deviations is None:
        noises = _sample_noises(residuals, hierarchy)
    else:
        noises = _stream_noises(residuals, hierarchy, fit, deviations, independent_share)
    for n, noise in noises.items():
        errors = np.sqrt(tested_variance(noise.usual, noise.own))
        sums = _windows(residuals.values[tree.level(n)])
        pulls = np.divide(sums, errors, out=np.zeros_like(sums), where=errors > 0)
        bounds, chosen = residuals.bounds[:: 1 << residuals.depth - n], np.abs(pulls) > SUSPECT
        lower, upper = np.append(bounds[:-1], bounds[:-2]), np.append(bounds[1:], bounds[2:])
        tested = int(np.count_nonzero(pulls))
        yield Suspects(lower[chosen], upper[chosen], pulls[chosen], tested, noise.dof)


def _depth(measured: Measurements, hierarchy: Hierarchy, deviations: Deviations | None) -> int:
    """The deepest level to test. A line can be clear in bins that have too few samples to fit."""
    deepest = deviations.depth if deviations else tree.full_depth(measured.axis.bins)
    return min(deepest, hierarchy.depth + _EXTRA_LEVELS * (measured.samples is not None))


def _windows(bins: np.ndarray) -> np.ndarray:
    """The single bins of a level, and then the sums of neighbours."""
    return np.append(bins, bins[:-1] + bins[1:])


def _usual_variances(residuals: Residuals, hierarchy: Hierarchy) -> np.ndarray:
    """Each node's variance for independent samples, from the nearest usable bins above it."""
    measured, size = residuals.measured, 2 << residuals.depth
    own, values = measured.variances[:size], measured.values[:size]
    if not measured.is_sum:
        return own
    widths, usable = tree.sums(np.diff(residuals.bounds)), np.zeros(size, bool)
    shared = min(size, hierarchy.usable.size)
    usable[:shared] = (hierarchy.usable & (hierarchy.added_variances == 0))[:shared]
    squares = measured.squares[:size]
    density = np.divide(squares, widths, out=np.zeros(size), where=widths > 0)
    around = density.copy()
    for n in range(residuals.depth):
        part = tree.level(n)
        smoothed = window_means(density[part], usable[part], 1)
        around[tree.level(n + 1)] = np.where(usable[part], smoothed, around[part]).repeat(2)
    # Where the samples crowd, a bin's variance shrinks at most in proportion to its value.
    share = np.divide(residuals.fitted, values, out=np.ones(size), where=values != 0)
    usual = np.maximum(around * widths, own * np.minimum(np.abs(share), 1))
    return residuals.observed.usual_variances(usual)


def _sample_noises(residuals: Residuals, hierarchy: Hierarchy) -> dict[int, _Noise]:
    own, usual = residuals.measured.variances, _usual_variances(residuals, hierarchy)
    noises = {}
    for n in range(residuals.depth + 1):
        part = tree.level(n)
        noises[n] = _Noise(_windows(own[part]), _windows(usual[part]))
        if residuals.measured.samples is None:  # a given error of 0 is unknown, and not exact
            is_known = _windows((own[part] == 0) * 1.0) == 0
            noises[n] = _Noise(noises[n].own * is_known, noises[n].usual * is_known)
    return noises


def _stream_noises(
    residuals: Residuals,
    hierarchy: Hierarchy,
    fit: LinearFit,
    deviations: Deviations,
    independent_share: np.ndarray,
) -> dict[int, _Noise]:
    measured, usual = residuals.measured, _usual_variances(residuals, hierarchy)
    reach, noises = pooling_reach(deviations.groups_at_a_place), {}
    for n, scatter in residuals.scatter(deviations, fit, measured.noisy):
        own = np.append(scatter.own, _pair_variances(scatter))
        base = _windows(usual[tree.level(n)])
        good = _windows(measured.noisy[tree.level(n)] * 1.0) > 0
        pooled, dof = own, deviations.groups_at_a_place - 1.0
        if n >= 4:
            ratios = np.divide(own, base, out=np.zeros_like(own), where=good & (base > 0))
            wide = reach << max(n - hierarchy.depth, 0)
            halves = zip(np.split(ratios, [1 << n]), np.split(good, [1 << n]), strict=True)
            smoothed = np.concatenate([window_means(*half, wide) for half in halves])
            pooled = np.where(np.isnan(smoothed), own, np.maximum(smoothed * base, own / 2))
            share = independent_share[min(n, hierarchy.depth)]
            dof *= max(1, share * min(reach + 1, 1 << n))
        # The streams' scatter says little about a window that has few samples.
        pooled = np.maximum(pooled, base * (_windows(measured.counts[tree.level(n)]) < _FEW))
        pooled = np.maximum(pooled, _windows(scatter.floor))
        noises[n] = _Noise(own * good, pooled * (good | (n > 0)), dof)
    return noises


def _pair_variances(scatter: LevelScatter) -> np.ndarray:
    cross = np.einsum("gb,gb->b", scatter.rows[:, 1:], scatter.rows[:, :-1])
    both = scatter.own[1:] + scatter.own[:-1]
    return np.maximum(both + 2 * cross, 1e-3 * both)
