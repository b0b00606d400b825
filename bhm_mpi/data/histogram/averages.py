"""All averages of a stream in one histogram, so that they are filled, merged and stored at once.

It has a bin for each entry of each average, and every step puts one sample into every bin. Under a
guide the samples are w·v, and as many bins again have w·v², for the variance.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from bhm_mpi.checks import MIN_BINS
from bhm_mpi.data.histogram.axis import Axis, Binning
from bhm_mpi.data.histogram.histogram import (
    Histogram,
    ensemble_of,
    finished_timeline,
    from_slots,
    set_timeline,
    slots_of,
    steps_of,
    trace_of,
)
from bhm_mpi.welford import Moments

AVERAGES = ".averages"  # its key among a stream's histograms; no observable begins with a dot
Shape = tuple[int, ...]
Kinds = Mapping[str, Shape | None]  # of each observable: an average's shape, or None for a curve


class Columns(NamedTuple):
    """Where one average lies in that histogram."""

    start: int
    shape: Shape
    squares: int = 0  # how much further on its w·v² lie, if there are any

    @property
    def bins(self) -> np.ndarray:
        return self.start + np.arange(math.prod(self.shape))


def columns_of(kinds: Kinds, is_weighted: bool = False) -> dict[str, Columns]:
    """In the order of their names, whatever that of the sampler is."""
    shapes = {name: shape for name in sorted(kinds) if (shape := kinds[name]) is not None}
    starts = np.cumsum([0, *map(math.prod, shapes.values())]).tolist()
    each = zip(shapes.items(), starts, strict=False)
    return {name: Columns(start, shape, starts[-1] * is_weighted) for (name, shape), start in each}


def axis_for_all(columns: Mapping[str, Columns]) -> Axis:
    last = max(columns.values())
    return entry_axis(last.start + math.prod(last.shape) + last.squares)


@lru_cache(maxsize=64)
def entry_axis(entries: int) -> Axis:
    return Axis.regular(0, 1, max(entries, MIN_BINS), None)


def one_average(table: Histogram, columns: Columns) -> Histogram:
    """A single number, as a histogram of its own with its samples in the first bin."""
    found = _gathered(table, entry_axis(1), [slots_of(table).at(columns.bins)])
    if timeline := finished_timeline(table):
        set_timeline(found, replace(timeline, marks=timeline.marks[:, [0, 1, 2 + columns.start]]))
    return found


def all_in_one(each: Sequence[Histogram], axis: Binning) -> Histogram:
    """From such single ones, as format 2 and 3 have them. Any w·v² are unknown."""
    parts = [slots_of(one).at(slice(1)) for one in each]
    if each[0].norm is not None:
        parts += [Moments(counts, means * np.nan, m2) for counts, means, m2 in parts]
    return _gathered(each[0], axis, parts)


def _gathered(like: Histogram, axis: Binning, parts: Sequence[Moments]) -> Histogram:
    slots = Moments.empty(axis.bins + 1)
    for whole, pieces in zip(slots, zip(*parts, strict=True), strict=True):
        whole[: len(parts)] = np.concatenate(pieces)
    return from_slots(axis, slots, like.norm, trace_of(like), steps_of(like), ensemble_of(like))
