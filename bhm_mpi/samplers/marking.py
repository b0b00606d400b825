"""Keeping time in a stream's histograms, at next to no cost for the fill."""

import numpy as np

from bhm_mpi.analysis.flow.averages import average_places
from bhm_mpi.histogram.histogram import (
    Histogram,
    axis_of,
    fill_steps,
    mark_of,
    set_timeline,
    set_trace,
    timeline_of,
)
from bhm_mpi.histogram.timeline import BLOCKS, Timeline
from bhm_mpi.histogram.trace import UNTRACED
from bhm_mpi.samplers.output import Entries, as_points, flattened

_SLABS = {1: 16, 2: 8, 3: 8, 4: 8}  # on each of so many axes
_LONGEST_FIRST = 1024  # steps of a block


def first_length(steps: int) -> int:
    """Of the blocks, such that they are all in use after so many steps."""
    length = -(-steps // BLOCKS)
    return max(-(-length >> (length // _LONGEST_FIRST).bit_length()), 1)


def fill_and_mark(
    histogram: Histogram, entries: Entries, before: int, steps: int, length: int, warmed: int
) -> None:
    """Add some `steps` to those `before`.

    A mark is the histogram's own sums at the end of the chunk in which it falls due. Only a chunk
    that is longer than a block is gone through again, for the marks inside it.
    """
    if (timeline := timeline_of(histogram)) is None:
        slabs = 0 if entries.x is None else _SLABS[axis_of(histogram).variables]
        set_timeline(
            histogram, timeline := Timeline(mark_of(histogram, slabs)[None], length, slabs, warmed)
        )
    if before + steps < timeline.due:
        return fill(histogram, entries, steps)
    is_cut = steps > timeline.length and _has_steps(entries, steps, axis_of(histogram).variables)
    start = mark_of(histogram, timeline.slabs) if is_cut else 0
    fill(histogram, entries, steps)
    if is_cut:
        part, done = Histogram(axis_of(histogram)), 0
        set_trace(part, UNTRACED)
        while (end := max(timeline.due - before, done + 1)) < steps:
            fill(part, _between(entries, done, end), end - done)
            timeline, done = timeline.marked(start + mark_of(part, timeline.slabs)), end
    if before + steps >= timeline.due:
        timeline = timeline.marked(mark_of(histogram, timeline.slabs))
    set_timeline(histogram, timeline)


def fill(histogram: Histogram, entries: Entries, steps: int) -> None:
    x, values = average_places(steps) if entries.x is None else entries.x, entries.values
    axes = axis_of(histogram).variables
    rows = flattened(x, values, steps) if axes == 1 else as_points(x, values, steps, axes)
    norm = None if entries.norm is None else float(np.sum(entries.norm))
    fill_steps(histogram, *rows, norm, steps)


def _has_steps(entries: Entries, steps: int, variables: int) -> bool:
    """Whether each entry can be told to belong to a step."""
    x, values, norm = entries
    rows = (steps,) if x is None else x.shape[: x.ndim - (variables > 1)]
    is_by_step = rows[:1] == (steps,) and (
        values.ndim <= len(rows) and values.shape[:1] in ((), (steps,))
    )
    return is_by_step and (norm is None or np.ndim(norm) == 1)


def _between(entries: Entries, start: int, stop: int) -> Entries:
    x, values, norm = entries
    return Entries(
        None if x is None else x[start:stop],
        values[start:stop] if values.ndim else values,
        None if norm is None else np.asarray(norm)[start:stop],
    )
