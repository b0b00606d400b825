"""The ranks around the serial fit: each observable is reduced to one of them and fitted there.

Only the bootstrap in the middle of that fit is shared out again.
"""

from collections import deque
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from bhm_mpi.analysis.averaging.estimates import averages_of, normalised
from bhm_mpi.analysis.averaging.tally import tally_of
from bhm_mpi.analysis.diagnoses.chains import with_doubts
from bhm_mpi.analysis.fitting.collect import Share, collect, refuse_copies
from bhm_mpi.analysis.fitting.serial import Collected, fit_of
from bhm_mpi.analysis.results.fit import Fit
from bhm_mpi.analysis.results.observables import PLAIN, Observable, Outcome
from bhm_mpi.data.histogram.averages import AVERAGES, one_average
from bhm_mpi.data.histogram.crop import continued, cropped
from bhm_mpi.data.histogram.histogram import Histogram, axis_of, counted, steps_of
from bhm_mpi.data.measurements.build import Data, sampled, streams_and_tables
from bhm_mpi.errors import InputError, TooLittleData
from bhm_mpi.estimators.table import interval_of
from bhm_mpi.likelihoods.kinds import Merged
from bhm_mpi.method.errors.bootstrap import Replicates, Task, merged_replicates, refit_replicates
from bhm_mpi.method.options import COUNTS
from bhm_mpi.parallel.team import Team
from bhm_mpi.parallel.threads import one_thread

Snapshot = Mapping[str, Histogram]  # of each observable, all streams merged


@dataclass
class _Job:
    """One observable, collected. Only the root of its `team` has the data."""

    observable: Observable
    team: Team
    share: Share | None = None
    data: Collected | None = None
    whole: Merged | None = None  # the sum of the streams, where `data` are not simply that
    error: Exception | None = None


def fit_one(
    team: Team, observable: Observable, data: Mapping[str, object], history: Sequence[Snapshot] = ()
) -> Fit:
    """One plain curve, for all ranks. `data` are this rank's streams by name."""
    with one_thread():
        job = _collected(team, PLAIN, {PLAIN: observable}, data, history, is_round=False)
        outcome = _fitted([job], is_round=False)
    outcome = outcome and with_doubts({PLAIN: outcome})[PLAIN]
    team.raise_if_any_failed(outcome.error if outcome else None)
    return team.broadcast_from_owner(outcome.fit if outcome else None)


def fit_all(
    team: Team,
    observables: Mapping[str, Observable],
    data: Mapping[str, Any],
    history: Sequence[Snapshot] = (),
) -> dict[str, Outcome]:
    """The root gets the outcomes, and the others none. `data` are this rank's streams by name.

    The root's `history` has a snapshot after each round of a run.
    """
    curves = [name for name, one in observables.items() if not one.is_average]
    collect_one = partial(_collected, observables=observables, data=data, history=history)
    each = [partial(collect_one, name=name, is_round=False) for name in curves]
    found = dict(zip(curves, _in_batches(team, each, is_round=False), strict=False))
    found |= _averages(team, observables, data, is_round=False)[0]
    return with_doubts({name: found[name] for name in observables if name in found})


def fit_rounds(
    team: Team,
    observables: Mapping[str, Observable],
    rounds: Sequence[Mapping[str, Any]],
    skipped: Sequence[Collection[str]],
) -> list[tuple[dict[str, Outcome], dict[str, Histogram]]]:
    """The same for the data of some rounds, without warnings. What is `skipped` is only merged."""

    def collect_one(own: Team, name: str, data: Mapping[str, object], is_skipped: bool) -> _Job:
        if is_skipped:
            return _Job(
                observables[name], own, whole=collect(own, data[name], with_scatter=False)[1]
            )
        return _collected(own, name, observables, data, (), is_round=True)

    curves = [name for name, one in observables.items() if not one.is_average]
    each = [
        partial(collect_one, name=name, data=data, is_skipped=name in names)
        for data, names in zip(rounds, skipped, strict=True)
        for name in curves
    ]
    outcomes, found = iter(_in_batches(team, each, is_round=True)), []
    for data in rounds:
        fits = dict(zip(curves, outcomes, strict=False))
        averages, merged = _averages(team, observables, data, is_round=True)
        merged |= {name: h for name, one in fits.items() if one.data and (h := sampled(one.data))}
        is_whole = merged.keys() >= set(curves) != set()  # only curves have an evolution
        found.append((fits | averages, merged if is_whole else {}))
    return found


def _averages(
    team: Team, observables: Mapping[str, Observable], data: Mapping[str, Any], is_round: bool
) -> tuple[dict[str, Outcome], dict[str, Histogram]]:
    """For the root: their outcomes, and the merged histogram of them all."""
    if not (names := [name for name, one in observables.items() if one.is_average]):
        return {}, {}
    with_time = not is_round or any(one.target_error for one in observables.values())
    try:
        tally = tally_of(team, data.get(AVERAGES, ()), with_time)
    except TooLittleData as error:  # which every rank has got
        return dict.fromkeys(names * team.is_root, Outcome(error=error)), {}
    with team.collective_errors(), one_thread():
        outcomes = averages_of(tally, observables, is_round) if tally else {}
    return outcomes, {AVERAGES: tally.merged} if tally else {}


