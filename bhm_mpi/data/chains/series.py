"""One chain of raw samples, which is read in parts so that any length needs the same memory."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bhm_mpi.data.grouping import group_bounds
from bhm_mpi.data.histogram.axis import Binning
from bhm_mpi.data.histogram.biasing import Bias
from bhm_mpi.data.histogram.ensemble import MAX_DEPTH_KT, UNBIASED, Ensemble
from bhm_mpi.data.histogram.histogram import Histogram

PART_SAMPLES = 2**15  # A part is small in memory, yet long enough to hide Python's overhead.
PREVIEW_SAMPLES = 2**16  # Enough to show quantiles, lattices and repeated values.
MAX_PREVIEW_RUNS = 1024  # Each run of consecutive samples costs one read.
MIN_RUN_SAMPLES = 4  # A small preview has fewer runs, rather than shorter ones.
EXTREME_SAMPLES = 8  # Outliers are looked for among this many samples at each end.
MAX_STEPS_OUT_OF_ORDER = 2  # The first and the last line of a sorted file may be something else.
MIN_STEPS_IN_ORDER = 8  # Fewer can easily be in order by chance.

Part = tuple[np.ndarray, np.ndarray]  # The positions x[sample, axis] and the values v[sample].


class Variable(NamedTuple):
    """What a file says about one of its columns."""

    name: str = ""
    lower: float = -np.inf  # The hard bounds of the variable, or the ends of its period.
    upper: float = np.inf
    is_periodic: bool = False
    word: str = ""  # The word that selects this column on a command line.


class Survey(NamedTuple):
    """What one pass over all samples of a chain shows."""

    lowest: np.ndarray  # [sample, axis]: the few lowest positions on each axis, the lowest first.
    highest: np.ndarray  # [sample, axis]: the few highest, the highest first.
    is_sorted: np.ndarray  # [axis]: whether the positions only rise or only fall.


@dataclass(frozen=True)
class Series:
    """The samples of one chain, which stay in their array or file until they are read."""

    count: int  # The number of samples.
    read: Callable[[int, int], Part]  # read(start, stop) returns the samples in that range.
    variables: tuple[Variable, ...]
    is_weighted: bool = False  # Whether the values are weights, whose sum is then the norm.
    # If the ensemble is reweighted and the series is not yet weighted, its values are the bias V.
    ensemble: Ensemble = UNBIASED
    # If the chain is an umbrella window: its name, and the bias u(x) under which it ran.
    window: tuple[str, Bias | None] | None = None
    starts: tuple[int, ...] = ()  # If its file has several chains: where the later ones start.
    # If it was joined from windows: the function that makes its streams, which are no plain blocks.
    stream_factory: Callable[["Series", Binning], list[Histogram]] | None = None

    # These methods read samples.

    def parts(self, start: int = 0, stop: int | None = None) -> Iterator[Part]:
        """Yield the samples from `start` to `stop`, in parts of bounded size."""
        if stop is None:
            stop = self.count
        for part_start in range(start, stop, PART_SAMPLES):
            yield self.read(part_start, min(part_start + PART_SAMPLES, stop))

    def preview(self, count: int = PREVIEW_SAMPLES) -> Part:
        """Return about `count` samples, in short runs that are spread evenly over the chain."""
        if self.count <= min(count, 2 * PREVIEW_SAMPLES):
            return self.read(0, self.count)
        run_count = min(MAX_PREVIEW_RUNS, max(count // MIN_RUN_SAMPLES, 1))
        run_samples = count // run_count
        boundaries = np.unique(group_bounds(self.count, run_count)).tolist()
        runs = [
            self.read(start, min(start + run_samples, next_start))
            for start, next_start in itertools.pairwise(boundaries)
        ]
        positions, values = zip(*runs, strict=True)
        return np.concatenate(positions), np.concatenate(values)

    @cached_property
    def survey(self) -> Survey:
        """The extreme positions and their order, from one pass over all samples."""
        axis_count = len(self.variables)
        lowest = np.empty((0, axis_count))
        highest = np.empty((0, axis_count))
        rises = np.zeros(axis_count, int)
        falls = np.zeros(axis_count, int)
        for x, _ in self.parts():
            lowest = _lowest_positions(np.vstack([lowest, x]))
            highest = -_lowest_positions(-np.vstack([highest, x]))
            rises += (x[1:] > x[:-1]).sum(axis=0)
            falls += (x[1:] < x[:-1]).sum(axis=0)
        in_order = np.maximum(rises, falls)
        out_of_order = np.minimum(rises, falls)
        is_sorted = (out_of_order <= MAX_STEPS_OUT_OF_ORDER) & (in_order >= MIN_STEPS_IN_ORDER)
        return Survey(lowest, highest, is_sorted)

    # These methods make a new series, and read nothing until that is read.

    def between(self, start: int, stop: int) -> "Series":
        """Return the samples from `start` to `stop` as a chain of their own."""

        def read(part_start: int, part_stop: int) -> Part:
            return self.read(start + part_start, start + part_stop)

        return replace(self, count=stop - start, read=read, starts=())

    def without_first(self, count: int) -> "Series":
        """Return the chain without its first `count` samples."""
        if count == 0:
            return self
        return self.between(count, self.count)

    def chains(self) -> list["Series"]:
        """Return a separate series for each chain that this one's file holds."""
        if not self.starts:
            return [self]
        boundaries = [0, *self.starts, self.count]
        return [self.between(start, stop) for start, stop in itertools.pairwise(boundaries)]

    def with_variables_of(self, other: "Series") -> "Series":
        """Return this chain with the variables of an equally long one appended to its own."""

        def read(start: int, stop: int) -> Part:
            x, values = self.read(start, stop)
            other_x, _ = other.read(start, stop)
            return np.column_stack([x, other_x]), values

        return replace(self, read=read, variables=self.variables + other.variables)

    def with_weights_from_bias(self, max_bias: float) -> "Series":
        """Return this chain with its values, the bias V, replaced by exp((V − max_bias)/kT).

        A weight so small that its square could underflow becomes 0.
        """

        def read(start: int, stop: int) -> Part:
            x, bias = self.read(start, stop)
            log_weights = (bias - max_bias) / self.ensemble.kT
            is_representable = log_weights > -MAX_DEPTH_KT
            return x, np.exp(log_weights) * is_representable

        return replace(self, read=read, is_weighted=True)

    def within_periods(self, periods: dict[int, np.ndarray]) -> "Series":
        """Return this chain with some axes wrapped into their periods {axis: [lower, upper]}."""
        if not periods:
            return self

        def read(start: int, stop: int) -> Part:
            x, values = self.read(start, stop)
            x = x.copy()
            for axis, (lower, upper) in periods.items():
                is_outside = (x[:, axis] < lower) | (x[:, axis] > upper)
                wrapped = lower + (x[is_outside, axis] - lower) % (upper - lower)
                x[is_outside, axis] = np.minimum(wrapped, upper)  # The sum may be rounded up.
            return x, values

        return replace(self, read=read)


def _lowest_positions(x: np.ndarray) -> np.ndarray:
    """Return the few lowest positions on each axis as [sample, axis], the lowest first."""
    count = min(EXTREME_SAMPLES, len(x))
    columns = [np.sort(np.partition(column, count - 1)[:count]) for column in x.T]
    return np.transpose(columns)
