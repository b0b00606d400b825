"""The histogram that samples go into."""

import copy
from collections.abc import Sequence
from functools import cache, lru_cache
from importlib import import_module
from types import ModuleType
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from bhm_mpi.checks import MAX_COUNT, MAX_VALUE, floats, per_bin, real, require, whole
from bhm_mpi.data.histogram.axes import Transforms, is_untransformed, regular, with_edges
from bhm_mpi.data.histogram.axis import Binning
from bhm_mpi.data.histogram.ensemble import UNBIASED, Ensemble
from bhm_mpi.data.histogram.timeline import Timeline
from bhm_mpi.data.histogram.trace import NO_TRACE, Trace, joined
from bhm_mpi.data.histogram.transform import Transform
from bhm_mpi.errors import InputError
from bhm_mpi.welford import Moments, merge, merge_rows


class Binned:
    """Data on elementary bins."""

    _axis: Binning
    _ensemble: Ensemble = UNBIASED

    @property
    def edges(self) -> np.ndarray | tuple[np.ndarray, ...]:
        """The boundaries of the bins, in x; with several axes, a tuple of them."""
        return self._axis.edges

    @property
    def transform(self) -> Transform | tuple[Transform, ...]:
        """The change of variable in which the data are binned and fitted, or one an axis."""
        return self._axis.transform


class Histogram(Binned):
    """Count, mean and M2 of the sampled values in each bin.

    Bins are half-open, the last one closed. The integral over a bin is the sum of its values
    divided by `total`, or by `norm` where that is set.

    Parameters
    ----------
    edges : array_like
        Rising boundaries of at least 4 bins, even or not. For 2 to 4 variables, a list with
        such boundaries for each.
    transform : Transform, optional
        For a divergence or an infinite domain. Edges and samples stay in x. With several axes,
        one for each, or None.

    Examples
    --------
    >>> line = bhm.Histogram.regular(0, 1, bins=4)
    >>> line.fill([0.1, 0.2, 0.9], [1, -1, 1])
    >>> line.counts
    array([2, 0, 0, 1])
    >>> plane = bhm.Histogram.regular((0, 0), (2, 10), bins=(128, 64))
    >>> plane.fill([[0.5, 3.0], [1.5, 7.0]])
    """

    _timeline: Timeline | None = None  # of its chain. Of a raw chain's blocks, the first has it.
    _chain = 0  # the same for all blocks of a raw chain; 0 for an independent stream

    def __init__(self, edges: ArrayLike | Binning, transform: Transforms = None) -> None:
        self._axis = with_edges(edges, transform)
        self._slots = Moments.empty(self._axis.bins + 1)  # the last takes the samples outside
        self._norm: float | None = None
        self._trace = NO_TRACE
        self._steps: int | None = None  # of the simulation, unless each made exactly one sample

    @classmethod
    def regular(
        cls,
        lower: float | Sequence[float],
        upper: float | Sequence[float],
        bins: int | Sequence[int] | None = None,
        transform: Transforms = None,
    ) -> Self:
        """An empty histogram with bins of equal width (in y, if there is a transform).

        For several variables, `lower` and `upper` are corners. By default it has 1024 bins,
        or 128², 32³ or 16⁴.
        """
        return cls(regular(lower, upper, bins, transform))

    @classmethod
    def from_moments(
        cls,
        edges: ArrayLike | Binning,
        counts: ArrayLike,
        means: ArrayLike = 1.0,
        m2: ArrayLike = 0.0,
        outside: int = 0,
        *,
        norm: float | None = None,
        transform: Transforms = None,
    ) -> Self:
        """A histogram that was filled elsewhere; `m2` is Σ(value − mean)² in each bin."""
        histogram = cls(edges, transform)
        bins = histogram._axis.shape
        sizes = per_bin("counts", counts, bins)
        good = (sizes >= 0) & (sizes == np.floor(sizes)) & np.isfinite(sizes)
        require(good, "counts", sizes, "a count must be a whole number, not negative")
        outside = whole("outside", outside)
        whole("the number of samples", sizes.sum() + outside, 0, MAX_COUNT)
        means = np.where(sizes > 0, per_bin("means", means, bins), 0.0)
        m2 = np.where(sizes > 0, per_bin("m2", m2, bins), 0.0)
        require(np.abs(means) <= MAX_VALUE, "means", means, "a mean must be finite")
        require((m2 >= 0) & np.isfinite(m2), "m2", m2, "M2 must be finite and not negative")
        for slots, part in zip(histogram._slots, (np.asarray(counts), means, m2), strict=True):
            slots[:-1] = np.broadcast_to(part, bins).ravel()
        histogram._slots.counts[-1] = outside
        histogram._norm = None if norm is None else real("norm", norm)
        return histogram

    def fill(self, x: ArrayLike, values: ArrayLike | None = 1.0, norm: float | None = None) -> None:
        """Add samples. If they are refused, the histogram stays as it was.

        Parameters
        ----------
        x : array_like
            Positions, or for d axes points of shape [..., d]. Those beyond the edges count
            in `outside`.
        values : array_like or float
            The sign or weight of each sample.
        norm : float, optional
            These samples' sum of a normalisation estimator. Give it in every fill or in none.
        """
        self._ensemble.require_plain_counts("filling it")
        x, values = floats("x", x), floats("values", 1.0 if values is None else values)
        x, values = _compiled_fill().as_rows(self._axis, x, values)
        self._add(x, values, norm)
        if self._steps is not None:
            self._steps += len(x)

    def _add(self, x: np.ndarray, values: np.ndarray, norm: float | None) -> None:
        if (norm is None) != (self._norm is None) and steps_of(self):
            raise InputError("norm must be given with every fill of a histogram, or with none")
        total_norm = self._norm if norm is None else (self._norm or 0.0) + real("norm", norm)
        _compiled_fill().add_samples(self._axis, self._slots, x, values)
        self._norm = total_norm
        if not self._trace.is_full:
            self._trace = self._trace.extended(x, values)

    @property
    def counts(self) -> np.ndarray:
        """Number of samples in each bin."""
        return self._bins_of(self._slots.counts)

    @property
    def means(self) -> np.ndarray:
        """Mean of the values in each bin; 0 in an empty one."""
        return self._bins_of(self._slots.means)

    @property
    def m2(self) -> np.ndarray:
        """Σ(value − mean)² in each bin."""
        return self._bins_of(self._slots.m2)

    @property
    def outside(self) -> int:
        """Number of samples beyond the edges."""
        return int(self._slots.counts[-1])

    @property
    def total(self) -> int:
        """Number of samples, those outside included."""
        return int(self._slots.counts.sum())

    @property
    def norm(self) -> float | None:
        """Sum of the normalisation estimator, or None if the samples have none."""
        return self._norm

    def __add__(self, other: "Histogram") -> "Histogram":
        if not isinstance(other, Histogram):
            return NotImplemented
        return combine(self._axis, [self, other])

    def __radd__(self, other: int) -> "Histogram":
        """Lets `sum` start from 0."""
        return combine(self._axis, [self]) if other == 0 else NotImplemented

    def __repr__(self) -> str:
        parts = [str(self._axis), f"{self.total:,} samples", f"{self.outside:,} outside"]
        parts += [f"{len(windows)} biased windows"] if (windows := self._ensemble.windows) else []
        parts += [] if self._norm is None else [f"norm {self._norm:.6g}"]
        parts += [] if is_untransformed(self._axis) else [str(self.transform)]
        return f"Histogram({', '.join(parts)})"

    def _bins_of(self, slots: np.ndarray) -> np.ndarray:
        view = slots[:-1].reshape(self._axis.shape)
        view.flags.writeable = False
        return view


