"""What the scatter between independent streams says about the correlation of their samples.

Each bin has the variance ratio

    r = (its variance between the streams)/(its variance if all samples were independent).

It is about 1 for independent samples. For a Markov chain it is the statistical inefficiency.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from bhm_mpi.data.measurements import tree
from bhm_mpi.data.measurements.measurements import Deviations, Measurements
from bhm_mpi.data.noise.pooling import moving_average

SIGNIFICANCE_LEVEL = 1e-3  # The chance, over all levels, that r = 1 is rejected on one side.
POOLED_DOF_PER_SIDE = 128  # A bin's ratio is pooled over this many degrees of freedom to each side.
IDENTICAL_STREAMS_RATIO = 1e-6  # Streams whose ratios are all below this are copies.
MIN_STREAMS_FOR_OUTLIERS = 4  # Among fewer, the median does not tell which streams are typical.
MAD_TO_SIGMA = 1.48  # A normal distribution's σ over its median absolute deviation.
OUTLIER_SIGMAS = 8  # This is generous, since the χ² of correlated samples has a long tail.
DOUBLED_MARGIN_STREAMS = 8  # The margin grows by 1 + this/streams, as few give a rough σ.


class Scatter(NamedTuple):
    """The variance ratios r of the bins, and how they compare with 1."""

    ratios: np.ndarray  # [node]: r, pooled with the neighbours on the same level.
    raw_ratios: np.ndarray  # [node]: r without pooling, or 0 for a bin that is not usable.
    groups: int  # The number of groups of streams from which each raw ratio is estimated.
    means: np.ndarray  # [level]: the mean of r, or 1 if the level has no usable bin.
    dof: np.ndarray  # [level]: the degrees of freedom of that mean.
    is_above: bool  # Whether the mean of some level is significantly above 1.
    is_below: bool  # Whether the mean of some level is significantly below 1.
    identical: bool  # Whether the streams hardly differ at all.


def scatter_of(measured: Measurements, min_count: int) -> Scatter | None:
    """Return the variance ratios on every level, or None if there are fewer than two streams.

    For independent samples, a level's mean ratio is distributed as χ²/dof. That is tested.
    """
    deviations = measured.deviations
    if deviations is None:
        return None
    groups = deviations.groups_per_position
    variances = variances_at_fixed_norm(deviations, measured)
    is_usable = measured.noisy & (measured.counts >= min_count)
    is_usable[tree.level(deviations.depth).stop :] = False  # Finer levels have no deviations.
    raw_ratios = np.zeros_like(variances)
    np.divide(variances, measured.variances, out=raw_ratios, where=is_usable)

    usable_bins = tree.level_sums(is_usable.astype(float))
    has_bins = usable_bins > 0
    means = tree.level_sums(raw_ratios) / np.maximum(usable_bins, 1)
    # The counts of a level add up to N, which costs one bin.
    dof = np.maximum(usable_bins - 1, 1) * (groups - 1)
    p_above = special.chdtrc(dof, dof * means)[has_bins]
    p_below = special.chdtr(dof, dof * means)[has_bins]
    return Scatter(
        ratios=_pool_ratios(raw_ratios, is_usable, groups),
        raw_ratios=raw_ratios,
        groups=groups,
        means=np.where(has_bins, means, 1.0),
        dof=dof,
        is_above=_is_any_significant(p_above),
        is_below=_is_any_significant(p_below),
        identical=bool(has_bins.any() and means.max() < IDENTICAL_STREAMS_RATIO),
    )


def _is_any_significant(p_values: np.ndarray) -> bool:
    """Return whether the smallest p-value is significant after Bonferroni's correction."""
    if p_values.size == 0:
        return False
    return bool(p_values.min() * p_values.size < SIGNIFICANCE_LEVEL)


def variances_at_fixed_norm(deviations: Deviations, measured: Measurements) -> np.ndarray:
    """Return each node's variance between the streams, or 0 on levels that have no deviations.

    The noise of a sampled norm is taken out, since it only scales all bins together.
    """
    if measured.norm is None:
        variances = deviations.variances
    else:
        values = measured.values[tree.level(deviations.depth)]
        rows_at_fixed_norm = deviations.rows + np.outer(deviations.norm_deviations, values)
        variances = tree.sums_of_squares(rows_at_fixed_norm)
    return np.pad(variances, (0, measured.values.size - variances.size))


def _pool_ratios(raw_ratios: np.ndarray, is_usable: np.ndarray, groups: int) -> np.ndarray:
    """Return the mean of the usable ratios near each node, or its parent's if there is none."""
    ratios = np.ones_like(raw_ratios)
    half_width = pooling_half_width(groups)
    level_count = raw_ratios.size.bit_length() - 1
    for level in range(level_count):
        nodes = tree.level(level)
        if level > 0:
            ratios[nodes] = ratios[tree.level(level - 1)].repeat(2)
        means = moving_average(raw_ratios[nodes], is_usable[nodes], half_width)
        np.copyto(ratios[nodes], means, where=~np.isnan(means))
    return ratios


def pooling_half_width(groups: int) -> int:
    """Return over how many bins to each side a variance ratio is averaged.

    The scatter of this many `groups` of streams gives each bin groups − 1 degrees of freedom.
    """
    return math.ceil(POOLED_DOF_PER_SIDE / (groups - 1))


def outlying_streams(
    deviations: Deviations, measured: Measurements, min_count: int
) -> tuple[int, ...]:
    """Return the numbers of the streams that are far from the others, as a stuck chain is.

    The distance is the χ² of a stream's coarse histogram from the median one, up to a factor that
    all streams share.
    """
    stream_numbers = deviations.coarse_histograms[:, 0]
    stream_sizes = deviations.coarse_histograms[:, 1]
    histograms = deviations.coarse_histograms[:, 2:]  # [stream, bin]: the sums per sample.
    bin_count = histograms.shape[1]
    nodes = slice(bin_count, 2 * bin_count)  # The level of the tree that has this many bins.
    is_usable = (measured.noisy & (measured.counts >= min_count))[nodes]
    if len(stream_sizes) < MIN_STREAMS_FOR_OUTLIERS or not is_usable.any():
        return ()
    residuals = (histograms - np.median(histograms, axis=0))[:, is_usable]
    variances = measured.variances[nodes][is_usable]
    chi2 = stream_sizes * (residuals**2 / variances).sum(axis=1)
    is_outlier = are_outliers(chi2, is_usable.sum())
    return tuple(int(number) for number in stream_numbers[is_outlier])


def are_outliers(chi2: np.ndarray, dof: int) -> np.ndarray:
    """Return a mask of the streams whose χ² is far above the others'. Its scale does not matter.

    The cube root of a χ² is nearly normal, with the relative width √(2/(9·dof)). The observed width
    is taken if it is larger. It comes from medians, so that the outliers do not inflate it.
    """
    distances = np.cbrt(chi2)
    median = np.median(distances)
    observed_width = MAD_TO_SIGMA * np.median(np.abs(distances - median))
    expected_width = median * np.sqrt(2 / 9 / dof)
    margin_sigmas = OUTLIER_SIGMAS * (1 + DOUBLED_MARGIN_STREAMS / chi2.size)
    return distances > median + margin_sigmas * max(observed_width, expected_width)