def _in_batches(
    team: Team, collectors: Sequence[Callable[[Team], _Job]], is_round: bool
) -> list[Outcome]:
    """Each rank is the root of one job at a time, so that they all work at once."""
    outcomes: list[Outcome] = []
    with one_thread():
        for first in range(0, len(collectors), team.size):
            batch = enumerate(collectors[first : first + team.size])
            jobs = [collect_one(team.rooted_at(rank)) for rank, collect_one in batch]
            outcomes += filter(None, team.gather(_fitted(jobs, is_round)))
    return outcomes


def _fitted(jobs: Sequence[_Job], is_round: bool) -> Outcome | None:
    """The outcome of the job whose root this rank is. It helps with the bootstraps of all."""
    mine = next((job for job in jobs if job.team.is_root), None)
    waiting = deque(jobs)

    def bootstrap(task: Task | None) -> Replicates | None:
        found = None
        while waiting:
            if (job := waiting.popleft()).share and job.observable.options.replicates:
                replicates = _scattered(job, task if job is mine else None)
                found = replicates if job is mine else found
        return found

    outcome = Outcome()
    if mine and mine.data:
        try:
            outcome = Outcome(fit_of(mine.data, mine.observable, bootstrap, is_round))
        except Exception as error:  # which must not cost the other observables their results
            mine.error = error
    bootstrap(None)
    if mine is None:
        return None
    if mine.error:
        outcome = Outcome(error=mine.team.picklable(mine.error))
    merged = mine.whole or (mine.data and mine.data.merged)
    return replace(outcome, data=merged.data if merged else None)


def _collected(
    team: Team,
    name: str,
    observables: Mapping[str, Observable],
    data: Mapping[str, Any],
    history: Sequence[Snapshot],
    is_round: bool,
) -> _Job:
    job = _Job(observable := observables[name], team)
    over, options = observable.denominator, observable.options
    average = observables[over].columns if over and over in observables else None
    curves = [key for key, one in observables.items() if not one.is_average]
    try:
        with team.collective_errors():
            given = (
                [one_average(one, average) for one in data[AVERAGES]]
                if average
                else data.get(over or PLAIN)
            )
            streams, others = _with_denominator(observable, data[name], given, bool(average))
        if is_round and (average or options.range):
            job.whole = collect(team, data[name])[1]
        share, merged = collect(
            team,
            streams,
            with_time=not is_round or any(one.target_error for one in observables.values()),
        )
        if not is_round and name in curves[:2]:  # the others have the same streams
            refuse_copies(team, streams)
        below = None if others is None else collect(team, others)[1]
    except InputError as error:  # which every rank has got
        return replace(job, error=error)
    pairs = [
        (normalised(one[name], one_average(one[AVERAGES], average)), None)
        if average
        else (one[name], one[over] if over else None)
        for one in history
    ]
    if options.range:
        crop = partial(cropped, domain=options.range)
        pairs = [(crop([above])[0], under and crop([under])[0]) for above, under in pairs]
    rounds = team.send_to_root(pairs, source=0)
    return replace(
        job,
        share=share,
        data=merged and Collected(merged, below, rounds, team.size, len(observables), len(curves)),
    )


def _with_denominator(
    observable: Observable, own: object, over: object, is_average: bool
) -> tuple[Sequence[Data], list[Histogram] | None]:
    name = observable.denominator
    domain = observable.options.range
    streams, tables = streams_and_tables(own, domain)
    if interval := interval_of(observable.options):
        tables = [continued(one, interval, bool(observable.options.beta)) for one in tables]
    if name is None and observable.options.over != COUNTS:
        return [*streams, *tables], None
    given = over if name else list(map(counted, streams))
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


def _scattered(job: _Job, task: Task | None) -> Replicates | None:
    """Each rank refits its share of the replicates, and the job's root gathers them."""
    team, share, options = job.team, job.share, job.observable.options
    if share is None or (task := team.broadcast(task)) is None:
        return None
    refit, resampler = task
    try:
        with team.collective_errors():
            sums = resampler.group_sums(share.mine, share.first, share.streams)
        sums, numbers = team.allreduce_sum(sums), team.share(options.replicates)
        with team.collective_errors():
            mine = refit_replicates(refit, resampler, sums, options.seed, numbers)
    except Exception as error:  # which every rank has got
        job.error = error
        return None
    parts = [part for part in team.gather(mine) if part]
    return merged_replicates(parts) if sum(len(part.amplitudes) for part in parts) > 1 else None
