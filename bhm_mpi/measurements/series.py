"""One long series of samples as streams: consecutive blocks, long enough to be independent."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from bhm_mpi.checks import floats, require
from bhm_mpi.errors import InputError
from bhm_mpi.histogram import foreign
from bhm_mpi.histogram.axes import MAX_AXES, corners
from bhm_mpi.histogram.axis import Binning
from bhm_mpi.histogram.histogram import Histogram, set_trace, trace_of
from bhm_mpi.histogram.trace import UNTRACED
from bhm_mpi.measurements.binning import PREVIEW, Extent
from bhm_mpi.measurements.measurements import FEW_STREAMS

_BLOCKS, _SHORTEST_BLOCK, _BLOCK_BYTES = 128, 100, 2**28
TOO_SHORT = "the series is too short for its correlations"
_AT_ONCE = 2**17
_SLICES = 1024  # of the series, whose means give its autocorrelation time
_BLOCK_TIMES = 25  # autocorrelation times in a block: its variance is then 4% short


@dataclass(frozen=True)
class Series:
    count: int
    lowest: np.ndarray  # on each axis
    highest: np.ndarray
    is_sorted: bool
    read: Callable[[int, int], tuple[np.ndarray, np.ndarray]]  # x and values, from one to another
    is_weighted: bool = False  # whether the values are a chain's weights, whose sum is the norm

    def parts(self, start: int, stop: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        return (self.read(i, min(i + _AT_ONCE, stop)) for i in range(start, stop, _AT_ONCE))

    def preview(self, count: int) -> np.ndarray:
        """[sample, axis]: about `count` positions, in short runs from all over the series."""
        runs = min(_SLICES, count // 4)
        starts = np.unique(np.arange(runs + 1) * self.count // runs).tolist()
        parts = [self.read(a, min(a + count // runs, b))[0] for a, b in itertools.pairwise(starts)]
        return np.concatenate(parts).reshape(-1, self.lowest.size)

    @property
    def extent(self) -> Extent:
        return Extent(self.count, self.lowest, self.highest, self.preview(PREVIEW))


def is_series(data: object) -> bool:
    """An array, or a list of numbers."""
    if isinstance(data, list | tuple):
        return bool(data) and isinstance(data[0], float | int | np.number)
    if foreign.is_foreign(data) or not hasattr(data, "__array__"):
        return False
    return np.asarray(data).dtype != object and np.asarray(data).ndim > 0


def is_in_order(rises: int, falls: int) -> bool:
    """Whether a column is sorted, but for a first and a last line that are something else."""
    return min(rises, falls) <= 2 and max(rises, falls) >= 8


def series_of(array: object) -> Series:
    x = floats("the series", array)
    if x.ndim > 2 or not x.size or (x.ndim == 2 and not x.shape[1] <= min(MAX_AXES, len(x) // 8)):
        raise InputError(
            "a series of samples must be one row of numbers, or have a column for each of up to "
            f"{MAX_AXES} variables, not the shape {x.shape}"
        )
    require(np.isfinite(x), "the series", x, "a sample must be finite")
    columns = x.reshape(len(x), -1)
    x = columns if columns.shape[1] > 1 else columns[:, 0]
    in_order = [
        is_in_order(int((c[1:] > c[:-1]).sum()), int((c[1:] < c[:-1]).sum())) for c in columns.T
    ]
    if x.ndim > 1 and any(in_order):
        raise InputError(
            f"column {in_order.index(True)} of the array is in order, so these are no samples of "
            "several variables. Leave out a time; for a table, use bhm.Points or bhm.Integrals"
        )
    ends = columns.min(axis=0), columns.max(axis=0)
    return Series(len(x), *ends, in_order[0], lambda a, b: (x[a:b], np.ones(b - a)))


def cut(series: Series, axis: Binning, others: int = 0) -> tuple[list[Histogram], str]:
    """The blocks, and how they were cut. `others` more series share the streams with this one."""
    most = min(max(_BLOCK_BYTES // (24 * axis.bins), FEW_STREAMS), _BLOCKS)
    wanted, fewest = -(-most // (others + 1)), -(-FEW_STREAMS // (others + 1))
    count = min(wanted, series.count // _SHORTEST_BLOCK)
    if series.is_sorted or count < min(wanted, FEW_STREAMS):
        note = "as one block" + " because they are sorted" * series.is_sorted
        return [_filled(series, axis, 0, series.count)], note
    time = autocorrelation_time(series, axis) if count > 1 else 0.0
    while count > fewest and series.count / count < _BLOCK_TIMES * time:
        count = max(count // 2, fewest)
    ends = (np.arange(count + 1) * series.count // count).tolist()
    blocks = [_filled(series, axis, start, stop) for start, stop in itertools.pairwise(ends)]
    if count > 1 and series.count / count < _BLOCK_TIMES * time:
        caveat = (
            f"{TOO_SHORT}: it has {series.count:,} samples, and an "
            f"autocorrelation time of at least {time:,.0f}. Its blocks are not independent, so the "
            f"errors are too small. Sample at least {2 * count * _BLOCK_TIMES * time:.1g} steps, "
            f"or fit {FEW_STREAMS} or more independent chains; and cut off any thermalisation"
        )
        set_trace(blocks[0], replace(trace_of(blocks[0]), caveats=(caveat,)))
    return blocks, f"cut into {count} consecutive blocks" if count > 1 else "as one block"


def _filled(series: Series, axis: Binning, start: int, stop: int) -> Histogram:
    histogram = Histogram(axis)
    if start:
        set_trace(histogram, UNTRACED)
    for x, values in series.parts(start, stop):
        histogram.fill(x, values, values.sum() if series.is_weighted else None)
    return histogram


def autocorrelation_time(series: Series, axis: Binning) -> float:
    """A lower bound, in samples, on the slowest time of the bulk features of the density.

    The series is cut ever more coarsely, and the correlation between neighbouring slices is read
    as that of an exponential decay. So a slow mode shows even beside a stronger fast one.
    """
    means = _slice_means(series, axis)
    lengths = np.geomspace(1e-3, 1e3, 400)  # of a slice, in autocorrelation times
    expected = np.expm1(-lengths) ** 2 / (2 * (lengths + np.expm1(-lengths)))
    time = 0.0
    while len(means) >= 2 * FEW_STREAMS:
        centred = means - means.mean(axis=0)
        squares = (centred**2).sum(axis=0)
        varies = squares > 1e-20 * (means**2).sum(axis=0)
        found = ((centred[1:] * centred[:-1]).sum(axis=0)[varies] / squares[varies]).max(initial=0)
        least = found - 3.5 * np.sqrt((1 - min(found, 1) ** 2) / len(means))
        if least > expected[-1]:
            time = max(time, series.count / len(means) / np.interp(-least, -expected, lengths))
        means = means[0::2] + means[1::2]
    return time


def _slice_means(series: Series, axis: Binning) -> np.ndarray:
    """[slice, feature]: the mean of value · cos(kπq), where q is the quantile of x, for k < 4."""
    slices = min(_SLICES, 1 << series.count.bit_length() - 1)
    ends = (np.arange(slices + 1) * series.count // slices).tolist()
    quantiles = np.quantile(series.preview(4 * slices), np.arange(1, 16) / 16, axis=0)
    cuts = np.clip(quantiles, *corners(axis)).T
    sums = np.zeros((slices, len(cuts), 16))
    for lines, start, stop in zip(sums, ends, ends[1:], strict=False):
        for x, values in series.parts(start, stop):
            for line, own, column in zip(lines, cuts, x.reshape(len(x), -1).T, strict=True):
                line += np.bincount(own.searchsorted(column), values, line.size) / (stop - start)
    cosines = np.cos(np.pi * np.outer((np.arange(16) + 0.5) / 16, np.arange(4)))
    return (sums @ cosines).reshape(slices, -1)
