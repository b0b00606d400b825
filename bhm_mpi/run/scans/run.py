"""Running all points of a scan in one job."""

import os
import time
import traceback
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bhm_mpi.errors import InputError, Interrupted, RunError
from bhm_mpi.parallel.team import T, Team
from bhm_mpi.run.runner import lock, resume
from bhm_mpi.run.runner.progress import note
from bhm_mpi.run.runner.run import run
from bhm_mpi.run.runner.saving import shared_job_folder
from bhm_mpi.run.runner.stopping import TO_REGROUP, Stops
from bhm_mpi.run.scans.families import reweight_all
from bhm_mpi.run.scans.index import INDEX, is_scan, mark_failed, write_index
from bhm_mpi.run.scans.jobs import Job, Study, check_one, continued_in
from bhm_mpi.run.scans.queue import PointStopper, Queue, first_size, full_size

SCAN_FILES = (INDEX, "table.csv", "summary.json", "scan.png", "reweighted")


class _Pause(NamedTuple):
    job: Job
    seconds: float  # that it has had


def run_scan(
    team: Team,
    study: Study,
    folder: Path,
    stopper: Stops,
    restart: bool,
    deliver: Callable[[str | None], T],
) -> T:
    """At the end the root calls `deliver`, with any reason for an early stop."""
    stop_reason = partial(stopper.reason, study.settings.run.walltime, None)
    if resume.checkpoints_in(team, folder) and not restart:
        team.raise_on_all(
            InputError(_other_kind(folder, "a single run, and this config is a scan"))
        )
    if not restart:
        study = continued_in(team, study, folder)
    plan = check_one(team, study, Path(os.devnull) if restart else folder, stop_reason)
    with ExitStack() as stack:
        team.on_root(lambda: stack.enter_context(lock.holding(folder)))
        jobs = team.on_root(lambda: _prepare(study, folder, restart, plan.streams, team.size))
        shared = shared_job_folder(team, folder)
        full = full_size(team.size, plan.streams) if shared else team.size
        size, stopped_by = (
            first_size(team.size, plan.streams, len(jobs) or 1) if shared else full,
            None,
        )
        while jobs and not stopped_by:
            paused, stopped_by = _work(
                team,
                study,
                jobs,
                folder,
                stopper,
                size,
                shared and (shared / f"teams-of-{size}"),
                size < full,
            )
            jobs, size = [one.job for one in sorted(paused, key=lambda one: -one.seconds)], full
        if study.settings.reweight and not stopped_by:
            reweight_all(team, folder, study.index, bool(shared))
        return team.on_root(lambda: deliver(stopped_by))


def make_room_for_a_run(folder: Path, restart: bool) -> None:
    if is_scan(folder):
        if not restart:
            raise InputError(_other_kind(folder, "a scan, and this config is a single run"))
        with lock.holding(folder):
            _move_scan_aside(folder)


def _other_kind(folder: Path, what: str) -> str:
    return f"{folder} holds {what}. Choose another folder with -o, or move it aside with --restart"


def _move_scan_aside(folder: Path) -> None:
    if is_scan(folder):
        points = [path.name for path in folder.glob("*=*") if (path / "status.json").exists()]
        resume.move_to_old_run(
            folder, [name for name in (*points, *SCAN_FILES[::-1]) if (folder / name).exists()]
        )


def _prepare(study: Study, folder: Path, restart: bool, streams: int, ranks: int) -> list[Job]:
    """Those that are left to do."""
    if restart:
        _move_scan_aside(folder)
        resume.move_aside(folder)
    write_index(folder, study.index)
    jobs = [job for job in study.jobs if not study.is_done(job, folder)]
    count, kind = len(study.jobs), "ladder" if study.settings.tempering else "point"
    note(
        f"Scanning '{study.sampler.name}': {count:,} {kind}{'s' * (count != 1)} of "
        f"{study.settings.run.samples:,} samples in {streams} streams, on {ranks} "
        f"rank{'s' * (ranks != 1)}"
        + f"; {count - len(jobs):,} are done already"
        * (len(jobs) < count)
    )
    for name in study.settings.scan.keys() & study.settings.sampler.params.keys():
        note(f"The values in [scan] take the place of sampler.params.{name}")
    return jobs


def _work(
    team: Team,
    study: Study,
    jobs: list[Job],
    folder: Path,
    stopper: Stops,
    size: int,
    board: Path | None,
    may_grow: bool,
) -> tuple[list[_Pause], str | None]:
    """In teams of this size, until the queue is empty. Returns what is left, and why it stopped."""
    teams, walltime = -(-team.size // size), study.settings.run.walltime
    team.on_root(lambda: board.mkdir() if board else None)
    queue = Queue(board if teams > 1 else None, len(jobs), team.rank // size, teams)
    paused, stopped_by = [], None
    with team.split(size) as own:
        stops = PointStopper(stopper, queue, own.is_root, may_grow)
        while (number := own.on_root(queue.take)) is not None:
            reason, start = own.broadcast_first(stops.reason(walltime, 0.0)), time.monotonic()
            reason = reason or _run_point(own, study, jobs[number], folder, stops)
            if reason == TO_REGROUP:
                paused += [_Pause(jobs[number], time.monotonic() - start)] * own.is_root
            elif stopped_by := reason:
                queue.tell_to_stop(reason)
                break
    everyone = team.iallreduce_sum(np.zeros(1))
    while not everyone.test():  # a rank that waits may be the only one to get a signal
        if name := stopper.signalled():
            queue.tell_to_stop(name)
        time.sleep(0.01)
    paused = team.broadcast([one for part in team.gather(paused) for one in part])
    return paused, team.broadcast_first(stopped_by)


def _run_point(team: Team, study: Study, job: Job, folder: Path, stopper: Stops) -> str | None:
    """Returns why it stopped early, if it did. A failure is told, and is no such reason."""
    try:
        with team.collective_errors():
            plan = study.plan(job)
        ending = run(team, plan, folder / job.folder, stopper)
    except Exception as error:
        if team.size > 1 and not team.is_collective_error(error):
            raise
        if isinstance(error, Interrupted):
            return (
                team.broadcast_first(stopper.reason(study.settings.run.walltime, None))
                or "a signal"
            )
        if team.is_root:
            is_ours = not isinstance(error, InputError | RunError | OSError)
            message = "".join(traceback.format_exception(error)) if is_ours else str(error)
            note(f"{job.in_words}: failed: {message}")
            mark_failed(folder / job.folder, message)
        return None
    if ending.summary and not ending.stopped_by:
        chosen = "; ".join(ending.summary["chosen"])
        note(f"{job.in_words}: done" + f". Chosen: {chosen}" * bool(chosen))
    return ending.stopped_by
