"""Estimating a bin's variance from its neighbours, on a grid with any number of axes.

With few hits, a bin that is low by chance has a low variance too. Weighted by that, it would pull
the curve down. So the variances of its neighbours are pooled, without its own, until they have
`POOLED_DOF` degrees of freedom.
"""

import numpy as np

POOLED_DOF = 200  # A variance with this many degrees of freedom is known to √(2/200) = 10%.
POOLED_SAMPLES = POOLED_DOF // 2  # A count of this many samples is also known to 10%.
MIN_BOX_BINS = 3  # The smallest box has a bin and one neighbour to each side.
BOX_GROWTH_FACTOR = 1.5  # A box that has too few samples is widened by about this factor.
COUNT_MARGIN = 0.37  # Keeps a threshold off round numbers, where rounding errors would decide.

# A bin keeps its own value if it differs from its neighbours by this factor, and has the samples
# to show it. A bin that is too low needs far more of them than one that is too high.
DISTINCT_FACTOR = 2
MIN_SAMPLES_FOR_PEAK = (
    30  # This holds if `POOLED_SAMPLES` samples are pooled, and scales with them.
)
MIN_POOLS_FOR_DIP = 10  # In units of the samples that are pooled.

ROUGHNESS_QUANTILE = 0.8  # Unlike the rms, this quantile is not upset by a few large jumps.
NORMAL_ABSOLUTE_QUANTILE = 1.2816  # The same quantile of |z|, for a standard normal z.
MIN_SECOND_DIFFERENCES_PER_BIN = 1 / 8  # With fewer, hardly any three estimates lie together.
SPARSE_ROUGHNESS = 1.0  # Such sparse estimates are taken to be as rough as a count of 1.

GAP_FILLING_BINS = 4  # A missing variance is replaced by the mean of this many neighbours.
MIN_POOLED_BINS = 2  # Even precise variances are pooled over one neighbour to each side.
OUTLIER_SIGMAS = 5.0  # A ln(variance) this far from the local median is not there by chance.
OUTLIER_LOG_MARGIN = 2  # It is added to that distance, to leave room for real structure.
MIN_TREND_BINS = 5  # A straight line through fewer would follow their noise.
TINY = 1e-300  # Keeps logarithms finite.


def pool_variances(estimates: np.ndarray, log_noise: float) -> np.ndarray:
    """Replace each noisy estimate of a variance by what its neighbours suggest.

    `log_noise` is their `roughness`. Each has about 2/log_noise² degrees of freedom, which sets
    how many are pooled. What is averaged is their ratio to a local trend, so they may fall through
    many decades. An estimate of 0 counts as missing.
    """
    from scipy.ndimage import median_filter

    is_known = estimates > 0
    if not is_known.any():
        return estimates
    ones = np.ones(estimates.shape)
    neighbour_means = ratio_of_neighbours(estimates, ones, is_known, GAP_FILLING_BINS)
    without_gaps = np.where(is_known, estimates, neighbour_means)
    logs = np.log(np.maximum(without_gaps, TINY))

    # An outlier, such as an end that a sum rule fixes, must not bend the trend.
    medians = median_filter(logs, MIN_BOX_BINS, mode="mirror")
    max_distance = OUTLIER_SIGMAS * log_noise + OUTLIER_LOG_MARGIN
    clipped_logs = np.clip(logs, medians - max_distance, medians + max_distance)

    pooled_bins = max(POOLED_DOF * log_noise**2 / 2, MIN_POOLED_BINS)
    trend = np.exp(_local_linear_trend(clipped_logs, pooled_bins))
    return trend * ratio_of_neighbours(estimates / trend, ones, is_known, pooled_bins)


def roughness(estimates: np.ndarray) -> float:
    """Return the standard deviation of ln(estimate) about its trend, leaving out estimates of 0.

    It is about √(2/ν) for variances with ν degrees of freedom, and 1/√n for counts of n. It is
    found from second differences, which are free of the trend and have 6 times the variance.
    """
    logs = np.log(np.where(estimates > 0, estimates, np.nan))
    along_axes = [np.diff(logs, 2, axis=axis).ravel() for axis in range(logs.ndim)]
    second_differences = np.concatenate(along_axes)
    jumps = np.abs(second_differences[np.isfinite(second_differences)])
    if jumps.size < MIN_SECOND_DIFFERENCES_PER_BIN * estimates.size:
        return SPARSE_ROUGHNESS
    typical_jump = np.quantile(jumps, ROUGHNESS_QUANTILE) / NORMAL_ABSOLUTE_QUANTILE
    return float(typical_jump / np.sqrt(6))


