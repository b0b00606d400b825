"""What is known of the bins, whatever kind of input it came from."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from bhm_mpi.data.histogram.axes import in_words, single
from bhm_mpi.data.histogram.axis import Axis, Binning
from bhm_mpi.data.histogram.ensemble import UNBIASED, Ensemble
from bhm_mpi.data.histogram.trace import NO_TRACE, Trace
from bhm_mpi.data.measurements import boxes, tree
from bhm_mpi.data.measurements.measure import Measure, PointMasses

ROUNDING = 1e-12  # an error below this share of its value is zero
FEW_STREAMS = 16  # below this, their scatter says too little about each single error


class LinearMap(Protocol):
    """J, which turns a change of the values on level `depth` into amplitudes."""

    @property
    def depth(self) -> int: ...

    def __call__(self, changes: np.ndarray) -> np.ndarray:
        """[line, mode] for `changes` of [line, bin]."""

    def covariance(self, variances: np.ndarray) -> np.ndarray:
        """J · diag(variances) · Jᵀ."""


@dataclass(frozen=True)
class Deviations:
    """How groups of streams differ from the merged values: DᵀD estimates the bins' covariance."""

    rows: np.ndarray  # D[group, bin], on the finest level that memory allows
    of_norm: np.ndarray  # [group]: the same for the norm, relative to it
    sizes: np.ndarray  # [group]: its steps
    streams: int
    coarse_histograms: (
        np.ndarray
    )  # [stream]: its number, its size, and its sums per sample on one level
    shares: np.ndarray | None = None  # [bin of D, finest bin in it], if D is on a coarser level
    are_all_errors: bool = False  # if the streams are tables with no errors of their own
    chains: np.ndarray | None = None  # [group]: from 0, if some groups are blocks of one chain
    local_groups: int | None = None  # that tell the error at one place, if those are fewer than all

    @property
    def groups(self) -> int:
        return len(self.rows)

    @property
    def groups_at_a_place(self) -> int:
        return self.local_groups or self.groups

    @property
    def depth(self) -> int:
        return self.rows.shape[1].bit_length() - 1

    @cached_property
    def variances(self) -> np.ndarray:
        """Of each node down to the level of D."""
        return tree.sums_of_squares(self.rows)

    def on_level(self, n: int) -> np.ndarray:
        return tree.coarsened(self.rows, n)

    def between_chains(self) -> "Deviations":
        """With a row for each chain, from the sum of its blocks."""
        if self.chains is None:
            return self
        sizes = np.bincount(self.chains, self.sizes)
        weights = np.sqrt(
            self.sizes * (self.groups - 1) / (sizes[self.chains] * max(sizes.size - 1, 1))
        )
        rows = (np.arange(sizes.size)[:, None] == self.chains) * weights @ self.rows
        return replace(self, rows=rows, sizes=sizes, of_norm=np.zeros(sizes.size), chains=None)

    def on_finest(self, most: int) -> np.ndarray:
        """The rows of the first groups, on the finest level."""
        rows = self.rows[:most]
        return (
            rows if self.shares is None else (rows[..., None] * self.shares).reshape(len(rows), -1)
        )

    def mapped(self, linear: LinearMap, most: int | None = None) -> np.ndarray:
        """J·D, as [group, mode], for the first groups or all."""
        if linear.depth <= self.depth:
            return linear(self.on_level(linear.depth)[:most])
        assert self.shares is not None
        shares = tree.coarsened(self.shares, linear.depth - self.depth)
        return np.vstack(
            [linear((row[:, None] * shares).reshape(1, -1)) for row in self.rows[:most]]
        )

    def shared_out(self, widths: np.ndarray) -> "Deviations":
        """Below the level of D, a bin's deviation is shared by the widths of the finest bins."""
        parts = widths.reshape(1 << self.depth, -1)
        return replace(self, shares=parts / np.maximum(parts.sum(axis=1, keepdims=True), 1e-300))


class Timelines(NamedTuple):
    """The blocks in time of all chains. Beyond 256 chains, neighbours are added up."""

    sums: np.ndarray  # [chain, block, column], with the columns of a `Timeline`
    steps: np.ndarray  # of a typical chain, at the start and at the end of each block
    slabs: int
    variables: int
    warmed: float = 0.0  # steps before those, which were not kept


class Denominator(NamedTuple):
    """For each finest bin."""

    values: np.ndarray
    ratios: np.ndarray  # a rough estimate: by how much the numerator follows a change of the value
    # In one variable: the measure as the bins' neighbours suggest it. A fit on the finest bins
    # needs that, since a bin's own mass has noise in common with its value, and would bias it.
    smoothed_measure: Callable[[], PointMasses] | None = None


