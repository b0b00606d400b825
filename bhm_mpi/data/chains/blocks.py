"""Making streams of one chain: consecutive blocks, long enough to be nearly independent."""

import hashlib
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bhm_mpi.data.chains.autocorrelation import Blocks, slowest_time_of
from bhm_mpi.data.chains.block_length import block_count
from bhm_mpi.data.chains.drift import MIN_BLOCKS_TO_TEST
from bhm_mpi.data.chains.series import Series
from bhm_mpi.data.grouping import group_bounds, group_of
from bhm_mpi.data.histogram.axis import Binning
from bhm_mpi.data.histogram.biasing import make_window
from bhm_mpi.data.histogram.histogram import (
    Histogram,
    axis_of,
    mark_of,
    set_chain,
    set_ensemble,
    set_timeline,
    set_trace,
)
from bhm_mpi.data.histogram.timeline import BLOCKS, CHAIN_SLABS, Timeline
from bhm_mpi.data.histogram.trace import DISABLED_TRACE, Trace, lattice_of
from bhm_mpi.data.measurements.measurements import FEW_STREAMS
from bhm_mpi.errors import TooLittleData, located

# The number of blocks.
TARGET_STREAMS = 128  # For all chains together. Their scatter gives an error to about 6%.
MAX_STREAM_BYTES = 2**28  # For all streams together. With very many bins there are fewer streams.
BYTES_PER_BIN = 24  # A count, a mean and an M2.
PREFERRED_MIN_BLOCK_SAMPLES = 100  # Blocks are shorter only if there would be too few otherwise.
PREFERRED_MIN_WINDOW_BLOCK_SAMPLES = 200  # The same for an umbrella window, which needs fewer.
MIN_BLOCK_SAMPLES = 10  # Even a short chain is not cut into shorter blocks.
MIN_BLOCKS_PER_WINDOW = 4  # So few are enough, since the windows' degrees of freedom add up.
MAX_BLOCKS_PER_WINDOW = 16  # A window has more only if the windows are too few for TARGET_STREAMS.

# The timeline, for the tests of convergence.
MIN_TIMELINE_SAMPLES = 2 * BLOCKS  # Each of its blocks needs two samples.
CHAIN_ID_BYTES = 7  # So an identifier fits into a signed 64-bit integer.

# Rows that are copies of each other, as after resampling.
MIN_DISTINCT_VALUES = 100  # Fewer are taken for the levels of a discrete variable.
MAX_DISTINCT_FRACTION = 0.95  # If more of the rows are distinct, the copies do not matter.
MAX_SINGLE_VALUE_FRACTION = 0.02  # A more frequent value is a point mass.
SMALL_GAP_QUANTILE = 0.05  # This quantile stands for the smallest gaps between values.
SMALL_GAP_RATIO = 0.2  # Unless the values are rounded, those are below this times the median gap.
HASH_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio: Fibonacci hashing.
HASH_SHIFT_BITS = 40  # Only the high bits of the product depend on all bits of the key.

# The autocorrelation time.
MAX_SLICES = 1024  # The chain is cut into this many slices, which show its autocorrelation.
QUANTILE_BINS = 16  # Positions are replaced by their quantiles, to this resolution.
PREVIEW_SAMPLES_PER_SLICE = 4  # The quantiles come from a preview of this size.
COSINE_FEATURES = 4  # The smoothest functions of the quantile show the bulk of the density.
CONSTANT_FEATURE_TOLERANCE = 1e-12  # A relative variance below this is only rounding.


class Chain(NamedTuple):
    """The streams that one chain of samples was made into."""

    streams: list[Histogram]
    note: str  # How they were made, such as "cut into 32 consecutive blocks".


def make_streams(series: Series, binning: Binning, chain_count: int, is_independent: bool) -> Chain:
    """Fill a chain's samples into streams. It is one of `chain_count` chains on all ranks.

    Usually the streams are consecutive blocks, whose length follows from the autocorrelation time.
    Rows whose order means nothing are dealt out at random instead. The blocks of an umbrella
    window are kept inside one histogram.
    """
    if series.stream_factory:
        streams = series.stream_factory(series, binning)
        return Chain(streams, f"as {len(streams)} streams, each with a stretch of every window")
    fewest, most = _limits_on_blocks(series, binning, chain_count)
    is_sorted = series.survey.is_sorted[0] and not series.window

    time = 0.0  # The slowest decay time, where it matters.
    if is_independent or (is_sorted and series.is_weighted):
        streams = _deal_at_random(series, binning, most)
        note = f"dealt out at random to {len(streams)} streams"
    elif is_sorted:
        streams = _cut_into_blocks(series, binning, 1)
        note = "as one block because they are sorted"
    elif most == 1:
        streams = _cut_into_blocks(series, binning, 1)
        note = "as one block"
    else:
        time = slowest_time_of_series(series)
        streams = _cut_into_blocks(series, binning, block_count(series.count, time, fewest, most))
        note = f"cut into {len(streams)} consecutive blocks" if len(streams) > 1 else "as one block"

    if series.window:
        name, bias = series.window
        with located(name):
            window = make_window(streams, bias, name, time / series.count)
        return Chain([window], "cut into blocks")
    return Chain(streams, note)