@cache
def _compiled_fill() -> ModuleType:
    """It imports numba, so it waits until it is needed."""
    return import_module("bhm_mpi.data.histogram.fill")


def axis_of(data: Binned) -> Binning:
    return data._axis


def share_axis(data: Binned, axis: Binning) -> None:
    """Let one copy of an axis serve many histograms. One with other edges is refused."""
    axis.require_same(data._axis)
    data._axis = axis


def slots_of(histogram: Histogram) -> Moments:
    """The moments of the bins, and last those of the samples outside."""
    return histogram._slots


def steps_of(histogram: Histogram) -> int:
    return histogram.total if histogram._steps is None else histogram._steps


def trials_of(histogram: Histogram) -> int:
    """How many independent tries its samples would be, if they were independent."""
    return max(histogram.total, histogram._steps or 0)


def fill_steps(
    histogram: Histogram, x: np.ndarray, values: np.ndarray, norm: float | None, steps: int
) -> None:
    """Add the rows of samples of some steps, of which each may have any number."""
    before = steps_of(histogram)
    histogram._add(x, values, norm)
    histogram._steps = before + steps


@np.errstate(over="ignore", invalid="ignore")
def fill_columns(histogram: Histogram, values: np.ndarray, norm: float | None) -> bool:
    """Add a row of `values` to each of the first bins; or nothing, if one is not a number."""
    (counts, means, m2), (bins, steps) = histogram._slots, values.shape
    before, mean = counts.item(0), values.sum(axis=1) / steps
    centred = values - mean[:, None]
    squares, shift = np.vecdot(centred, centred), mean - means[:bins]
    if not (np.abs(mean) + np.sqrt(squares)).max() <= MAX_VALUE:
        return False
    means[:bins] += shift * (steps / (before + steps))
    m2[:bins] += squares + shift**2 * (before * steps / (before + steps))
    counts[:bins] = histogram._steps = before + steps
    histogram._norm = None if norm is None else (histogram._norm or 0.0) + norm
    return True


def trace_of(histogram: Histogram) -> Trace:
    return histogram._trace


def set_trace(histogram: Histogram, trace: Trace) -> None:
    histogram._trace = trace


def ensemble_of(data: Binned) -> Ensemble:
    return data._ensemble


def set_ensemble(histogram: Histogram, ensemble: Ensemble) -> None:
    histogram._ensemble = ensemble


def timeline_of(histogram: Histogram) -> Timeline | None:
    return histogram._timeline


def set_timeline(histogram: Histogram, timeline: Timeline | None) -> None:
    histogram._timeline = timeline


