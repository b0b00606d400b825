"""What the scatter between independent streams says about correlated samples."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from bhm_mpi.histogram.histogram import Histogram, batches, divisor, value_sums
from bhm_mpi.histogram.moments import Moments, merge, merge_rows
from bhm_mpi.spline import tree
from bhm_mpi.spline.hierarchy import Measured

_FALSE_ALARMS = 1e-3
_POOLED_DOF = 128  # to each side of a bin
PROFILE_LEVEL = 4


class Scatter(NamedTuple):
    """The variance between streams, divided by the variance of independent samples."""

    ratios: np.ndarray  # for each bin of the tree, pooled with its neighbours
    means: np.ndarray  # for each level; 1 where it has no usable bin
    dof: np.ndarray  # of those means
    significant: bool  # whether they are above 1
    identical: bool  # whether the streams hardly differ at all


def stream_moments(streams: Sequence[Histogram], bins: int) -> tuple[Moments, np.ndarray]:
    """Moments of the streams' sums per sample, weighted by their sizes, for each bin of the tree.

    Also returns each stream's coarse profile: its size, then its sums per sample on one level.
    """
    depth = tree.full_depth(bins)
    coarse = tree.level(min(PROFILE_LEVEL, depth))
    moments, profiles = Moments.empty(2 << depth), [np.empty((0, 1 + coarse.start))]
    for batch in batches(streams):
        sums, sizes = value_sums(batch)
        means = tree.sums(sums / sizes)
        moments = merge(moments, merge_rows(Moments(sizes, means, np.zeros_like(sizes))))
        profiles.append(np.hstack([sizes, means[:, coarse]]))
    return moments, np.concatenate(profiles)


def compare(
    between: Moments, streams: int, merged: Histogram, measured: Measured, min_count: int
) -> Scatter:
    """Set the streams' scatter against the per-sample variance, on every level."""
    variances = between.m2 / (streams - 1) * (merged.total / divisor(merged)) / divisor(merged)
    known = measured.noisy & (measured.counts >= min_count)
    raw = np.divide(variances, measured.variances, out=np.zeros_like(variances), where=known)
    bins = tree.level_sums(known.astype(float))
    means = tree.level_sums(raw) / np.maximum(bins, 1)
    # The counts of a level add up to N, which costs one bin.
    dof = np.maximum(bins - 1, 1) * (streams - 1)
    tails = special.chdtrc(dof, dof * means)[bins > 0]
    significant = bool(tails.size and tails.min() * tails.size < _FALSE_ALARMS)

    ratios = np.ones_like(raw)
    reach = -(-_POOLED_DOF // (streams - 1))
    for n in range(bins.size):
        part = tree.level(n)
        if n:  # for the bins that have no usable neighbour
            ratios[part] = ratios[tree.level(n - 1)].repeat(2)
        pooled = _window_sums(known[part].astype(float), reach)
        np.divide(_window_sums(raw[part], reach), pooled, out=ratios[part], where=pooled > 0)
    identical = bool(tails.size and means.max() < 1e-6)
    return Scatter(ratios, np.where(bins > 0, means, 1.0), dof, significant, identical)


def _window_sums(values: np.ndarray, reach: int) -> np.ndarray:
    return np.convolve(values, np.ones(2 * reach + 1))[reach:-reach]


def outliers(profiles: np.ndarray, measured: Measured, min_count: int) -> np.ndarray:
    """The streams whose coarse profile is far from the rest's, as that of a stuck chain is."""
    sizes, means = profiles[:, 0], profiles[:, 1:]
    coarse = slice(means.shape[1], 2 * means.shape[1])
    known = (measured.noisy & (measured.counts >= min_count))[coarse]
    if len(profiles) < 4 or not known.any():
        return np.empty(0, int)
    delta = (means - np.median(means, axis=0))[:, known]
    # The cube root of a χ² is nearly normal. Medians keep the outliers out of the yardstick.
    distance = np.cbrt(sizes * (delta**2 / measured.variances[coarse][known]).sum(axis=1))
    typical = np.median(distance)
    width = max(
        1.48 * np.median(np.abs(distance - typical)), typical * np.sqrt(2 / 9 / known.sum())
    )
    return np.flatnonzero(distance > typical + 8 * (1 + 8 / len(profiles)) * width)
