"""The local test. A narrow line adds little to the χ² of a level, but stands out by itself.

A window is one bin, or two that are adjacent, on any level.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from bhm_mpi.acceptance.residuals import LevelScatter, LinearFit, Residuals
from bhm_mpi.measurements import tree
from bhm_mpi.measurements.hierarchy import Hierarchy
from bhm_mpi.measurements.measurements import Deviations, Measurements
from bhm_mpi.measurements.scatter import pooling_reach, window_means

FALSE_ALARMS = 1e-3  # over all windows together
SUSPECT = 3.0  # standard deviations
_FEW = 100  # samples
_EXTRA_LEVELS = 5  # below the usable ones


class LargeResiduals(NamedTuple):
    """The windows whose residual is above `SUSPECT`."""

    lower: np.ndarray  # in y
    upper: np.ndarray
    sigmas: np.ndarray  # signed: positive where the data lie above the spline
    are_significant: np.ndarray  # which of them fail the test

    @property
    def fail(self) -> bool:
        return bool(self.are_significant.any())

    def near(self, earlier: "LargeResiduals | None") -> "LargeResiduals":
        """The same windows; but near one where an `earlier` spline failed, they all fail."""
        if earlier is None:
            return self
        lower = earlier.lower[earlier.are_significant]
        upper = earlier.upper[earlier.are_significant]
        if not lower.size:
            return self
        order = np.argsort(lower)
        before = lower[order].searchsorted(self.upper)
        reach = np.append(-np.inf, np.maximum.accumulate(upper[order]))[before]
        return self._replace(are_significant=self.are_significant | (reach > self.lower))

    @property
    def worst(self) -> tuple[float, float]:
        """The middle of the worst window that fails, and its residual."""
        i = int(np.argmax(np.abs(self.sigmas) * self.are_significant))
        return float(self.lower[i] + self.upper[i]) / 2, float(self.sigmas[i])


class _Noise(NamedTuple):
    """Of the windows of one level."""

    own: np.ndarray  # the variance, as their own samples have it
    usual: np.ndarray  # as their surroundings suggest
    dof: float = np.inf


def local_test(
    measured: Measurements,
    hierarchy: Hierarchy,
    fit: LinearFit,
    deviations: Deviations | None,
    independent_share: np.ndarray,
) -> LargeResiduals:
    """The windows whose residuals are large, and which of them chance cannot explain."""
    residuals = Residuals(measured, fit.curve, _depth(measured, hierarchy, deviations))
    values = residuals.values
    if deviations is None:
        noises = _sample_noises(residuals, hierarchy)
    else:
        noises = _stream_noises(residuals, hierarchy, fit, deviations, independent_share)
    found, windows = [np.empty((3, 0))], 0
    for n, noise in noises.items():
        bounds = residuals.bounds[:: 1 << residuals.depth - n]
        pulls = _pulls(_windows(values[tree.level(n)]), noise)
        windows += int(np.count_nonzero(pulls))
        chosen = np.flatnonzero(np.abs(pulls) > SUSPECT)
        sigmas = pulls[chosen]
        if noise.dof < np.inf:  # Student's t, as a normal deviate
            tails = np.maximum(special.stdtr(noise.dof, -np.abs(sigmas)), 1e-300)
            sigmas = np.copysign(special.ndtri(tails), sigmas)
        lower, upper = np.append(bounds[:-1], bounds[:-2]), np.append(bounds[1:], bounds[2:])
        found.append(np.array([lower[chosen], upper[chosen], sigmas])[:, np.abs(sigmas) > SUSPECT])
    lower, upper, sigmas = np.hstack(found)
    limit = -special.ndtri(FALSE_ALARMS / 2 / max(windows, 1))
    return LargeResiduals(lower, upper, sigmas, np.abs(sigmas) > limit)


def _depth(measured: Measurements, hierarchy: Hierarchy, deviations: Deviations | None) -> int:
    """The deepest level to test. A line can be clear in bins that have too few samples to fit."""
    deepest = deviations.depth if deviations else tree.full_depth(measured.axis.bins)
    return min(deepest, hierarchy.depth + _EXTRA_LEVELS * (measured.samples is not None))


def _windows(bins: np.ndarray) -> np.ndarray:
    """The single bins of a level, and then the sums of neighbours."""
    return np.append(bins, bins[:-1] + bins[1:])


def _pulls(residuals: np.ndarray, noise: _Noise) -> np.ndarray:
    """The residuals over their errors, with variances a third of the way from usual to own.

    For counts that is close to the likelihood ratio, so skewed tails raise no false alarm. Nor
    does one large weight, which brings its own variance.
    """
    variances = (2 * noise.usual + noise.own) / 3
    return np.divide(
        residuals, np.sqrt(variances), out=np.zeros_like(residuals), where=variances > 0
    )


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
    # The weights of a biased run change too fast for a bin's neighbours to tell its variance.
    return np.where(measured.counts[:size] >= _FEW, own, usual) if measured.trace.kT else usual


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
