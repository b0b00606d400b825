"""An umbrella window from histograms that are the consecutive blocks of its chain."""

from collections.abc import Sequence

import numpy as np

from bhm_mpi.data.chains.autocorrelation import slowest_time_of
from bhm_mpi.data.chains.drift import MIN_BLOCKS_TO_TEST
from bhm_mpi.data.chains.quantities import quantities_to_test
from bhm_mpi.data.histogram.biasing import Bias, make_window
from bhm_mpi.data.histogram.histogram import Histogram, axis_of, finished_timeline, steps_of
from bhm_mpi.data.histogram.timeline import STEPS
from bhm_mpi.data.measurements.measurements import Timelines


def window_of_blocks(blocks: Sequence[Histogram], bias: Bias | None, name: str) -> Histogram:
    """Return the window, with the decay time that the timeline of its first block shows."""
    return make_window(blocks, bias, name, _relative_time(blocks))


def _relative_time(blocks: Sequence[Histogram]) -> float:
    """Return the slowest decay time over the chain's length, or 0 if it is not known."""
    timeline = finished_timeline(blocks[0])
    if len(blocks) == 1 or timeline is None or len(timeline.marks) <= MIN_BLOCKS_TO_TEST:
        return 0.0
    steps = timeline.marks[:, STEPS]
    if steps[-1] != sum(map(steps_of, blocks)):  # The timeline is of that block alone.
        return 0.0
    sums = np.diff(timeline.marks, axis=0)
    timelines = Timelines(sums[None], steps, timeline.slabs, axis_of(blocks[0]).variables)
    return slowest_time_of(quantities_to_test(timelines)) / steps[-1]