def ratio_of_neighbours(
    numerators: np.ndarray, denominators: np.ndarray, counts: np.ndarray, least: float
) -> np.ndarray:
    """Return for each bin Σ numerators/Σ denominators over its nearest neighbours.

    A box around the bin grows until the neighbours in it hold `least` samples. If it never does,
    the ratio is that of the whole grid. The bin itself is left out of its box, so that a weight
    made from the result does not follow the bin's own noise.
    """
    ratios = np.full(numerators.shape, numerators.sum() / denominators.sum())
    is_pending = np.ones(numerators.shape, bool)
    counts = counts.astype(float)
    width = MIN_BOX_BINS
    while width < 2 * max(numerators.shape) and is_pending.any():
        neighbour_counts = box_sums(counts, width) - counts
        is_ready = is_pending & (neighbour_counts >= least - COUNT_MARGIN)
        if is_ready.any():
            numerator_sums = box_sums(numerators, width) - numerators
            denominator_sums = box_sums(denominators, width) - denominators
            is_ready &= denominator_sums > 0
            np.divide(numerator_sums, denominator_sums, out=ratios, where=is_ready)
            is_pending &= ~is_ready
        width = round_up_to_odd(int(BOX_GROWTH_FACTOR * width + 1))
    return ratios


def smooth_by_neighbours(
    values: np.ndarray, volumes: np.ndarray, counts: np.ndarray, least: float
) -> np.ndarray:
    """Replace each value by its volume times the density in neighbours that hold `least` samples.

    A bin keeps its own value if it has the samples to show that it is a peak or a dip.
    """
    expected = ratio_of_neighbours(values, volumes, counts, least) * volumes
    is_high = np.abs(values) > DISTINCT_FACTOR * np.abs(expected)
    is_low = DISTINCT_FACTOR * np.abs(values) < np.abs(expected)
    is_peak = is_high & (counts >= MIN_SAMPLES_FOR_PEAK * least / POOLED_SAMPLES)
    is_dip = is_low & (counts >= MIN_POOLS_FOR_DIP * least)
    return np.where(is_peak | is_dip, values, expected)


def variance_for_tests(pooled_variances: np.ndarray, bin_variances: np.ndarray) -> np.ndarray:
    """Return the variance for a test: a third of the way from the pooled one to the bin's own.

    For counts, a χ² with this variance is close to the likelihood ratio, so skewed tails raise no
    false alarm. Nor does one large weight, which brings its own variance.
    """
    return (2 * pooled_variances + bin_variances) / 3


def inverse_of(variances: np.ndarray) -> np.ndarray:
    """Return the weights 1/variance, where a variance of 0 marks a bin that gets no weight."""
    return np.divide(1, variances, out=np.zeros(variances.shape), where=variances > 0)


def box_sums(values: np.ndarray, width: int) -> np.ndarray:
    """Return for each bin the sum of the values in a box that is centred on it.

    The box has an odd `width` in bins along the longest axis, and covers about the same fraction
    of every other axis. Beyond the grid the values count as 0.
    """
    from scipy.ndimage import uniform_filter

    longest = max(values.shape)
    box_shape = [
        max(round_up_to_odd(width * bins // longest), MIN_BOX_BINS) for bins in values.shape
    ]
    return uniform_filter(values, box_shape, mode="constant") * np.prod(box_shape)


def moving_average(
    values: np.ndarray, known: np.ndarray, reach: int, includes_centre: bool = True
) -> np.ndarray:
    """Return the moving average of a row of values, over `reach` bins to each side.

    Only the values that the mask `known` marks take part. Where there is none, the result is NaN.
    """
    kernel = np.ones(2 * reach + 1)
    if not includes_centre:
        kernel[reach] = 0
    sums = np.convolve(values * known, kernel)[reach:-reach]
    counts = np.convolve(known.astype(float), kernel)[reach:-reach]
    return np.divide(sums, counts, out=np.full(sums.size, np.nan), where=counts > 0)


def round_up_to_odd(width: int) -> int:
    """Return the nearest odd width that is not smaller, so that a box has a central bin."""
    return width | 1


def _local_linear_trend(values: np.ndarray, box_bins: float) -> np.ndarray:
    """Smooth the values by straight lines, each fitted in a box of about `box_bins` bins in all."""
    width = max(round_up_to_odd(int(box_bins ** (1 / values.ndim))), MIN_TREND_BINS)
    for axis in range(values.ndim):
        values = _fit_lines_along(values, axis, width)
    return values


def _fit_lines_along(y: np.ndarray, axis: int, width: int) -> np.ndarray:
    """Return at each bin x the least-squares line through the `width` bins around it on an axis.

    With sums over those n bins, which are fewer near an end, the line is

        Σy/n + (x − Σx/n) · (Σxy − Σx·Σy/n)/(Σx² − Σx·Σx/n).
    """
    from scipy.ndimage import uniform_filter1d

    def moving_sum(term: np.ndarray | float) -> np.ndarray:
        # The filter also divides by the width, which cancels in the formula.
        return uniform_filter1d(np.broadcast_to(term, y.shape), width, axis, mode="constant")

    later_axes = (1,) * (y.ndim - 1 - axis)
    x = np.arange(y.shape[axis], dtype=float).reshape(-1, *later_axes)
    n = moving_sum(1.0)
    sum_x = moving_sum(x)
    sum_y = moving_sum(y)
    covariance = moving_sum(x * y) - sum_x * sum_y / n
    variance = moving_sum(x * x) - sum_x * sum_x / n
    return sum_y / n + (x - sum_x / n) * covariance / variance
