"""Whether rows that seem to drift are a chain with a transient, or were put in another order.

Nested sampling writes its rows in the order of their likelihood. Their start differs from their end
by design, and cutting it off would leave a wrong density.
"""

import numpy as np

from bhm_mpi.data.chains.series import Series
from bhm_mpi.data.histogram.trace import Trace

STRETCHES = 8  # The weights are compared between this many consecutive stretches of the rows.
MAX_WEIGHT_RATIO = 10  # The median weights of a chain's stretches differ by less.
PREVIEW_SAMPLES = 4096
TREND_SIGMAS = 4.0


def is_in_order_of_time(series: Series) -> bool:
    """Return False for sorted rows, and for rows whose weights or places follow a schedule."""
    if series.survey.is_sorted.any() or _has_scheduled_weights(series):
        return False
    return not _is_independent_with_a_trend(series.without_first(series.count // 2))


def _has_scheduled_weights(series: Series) -> bool:
    has_bias = series.ensemble.is_reweighted and not series.is_weighted
    if not (series.is_weighted or has_bias) or series.count < STRETCHES:
        return False
    _, values = series.preview(PREVIEW_SAMPLES)
    medians = np.array([np.median(stretch) for stretch in np.array_split(values, STRETCHES)])
    if has_bias:  # The values are the bias V, and the weights exp(V/kT).
        return bool(np.ptp(medians) > series.ensemble.kT * np.log(MAX_WEIGHT_RATIO))
    return bool(medians.max() > MAX_WEIGHT_RATIO * medians.min())


def _is_independent_with_a_trend(series: Series) -> bool:
    """Return whether neighbouring rows are unrelated, and yet the rows keep moving or shrinking.

    A Markov chain whose steps are independent has forgotten its start at once.
    """
    x, _ = series.read(0, min(series.count, PREVIEW_SAMPLES))
    is_new = np.append(True, (x[1:] != x[:-1]).any(axis=1))  # Resampled rows come with copies.
    if Trace(x[is_new]).is_correlated:
        return False
    x, _ = series.preview(PREVIEW_SAMPLES)
    quantities = np.column_stack([x, np.abs(x - np.median(x, axis=0))])
    early, late = np.array_split(quantities, 2)
    if len(late) < 2:
        return False
    differences = early.mean(axis=0) - late.mean(axis=0)
    variances = early.var(axis=0) / len(early) + late.var(axis=0) / len(late)
    return bool((differences**2 > TREND_SIGMAS**2 * variances / is_new.mean()).any())