def chain_of(histogram: Histogram) -> int:
    return histogram._chain


def set_chain(histogram: Histogram, chain: int) -> None:
    histogram._chain = chain


def mark_of(histogram: Histogram, slabs: int) -> np.ndarray:
    """Its sums so far, as a `Timeline` has them."""
    (counts, means, m2), shape = histogram._slots, histogram._axis.shape
    steps, norm = steps_of(histogram), histogram._norm
    head = steps, steps if norm is None else norm
    if not slabs:
        sums = (counts * means)[:-1]
        return np.concatenate([head, sums, m2[:-1] + sums * means[:-1]])
    sums, parts = (counts[:-1] * means[:-1]).reshape(shape), []
    for others, starts in _slabs(shape, slabs):
        parts.append(np.add.reduceat(sums.sum(axis=others) if others else sums, starts))
    return np.concatenate([head, *parts])


def blocks_in_time(histogram: Histogram) -> np.ndarray | None:
    """[block, column] of its chain, if it has a timeline."""
    if (timeline := histogram._timeline) is None:
        return None
    return (
        np.diff(timeline.marks, axis=0)
        if timeline.length == 0
        else timeline.blocks(mark_of(histogram, timeline.slabs))
    )


@lru_cache(maxsize=256)
def _slabs(shape: tuple[int, ...], count: int) -> list[tuple[tuple[int, ...], np.ndarray]]:
    """For each axis: the other axes, and the first bin of each slab."""
    axes, count = range(len(shape)), min(count, *shape)
    return [(tuple(b for b in axes if b != a), np.arange(count) * shape[a] // count) for a in axes]


def from_slots(
    axis: Binning,
    slots: Moments,
    norm: float | None,
    trace: Trace = NO_TRACE,
    steps: int | None = None,
    ensemble: Ensemble = UNBIASED,
) -> Histogram:
    """A histogram that owns `slots`, unchecked."""
    histogram = Histogram.__new__(Histogram)
    histogram._axis, histogram._slots, histogram._norm = axis, slots, norm
    histogram._trace, histogram._steps, histogram._ensemble = trace, None, ensemble
    if steps not in (None, histogram.total):
        histogram._steps = steps
    return histogram


def finished_timeline(histogram: Histogram) -> Timeline | None:
    """For a histogram that is made from this one, and has other sums."""
    blocks = blocks_in_time(histogram)
    return None if blocks is None or not histogram._timeline else histogram._timeline.closed(blocks)


def with_slots(histogram: Histogram, slots: Moments, norm: float | None) -> Histogram:
    """The same stream with other sums."""
    other = copy.copy(histogram)
    other._slots, other._norm = slots, norm
    return other


def copy_of(histogram: Histogram) -> Histogram:
    return with_slots(histogram, Moments(*(p.copy() for p in histogram._slots)), histogram.norm)


def counted(histogram: Histogram) -> Histogram:
    """The same samples, with the value 1."""
    counts = histogram._slots.counts
    slots = Moments(counts, (counts > 0) * 1.0, np.zeros(counts.size))
    return with_slots(histogram, slots, histogram.norm)


def divisor(histogram: Histogram) -> float:
    """What a sum of values is divided by to give an integral."""
    return float(steps_of(histogram)) if histogram.norm is None else histogram.norm


def batches(histograms: Sequence[Histogram]) -> list[Sequence[Histogram]]:
    """Runs of `histograms` that are small enough to stack in the processor's cache."""
    size = max(1, 2**15 // histograms[0]._axis.bins) if histograms else 1
    return [histograms[start : start + size] for start in range(0, len(histograms), size)]


def stack(histograms: Sequence[Histogram]) -> Moments:
    """The slots of each histogram, as rows."""
    return Moments(*(np.array(rows) for rows in zip(*(h._slots for h in histograms), strict=True)))


def value_sums(histograms: Sequence[Histogram]) -> tuple[np.ndarray, np.ndarray]:
    """The sum of the values for each [histogram, bin], and the column of their steps."""
    counts = np.array([h._slots.counts for h in histograms])
    sums = np.array([h._slots.means for h in histograms])
    sums *= counts
    return sums[:, :-1], np.array([[steps_of(h)] for h in histograms])


def combine(axis: Binning, histograms: Sequence[Histogram]) -> Histogram:
    """A new histogram with the samples of all of them."""
    for histogram in histograms:
        axis.require_same(histogram._axis)
    norms = [h.norm for h in histograms if h.norm is not None]
    if norms and any(h.norm is None and steps_of(h) for h in histograms):
        raise InputError("some histograms have a norm and some have none")
    slots = Moments.empty(axis.bins + 1)
    for batch in batches(histograms):
        slots = merge(slots, merge_rows(stack(batch)) if len(batch) > 1 else batch[0]._slots)
    trace = joined([histogram._trace for histogram in histograms])
    ensemble = Ensemble.of_all([h._ensemble for h in histograms if steps_of(h)])
    steps = sum(map(steps_of, histograms))
    return from_slots(axis, slots, sum(norms) if norms else None, trace, steps, ensemble)
