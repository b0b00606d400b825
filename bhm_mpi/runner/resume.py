"""Taking up what a folder holds, if it is the same problem, and never destroying any of it."""

import itertools
import time
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from bhm_mpi.analysis.flow.averages import AVERAGE_AXIS
from bhm_mpi.analysis.result.observables import Observable
from bhm_mpi.errors import InputError, Json, RunError, TooLarge, Unreadable
from bhm_mpi.histogram.axis import Binning
from bhm_mpi.histogram.histogram import Histogram, share_axis
from bhm_mpi.parallel.team import Team
from bhm_mpi.runner import saving, status
from bhm_mpi.runner.history import History
from bhm_mpi.runner.plan import Plan
from bhm_mpi.runner.progress import note
from bhm_mpi.samplers.stream import Stream
from bhm_mpi.storage import checkpoint, fence, parts
from bhm_mpi.storage.export import RESULT_FILES
from bhm_mpi.storage.hdf5 import NewerFormat, is_there
from bhm_mpi.storage.results import curve_folders

_CHECKPOINTS = (checkpoint.NAME, checkpoint.PREVIOUS)
_PAUSES = (0.5, 2, 5)  # seconds
_Stored = tuple[checkpoint.Header, History, dict[str, list[Histogram]], list[bytes]]
_FIXED = ("sampler.", "histogram.", "guide.", "run.seed", "run.streams", "run.thermalization")


@dataclass(frozen=True)
class Start:
    plan: Plan  # with the streams and the rounds of the run that is resumed
    streams: list[Stream]  # this rank's
    history: History
    observables: dict[str, Observable] | None = None  # None until the sampler has named them
    stored: Json | None = None  # the settings in checkpoint.h5, if that is whole


def start(team: Team, plan: Plan, folder: Path, restart: bool) -> Start:
    names = team.on_root(lambda: [name for name in _CHECKPOINTS if is_there(folder / name)])
    if restart or not names:
        with team.together():
            streams = plan.new_streams(team.share(plan.streams))
            for stream in streams:
                stream.restore(stream.save(), {})  # if that fails, better now
        team.on_root(lambda: _move_aside(folder))
        return Start(plan, streams, History())
    faults = [] if checkpoint.NAME in names else [f"{folder / checkpoint.NAME} is missing"]
    for name in names:
        try:
            header, history, histograms, states = _patiently(team, folder / name)
        except (NewerFormat, TooLarge):
            raise
        except InputError as error:
            faults.append(str(error))
            continue
        with team.together():
            plan = _continued(plan, header, folder)
            streams = plan.new_streams(team.share(plan.streams))
            for i, (stream, state) in enumerate(zip(streams, states, strict=True)):
                stream.restore(state, {name: mine[i] for name, mine in histograms.items()})
            kinds = {name: observable.is_average for name, observable in header.observables.items()}
            observables = plan.layout.observables(kinds)
        team.on_root(lambda: _announce(plan, header, folder, faults))  # noqa: B023
        return Start(plan, streams, history, observables, None if faults else header.settings)
    team.raise_on_all(
        InputError(
            f"no checkpoint can be read, and nothing was overwritten. {'. '.join(faults)}. "
            "Put back a copy, or begin anew with --restart"
        )
    )


def _patiently(team: Team, path: Path) -> _Stored:
    """A file system that fails for a moment must not make a good checkpoint count as damaged."""
    for pause in _PAUSES:
        with suppress(Unreadable):
            return _read(team, path)
        time.sleep(pause)
    try:
        return _read(team, path)
    except Unreadable as error:
        team.raise_on_all(RunError(f"{error}. Nothing was changed: try again later"))


def _read(team: Team, path: Path) -> _Stored:
    header = team.on_root(lambda: checkpoint.read_header(path))
    header = replace(
        header,
        axes={
            n: AVERAGE_AXIS if header.observables[n].is_average else axis
            for n, axis in header.axes.items()
        },
    )
    with team.together():
        snapshots = checkpoint.read_history(path, header.axes) if team.is_root else []
    histograms, states = saving.load(team, path, header)
    for name, streams in histograms.items():  # those that have travelled have copies of the axes
        for stream in streams:
            share_axis(stream, header.axes[name])
    return header, History(header.rounds, snapshots), histograms, states


