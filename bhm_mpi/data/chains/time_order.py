"""Whether rows that seem to drift are a chain with a transient, or were put in another order.

Nested sampling writes its rows in the order of their likelihood. Their start differs from their end
by design, and cutting it off would leave a wrong density. The same holds for independent samples
from several sources, one after the other.
"""

import math

import numpy as np

from bhm_mpi.data.chains.series import Series
from bhm_mpi.data.histogram.trace import Trace

STRETCHES = 8  # The weights are compared between this many consecutive stretches of the rows.
MAX_WEIGHT_RATIO = 10  # The median weights of a chain's stretches differ by less.
PREVIEW_SAMPLES = 4096
TREND_SIGMAS = 4.0
STEADY_START_DIVISOR = (
    4  # A transient is measured generously, so only its first quarter is examined.
)
MIN_STEADY_ROWS = 64  # Fewer cannot show that they are independent.


def is_in_order_of_time(series: Series, transient: int) -> bool:
    """Return whether the first `transient` rows, which differ from the rest, are a chain's start.

    They are not if the rows are sorted, follow a schedule, or come from one source after another.
    """
    if series.survey.is_sorted.any() or _has_scheduled_weights(series):
        return False
    second_half = series.without_first(series.count // 2)
    if _are_neighbours_correlated(second_half):
        return True
    return not (_has_trend(second_half) or _starts_steadily(series, transient))


def _has_scheduled_weights(series: Series) -> bool:
    has_bias = series.ensemble.is_reweighted and not series.is_weighted
    if not (series.is_weighted or has_bias) or series.count < STRETCHES:
        return False
    _, values = series.preview(PREVIEW_SAMPLES)
    medians = np.array([np.median(stretch) for stretch in np.array_split(values, STRETCHES)])
    if has_bias:  # The values are the bias V, and the weights exp(V/kT).
        return bool(np.ptp(medians) > series.ensemble.kT * np.log(MAX_WEIGHT_RATIO))
    return bool(medians.max() > MAX_WEIGHT_RATIO * medians.min())


def _are_neighbours_correlated(series: Series) -> bool:
    x, _ = series.read(0, min(series.count, PREVIEW_SAMPLES))
    return Trace(x[_is_new(x)]).is_correlated


def _is_new(x: np.ndarray) -> np.ndarray:
    """Return which rows differ from the one before. Resampled rows come with copies."""
    return np.append(True, (x[1:] != x[:-1]).any(axis=1))


def _starts_steadily(series: Series, transient: int) -> bool:
    """Return whether the start is a set of independent samples in itself, which does not relax."""
    rows = transient // STEADY_START_DIVISOR
    if rows < MIN_STEADY_ROWS:
        return False
    stride = math.ceil(rows / PREVIEW_SAMPLES)
    start = np.concatenate([x[::stride] for x, _ in series.parts(0, rows)])
    distances = np.abs(start - np.median(start, axis=0))
    return not Trace(np.column_stack([start, distances])).is_correlated


def _has_trend(series: Series) -> bool:
    """Return whether rows that are not correlated keep moving or shrinking.

    A Markov chain whose steps are independent has forgotten its start at once.
    """
    first_rows, _ = series.read(0, min(series.count, PREVIEW_SAMPLES))
    is_new = _is_new(first_rows)
    x, _ = series.preview(PREVIEW_SAMPLES)
    quantities = np.column_stack([x, np.abs(x - np.median(x, axis=0))])
    early, late = np.array_split(quantities, 2)
    if len(late) < 2:
        return False
    differences = early.mean(axis=0) - late.mean(axis=0)
    variances = early.var(axis=0) / len(early) + late.var(axis=0) / len(late)
    return bool((differences**2 > TREND_SIGMAS**2 * variances / is_new.mean()).any())
