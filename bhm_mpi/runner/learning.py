"""A guide and the streams of all ranks."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from bhm_mpi.guide.guide import Guide
from bhm_mpi.guide.watching import crosses, require_obeyed, warnings_of
from bhm_mpi.histogram.histogram import Histogram, set_trace, trace_of
from bhm_mpi.parallel.team import Team
from bhm_mpi.parallel.threads import one_thread
from bhm_mpi.runner.plan import Plan
from bhm_mpi.samplers.stream import Steering, Stream


def steer(team: Team, plan: Plan, guide: Guide, streams: Sequence[Stream]) -> None:
    with team.together():
        for number, stream in zip(team.share(plan.streams), streams, strict=True):
            stream.steer(Steering(guide.observable, guide.bias_for(number), plan.counted))


def round_plan(plan: Plan, guide: Guide) -> Plan:
    """The guide's next round, as a run of one round."""
    steps = guide.ends[guide.round + 1] - guide.steps
    return replace(plan, samples=steps, fit_every=steps)


def learnt(team: Team, plan: Plan, guide: Guide, streams: Sequence[Stream]) -> Guide:
    """The guide after the round that the streams hold. They are emptied, and get its new bias."""
    each = [stream.histograms[guide.observable].counts for stream in streams]
    counts = team.sum(sum(each, np.zeros(guide.binning.shape, np.int64)))
    mine = [np.sum(own * guide.ripple_in_bins) / own.sum() if own.any() else np.nan for own in each]
    ripples = np.array([mean for part in team.gather(mine) for mean in part])

    def next_guide() -> Guide:
        with one_thread():
            require_obeyed(found := guide.after_round(counts, ripples))
        return found

    guide = team.on_root(next_guide)
    for stream in streams:
        stream.discard()
    steer(team, plan, guide, streams)
    return guide


def watch(
    team: Team, plan: Plan, guide: Guide, histograms: Mapping[str, Sequence[Histogram]]
) -> np.ndarray:
    """The counts in its cells since the learning. Its warnings go with every observable's data."""
    each = [one.counts for one in histograms[guide.observable]]
    counts = team.sum(guide.in_cells(sum(each, np.zeros(guide.binning.shape, np.int64))))
    stuck = team.sum(np.array([sum(not crosses(guide, own) for own in each)]))[0]
    caveats = tuple(warnings_of(guide, counts, stuck, plan.streams)) if counts.any() else ()
    for streams in histograms.values() if 0 in team.share(plan.streams) else ():
        set_trace(streams[0], replace(trace_of(streams[0]), caveats=caveats))
    return counts