def _continued(plan: Plan, header: checkpoint.Header, folder: Path) -> Plan:
    """The plan with the checkpoint's values for what was left open. Changes are refused."""
    given, before = plan.given.run, header.settings["run"]
    plan = replace(
        plan,
        streams=given.streams or header.streams,
        fit_every=given.fit_every or before["fit_every"],
    )
    old, new = _flat(header.settings), _flat(plan.settings)
    changes = [
        f"{name} was {old.get(name, 'not set')} and is now {new.get(name, 'not set')}"
        for name in sorted(old | new)
        if name.startswith(_FIXED) and old.get(name) != new.get(name)
    ]
    curves = {n: axis for n, axis in header.axes.items() if not header.observables[n].is_average}
    for name, axis in () if changes else curves.items():
        if not _is_like(axis, now := plan.layout.axis_for(name)):
            what = f"the bins of '{name}'" if name else "histogram.edges"
            changes.append(
                f"{what} have changed" + f", from {axis} to {now}" * (str(axis) != str(now))
            )
    if changes:
        raise InputError(
            f"{folder} holds a different run: {'; '.join(changes)}. Undo the change, choose "
            "another folder with -o, or move the old run aside with --restart"
        )
    if header.guide:  # the learning stays as long as it was planned at first
        if (samples := given.samples - header.guide.ends[-1]) < 1:
            raise InputError(
                f"run.samples must stay above the {header.guide.ends[-1]:,} of the guide's learning"
            )
        plan = replace(plan, guide=header.guide, samples=samples)
    return replace(plan, layout=replace(plan.layout, axes=curves))


def _is_like(one: Binning, other: Binning) -> bool:
    """With a transform, the last digit of an edge may differ from one machine to the next."""
    if (one.shape, one.transform) != (other.shape, other.transform):
        return False
    pairs = zip(one.axes, other.axes, strict=True)
    return all(np.abs(a.grid - b.grid).max() <= 1e-9 * np.diff(a.grid).min() for a, b in pairs)


def _flat(tables: Json, prefix: str = "") -> Json:
    flat: Json = {}
    for name, value in tables.items():
        is_table = isinstance(value, dict)
        flat |= _flat(value, f"{prefix}{name}.") if is_table else {prefix + name: value}
    return flat


def _announce(plan: Plan, header: checkpoint.Header, folder: Path, faults: list[str]) -> None:
    if faults:
        note(
            f"warning: {faults[0]}. Falling back to the previous checkpoint, {checkpoint.PREVIOUS}"
        )
        if (folder / checkpoint.NAME).exists():  # or it would become the next "previous"
            fence.through(folder / checkpoint.NAME).rename(
                _unused(folder, "checkpoint.damaged-{}.h5")
            )
    if header.fingerprint != plan.sampler.fingerprint:
        note(
            "warning: the sampler's source has changed since the checkpoint. "
            "If it now samples another function, begin anew with --restart"
        )
    note(f"Resuming from the checkpoint in {folder}, at {header.samples:,} samples")


def _move_aside(folder: Path) -> None:
    """Only our own files go: the folder may hold the user's too."""
    names = [name for name in (*RESULT_FILES, *reversed(_CHECKPOINTS)) if (folder / name).exists()]
    if names:
        names = curve_folders(folder) + names + [p.name for p in folder.glob(f"{parts.PREFIX}*")]
        aside = _unused(folder, "old-run-{}")
        fence.through(aside).mkdir()
        for name in [status.NAME] * (folder / status.NAME).exists() + names:
            fence.through(folder / name).rename(aside / name)
        note(f"Moved the old run to {aside}")


def _unused(folder: Path, pattern: str) -> Path:
    paths = (folder / pattern.format(number) for number in itertools.count(1))
    return next(path for path in paths if not path.exists())