@dataclass(frozen=True)
class Measurements:
    """Each array has an entry for every bin of every level, as `tree` lays them out."""

    axis: Binning
    counts: np.ndarray
    values: np.ndarray  # the sampled integrals
    variances: np.ndarray  # of the values, if the samples are independent
    samples: int | None = None  # N; None where the errors were given
    norm: float | None = None  # the sampled number that the sums were divided by, if not N
    deviations: Deviations | None = None  # None without at least two streams
    trace: Trace = NO_TRACE
    ratios: np.ndarray | float = 1.0  # by which the streams have multiplied the variances
    needs_streams: bool = False  # if the variances are no guide, as with many entries a step
    measure: Measure | None = None  # None if the bins simply integrate
    denominator: Denominator | None = None  # if the measure was sampled
    undefined: tuple[tuple[float, float], ...] = ()  # stretches of y where the measure may be zero
    ensemble: Ensemble = UNBIASED
    timelines: Timelines | None = None
    raw_counts: np.ndarray | None = None  # if `counts` are fewer: what the samples are worth
    pooled: np.ndarray | None = None  # [leaf]: a table's variances as the neighbours tell them
    has_guessed_errors: bool = False  # of one table that had none

    @property
    def depth(self) -> int:
        return tree.full_depth(self.axis.leaves)

    def bounds(self, level: int) -> np.ndarray:
        """Of the bins of a level: in y, or in several variables in the running volume."""
        if isinstance(self.axis, Axis):
            return self.axis.grid[tree.boundaries(self.axis.bins, level)]
        return self._running_volume[:: 1 << self.depth - level]

    @cached_property
    def _running_volume(self) -> np.ndarray:
        return boxes.running_volume(self.axis)

    def down_to(self, level: int) -> "Measurements":
        """Without the finer levels. It is for one variable, and for bins that simply integrate."""
        cuts, nodes = tree.boundaries(self.line.bins, level), slice(2 << level)
        deviations = self.deviations
        if deviations and deviations.depth >= level:
            deviations = replace(deviations, rows=deviations.on_level(level), shares=None)
        elif deviations:
            deviations = deviations.shared_out(np.diff(self.bounds(level)))
        return replace(
            self,
            axis=replace(self.line, edges=self.line.edges[cuts], grid=self.line.grid[cuts]),
            counts=self.sample_counts[nodes],
            raw_counts=None,
            pooled=None,
            values=self.values[nodes],
            variances=self.variances[nodes],
            deviations=deviations,
        )

    def place(self, y: float) -> str:
        """A place among the `bounds`, in words."""
        if isinstance(self.axis, Axis):
            return self.axis.place(y)
        return in_words(self.axis, boxes.point_at(self.axis, self._running_volume, y))

    def stretches(self, ends: Sequence[tuple[float, float]]) -> str:
        """Some stretches of the `bounds`, in words."""
        if not isinstance(self.axis, Axis):
            return f"in parts of the domain, as near {self.place(sum(ends[0]) / 2)}"
        return ", and ".join(f"between {self.place(a)} and {self.place(b)}" for a, b in ends)

    @property
    def line(self) -> Axis:
        """The axis, for code that only one variable reaches."""
        return single(self.axis)

    @property
    def line_measure(self) -> PointMasses | None:
        """The measure in one variable; None in several."""
        return self.measure if isinstance(self.measure, PointMasses) else None

    def masses(self, level: int) -> np.ndarray:
        """What the spline 1 would put into the bins of a level."""
        if self.measure:
            return self.measure.on_level(self.axis, level)
        return np.diff(self.bounds(level))

    @property
    def sample_counts(self) -> np.ndarray:
        return self.counts if self.raw_counts is None else self.raw_counts

    @property
    def is_sum(self) -> bool:
        """Whether values and variances are those of plain sums of samples."""
        return self.samples is not None and self.denominator is None

    @cached_property
    def squares(self) -> np.ndarray:
        """Σv² of each bin, in the units of its value."""
        return self.variances + self.anticorrelation * self.values**2

    @property
    def noisy(self) -> np.ndarray:
        """Which values have an error that is not zero."""
        return self.variances > (ROUNDING * self.values) ** 2

    @property
    def sample_variances(self) -> np.ndarray:
        """The variance of what one sample adds to each bin."""
        samples = self.samples or 1
        return self.variances * ((self.norm or samples) ** 2 / samples)

    @property
    def anticorrelation(self) -> float:
        """c in cov(Iᵢ, Iⱼ) = −c·Iᵢ·Iⱼ: a sample that falls into one bin is missing from others."""
        return 1 / max(self.samples - 1, 1) if self.samples and self.is_sum else 0.0
