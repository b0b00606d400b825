"""Reweighting a *family*: the points of a scan that differ only in the parameter of [reweight]."""

import json
from contextlib import suppress
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any, cast

import numpy as np

from bhm_mpi.analysis.reweighting.reweighted import Reweighted, reweighted
from bhm_mpi.analysis.reweighting.windows import EnergyWindow, entries_in
from bhm_mpi.data.histogram.histogram import stack
from bhm_mpi.errors import InputError, Json, TooLittleData
from bhm_mpi.formulas import coupling_of
from bhm_mpi.io.storage import checkpoint, fence, hdf5
from bhm_mpi.parallel.team import Team
from bhm_mpi.run.runner.points import folder_of
from bhm_mpi.run.samplers.by_energy import key_by
from bhm_mpi.run.scans.combining import checkpoints_of
from bhm_mpi.run.scans.index import CACHE, Index, Place, own_entries, summary_in
from bhm_mpi.welford import Moments

_KIND = "reweighting"
_LARGEST_TEAM = 16


def families_of(index: Index) -> dict[str, list[Place]]:
    """By the name of their file."""
    name, found = index.settings["reweight"]["parameter"], {}  # type: ignore[var-annotated]
    for place in index.places:
        found.setdefault(folder_of(place.parameters | {name: "all"}), []).append(place)
    return found


def reweight_all(team: Team, folder: Path, index: Index, is_shared: bool) -> None:
    """Teams take the families in turn, and the ranks of each share its bootstrap."""
    families = list(families_of(index).items())
    size = min(max(team.size // len(families), 1), _LARGEST_TEAM) if is_shared else team.size
    with team.split(size) as own:
        for name, places in families[team.rank // size :: -(-team.size // size)]:
            path = folder / CACHE / f"{name}.h5"
            key = own.on_root(partial(_key, folder, index, places))
            if own.on_root(lambda: _stored(path, key) is not None):  # noqa: B023
                continue
            with suppress(InputError):  # `Scan.curve` tries again, and tells
                found = _reweighted(own, folder, index, places)
                with own.collective_errors():
                    if found:
                        _write(path, key, found)
    team.allreduce_min(0)


def reweighted_in(folder: Path, index: Index, name: str) -> Reweighted:
    """As it is stored; or if the runs have gone on since, from their checkpoints."""
    places = families_of(index)[name]
    stored = _stored(folder / CACHE / f"{name}.h5", _key(folder, index, places))
    return cast(Reweighted, stored or _reweighted(Team(), folder, index, places))


def _key(folder: Path, index: Index, places: list[Place]) -> str:
    """Return what tells the points' present results from any others."""
    runs = []
    for place in places:
        summary = summary_in(folder / place.folder)
        run = [place.parameters, summary.get("samples"), summary.get("config")]
        if index.sources != ["."]:
            run.append(summary.get("runs"))
        if summary.get("dependencies"):
            run.append(summary["dependencies"])
        runs.append(run)
    return json.dumps([index.settings["reweight"], runs])


def _reweighted(team: Team, folder: Path, index: Index, places: list[Place]) -> Reweighted | None:
    table = index.settings["reweight"]
    name, constants = table["parameter"], index.settings["constants"] | places[0].parameters

    def coupling_at(values: Any) -> np.ndarray:
        return coupling_of(table["coupling"], constants | {name: values})

    def read() -> tuple[list[EnergyWindow], dict[str, np.ndarray]]:
        windows, entries = [], {}
        runs = [(path, place) for place in places for path in checkpoints_of(folder, index, place)]
        for path, place in runs:
            if not path.exists():
                continue
            header, key = checkpoint.read_header(path), key_by(place.prefix + table["energy"])
            if (
                key not in header.axes
                or not header.samples
                or (header.guide and header.guide.is_learning)
            ):
                continue
            own = own_entries(header.observables, place.prefix)
            entries = entries_in({n: one.columns for n, one in own.items() if one.columns})
            streams = checkpoint.read_streams(path, {key: header.axes[key]}, range(header.streams))[
                0
            ]
            width = 1 + sum(one.size for one in entries.values()) * (2 if header.guide else 1)
            moments = Moments(
                *(part[:, :-1].reshape(header.streams, -1, width) for part in stack(streams[key]))
            )
            value, seed = place.parameters[name], header.settings["run"]["seed"]
            energy = int(entries[table["energy"]])
            windows.append(
                EnergyWindow.of(
                    moments, bool(header.guide), energy, value, float(coupling_at(value)), seed
                )
            )
        if not windows:
            raise TooLittleData(
                "there is nothing to reweight yet: no point has a checkpoint with samples"
            )
        return windows, entries

    return reweighted(team, *team.on_root(read), name, coupling_at, table["range"])


def _write(path: Path, key: str, found: Reweighted) -> None:
    fence.through(path.parent).mkdir(exist_ok=True)
    parts = {one.name: getattr(found, one.name) for one in fields(found)}
    parts["entries"] = {name: one.tolist() for name, one in found.entries.items()}
    with hdf5.writing(path, _KIND) as file:
        hdf5.put_json(file, "key", key)
        for name, part in parts.items():
            (hdf5.put if isinstance(part, np.ndarray) else hdf5.put_json)(file, name, part)


def _stored(path: Path, key: str) -> Reweighted | None:
    with suppress(InputError), hdf5.reading(path, _KIND) as file:
        if hdf5.get_json(file, "key") == key:
            parts: Json = {
                one.name: (hdf5.get_json if file[one.name].dtype.kind == "S" else hdf5.get)(
                    file, one.name
                )
                for one in fields(Reweighted)
            }
            parts["entries"] = {name: np.array(one) for name, one in parts["entries"].items()}
            return Reweighted(**parts)
    return None
