"""Samples whose values v have a heavy tail, so that a few of them carry most of a bin's sum.

Such a bin has a smaller effective sample size than its count. In the worst case a single sample
shows as a spike, and the sum around it is not determined.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bhm_mpi.data.grouping import group_bounds
from bhm_mpi.data.histogram.histogram import axis_of
from bhm_mpi.data.histogram.integrals import Table, numbers_of
from bhm_mpi.data.measurements import tree
from bhm_mpi.data.measurements.measurements import Measurements
from bhm_mpi.data.measurements.tables import widths_of

# The effective sample size is estimated in a few segments of the domain, from the bins of a level.
MIN_SAMPLES_PER_BIN = 30  # With fewer, a bin's mean square says little.
COARSEST_LEVEL = 4  # 16 bins. Fewer cannot show how Σv² jumps from bin to bin.
FINEST_LEVEL = 12  # 4096 bins are plenty for that.
MAX_SEGMENT_LEVEL = 3  # There are at most 2³ = 8 segments.
MIN_LEVELS_IN_SEGMENT = 5  # A segment has at least 2⁵ = 32 bins, unless it is the only one.
MIN_FILLED_BINS_IN_SEGMENT = 8  # The median jump of fewer is too rough.
MAX_HARMLESS_INEFFICIENCY = 4.0  # Up to this many samples per effective one, weights are ordinary.
MIN_USABLE_BINS = 24  # The effective samples stay enough to give `min_count` to this many bins.
MEDIAN_ABSOLUTE_NORMAL = 0.6745  # The median of |z| for a standard normal z.

# A dominant sample is compared with the sum over its region of the domain.
REGIONS = 16
MIN_BINS_PER_REGION = 4  # A histogram with few bins has fewer regions.
MIN_SAMPLES_PER_REGION = 100  # Among fewer, even an ordinary sample has a large share.
DOMINANT_VARIANCE_SHARE = 0.5  # An outlier's bin has more than this share of its region's Σv².
SPARSE_BIN_FACTOR = 50  # A bin with over 50/(all bins) of its region's samples is a real peak.
SPARSE_BIN_SHARE_RANGE = (0.05, 0.8)  # The limits on that share, for very many or very few bins.
MAX_OUTLIER_SAMPLES = 4  # An outlier's bin has a smaller effective sample size, (Σv)²/Σv².
SINGLE_OUTLIER_SHARE = 0.5  # One outlier is reported if it has this share of its region's sum.
REPEATED_OUTLIER_SHARE = 0.2  # Smaller outliers are reported if two regions have one.

# In a table, a single sample shows as a spike.
MAX_SPIKE_SIGMAS = 2  # A row that is more errors than this from zero holds more than one sample.
MIN_ROWS_PER_REGION = 4
MANY_ROWS_PER_REGION = 64  # Among so many nonzero rows, ordinary noise makes no spike
SPIKE_SHARE = 0.15  # that has this share of their sum.
MIN_SHARE_OF_ONE_SIGN = 0.9  # If all rows have samples, and nearly all have one sign,
HEAVY_TAIL_SPIKE_SHARE = 0.05  # a spike with this share counts, however few the rows are,
CLEAR_ERROR_RATIO = 30  # if its error is this many times their median error.
LIKELY_ERROR_RATIO = 10  # This is enough once another region has shown a heavy tail.
MAX_HOLE_REGIONS = 4  # So many regions between two with spikes have none only by chance.
MISSING_ERRORS = 3  # The samples that have not come up are larger than those that have.
TINY = 1e-300  # Keeps the share in an empty region finite.


def with_effective_counts(measured: Measurements, min_count: int) -> Measurements:
    """Replace the counts by effective sample sizes, if the values have a heavy tail anywhere.

    The counts in each segment of the domain are divided by its statistical inefficiency.
    """
    level = finest_filled_level(measured)
    if level is None:
        return measured
    segment_level = int(np.clip(level - MIN_LEVELS_IN_SEGMENT, 0, MAX_SEGMENT_LEVEL))
    segments = _split_level(measured, level, 1 << segment_level)
    inefficiencies = np.array([_inefficiency(*segment) for segment in zip(*segments, strict=True)])
    if inefficiencies.max() <= MAX_HARMLESS_INEFFICIENCY:
        return measured

    # The coarse levels must stay usable: a doubtful fit with a warning is better than none.
    total_count = measured.counts[1]
    max_inefficiency = max(total_count / (MIN_USABLE_BINS * min_count), 1)
    inefficiencies = np.clip(inefficiencies, 1, max_inefficiency)
    leaf_counts = tree.leaves(measured.counts)
    leaf_inefficiencies = inefficiencies.repeat(leaf_counts.size // inefficiencies.size)
    effective_counts = tree.sums(leaf_counts / leaf_inefficiencies)
    return replace(measured, counts=effective_counts, raw_counts=measured.counts)


def finest_filled_level(measured: Measurements) -> int | None:
    """Return the finest level on which a quarter of the bins have enough samples to judge Σv².

    The result is None if there is no such level, or if the values are not plain sums of samples.
    """
    if not measured.is_sum:
        return None
    is_filled = measured.sample_counts >= MIN_SAMPLES_PER_BIN
    filled_bins = tree.level_sums(is_filled.astype(int))  # [level]
    finest_level = min(filled_bins.size - 1, FINEST_LEVEL)
    for level in reversed(range(COARSEST_LEVEL, finest_level + 1)):
        if filled_bins[level] >= 2**level / 4:
            return level
    return None


class _BinSums(NamedTuple):
    """The bins of one level, cut into equal parts of the domain. Each array is [part, bin]."""

    counts: np.ndarray
    values: np.ndarray  # Σv
    squares: np.ndarray  # Σv²


def _split_level(measured: Measurements, level: int, parts: int) -> _BinSums:
    nodes = tree.level(level)
    return _BinSums(
        counts=measured.counts[nodes].reshape(parts, -1),
        values=measured.values[nodes].reshape(parts, -1),
        squares=measured.squares[nodes].reshape(parts, -1),
    )


def _inefficiency(counts: np.ndarray, values: np.ndarray, squares: np.ndarray) -> float:
    """Return the number of samples per effective sample, in some neighbouring bins.

    Kish's effective sample size (Σv)²/Σv² gives the inefficiency ⟨v²⟩/⟨v⟩². But that is also large
    for signs and for Gaussian noise, which do no harm. Unlike them, a heavy tail makes ⟨v²⟩ jump
    from bin to bin. So a second estimate is the variance of these jumps, over what Gaussian values
    would give. The result is the smaller of the two.
    """
    is_filled = (counts >= MIN_SAMPLES_PER_BIN) & (squares > 0)
    if is_filled.sum() < MIN_FILLED_BINS_IN_SEGMENT:
        return 1.0
    counts = counts[is_filled]
    values = values[is_filled]
    squares = squares[is_filled]

    squared_means = (values**2 - squares) / (counts - 1)  # An unbiased estimate of n·⟨v⟩².
    from_kish = np.inf
    if squared_means.sum() > 0:
        from_kish = squares.sum() / squared_means.sum()

    # For Gaussian values, ln⟨v²⟩ has the variance 2/n. Its second differences, which are free of
    # its trend, have 6 times that.
    jumps = np.diff(np.log(squares / counts), 2)
    jump_sigmas = np.abs(jumps) * np.sqrt(counts[1:-1] / 12)
    from_jumps = (np.median(jump_sigmas) / MEDIAN_ABSOLUTE_NORMAL) ** 2
    return float(min(from_kish, from_jumps))


class DominantSample(NamedTuple):
    """A sample that carries much of the sum over its region of the domain."""

    position: float  # In the coordinate y of `Measurements.bounds`.
    share: float  # Its share of that sum.


def dominant_sample_of_histogram(measured: Measurements) -> DominantSample | None:
    """Return the most dominant sample of a histogram, or None if none is worth a warning.

    In each region, the bin with the largest Σv² is examined. It holds an outlier if it has most of
    the region's variance but few of its samples, and if its own sum rests on a few samples. The
    outlier's value is then about √Σv².
    """
    leaf_count = measured.counts.size // 2
    if not measured.is_sum or leaf_count < 2**COARSEST_LEVEL:
        return None
    region_count = min(REGIONS, leaf_count // MIN_BINS_PER_REGION)
    counts, values, squares = _split_level(measured, measured.depth, region_count)
    region_samples = counts.sum(axis=1)
    regions = np.arange(region_count)
    top_bins = squares.argmax(axis=1)
    top_squares = squares[regions, top_bins]

    max_sample_share = np.clip(SPARSE_BIN_FACTOR / leaf_count, *SPARSE_BIN_SHARE_RANGE)
    is_well_sampled = region_samples > MIN_SAMPLES_PER_REGION
    has_most_variance = top_squares > DOMINANT_VARIANCE_SHARE * squares.sum(axis=1)
    has_few_samples = counts[regions, top_bins] < max_sample_share * region_samples
    rests_on_few = values[regions, top_bins] ** 2 < MAX_OUTLIER_SAMPLES * top_squares
    is_outlier = is_well_sampled & has_most_variance & has_few_samples & rests_on_few

    region_sums = np.maximum(np.abs(values).sum(axis=1), TINY)
    shares = np.sqrt(top_squares) / region_sums * is_outlier
    is_repeated = (shares > REPEATED_OUTLIER_SHARE).sum() >= 2
    if not is_repeated and shares.max() < SINGLE_OUTLIER_SHARE:
        return None
    worst_region = int(shares.argmax())
    leaf = worst_region * (leaf_count // region_count) + top_bins[worst_region]
    leaf_bounds = measured.bounds(measured.depth)[leaf : leaf + 2]
    return DominantSample(float(leaf_bounds.mean()), min(shares.max(), 1.0))


def missing_heights(table: Table) -> np.ndarray:
    """Return for each row of a table in one variable how much the function may lack there.

    That is 0, except in and beside the regions where single samples dominate. There it follows
    the largest error of the mean over such a region or its neighbour, and has the function's sign.
    """
    from scipy import ndimage

    axis = axis_of(table).axes[0]
    region_count = min(REGIONS, axis.bins // MIN_ROWS_PER_REGION)
    if table.errors is None:
        return np.zeros(axis.bins)
    bounds = group_bounds(axis.bins, region_count)
    integrals = np.split(numbers_of(table) * widths_of(table), bounds[1:-1])
    errors = np.split(table.errors * widths_of(table), bounds[1:-1])
    ratios = np.array(list(map(_spike_ratio, integrals, errors)))
    if ratios.max() < CLEAR_ERROR_RATIO:
        return np.zeros(axis.bins)
    has_spike = ratios > LIKELY_ERROR_RATIO
    is_dominated = ndimage.grey_closing(has_spike, MAX_HOLE_REGIONS + 1, mode="constant")

    region_errors = np.array([np.linalg.norm(part) for part in errors])
    # One huge sample says little of how much is missing, so a region is compared with two others.
    mean_errors = ndimage.median_filter(region_errors / np.diff(axis.grid[bounds]), 3)
    heights = MISSING_ERRORS * ndimage.maximum_filter1d(is_dominated * mean_errors, 3)
    is_negative = np.array([part.sum() < 0 for part in integrals])
    return np.where(is_negative, -heights, heights).repeat(np.diff(bounds))


def _spike_ratio(integrals: np.ndarray, errors: np.ndarray) -> float:
    """Return how far a sample that carries much of these rows' sum stands out, or 0 if none does.

    It makes a spike: a row that stands above both its neighbours, and is hardly larger than its own
    error. An impurity solver's G(τ) has such spikes in a gap. The result is the spike's error over
    the median one, or infinite if its share alone is proof.
    """
    magnitudes = np.abs(integrals)
    padded = np.pad(magnitudes, 1, "reflect")
    larger_neighbours = np.maximum(padded[:-2], padded[2:])
    is_single_sample = magnitudes < MAX_SPIKE_SIGMAS * errors
    heights = (magnitudes - larger_neighbours) * is_single_sample
    total = magnitudes.sum()
    has_many_rows = np.count_nonzero(magnitudes) >= MANY_ROWS_PER_REGION
    if has_many_rows and heights.max() > SPIKE_SHARE * total:
        return np.inf
    has_one_sign = abs(integrals.sum()) > MIN_SHARE_OF_ONE_SIGN * total
    if not (errors.all() and has_one_sign):
        return 0.0
    spike_errors = errors[heights > HEAVY_TAIL_SPIKE_SHARE * total]
    return float(spike_errors.max(initial=0) / np.median(errors))
