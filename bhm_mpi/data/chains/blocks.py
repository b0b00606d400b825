"""Making streams of one chain: consecutive blocks, long enough to be nearly independent."""

import hashlib
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from bhm_mpi.data.chains.series import Series, even_boundaries
from bhm_mpi.data.histogram.axes import corners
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
    trace_of,
)
from bhm_mpi.data.histogram.timeline import BLOCKS, Timeline
from bhm_mpi.data.histogram.trace import DISABLED_TRACE, Trace, lattice_of
from bhm_mpi.data.measurements.measurements import FEW_STREAMS
from bhm_mpi.errors import TooLittleData, located

# The number of blocks.
TARGET_STREAMS = 128  # For all chains together. Their scatter gives an error to about 6%.
MAX_STREAM_BYTES = 2**28  # For all streams together. With very many bins there are fewer streams.
BYTES_PER_BIN = 24  # A count, a mean and an M2.
BLOCK_AUTOCORRELATION_TIMES = 25  # The variance from blocks of this length is 4% too small.
PREFERRED_MIN_BLOCK_SAMPLES = 100  # Blocks are shorter only if there would be too few otherwise.
MIN_BLOCK_SAMPLES = 10  # Even a short chain is not cut into shorter blocks.
MIN_BLOCKS_PER_WINDOW = 4  # So few are enough, since the windows' degrees of freedom add up.
MAX_BLOCKS_PER_WINDOW = 16  # A window has more only if the windows are too few for TARGET_STREAMS.

# The timeline, for the tests of convergence.
TIMELINE_SLABS = 64  # It keeps the sums in this many slabs along each axis.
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
MAX_SLICES = 1024  # The chain is first cut into this many slices. It must be a power of 2.
MIN_SLICES = 2 * FEW_STREAMS  # The correlation between fewer is too noisy.
QUANTILE_BINS = 16  # Positions are replaced by their quantiles, to this resolution.
PREVIEW_SAMPLES_PER_SLICE = 4  # The quantiles come from a preview of this size.
COSINE_FEATURES = 4  # The smoothest functions of the quantile show the bulk of the density.
CORRELATION_MARGIN_SIGMAS = 3.5  # A correlation is lowered by this, to give a lower bound.
CONSTANT_FEATURE_TOLERANCE = 1e-20  # A relative variance below this is only rounding.
SLICE_LENGTHS = np.geomspace(1e-3, 1e3, 400)  # In autocorrelation times, for a table of ρ.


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
    rule = _choose_block_rule(series, binning, chain_count)
    is_sorted = series.survey.is_sorted[0] and not series.window

    time = 0.0  # The autocorrelation time, where it matters.
    if is_independent or (is_sorted and series.is_weighted):
        streams = _deal_at_random(series, binning, rule.block_count(time))
        note = f"dealt out at random to {len(streams)} streams"
    elif is_sorted:
        streams = _cut_into_blocks(series, binning, 1)
        note = "as one block because they are sorted"
    elif rule.max_blocks == 1:
        streams = _cut_into_blocks(series, binning, 1)
        note = "as one block"
    else:
        time = autocorrelation_time(series, binning)
        streams = _cut_into_blocks(series, binning, rule.block_count(time))
        note = f"cut into {len(streams)} consecutive blocks" if len(streams) > 1 else "as one block"
    block_count = len(streams)

    if series.window:
        name, bias = series.window
        with located(name):
            streams = [make_window(streams, bias, name)]
        note = "cut into blocks"
    if block_count > 1 and series.count / block_count < rule.min_autocorrelation_times * time:
        warning = too_short(series, block_count, time)
        set_trace(streams[0], replace(trace_of(streams[0]), warnings=(warning,)))
    return Chain(streams, note)


