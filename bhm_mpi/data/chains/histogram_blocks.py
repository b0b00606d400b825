"""Making streams of a chain whose blocks in time are histograms.

The blocks are those that a user gives, or those that one histogram has kept while it was filled.
Neighbours are merged until they are long enough to be independent.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bhm_mpi.data.chains.autocorrelation import slowest_time_of
from bhm_mpi.data.chains.block_length import block_count
from bhm_mpi.data.chains.drift import MIN_BLOCKS_TO_TEST
from bhm_mpi.data.chains.quantities import quantities_to_test
from bhm_mpi.data.grouping import group_bounds, sum_in_groups
from bhm_mpi.data.histogram.histogram import (
    Histogram,
    axis_of,
    combine,
    mark_of,
    set_chain,
    set_timeline,
    steps_of,
)
from bhm_mpi.data.histogram.integrals import norm_of, numbers_of
from bhm_mpi.data.histogram.timeline import BLOCKS, CHAIN_SLABS, STEPS, Timeline, sums_in_slabs
from bhm_mpi.data.measurements.build import Data
from bhm_mpi.data.measurements.measurements import Timelines
from bhm_mpi.data.measurements.tables import widths_of

MAX_BLOCKS_TO_JUDGE = 1024  # More are merged before their autocorrelation is estimated.


def slab_sums(blocks: Sequence[Data]) -> np.ndarray:
    """Return the steps, the norm and the sums in slabs of each block, as [block, column].

    A table counts as one step.
    """
    rows = []
    for block in blocks:
        if isinstance(block, Histogram):
            rows.append(mark_of(block, CHAIN_SLABS))
        else:
            norm = norm_of(block)
            sums = sums_in_slabs(numbers_of(block) * widths_of(block), CHAIN_SLABS)
            rows.append(np.concatenate([(1, 1 if norm is None else norm), sums]))
    return np.array(rows)


def slowest_time(blocks: Sequence[Histogram]) -> float:
    """Return the slowest decay time of a chain in steps, or 0 if its blocks are too few to tell."""
    if len(blocks) < MIN_BLOCKS_TO_TEST:
        return 0.0
    sums = sum_in_groups(slab_sums(blocks), min(len(blocks), MAX_BLOCKS_TO_JUDGE))
    steps = np.append(0, sums[:, STEPS].cumsum())
    timelines = Timelines(sums[None], steps, CHAIN_SLABS, axis_of(blocks[0]).variables)
    return slowest_time_of(quantities_to_test(timelines))


class MergePlan(NamedTuple):
    """How the blocks of one chain become streams."""

    streams: int
    time: float  # The slowest decay time, in steps.

    @classmethod
    def of(cls, blocks: Sequence[Histogram], fewest: int, most: int) -> "MergePlan":
        """Plan for `fewest` to `most` streams, as far as there are blocks for them."""
        time = slowest_time(blocks)
        steps = sum(map(steps_of, blocks))
        return cls(block_count(steps, time, fewest, min(most, len(blocks))), time)


def merge_blocks(blocks: Sequence[Histogram], plan: MergePlan, label: int) -> list[Histogram]:
    """Return a chain's streams. They share a `label` above 0. The first has the timeline."""
    bounds = itertools.pairwise(group_bounds(len(blocks), plan.streams))
    streams = [combine(axis_of(blocks[0]), blocks[start:stop]) for start, stop in bounds]
    for stream in streams:
        set_chain(stream, label)
    set_timeline(streams[0], timeline_of_blocks(blocks))
    return streams


def timeline_of_blocks(blocks: Sequence[Histogram]) -> Timeline:
    """Return the closed timeline of a chain with these blocks."""
    sums = sum_in_groups(slab_sums(blocks), min(len(blocks), BLOCKS))
    marks = np.vstack([np.zeros(sums.shape[1]), sums.cumsum(axis=0)])
    return Timeline(marks, length=0, slabs=CHAIN_SLABS)
