"""What the scatter between independent streams says about correlated samples."""

from typing import NamedTuple

import numpy as np
from scipy import special

from bhm_mpi.data.measurements import tree
from bhm_mpi.data.measurements.measurements import Deviations, Measurements
from bhm_mpi.data.noise.pooling import window_means

_FALSE_ALARMS = 1e-3
_POOLED_DOF = 128  # to each side of a bin


class Scatter(NamedTuple):
    """The variance between streams, divided by the variance of independent samples."""

    ratios: np.ndarray  # for each bin of the tree, pooled with its neighbours
    own: np.ndarray  # not pooled; 0 for a bin that is not usable
    groups: int  # that tell each of those
    means: np.ndarray  # for each level; 1 where it has no usable bin
    dof: np.ndarray  # of those means
    significant: bool  # whether they are above 1
    is_below: bool  # or significantly below
    identical: bool  # whether the streams hardly differ at all


def scatter_of(measured: Measurements, min_count: int) -> Scatter | None:
    """Set the streams' scatter against the per-sample variance, on every level."""
    if (deviations := measured.deviations) is None:
        return None
    variances = _variances(deviations, measured)
    known = measured.noisy & (measured.counts >= min_count)
    known[2 << deviations.depth :] = False
    raw = np.divide(variances, measured.variances, out=np.zeros_like(variances), where=known)
    bins = tree.level_sums(known.astype(float))
    means = tree.level_sums(raw) / np.maximum(bins, 1)
    # The counts of a level add up to N, which costs one bin.
    dof = np.maximum(bins - 1, 1) * (deviations.groups_at_a_place - 1)
    tails = special.chdtrc(dof, dof * means)[bins > 0]
    significant = bool(tails.size and tails.min() * tails.size < _FALSE_ALARMS)
    lows = special.chdtr(dof, dof * means)[bins > 0]
    is_below = bool(lows.size and lows.min() * lows.size < _FALSE_ALARMS)
    identical = bool(tails.size and means.max() < 1e-6)
    ratios = _pooled(raw, known, deviations.groups_at_a_place)
    means, groups = np.where(bins > 0, means, 1.0), deviations.groups_at_a_place
    return Scatter(ratios, raw, groups, means, dof, significant, is_below, identical)


def _variances(deviations: Deviations, measured: Measurements) -> np.ndarray:
    """Each bin's variance between the streams, less that of the norm, which scales them all."""
    variances = deviations.variances
    if measured.norm is not None:
        values = measured.values[tree.level(deviations.depth)]
        variances = tree.sums_of_squares(deviations.rows + np.outer(deviations.of_norm, values))
    return np.pad(variances, (0, measured.values.size - variances.size))


def _pooled(ratios: np.ndarray, known: np.ndarray, groups: int) -> np.ndarray:
    """The mean of the known ratios near each bin; where there is none, that of its parent."""
    pooled, reach = np.ones_like(ratios), pooling_reach(groups)
    for n in range(ratios.size.bit_length() - 1):
        part = tree.level(n)
        if n:
            pooled[part] = pooled[tree.level(n - 1)].repeat(2)
        means = window_means(ratios[part], known[part], reach)
        np.copyto(pooled[part], means, where=~np.isnan(means))
    return pooled


def pooling_reach(groups: int) -> int:
    """Over how many bins to each side a variance ratio is averaged."""
    return -(-_POOLED_DOF // (groups - 1))


def outliers(deviations: Deviations, measured: Measurements, min_count: int) -> tuple[int, ...]:
    """The streams whose coarse histogram is far from the rest's, as that of a stuck chain is."""
    coarse_histograms = deviations.coarse_histograms
    numbers = coarse_histograms[:, 0]
    sizes = coarse_histograms[:, 1]
    means = coarse_histograms[:, 2:]
    coarse = slice(means.shape[1], 2 * means.shape[1])
    known = (measured.noisy & (measured.counts >= min_count))[coarse]
    if len(sizes) < 4 or not known.any():
        return ()
    delta = (means - np.median(means, axis=0))[:, known]
    chi2 = sizes * (delta**2 / measured.variances[coarse][known]).sum(axis=1)
    return tuple(map(int, numbers[are_outliers(chi2, known.sum())]))


def are_outliers(chi2: np.ndarray, dof: int) -> np.ndarray:
    """The cube root of a χ² is nearly normal. Medians keep the outliers out of the yardstick."""
    distance = np.cbrt(chi2)
    typical = np.median(distance)
    width = max(1.48 * np.median(np.abs(distance - typical)), typical * np.sqrt(2 / 9 / dof))
    return distance > typical + 8 * (1 + 8 / chi2.size) * width
