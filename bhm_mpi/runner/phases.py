"""The phases of a run. Each is sampled by the same loop, and only the last keeps its samples."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bhm_mpi.errors import Json
from bhm_mpi.guide.guide import Guide
from bhm_mpi.guide.watching import crosses, guide_data, require_obeyed, warnings_of
from bhm_mpi.histogram.histogram import Histogram, set_trace, trace_of
from bhm_mpi.parallel.team import Team
from bhm_mpi.parallel.threads import one_thread
from bhm_mpi.runner.plan import Plan
from bhm_mpi.samplers.stream import Steering, Stream
from bhm_mpi.storage import checkpoint

Mine = Sequence[Stream]  # this rank's
Histograms = Mapping[str, Sequence[Histogram]]  # of those, by observable


@dataclass(frozen=True)
class Phase:
    """The last one: sampling for the fits."""

    team: Team
    plan: Plan

    @property
    def unfinished(self) -> str:
        """Why there is nothing to fit yet; nothing in the last phase."""
        return ""

    @property
    def aim(self) -> Plan:
        """What to sample. A phase before the last is a run of one round."""
        return self.plan

    @property
    def steps_before(self) -> int:
        """Of the earlier phases, as far as they count in run.samples."""
        return 0

    def begin(self, streams: Mine) -> None:
        """Set the streams up for it."""

    def following(self, streams: Mine) -> "Phase":
        """The next phase, from what the streams hold at the end of this one."""
        return self

    def watched(self, histograms: Histograms) -> "Phase":
        """With what the samples so far say of it. Any warnings go with their data."""
        return self

    @property
    def facts(self) -> Json:
        """For the status and the summary."""
        return {}

    @property
    def progress(self) -> str:
        """For the progress bar, in place of the fits."""
        return ""

    def stored_in(self, header: checkpoint.Header) -> checkpoint.Header:
        return header


@dataclass(frozen=True)
class Guided(Phase):
    """A round of a guide's learning, or the sampling under the bias that it has learnt."""

    guide: Guide
    counts: np.ndarray | None = None  # in its cells, since the learning

    @property
    def unfinished(self) -> str:
        return checkpoint.LEARNING if self.guide.is_learning else ""

    @property
    def aim(self) -> Plan:
        if not self.unfinished:
            return self.plan
        steps = self.guide.ends[self.guide.round + 1] - self.guide.steps
        return replace(self.plan, samples=steps, fit_every=steps)

    @property
    def steps_before(self) -> int:
        return self.guide.steps

    def begin(self, streams: Mine) -> None:
        guide, numbers = self.guide, self.team.share(self.plan.streams)
        with self.team.together():
            for number, stream in zip(numbers, streams, strict=True):
                stream.steer(Steering(guide.observable, guide.bias_for(number), self.plan.counted))

    def following(self, streams: Mine) -> Phase:
        """The streams are emptied, and their chains go on."""
        team, guide = self.team, self.guide
        each = [stream.histograms[guide.observable].counts for stream in streams]
        counts = team.sum(sum(each, np.zeros(guide.binning.shape, np.int64)))
        mine = [np.sum(n * guide.ripple_in_bins) / n.sum() if n.any() else np.nan for n in each]
        ripples = np.array([mean for part in team.gather(mine) for mean in part])

        def next_guide() -> Guide:
            with one_thread():
                require_obeyed(found := guide.after_round(counts, ripples))
            return found

        following = replace(self, guide=team.on_root(next_guide))
        for stream in streams:
            stream.discard()
        return following

    def watched(self, histograms: Histograms) -> Phase:
        if self.unfinished:
            return self
        team, guide, streams = self.team, self.guide, self.plan.streams
        each = [one.counts for one in histograms[guide.observable]]
        counts = team.sum(guide.in_cells(sum(each, np.zeros(guide.binning.shape, np.int64))))
        stuck = team.sum(np.array([sum(not crosses(guide, own) for own in each)]))[0]
        caveats = tuple(warnings_of(guide, counts, stuck, streams)) if counts.any() else ()
        for first, *_ in histograms.values() if 0 in team.share(streams) else ():
            set_trace(first, replace(trace_of(first), caveats=caveats))
        return replace(self, counts=counts)

    @property
    def facts(self) -> Json:
        return {"guide": guide_data(self.guide, self.counts)}

    @property
    def progress(self) -> str:
        return f"learning, {np.ptp(self.guide.levels[-1]):.0f} kT deep" * bool(self.unfinished)

    def stored_in(self, header: checkpoint.Header) -> checkpoint.Header:
        return replace(header, guide=self.guide, guided_counts=self.counts)


def first_phase(team: Team, plan: Plan) -> Phase:
    """The one in which a run starts or resumes."""
    return Guided(team, plan, plan.guide) if plan.guide else Phase(team, plan)
