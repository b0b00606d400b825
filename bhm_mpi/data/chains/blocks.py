"""One chain as streams: consecutive blocks, long enough to be independent."""

import hashlib
import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bhm_mpi.data.chains.series import Series
from bhm_mpi.data.histogram.axes import corners
from bhm_mpi.data.histogram.axis import Binning
from bhm_mpi.data.histogram.biasing import biased
from bhm_mpi.data.histogram.histogram import (
    Histogram,
    axis_of,
    mark_of,
    set_chain,
    set_ensemble,
    set_timeline,
    set_trace,
    trace_of,
)
from bhm_mpi.data.histogram.timeline import BLOCKS, Timeline
from bhm_mpi.data.histogram.trace import UNTRACED, Trace, lattice_of
from bhm_mpi.data.measurements.measurements import FEW_STREAMS
from bhm_mpi.errors import TooLittleData, located

_BLOCKS, _BLOCK_BYTES = 128, 2**28
_SHORT_BLOCK, _SHORTEST_BLOCK = 100, 10  # samples; the latter only to get enough blocks
_WINDOW_BLOCKS = 4, 16  # the fewest and the most
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio
_SLABS = 64  # along each axis, for its timeline
_SLICES = 1024  # of the series, whose means give its autocorrelation time
_BLOCK_TIMES = 25  # autocorrelation times in a block: its variance is then 4% short


def streams_of(
    series: Series, binning: Binning, chains: int, is_independent: bool
) -> tuple[list[Histogram], str]:
    """The streams, and how they were made. A window's are kept inside one histogram."""
    if series.own_streams:
        blocks = series.own_streams(series, binning)
        return blocks, f"as {len(blocks)} streams, each with a stretch of every window"
    rule = _of_a_window(series, chains) if series.window else _of_a_chain(series, binning, chains)
    is_sorted = series.survey.is_sorted[0] and not series.window
    if is_independent or (is_sorted and series.is_weighted):
        count, time = rule.count(0.0), 0.0
        blocks, note = _dealt(series, binning, count), f"dealt out at random to {count} streams"
    elif is_sorted or rule.most == 1:
        count, time = 1, 0.0
        blocks, note = (
            _cut(series, binning, 1),
            "as one block" + " because they are sorted" * bool(is_sorted),
        )
    else:
        count = rule.count(time := autocorrelation_time(series, binning))
        blocks = _cut(series, binning, count)
        note = f"cut into {count} consecutive blocks" if count > 1 else "as one block"
    if series.window:
        with located(name := series.window[0]):
            blocks, note = [biased(blocks, series.window[1], name)], "cut into blocks"
    if count > 1 and series.count / count < rule.least_times * time:
        caveats = (too_short(series, count, time),)
        set_trace(blocks[0], replace(trace_of(blocks[0]), caveats=caveats))
    return blocks, note


class _Rule(NamedTuple):
    """Into how many blocks a chain is cut."""

    most: int
    count: Callable[[float], int]  # for an autocorrelation time
    least_times: float  # that a block must last


