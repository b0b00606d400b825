"""The flow over the ranks: each observable is reduced to one of them and fitted there."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from bhm_mpi.analysis.diagnoses.warnings import diagnosed
from bhm_mpi.analysis.flow.assemble import assemble, reviewed
from bhm_mpi.analysis.flow.averages import average_of, normalised
from bhm_mpi.analysis.flow.collect import Merged, Share, collect, refuse_copies
from bhm_mpi.analysis.flow.knowledge import with_knowledge
from bhm_mpi.analysis.flow.prepare import prepared, prepared_rounds
from bhm_mpi.analysis.result.observables import Observable, Outcome
from bhm_mpi.analysis.result.rounds import relative_error
from bhm_mpi.errors import InputError
from bhm_mpi.estimators.options import COUNTS
from bhm_mpi.estimators.solve import Solved, solve
from bhm_mpi.histogram.crop import cropped
from bhm_mpi.histogram.histogram import Histogram, axis_of, steps_of
from bhm_mpi.measurements.build import Data, sampled, streams_and_tables
from bhm_mpi.measurements.ratio import counted
from bhm_mpi.parallel.team import Team
from bhm_mpi.parallel.threads import one_thread
from bhm_mpi.uncertainty import bootstrap

Snapshot = Mapping[str, Histogram]  # of each observable, all streams merged


class _Task(NamedTuple):
    name: str
    data: Mapping[str, object]
    is_skipped: bool = False


@dataclass
class _Job:
    """One observable on its way. Only the root of its `team` has `merged` and what follows."""

    name: str
    observable: Observable
    team: Team
    share: Share | None = None
    rounds: Sequence[tuple[Histogram, Histogram | None]] = ()
    merged: Merged | None = None
    whole: Merged | None = None  # if that is not simply the sum of the streams
    below: Merged | None = None
    solved: Solved | None = None
    replicates: bootstrap.Replicates | None = None
    outcome: Outcome = field(default_factory=Outcome)

    @contextmanager
    def guarded(self) -> Iterator[None]:
        """Keep an error as the outcome, so that it does not cost the other observables their
        results.
        """
        try:
            yield
        except Exception as error:
            self.outcome = Outcome(error=self.team.portable(error))


def fit_all(
    team: Team,
    observables: Mapping[str, Observable],
    data: Mapping[str, object],
    history: Sequence[Snapshot] = (),
) -> dict[str, Outcome]:
    """The root gets the outcomes, and the others none. `data` are this rank's streams by name.

    The root's `history` has a snapshot after each round of a run.
    """
    tasks = [_Task(name, data) for name in observables]
    return dict(
        zip(observables, _in_batches(team, observables, tasks, history, False), strict=False)
    )


def fit_rounds(
    team: Team,
    observables: Mapping[str, Observable],
    rounds: Sequence[Mapping[str, object]],
    skipped: Sequence[Collection[str]],
) -> list[dict[str, Outcome]]:
    """The same for the data of some rounds, without warnings. What is `skipped` is only merged."""
    pairs = zip(rounds, skipped, strict=True)
    tasks = [_Task(name, data, name in names) for data, names in pairs for name in observables]
    outcomes = iter(_in_batches(team, observables, tasks, (), True))
    return [dict(zip(observables, outcomes, strict=False)) for _ in rounds]


def _in_batches(
    team: Team,
    observables: Mapping[str, Observable],
    tasks: Sequence[_Task],
    history: Sequence[Snapshot],
    is_round: bool,
) -> list[Outcome]:
    outcomes: list[Outcome] = []
    with one_thread():
        for first in range(0, len(tasks), team.size):
            batch = tasks[first : first + team.size]
            jobs = [
                _Job(t.name, observables[t.name], team.rooted_at(r)) for r, t in enumerate(batch)
            ]
            for job, task in zip(jobs, batch, strict=True):
                if task.is_skipped:
                    job.whole = collect(job.team, task.data[job.name], with_scatter=False)[1]
                else:
                    _collect(job, observables, task.data, history, is_round)
            for job in jobs:  # each rank has at most one, so they all work at once
                _solve(job)
            for job in jobs:
                _bootstrap(job)
            mine = next((_finished(job, is_round) for job in jobs if job.team.is_root), None)
            outcomes += filter(None, team.gather(mine))
    return outcomes


def _collect(
    job: _Job,
    observables: Mapping[str, Observable],
    data: Mapping[str, object],
    history: Sequence[Snapshot],
    is_round: bool,
) -> None:
    team, name, options = job.team, job.observable.denominator, job.observable.options
    is_average = bool(name and name in observables and observables[name].is_average)
    try:
        with team.together():
            streams, below = _with_denominator(job, data, is_average)
        if is_round and (is_average or options.range):
            job.whole = collect(team, data[job.name])[1]
        job.share, job.merged = collect(team, streams)
        if not (is_round or job.observable.is_average):
            refuse_copies(team, streams)
        if below is not None:
            job.below = collect(team, below)[1]
    except InputError as error:  # which every rank has got
        job.share, job.outcome = None, Outcome(error=error)
        return
    pairs = [(snapshot[job.name], snapshot[name] if name else None) for snapshot in history]
    if is_average:
        pairs = [(normalised(above, average), None) for above, average in pairs if average]
    if options.range and not job.observable.is_average:
        crop = partial(cropped, domain=options.range)
        pairs = [(crop([above])[0], below and crop([below])[0]) for above, below in pairs]
    job.rounds = team.send(pairs, source=0)


def _with_denominator(
    job: _Job, data: Mapping[str, object], is_average: bool
) -> tuple[Sequence[Data], list[Histogram] | None]:
    name = job.observable.denominator
    domain = None if job.observable.is_average else job.observable.options.range
    streams, tables = streams_and_tables(data[job.name], domain)
    if name is None and job.observable.options.over != COUNTS:
        return [*streams, *tables], None
    given = data[name] if name else list(map(counted, streams))
    below, more = streams_and_tables(given, None if is_average else domain)
    if tables or more:
        raise InputError("tables can only be over a function")
    if len(below) != len(streams):
        raise InputError(f"`over` needs the same streams: it has {len(below)}, for {len(streams)}")
    if is_average:
        return list(map(normalised, streams, below)), None
    for one, other in zip(streams, below, strict=True):
        if not _have_same_bins(one, other):
            raise InputError("`over` needs histograms with the same edges and transform")
        if (steps_of(one) == 0) != (steps_of(other) == 0):
            raise InputError("`over` needs the same streams, but one is empty only on one side")
    return streams, below


def _have_same_bins(one: Histogram, other: Histogram) -> bool:
    with suppress(InputError):
        axis_of(one).require_same(axis_of(other))
        return True
    return False


def _solve(job: _Job) -> None:
    if job.merged and not job.outcome.error:
        with job.guarded():
            measured = prepared(job.observable, job.merged, job.below)
            if job.observable.is_average:
                job.outcome = Outcome(average=average_of(measured))
            else:
                job.solved = solve(measured, job.observable.options)


def _bootstrap(job: _Job) -> None:
    """Each rank refits its share of the replicates, and the job's root gathers them."""
    team, share, options = job.team, job.share, job.observable.options
    if share is None or share.streams < 2 or not options.replicates:
        return
    task = None
    if job.solved and job.merged:
        task = bootstrap.task_of(job.solved.solution, job.solved.measured, sampled(job.merged.data))
    if (task := team.broadcast(task)) is None:
        return
    refit, resampler = task
    with team.together():
        sums = resampler.group_sums(share.mine, share.first, share.streams)
    sums, numbers = team.sum(sums), team.share(options.replicates)
    with team.together():
        mine = bootstrap.refit_replicates(refit, resampler, sums, options.seed, numbers)
    parts = [part for part in team.gather(mine) if part]
    if sum(len(part.amplitudes) for part in parts) > 1:
        job.replicates = bootstrap.merged(parts)


def _finished(job: _Job, is_round: bool) -> Outcome:
    if job.solved and job.merged:
        with job.guarded():
            rounds = prepared_rounds(job.solved.measured, job.rounds, job.merged.data)
            fit = assemble(job.merged.data, job.solved, job.replicates, rounds, job.team.size)
            known = partial(with_knowledge, measured=job.solved.measured)
            target = job.observable.target_error
            if not is_round:
                fit = diagnosed(known(reviewed(fit, job.solved)), job.solved)
            elif target and (relative_error(known(fit)) or np.inf) <= target:
                fit = known(reviewed(fit, job.solved))
            else:
                fit = known(fit)
            job.outcome = Outcome(fit)
    return replace(job.outcome, data=merged.data if (merged := job.whole or job.merged) else None)