def _limits_on_blocks(series: Series, binning: Binning, chain_count: int) -> tuple[int, int]:
    """Return the fewest and the most blocks of a chain, so that all chains have enough streams."""
    fewest = math.ceil(FEW_STREAMS / chain_count)
    if series.window:
        name, _ = series.window
        fewest = max(fewest, MIN_BLOCKS_PER_WINDOW)
        if series.count < 2 * fewest:
            raise TooLittleData(f"too few samples: {name} has only {series.count}")
        most = max(MAX_BLOCKS_PER_WINDOW, TARGET_STREAMS // chain_count)
        return fewest, max(min(most, series.count // PREFERRED_MIN_WINDOW_BLOCK_SAMPLES), fewest)

    affordable_streams = MAX_STREAM_BYTES // (BYTES_PER_BIN * binning.bins)
    total_streams = min(max(affordable_streams, FEW_STREAMS), TARGET_STREAMS)
    most = math.ceil(total_streams / chain_count)
    most = min(most, series.count // PREFERRED_MIN_BLOCK_SAMPLES)
    if most >= fewest:
        return fewest, most
    if _needs_streams(series, chain_count):  # A short chain is only cut if one block would not do.
        return fewest, max(min(fewest, series.count // MIN_BLOCK_SAMPLES), 1)
    return 1, 1


def _needs_streams(series: Series, chain_count: int) -> bool:
    """Return whether a short chain is anything but a lone set of plain, independent samples."""
    if chain_count > 1 or series.is_weighted:
        return True
    x, values = series.read(0, series.count)
    return Trace(x, values).is_correlated


# Filling the streams.


def histogram_of_block(series: Series, binning: Binning, start: int, stop: int) -> Histogram:
    """Return a histogram of the samples from `start` to `stop`.

    Only a histogram that starts at sample 0 keeps a trace of its first samples: one is enough.
    """
    histogram = _empty_histogram(series, binning, keeps_trace=start == 0)
    for x, values in series.parts(start, stop):
        _fill(histogram, series, x, values)
    return histogram


def _empty_histogram(series: Series, binning: Binning, keeps_trace: bool) -> Histogram:
    histogram = Histogram(binning)
    set_ensemble(histogram, series.ensemble)
    if not keeps_trace:
        set_trace(histogram, DISABLED_TRACE)
    return histogram


def _fill(histogram: Histogram, series: Series, x: np.ndarray, values: np.ndarray) -> None:
    """Add some samples of the series to a histogram. Weights also add to its norm."""
    positions = x.reshape(len(x), *axis_of(histogram).point_shape)
    norm = values.sum() if series.is_weighted else None
    histogram.fill(positions, values, norm)


def _cut_into_blocks(series: Series, binning: Binning, count: int) -> list[Histogram]:
    blocks = itertools.pairwise(group_bounds(series.count, count).tolist())
    return [histogram_of_block(series, binning, start, stop) for start, stop in blocks]


def _deal_at_random(series: Series, binning: Binning, stream_count: int) -> list[Histogram]:
    """Deal the rows out to streams at random, with a fixed seed.

    If rows have copies, these go to the same stream, so that the streams stay independent.
    """
    rng = np.random.RandomState(0)
    has_copies = _has_copies(series)
    streams = [
        _empty_histogram(series, binning, keeps_trace=number == 0) for number in range(stream_count)
    ]
    for x, values in series.parts():
        if has_copies:
            rows_by_stream = _split_by_hash(x[:, 0], stream_count)
        else:
            rows_by_stream = np.array_split(rng.permutation(len(x)), stream_count)
        for stream, rows in zip(streams, rows_by_stream, strict=True):
            _fill(stream, series, x[rows], values[rows])
    return streams


def _split_by_hash(keys: np.ndarray, group_count: int) -> list[np.ndarray]:
    """Split the indices of some floats into pseudo-random groups. Equal floats stay together."""
    bits = np.ascontiguousarray(keys).view(np.uint64)
    hashes = (bits * HASH_MULTIPLIER) >> HASH_SHIFT_BITS
    groups = hashes % group_count
    return [np.flatnonzero(groups == group) for group in range(group_count)]


def _has_copies(series: Series) -> bool:
    """Return whether rows repeat because they were resampled, and not because they were rounded.

    Rounded positions have even gaps between them, while some gaps between random ones are tiny.
    """
    x, _ = series.preview()
    distinct, counts = np.unique(x[:, 0], return_counts=True)
    is_discrete = distinct.size < MIN_DISTINCT_VALUES
    has_few_repeats = distinct.size > MAX_DISTINCT_FRACTION * len(x)
    has_point_mass = counts.max() > MAX_SINGLE_VALUE_FRACTION * len(x)
    if is_discrete or has_few_repeats or has_point_mass:
        return False
    middle_half = slice(distinct.size // 4, -distinct.size // 4)
    gaps = np.diff(distinct)[middle_half]
    has_tiny_gaps = np.quantile(gaps, SMALL_GAP_QUANTILE) < SMALL_GAP_RATIO * np.median(gaps)
    return bool(has_tiny_gaps) and lattice_of(distinct, 2) is None


def attach_timeline(series: Series, streams: Sequence[Histogram]) -> None:
    """Prepare the streams of one chain for the tests of convergence, if it has an order in time.

    The first stream gets the timeline of the whole chain. All get the same identifier, which is a
    hash of the samples, so that they are known to belong together.
    """
    if series.window or series.stream_factory:
        return
    if series.survey.is_sorted[0] or series.count < MIN_TIMELINE_SAMPLES:
        return
    running_total = _empty_histogram(series, axis_of(streams[0]), keeps_trace=False)
    marks = [mark_of(running_total, CHAIN_SLABS)]
    for start, stop in itertools.pairwise(group_bounds(series.count, BLOCKS).tolist()):
        for x, values in series.parts(start, stop):
            _fill(running_total, series, x, values)
        marks.append(mark_of(running_total, CHAIN_SLABS))
    set_timeline(streams[0], Timeline(np.array(marks), length=0, slabs=CHAIN_SLABS))

    first_positions, _ = series.read(0, MIN_TIMELINE_SAMPLES)
    fingerprint = first_positions.tobytes() + marks[-1].tobytes()
    digest = hashlib.blake2b(fingerprint, digest_size=CHAIN_ID_BYTES).digest()
    chain_id = int.from_bytes(digest) + 1  # 0 stands for no chain.
    for stream in streams:
        set_chain(stream, chain_id)


# The autocorrelation time.


def slowest_time_of_series(series: Series) -> float:
    """Return the slowest decay time of the bulk of a chain's density, in samples.

    The quantities are v·cos(kπq) for k = 0, 1, … on each axis, where v is a sample's value and q is
    the quantile of its position. If the values are weights, each is a ratio to their sum.
    """
    if series.count < MIN_BLOCKS_TO_TEST:
        return 0.0
    sizes, sums, squares = _sums_by_quantile(series)
    bin_quantiles = (np.arange(QUANTILE_BINS) + 0.5) / QUANTILE_BINS
    cosines = np.cos(np.pi * np.outer(np.arange(COSINE_FEATURES), bin_quantiles))
    quantities = []
    for axis in range(len(squares)):
        totals = sums[:, axis].sum(axis=0)
        for feature in cosines:
            scale = squares[axis] @ feature**2 / series.count
            if series.is_weighted and totals.any():
                feature = feature - totals @ feature / totals.sum()
            mean = totals @ feature / series.count
            variance = squares[axis] @ feature**2 / series.count - mean**2
            if variance > CONSTANT_FEATURE_TOLERANCE * scale:
                means = sums[:, axis] @ feature / sizes
                quantities.append(Blocks(means[None], sizes[None], variance))
    return slowest_time_of(quantities)


def _sums_by_quantile(series: Series) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the samples [slice], Σv [slice, axis, quantile bin] and Σv² [axis, quantile bin]."""
    slice_count = min(MAX_SLICES, 2 ** (series.count.bit_length() - 1))
    preview, _ = series.preview(PREVIEW_SAMPLES_PER_SLICE * slice_count)
    inner_edges = np.quantile(preview, np.arange(1, QUANTILE_BINS) / QUANTILE_BINS, axis=0).T
    sums = np.zeros((slice_count, len(inner_edges), QUANTILE_BINS))
    squares = np.zeros((len(inner_edges), QUANTILE_BINS))
    start = 0
    for x, values in series.parts():
        slices = group_of(np.arange(start, start + len(x)), series.count, slice_count)
        columns = x.reshape(len(x), -1).T
        for axis, (edges, column) in enumerate(zip(inner_edges, columns, strict=True)):
            bins = edges.searchsorted(column)
            cells = QUANTILE_BINS * slices + bins
            cell_sums = np.bincount(cells, values, minlength=QUANTILE_BINS * slice_count)
            sums[:, axis] += cell_sums.reshape(slice_count, QUANTILE_BINS)
            squares[axis] += np.bincount(bins, values**2, minlength=QUANTILE_BINS)
        start += len(x)
    return np.diff(group_bounds(series.count, slice_count)).astype(float), sums, squares
