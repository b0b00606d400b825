"""The loop of a run, through all its phases: sample, fit, and now and then save."""

import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bhm_mpi.analysis.flow.distributed import fit_all
from bhm_mpi.analysis.result.fit import with_origin
from bhm_mpi.analysis.result.observables import PLAIN, Outcome
from bhm_mpi.errors import Interrupted, Json, TooLittleData
from bhm_mpi.histogram.histogram import Histogram
from bhm_mpi.parallel.team import Team
from bhm_mpi.runner import lock, resume, saving
from bhm_mpi.runner.phases import Phase, first_phase
from bhm_mpi.runner.plan import Plan
from bhm_mpi.runner.report import Report
from bhm_mpi.runner.rounds import Rounds
from bhm_mpi.runner.sampling import Sampling, Wishes
from bhm_mpi.runner.stopping import Stopper
from bhm_mpi.storage import checkpoint, fence
from bhm_mpi.storage.results import write_results

_CHECKPOINT_INTERVAL = 60.0  # seconds, unless saving would then take over 1/_THRIFT of the time
_THRIFT = 50
_TRUTH_POINTS = 1024


@dataclass(frozen=True)
class Ending:
    outcomes: dict[str, Outcome]  # that this rank has: all on the root, and none elsewhere
    summary: Json | None  # on the root
    stopped_by: str | None


def run(
    team: Team,
    plan: Plan,
    folder: Path,
    stopper: Stopper,
    restart: bool = False,
    draw: Callable[[Team, dict[str, Outcome], Path], None] | None = None,
) -> Ending:
    """Sample until the plan is met or the stopper says so, resuming whatever `folder` holds."""
    with ExitStack() as stack:
        team.on_root(lambda: stack.enter_context(lock.holding(folder)))
        job = _Run(team, resume.start(team, plan, folder, restart), folder, stopper)
        try:
            ending = job.finish(job.sample())
        except BaseException as error:
            job.report.end("stopped", f"failed: {str(error) or type(error).__name__}")
            raise
        if draw and not ending.stopped_by:  # or there may be no time for it
            draw(team, ending.outcomes, folder)
        return ending