def _of_a_chain(series: Series, binning: Binning, chains: int) -> _Rule:
    """All `chains` together get about 128 blocks, which are halved while they are too short."""
    most = min(max(_BLOCK_BYTES // (24 * binning.bins), FEW_STREAMS), _BLOCKS)
    fewest = -(-FEW_STREAMS // chains)
    most = min(-(-most // chains), series.count // _SHORT_BLOCK)
    if most < fewest:  # a short series is only cut if one histogram would not do
        is_needed = (
            chains > 1 or series.is_weighted or Trace(*series.read(0, series.count)).is_correlated
        )
        most = max(min(fewest, series.count // _SHORTEST_BLOCK), 1) if is_needed else 1

    def count(time: float) -> int:
        found = most
        while found > fewest and series.count / found < _BLOCK_TIMES * time:
            found = max(found // 2, fewest)
        return found

    return _Rule(most, count, _BLOCK_TIMES)


def _of_a_window(series: Series, chains: int) -> _Rule:
    """Its blocks may be few, as the windows' errors add up."""
    assert series.window
    fewest = max(-(-FEW_STREAMS // chains), _WINDOW_BLOCKS[0])
    most = max(_WINDOW_BLOCKS[1], _BLOCKS // chains)
    if series.count < 2 * fewest:
        raise TooLittleData(f"too few samples: {series.window[0]} has only {series.count}")

    def count(time: float) -> int:
        return int(
            np.clip(series.count / (2 * max(_BLOCK_TIMES * time, _SHORT_BLOCK)), fewest, most)
        )

    return _Rule(most, count, _BLOCK_TIMES / 2)


def keep_time(series: Series, streams: Sequence[Histogram]) -> None:
    """Tell the blocks of a chain that they belong together, and give the first its timeline."""
    if (
        series.window
        or series.own_streams
        or series.survey.is_sorted[0]
        or series.count < 2 * BLOCKS
    ):
        return
    whole, ends = (
        filled_from(series, axis_of(streams[0]), 1, 1),
        np.arange(BLOCKS + 1) * series.count // BLOCKS,
    )
    marks = [mark_of(whole, _SLABS)]
    for start, stop in itertools.pairwise(ends.tolist()):
        for part in series.parts(start, stop):
            _fill(whole, series, *part)
        marks.append(mark_of(whole, _SLABS))
    set_timeline(streams[0], Timeline(np.array(marks), 0, _SLABS))
    digest = hashlib.blake2b(
        series.read(0, 2 * BLOCKS)[0].tobytes() + marks[-1].tobytes(), digest_size=7
    )
    for stream in streams:
        set_chain(stream, int.from_bytes(digest.digest()) + 1)


def _cut(series: Series, binning: Binning, count: int) -> list[Histogram]:
    ends = (np.arange(count + 1) * series.count // count).tolist()
    return [filled_from(series, binning, start, stop) for start, stop in itertools.pairwise(ends)]


def too_short(series: Series, blocks: int, time: float) -> str:
    if series.window:
        return (
            f"the window {series.window[0]} is too short for its correlations: it has "
            f"{series.count:,} samples, and an autocorrelation time of at least {time:,.0f}. Its "
            "errors are too small: sample it longer, or cut off its start with --discard"
        )
    return (
        f"the series is too short for its correlations: it has {series.count:,} samples, and an "
        f"autocorrelation time of at least {time:,.0f}. Its blocks are not independent, so the "
        f"errors are too small. Sample at least {2 * blocks * _BLOCK_TIMES * time:.1g} steps, "
        f"or fit {FEW_STREAMS} or more independent chains. To cut off a thermalisation, say "
        "--discard auto; if the order of the rows means nothing, --independent (in Python, "
        "discard='auto' and independent=True)"
    )


def _fill(histogram: Histogram, series: Series, x: np.ndarray, values: np.ndarray) -> None:
    x = x.reshape(len(x), *axis_of(histogram).point_shape)
    histogram.fill(x, values, values.sum() if series.is_weighted else None)


def filled_from(series: Series, binning: Binning, start: int, stop: int) -> Histogram:
    histogram = Histogram(binning)
    set_ensemble(histogram, series.ensemble)
    if start:
        set_trace(histogram, UNTRACED)
    for part in series.parts(start, stop):
        _fill(histogram, series, *part)
    return histogram


def _dealt(series: Series, binning: Binning, count: int) -> list[Histogram]:
    """Streams of rows that are drawn at random, with a fixed seed. Copies stay together."""
    rng, has_copies = np.random.RandomState(0), _has_copies(series)
    streams = [filled_from(series, binning, i, i) for i in range(count)]
    for x, values in series.parts():
        each = np.array_split(rng.permutation(len(x)), count)
        if has_copies:  # the high bits of this product depend on all bits of x
            owners = (np.ascontiguousarray(x[:, 0]).view(np.uint64) * _GOLDEN >> 40) % count
            each = [np.flatnonzero(owners == i) for i in range(count)]
        for stream, rows in zip(streams, each, strict=True):
            _fill(stream, series, x[rows], values[rows])
    return streams


def _has_copies(series: Series) -> bool:
    """Whether rows repeat, as resampled ones do, and far more often than rounding explains."""
    values, counts = np.unique(series.preview()[0][:, 0], return_counts=True)
    if values.size < 100 or values.size > 0.95 * counts.sum() or counts.max() > 0.02 * counts.sum():
        return False
    gaps = np.diff(values)[values.size // 4 : -values.size // 4]
    return bool(np.quantile(gaps, 0.05) < 0.2 * np.median(gaps)) and not lattice_of(values, 2)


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
    ends = np.arange(slices + 1) * series.count // slices
    quantiles = np.quantile(series.preview(4 * slices)[0], np.arange(1, 16) / 16, axis=0)
    cuts = np.clip(quantiles, *corners(axis)).T
    sums, start = np.zeros((slices, len(cuts), 16)), 0
    for x, values in series.parts():
        which = ends.searchsorted(np.arange(start, start := start + len(x)), "right") - 1
        for a, (own, column) in enumerate(zip(cuts, x.reshape(len(x), -1).T, strict=True)):
            cells = 16 * which + own.searchsorted(column)
            sums[:, a] += np.bincount(cells, values, 16 * slices).reshape(slices, 16)
    sums /= np.diff(ends)[:, None, None]
    cosines = np.cos(np.pi * np.outer((np.arange(16) + 0.5) / 16, np.arange(4)))
    return (sums @ cosines).reshape(slices, -1)
