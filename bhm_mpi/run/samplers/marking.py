"""Keeping time in a stream's histograms, at next to no cost for the fill."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bhm_mpi.data.grouping import group_bounds
from bhm_mpi.data.histogram.histogram import (
    Histogram,
    axis_of,
    fill_average_rows,
    fill_steps,
    history_of,
    mark_of,
    set_timeline,
    set_trace,
    steps_of,
    timeline_of,
)
from bhm_mpi.data.histogram.timeline import BLOCKS, Timeline
from bhm_mpi.data.histogram.trace import DISABLED_TRACE
from bhm_mpi.run.samplers.output import Entries, in_rows

_SLABS = {1: 16, 2: 8, 3: 8, 4: 8}  # on each of so many axes
_LONGEST_FIRST = 1024  # steps of a block
_UNCUT = 2.5  # blocks: a curve's chunk that is no longer becomes one block, which saves a fill


class Clock(NamedTuple):
    """Of a stream, in steps."""

    kept: int  # so far
    thermalisation_steps: int  # before those
    length: int  # of its first blocks


def first_length(steps: int) -> int:
    """Of the blocks, such that they are all in use after so many steps."""
    length = -(-steps // BLOCKS)
    return max(-(-length >> (length // _LONGEST_FIRST).bit_length()), 1)


def fill_curve(histogram: Histogram, entries: Entries, clock: Clock, steps: int) -> None:
    axis = axis_of(histogram)

    def fill(into: Histogram, some: Entries, count: int) -> None:
        norm = None if some.norm is None else float(np.sum(some.norm))
        fill_steps(into, *in_rows(some, count, axis.variables), norm, count)

    def sums_between(start: int, stop: int) -> np.ndarray:
        set_trace(part := Histogram(axis), DISABLED_TRACE)
        fill(part, _between(entries, start, stop), stop - start)
        return mark_of(part, _SLABS[axis.variables])

    timeline = _timeline(histogram, clock, _SLABS[axis.variables])
    is_cut = steps > _UNCUT * timeline.length and _has_steps(entries, steps, axis.variables)
    start = mark_of(histogram, timeline.slabs) if is_cut else None
    parts = _parts_for_history(histogram, entries, steps)
    if parts == 1:
        fill(histogram, entries, steps)
    else:
        for first, last in itertools.pairwise(group_bounds(steps, parts).tolist()):
            fill(histogram, _between(entries, first, last), last - first)
    _mark(histogram, timeline, range(clock.kept, clock.kept + steps), start, sums_between)


def _parts_for_history(histogram: Histogram, entries: Entries, steps: int) -> int:
    """Return in how many parts to fill a chunk, so that a history gets snapshots inside it."""
    history = history_of(histogram)
    if history is None or not _has_steps(entries, steps, axis_of(histogram).variables):
        return 1
    block_length = history.with_room_for(steps_of(histogram) + steps).length
    return max(steps // block_length, 1)


def fill_averages(
    histogram: Histogram, values: np.ndarray, weights: np.ndarray | None, clock: Clock
) -> bool:
    """From `values` [entry, step], which have their weights already. False if one is not finite."""
    (entries, steps), timeline = values.shape, _timeline(histogram, clock, 0)
    bins = axis_of(histogram).bins

    def sums_between(start: int, stop: int) -> np.ndarray:
        part, sums = values[:, start:stop], np.zeros(2 + 2 * bins)
        sums[:2] = stop - start, stop - start if weights is None else weights[start:stop].sum()
        sums[2 : 2 + entries] = part.sum(axis=1)
        sums[2 + bins : 2 + bins + entries] = np.vecdot(part, part)
        return sums

    start = mark_of(histogram, 0) if steps > timeline.length else None
    if not fill_average_rows(histogram, values, None if weights is None else float(weights.sum())):
        return False
    _mark(histogram, timeline, range(clock.kept, clock.kept + steps), start, sums_between)
    return True


def _timeline(histogram: Histogram, clock: Clock, slabs: int) -> Timeline:
    if (timeline := timeline_of(histogram)) is None:
        timeline = Timeline(
            mark_of(histogram, slabs)[None], clock.length, slabs, clock.thermalisation_steps
        )
        set_timeline(histogram, timeline)
    return timeline


def _mark(
    histogram: Histogram,
    timeline: Timeline,
    steps: range,
    sums: np.ndarray | None,
    sums_between: Callable[[int, int], np.ndarray],
) -> None:
    """After a chunk. A mark is the histogram's own sums at the end of the chunk in which it is due.

    With the `sums` before a long chunk, that is gone through again, for the marks inside it.
    """
    done = 0
    while sums is not None and (end := max(timeline.due - steps.start, done + 1)) < len(steps):
        sums, done = sums + sums_between(done, end), end
        timeline = timeline.marked(sums)
    if steps.stop >= timeline.due:
        timeline = timeline.marked(mark_of(histogram, timeline.slabs))
    set_timeline(histogram, timeline)


def _has_steps(entries: Entries, steps: int, variables: int) -> bool:
    """Whether each entry can be told to belong to a step."""
    x, values, norm = entries
    rows = x.shape[: x.ndim - (variables > 1)]
    is_by_step = rows[:1] == (steps,) and values.ndim <= len(rows)
    return (
        is_by_step and values.shape[:1] in ((), (steps,)) and (norm is None or np.ndim(norm) == 1)
    )


def _between(entries: Entries, start: int, stop: int) -> Entries:
    x, values, norm = entries
    return Entries(
        x[start:stop],
        values[start:stop] if values.ndim else values,
        None if norm is None else np.asarray(norm)[start:stop],
    )
