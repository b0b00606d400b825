"""Estimating a bin's variance from its neighbours, on a grid of any number of axes.

With few hits, a bin that is low by chance has a low variance too. Weighed by that, it would pull
the curve down. So a variance is pooled until it has `DOF` degrees of freedom, without its own bin.
"""

import numpy as np

DOF = 200  # at which a variance is known to 10%
ENOUGH = DOF // 2  # samples, whose count is known as well
_UNLIKE = 5.0  # standard deviations of its logarithm, beyond which a variance is no chance
_QUANTILE = 0.8, 1.2816  # a share, and the |z| that so many normal numbers stay below
_CLEAR = 30  # samples, from which a bin may show that it is unlike its neighbours


def blurred(values: np.ndarray, width: int) -> np.ndarray:
    """Sums over windows of an odd `width` on the longest axis, and as much of the others."""
    from scipy.ndimage import uniform_filter

    sizes = [max(width * bins // max(values.shape) | 1, 3) for bins in values.shape]
    return uniform_filter(values, sizes, mode="constant") * np.prod(sizes)


def around(above: np.ndarray, below: np.ndarray, counts: np.ndarray, least: float) -> np.ndarray:
    """Σ above/Σ below over the nearest other bins that hold `least` samples.

    A bin itself is left out, so that a weight from this does not follow the bin's noise.
    """
    found, is_open = np.full(above.shape, above.sum() / below.sum()), np.ones(above.shape, bool)
    width, counts = 3, counts.astype(float)
    while width < 2 * max(above.shape) and is_open.any():
        # A step in the weights would be harmless, but one that rounding decides would not.
        is_enough = is_open & (blurred(counts, width) - counts >= least - 0.37)
        if is_enough.any():
            sums = [blurred(part, width) - part for part in (above, below)]
            is_enough &= sums[1] > 0
            np.divide(sums[0], sums[1], out=found, where=is_enough)
            is_open &= ~is_enough
        width = int(1.5 * width + 1) | 1
    return found


def smoothed(
    values: np.ndarray, volumes: np.ndarray, counts: np.ndarray, least: float
) -> np.ndarray:
    """What a bin's neighbours suggest for it, unless it has the samples to be clearly unlike."""
    usual = around(values, volumes, counts, least) * volumes
    is_unlike = (counts >= _CLEAR * least / ENOUGH) & (np.abs(values) > 2 * np.abs(usual))
    is_unlike |= (counts >= 10 * least) & (2 * np.abs(values) < np.abs(usual))
    return np.where(is_unlike, values, usual)


def window_means(
    values: np.ndarray, known: np.ndarray, reach: int, has_own: bool = True
) -> np.ndarray:
    """In a row: the mean of the known values within `reach` of each; NaN where there is none."""
    box = np.ones(2 * reach + 1)
    box[reach] = has_own
    sums, found = (np.convolve(part, box)[reach:-reach] for part in (values * known, known * 1.0))
    return np.divide(sums, found, out=np.full(sums.size, np.nan), where=found > 0)


def roughness(estimates: np.ndarray) -> float:
    """The standard deviation of ln(estimate), from second differences, which leave out its trend.

    A variance with ν degrees of freedom has about √(2/ν), and a count n has 1/√n. An estimate of 0
    is left out.
    """
    logs = np.log(np.where(estimates > 0, estimates, np.nan))
    bends = np.concatenate([np.diff(logs, 2, axis=a).ravel() for a in range(logs.ndim)])
    bends = np.abs(bends[np.isfinite(bends)])
    if bends.size < estimates.size / 8:  # so sparse that hardly any three lie together
        return 1.0
    return float(np.quantile(bends, _QUANTILE[0]) / _QUANTILE[1] / np.sqrt(6))


def pooled(estimates: np.ndarray, noise: float) -> np.ndarray:
    """What its neighbours say of each of some estimates of a variance, whose roughness is `noise`.

    They are compared by their ratios to a trend, so that they may fall through many decades.
    """
    from scipy.ndimage import median_filter

    is_known, ones = estimates > 0, np.ones(estimates.shape)
    if not is_known.any():
        return estimates
    filled = np.where(is_known, estimates, around(estimates, ones, is_known, 4))
    logs, bins = np.log(np.maximum(filled, 1e-300)), max(DOF * noise**2 / 2, 2)
    # One of another kind, such as an end that a sum rule fixes, must not bend the trend.
    usual, reach = median_filter(logs, 3, mode="mirror"), _UNLIKE * noise + 2
    shape = np.exp(_trend(np.clip(logs, usual - reach, usual + reach), bins))
    return shape * around(estimates / shape, ones, is_known, bins)


def _trend(logs: np.ndarray, bins: float) -> np.ndarray:
    """Straight lines through about so many `bins` around each, one axis after the other."""
    from scipy.ndimage import uniform_filter1d

    for a, size in enumerate(logs.shape):
        x = np.arange(size, dtype=float).reshape(-1, *[1] * (logs.ndim - 1 - a))
        width = max(int(bins ** (1 / logs.ndim)) | 1, 5)
        n, sx, sxx, sy, sxy = (
            uniform_filter1d(np.broadcast_to(term, logs.shape), width, a, mode="constant")
            for term in (1.0, x, x * x, logs, x * logs)
        )
        logs = sy / n + (x - sx / n) * (sxy - sx * sy / n) / (sxx - sx * sx / n)
    return logs


def inverse_of(variances: np.ndarray) -> np.ndarray:
    """The weights, where a variance of 0 stands for a bin that gets none."""
    return np.divide(1, variances, out=np.zeros(variances.shape), where=variances > 0)


def tested_variance(usual: np.ndarray, own: np.ndarray) -> np.ndarray:
    """A third of the way from what a bin's surroundings suggest to what its own samples do.

    For counts that is close to the likelihood ratio, so skewed tails raise no false alarm. Nor
    does one large weight, which brings its own variance.
    """
    return (2 * usual + own) / 3