def too_short(series: Series, blocks: int, time: float) -> str:
    """Return the warning for a chain whose blocks are too short for its autocorrelation time."""
    if series.window:
        name, _ = series.window
        return (
            f"the window {name} is too short for its correlations: it has "
            f"{series.count:,} samples, and an autocorrelation time of at least {time:,.0f}. Its "
            "errors are too small: sample it longer, or cut off its start with --discard"
        )
    # The time is only a lower bound, so the advice is twice what it asks for.
    advised_steps = 2 * blocks * BLOCK_AUTOCORRELATION_TIMES * time
    return (
        f"the series is too short for its correlations: it has {series.count:,} samples, and an "
        f"autocorrelation time of at least {time:,.0f}. Its blocks are not independent, so the "
        f"errors are too small. Sample at least {advised_steps:.1g} steps, "
        f"or fit {FEW_STREAMS} or more independent chains. To cut off a thermalisation, say "
        "--discard auto; if the order of the rows means nothing, --independent (in Python, "
        "discard='auto' and independent=True)"
    )


# The number of blocks.


@dataclass(frozen=True)
class _ChainRule:
    """The rule for the number of blocks in an ordinary chain."""

    samples: int
    min_blocks: int
    max_blocks: int
    # Blocks that are shorter than this get a warning.
    min_autocorrelation_times: ClassVar[float] = BLOCK_AUTOCORRELATION_TIMES

    def block_count(self, time: float) -> int:
        """Return the most blocks, halved while they are too short for this autocorrelation time."""
        count = self.max_blocks
        while count > self.min_blocks and self.samples / count < BLOCK_AUTOCORRELATION_TIMES * time:
            count = max(count // 2, self.min_blocks)
        return count


@dataclass(frozen=True)
class _WindowRule:
    """The rule for the number of blocks in an umbrella window."""

    samples: int
    min_blocks: int
    max_blocks: int
    # Blocks that are shorter than this get a warning.
    min_autocorrelation_times: ClassVar[float] = BLOCK_AUTOCORRELATION_TIMES / 2

    def block_count(self, time: float) -> int:
        """Return the number of blocks that are twice as long as an ordinary chain's must be."""
        block_samples = 2 * max(BLOCK_AUTOCORRELATION_TIMES * time, PREFERRED_MIN_BLOCK_SAMPLES)
        return int(np.clip(self.samples / block_samples, self.min_blocks, self.max_blocks))


def _choose_block_rule(
    series: Series, binning: Binning, chain_count: int
) -> _ChainRule | _WindowRule:
    """Return the limits on a chain's blocks, such that all chains together have enough streams."""
    min_blocks = math.ceil(FEW_STREAMS / chain_count)
    if series.window:
        name, _ = series.window
        min_blocks = max(min_blocks, MIN_BLOCKS_PER_WINDOW)
        max_blocks = max(MAX_BLOCKS_PER_WINDOW, TARGET_STREAMS // chain_count)
        if series.count < 2 * min_blocks:
            raise TooLittleData(f"too few samples: {name} has only {series.count}")
        return _WindowRule(series.count, min_blocks, max_blocks)

    affordable_streams = MAX_STREAM_BYTES // (BYTES_PER_BIN * binning.bins)
    total_streams = min(max(affordable_streams, FEW_STREAMS), TARGET_STREAMS)
    max_blocks = math.ceil(total_streams / chain_count)
    max_blocks = min(max_blocks, series.count // PREFERRED_MIN_BLOCK_SAMPLES)
    if max_blocks < min_blocks:  # A short chain is only cut if one histogram would not do.
        if _needs_streams(series, chain_count):
            max_blocks = max(min(min_blocks, series.count // MIN_BLOCK_SAMPLES), 1)
        else:
            max_blocks = 1
    return _ChainRule(series.count, min_blocks, max_blocks)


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


def _cut_into_blocks(series: Series, binning: Binning, block_count: int) -> list[Histogram]:
    blocks = itertools.pairwise(even_boundaries(series.count, block_count))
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
    marks = [mark_of(running_total, TIMELINE_SLABS)]
    for start, stop in itertools.pairwise(even_boundaries(series.count, BLOCKS)):
        for x, values in series.parts(start, stop):
            _fill(running_total, series, x, values)
        marks.append(mark_of(running_total, TIMELINE_SLABS))
    set_timeline(streams[0], Timeline(np.array(marks), length=0, slabs=TIMELINE_SLABS))

    first_positions, _ = series.read(0, MIN_TIMELINE_SAMPLES)
    fingerprint = first_positions.tobytes() + marks[-1].tobytes()
    digest = hashlib.blake2b(fingerprint, digest_size=CHAIN_ID_BYTES).digest()
    chain_id = int.from_bytes(digest) + 1  # 0 stands for no chain.
    for stream in streams:
        set_chain(stream, chain_id)


# The autocorrelation time.


def autocorrelation_time(series: Series, axis: Binning) -> float:
    """Return a lower bound, in samples, on the slowest autocorrelation time of the density's bulk.

    The chain is cut into slices. If the autocorrelation decays exponentially and a slice lasts b
    autocorrelation times, the means of neighbouring slices have the correlation

        ρ(b) = (1 − exp(−b))²/(2·(b − 1 + exp(−b))).

    A lower bound on the observed ρ is solved for b. That is repeated with ever longer slices, and
    the longest time counts. So a slow mode shows even if a fast one is stronger.
    """
    expm1 = np.expm1(-SLICE_LENGTHS)
    correlations = expm1**2 / (2 * (SLICE_LENGTHS + expm1))
    means = _slice_means(series, axis)
    time = 0.0
    while len(means) >= MIN_SLICES:
        correlation = _neighbour_correlation_bound(means)
        if correlation > correlations[-1]:
            # ρ falls with b, and np.interp needs a table that rises.
            slice_length = np.interp(-correlation, -correlations, SLICE_LENGTHS)
            samples_per_slice = series.count / len(means)
            time = max(time, samples_per_slice / slice_length)
        means = means[0::2] + means[1::2]  # The missing factor ½ changes no correlation.
    return time


def _neighbour_correlation_bound(means: np.ndarray) -> float:
    """Return a lower bound on the largest lag-1 correlation among the means [slice, feature]."""
    centred = means - means.mean(axis=0)
    squares = (centred**2).sum(axis=0)
    products = (centred[1:] * centred[:-1]).sum(axis=0)
    varies = squares > CONSTANT_FEATURE_TOLERANCE * (means**2).sum(axis=0)
    correlation = (products[varies] / squares[varies]).max(initial=0)
    error = np.sqrt((1 - min(correlation, 1) ** 2) / len(means))
    return correlation - CORRELATION_MARGIN_SIGMAS * error


def _slice_means(series: Series, binning: Binning) -> np.ndarray:
    """Return the means [slice, feature] of smooth features, in consecutive slices of the chain.

    The features are v·cos(kπq) for k = 0, 1, … on each axis, where v is a sample's value and q is
    the quantile of its position.
    """
    largest_power_of_2 = 1 << (series.count.bit_length() - 1)
    slice_count = min(MAX_SLICES, largest_power_of_2)
    boundaries = np.array(even_boundaries(series.count, slice_count))
    preview, _ = series.preview(PREVIEW_SAMPLES_PER_SLICE * slice_count)
    quantiles = np.quantile(preview, np.arange(1, QUANTILE_BINS) / QUANTILE_BINS, axis=0)
    inner_edges = np.clip(quantiles, *corners(binning)).T  # [axis, edge]

    sums = np.zeros((slice_count, len(inner_edges), QUANTILE_BINS))  # [slice, axis, quantile bin]
    start = 0
    for x, values in series.parts():
        slice_numbers = boundaries.searchsorted(np.arange(start, start + len(x)), "right") - 1
        columns = x.reshape(len(x), -1).T
        for axis, (edges, column) in enumerate(zip(inner_edges, columns, strict=True)):
            cells = QUANTILE_BINS * slice_numbers + edges.searchsorted(column)
            cell_sums = np.bincount(cells, values, minlength=QUANTILE_BINS * slice_count)
            sums[:, axis] += cell_sums.reshape(slice_count, QUANTILE_BINS)
        start += len(x)

    means = sums / np.diff(boundaries)[:, None, None]
    bin_quantiles = (np.arange(QUANTILE_BINS) + 0.5) / QUANTILE_BINS
    cosines = np.cos(np.pi * np.outer(bin_quantiles, np.arange(COSINE_FEATURES)))
    return (means @ cosines).reshape(slice_count, -1)