class _Run:
    """Every rank takes the same branches, since all that decides one is shared first."""

    def __init__(self, team: Team, start: resume.Start, folder: Path, stopper: Stopper) -> None:
        self.team, self.plan, self.folder, self.stopper = team, start.plan, folder, stopper
        self.history, self.streams = start.history, start.streams
        self.job_folder = fence.job_folder_of(folder / checkpoint.NAME) if team.is_root else None
        self._begin(first_phase(team, self.plan))
        self.observables = start.observables or {}
        done = self._count()
        self.is_saved = start.stored == self.plan.settings
        self.report = Report(team, self.plan, folder, done, self.history)
        self.saved_at = self.published_at = time.monotonic()
        self.save_time = self.publish_time = 0.0
        self.report.in_phase(self.phase)

    def _begin(self, phase: Phase) -> None:
        self.phase = phase
        phase.begin(self.streams)
        self.sampling = Sampling(
            self.team, phase.aim, self.streams, self.history.samples, self.stopper.signalled
        )
        self.rounds = Rounds(self.team, self.plan, self.history, self.sampling)

    def _watch(self) -> None:
        self.phase = self.phase.watched(self.histograms)
        self.report.in_phase(self.phase)

    def sample(self) -> str | None:
        """Returns why it stopped early, if it did."""
        while not self._is_complete():
            self.is_saved = False
            tally = self.sampling.step(self._wishes, self._checkpoint_due)
            self._agree_on_observables()
            self.report.advance(
                tally.samples + self.phase.steps_before, self.sampling.longest_chunk
            )
            self.rounds.wait(0 if self.phase.unfinished else tally.rounds)
            if self.phase.unfinished and tally.rounds:
                self.sampling.fail_together()
                self._begin(self.phase.following(self.streams))
                self.report.in_phase(self.phase)
            elif (
                tally.wishes.stop
                or tally.wishes.checkpoint
                or (tally.rounds and (tally.is_held_up or tally.wishes.fit))
            ):
                self.sampling.fail_together()
                self.report.fitted(self.rounds.fit(self.observables))
            if self._is_complete():
                break
            if tally.wishes.stop:
                return self.team.first(self._stop_reason())
            if tally.wishes.checkpoint:
                self._save()
                self._publish_if_cheap()
        return None

    def finish(self, stopped_by: str | None) -> Ending:
        if not self.is_saved:
            self._save()
        state = "stopped" if stopped_by else "done"
        outcomes, summary = self._publish(state)
        if PLAIN in self.observables and not stopped_by:
            self.team.fail_together(outcomes[PLAIN].error if outcomes else None)
        reached = "run.target_error is reached" if self.rounds.is_precise else None
        self.report.end(state, stopped_by or reached)
        return Ending(outcomes, summary, stopped_by)

    @property
    def histograms(self) -> dict[str, list[Histogram]]:
        """No further than the first round that lacks its fit, so that a resumed run can make it."""
        return self.sampling.at_end_of(0).by_name(self.observables)

    def _agree_on_observables(self) -> None:
        """After the first calls of the sampler, on whichever ranks they were."""
        self.sampling.may_lead = self.team.size > 1
        if self.observables:
            return
        streams, layout = self.sampling.streams, self.plan.layout
        self.sampling.fail_together()
        kinds = self.team.first(next((s.kinds for s in streams if s.histograms), None))
        if kinds is None:  # the first chunks were all given up
            self.team.raise_on_all(
                Interrupted(
                    "stopped during the sampler's first call, before there was anything to save"
                )
            )
        with self.team.together():
            self.observables = layout.observables(kinds)
            self.plan.require_memory(
                len(streams), (layout.axis_for(*kind) for kind in kinds.items())
            )
            for stream in streams:
                stream.expect(kinds)
            for name, is_average in kinds.items():  # its faults must not wait for the end
                self.plan.sampler.truth(layout.axis_for(name, is_average).centres(4), name)

    def _count(self) -> int:
        return (
            int(self.team.sum(np.array([self.sampling.at_end_of(0).samples]))[0])
            + self.phase.steps_before
        )

    def _is_complete(self) -> bool:
        return self.history.samples >= self.plan.samples or self.rounds.is_precise

    def _wishes(self) -> Wishes:
        is_lost = bool(
            self.job_folder and not self.job_folder.exists()
        )  # which saving will then report
        return Wishes(
            bool(self._stop_reason()), is_lost or self._checkpoint_due(), self.rounds.are_due()
        )

    def _stop_reason(self) -> str | None:
        needed = (
            self.sampling.longest_chunk + self.rounds.backlog + self.save_time + self.publish_time
        )
        return self.stopper.reason(self.plan.given.run.walltime, needed)

    def _checkpoint_due(self) -> bool:
        default = max(_CHECKPOINT_INTERVAL, _THRIFT * self.save_time)
        interval = self.plan.given.run.checkpoint_interval or default
        return self.team.is_root and time.monotonic() > self.saved_at + interval

    def _save(self) -> None:
        start, plan, samples = time.monotonic(), self.plan, self._count()
        with self.team.together():
            states = self.sampling.at_end_of(0, with_states=True).states
        self._watch()
        header = checkpoint.Header(
            settings=plan.settings,
            fingerprint=plan.sampler.fingerprint,
            streams=plan.streams,
            samples=samples,
            axes={
                n: plan.layout.axis_for(n, one.is_average) for n, one in self.observables.items()
            },
            observables=self.observables,
            rounds={name: self.history.rounds.get(name, []) for name in self.observables},
        )
        header = self.phase.stored_in(header)
        saving.save(
            self.team, self.folder, header, self.history.snapshots, (self.histograms, states)
        )
        self.saved_at = time.monotonic()
        self.save_time = self.saved_at - start
        self.report.saved(samples)

    def _publish_if_cheap(self) -> None:
        """Results go with a checkpoint, unless checkpoints come very often."""
        if self.team.broadcast(time.monotonic() > self.published_at + _THRIFT * self.publish_time):
            self._publish("running")
            self.saved_at = time.monotonic()

    def _publish(self, state: str) -> tuple[dict[str, Outcome], Json | None]:
        """The full fits of all samples so far, written to the folder."""
        start, plan, summary = time.monotonic(), self.plan, None
        self._watch()
        if reason := self.phase.unfinished:
            outcomes = {name: Outcome(error=TooLittleData(reason)) for name in self.observables}
        else:
            outcomes = fit_all(self.team, self.observables, self.histograms, self.history.snapshots)
        facts: Json = {"samples": self._count(), "streams": plan.streams, "ranks": self.team.size}
        facts["target_samples"] = plan.samples + plan.learning
        facts |= self.phase.facts
        with self.team.together():
            if self.team.is_root:
                outcomes = {
                    name: self._with_origin(name, found) for name, found in outcomes.items()
                }
                summary = write_results(self.folder, outcomes, state=state, **facts)
        self.published_at = time.monotonic()
        self.publish_time = self.published_at - start
        self.report.fitted(outcomes)
        return outcomes, summary

    def _with_origin(self, name: str, outcome: Outcome) -> Outcome:
        """The true function is stored as points, so that drawing a result never runs a sampler."""
        if outcome.fit is None:
            return outcome
        origin: Json = {"settings": self.plan.settings, "seeds": [self.plan.seed]}
        x = self.plan.layout.axis_for(name).centres(_TRUTH_POINTS)
        if x.ndim == 1 and (truth := self.plan.sampler.truth(x, name)) is not None:
            origin["truth"] = [x.tolist(), truth.tolist()]
        return Outcome(with_origin(outcome.fit, origin, tuple(self.history.rounds.get(name, ()))))
