"""Weights of which a few are much larger than the rest, so that a bin has fewer than it counts."""

from dataclasses import replace

import numpy as np

from bhm_mpi.data.histogram.histogram import axis_of
from bhm_mpi.data.histogram.integrals import Table, numbers_of
from bhm_mpi.data.measurements import tree
from bhm_mpi.data.measurements.measurements import Measurements
from bhm_mpi.data.measurements.tables import widths_of

_ENOUGH = 30  # samples in a bin, for its mean square to tell something
_STRETCHES, _STRETCH_BINS = 8, 32
_HARMLESS = 4.0  # samples that are worth one: up to here the weights count as ordinary
_SPIKE, _MANY_ROWS = 0.15, 64  # its share of a sixteenth of a table; the rows that this must have
_DOMINANT = 0.5  # of the variance


def with_effective_counts(measured: Measurements, min_count: int) -> Measurements:
    """Count (Σv)²/Σv² samples where the weights v have a heavy tail (Kish's effective number).

    That number is also small for signs and for noise, which do no harm. Unlike them, a heavy tail
    makes Σv² jump from bin to bin, so the lesser of the two losses is taken.
    """
    level = finest_filled(measured)
    if level is None:
        return measured
    coarse = int(np.clip(level - _STRETCH_BINS.bit_length() + 1, 0, _STRETCHES.bit_length() - 1))
    parts = (measured.counts, measured.values, measured.squares)
    stretches = zip(
        *(part[tree.level(level)].reshape(1 << coarse, -1) for part in parts), strict=True
    )
    losses = np.array([_loss(*stretch) for stretch in stretches])
    if losses.max() <= _HARMLESS:
        return measured
    # At least the coarse levels must stay: a doubtful fit with a warning is better than none.
    losses = np.clip(losses, 1, max(measured.counts[1] / (24 * min_count), 1))
    leaves = measured.counts[measured.counts.size // 2 :]
    effective = tree.sums(leaves / losses.repeat(leaves.size // losses.size))
    return replace(measured, counts=effective, raw_counts=measured.counts)


def finest_filled(measured: Measurements) -> int | None:
    """The finest level of 16 to 4096 bins on which a quarter have enough samples."""
    if not measured.is_sum:
        return None
    filled = tree.level_sums((measured.sample_counts >= _ENOUGH).astype(int))
    return next(
        (n for n in range(min(filled.size - 1, 12), 3, -1) if 4 * filled[n] >= 1 << n), None
    )


def _loss(counts: np.ndarray, values: np.ndarray, squares: np.ndarray) -> float:
    """How many samples of these bins are worth one."""
    known = (counts >= _ENOUGH) & (squares > 0)
    if known.sum() < 8:
        return 1.0
    n, values, squares = counts[known], values[known], squares[known]
    squared_means = (values**2 - squares) / (n - 1)  # n·mean², without its bias
    kish = squares.sum() / squared_means.sum() if squared_means.sum() > 0 else np.inf
    # For Gaussian values, ln(Σv²/n) has the variance 2/n. Second differences leave out its trend.
    jumps = np.abs(np.diff(np.log(squares / n), 2)) * np.sqrt(n[1:-1] / 12)
    return float(min(kish, (np.median(jumps) / 0.6745) ** 2))


def dominated_at(measured: Measurements) -> tuple[float, float] | None:
    """Where, in y, a few samples carry the sum of their sixteenth of the bins; and their share."""
    leaves = measured.counts.size // 2
    if not measured.is_sum or leaves < 16:
        return None
    parts = min(16, leaves // 4)
    counts, values, squares = (
        part[leaves:].reshape(parts, -1)
        for part in (measured.counts, measured.values, measured.squares)
    )
    rows, top = np.arange(parts), squares.argmax(axis=1)
    largest = squares[rows, top]
    # An outlier makes most of the variance, in a bin that has few of the samples.
    is_outlier = (largest > _DOMINANT * squares.sum(axis=1)) & (counts.sum(axis=1) > 100)
    is_outlier &= counts[rows, top] < np.clip(50 / leaves, 0.05, 0.8) * counts.sum(axis=1)
    is_outlier &= values[rows, top] ** 2 < 4 * largest
    shares = np.sqrt(largest) / np.maximum(np.abs(values).sum(axis=1), 1e-300) * is_outlier
    if (shares > 0.2).sum() < 2 and shares.max() < 0.5:
        return None
    bounds = measured.bounds(measured.depth)
    worst = int(shares.argmax())
    return float(bounds[worst * (leaves // parts) + top[worst] :][:2].mean()), min(
        shares.max(), 1.0
    )


def dominated_in(table: Table) -> tuple[float, float] | None:
    """The same for a table. One large sample makes a spike that is no larger than its error.

    A solver's G(τ) has such spikes in a gap. Most runs miss the largest, and are far too small.
    """
    axis = axis_of(table)
    if axis.variables > 1 or table.errors is None or axis.bins < 16 * _MANY_ROWS:
        return None
    sizes, errors = np.abs(numbers_of(table)) * widths_of(table), table.errors * widths_of(table)
    spikes = (sizes - np.maximum(np.roll(sizes, 1), np.roll(sizes, -1))) * (sizes < 2 * errors)
    starts = np.arange(16) * axis.bins // 16
    sums, filled = (
        np.add.reduceat(part, starts).repeat(np.diff(starts, append=axis.bins))
        for part in (sizes, (sizes > 0) * 1)
    )
    shares = np.divide(spikes, sums, out=np.zeros(sizes.size), where=filled >= _MANY_ROWS)
    worst = int(shares.argmax())
    return (float(axis.axes[0].grid[worst]), shares[worst]) if shares[worst] > _SPIKE else None
