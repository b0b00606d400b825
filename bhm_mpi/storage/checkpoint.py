"""The whole state of a run, in HDF5. docs/formats.md describes the layout."""

import itertools
import re
import shutil
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import h5py
import numpy as np

from bhm_mpi.analysis.flow.averages import AVERAGE_AXIS
from bhm_mpi.analysis.result.observables import PLAIN, Observable
from bhm_mpi.analysis.result.records import Round
from bhm_mpi.checks import MAX_STREAMS, whole
from bhm_mpi.errors import InputError, Json, TooLittleData
from bhm_mpi.estimators.keywords import checked_options
from bhm_mpi.guide.guide import Guide
from bhm_mpi.histogram.axis import Binning
from bhm_mpi.histogram.histogram import Histogram, ensemble_of, set_ensemble
from bhm_mpi.measurements.measure import Measure
from bhm_mpi.samplers.output import check_names
from bhm_mpi.storage import fence, hdf5
from bhm_mpi.storage.atomic import sync
from bhm_mpi.storage.parts import (
    PREFIX,
    Parcel,
    Parts,
    Streams,
    get_streams,
    group_of,
    put_streams,
    read_parts,
)
from bhm_mpi.storage.tables import Table, blocks_of, get_histograms

NAME, PREVIOUS = "checkpoint.h5", "checkpoint.previous.h5"
LEARNING = "the run is still learning its guide, so it has no samples to fit yet"


@dataclass(frozen=True)
class Header:
    """All but the streams and the history. Each dict has an entry for every observable."""

    settings: Json  # with every default filled in
    fingerprint: str | None  # of the sampler's source
    streams: int
    samples: int  # of all streams
    axes: dict[str, Binning]
    observables: dict[str, Observable]
    rounds: dict[str, list[Round]]
    guide: Guide | None = None
    guided_counts: np.ndarray | None = None  # in its cells, since its learning

    def require_learnt(self) -> None:
        """The samples of the learning are not kept for a fit."""
        if self.guide and self.guide.is_learning:
            raise TooLittleData(LEARNING)


def write(
    folder: Path,
    header: Header,
    history: Sequence[Mapping[str, Histogram]],
    streams: Iterable[Parcel] | Parts,
) -> None:
    """Replace the folder's checkpoint, and keep the one before."""
    with hdf5.writing(folder / NAME, "checkpoint", folder / PREVIOUS) as file:
        _put_header(file, header)
        for name, axis in header.axes.items() if history else ():
            table = Table(group_of(file, name).create_group("history"), len(history), axis)
            for block in blocks_of([snapshot[name] for snapshot in history]):
                table.append(block)
            table.close()
        if isinstance(streams, Parts):
            hdf5.put_json(file, "parts", streams._asdict())
        else:
            put_streams(file, header.axes, header.streams, streams)
    _clear_old_parts(folder)


def commit(
    folder: Path,
    header: Header,
    history: Sequence[Mapping[str, Histogram]],
    staged: Path,
    starts: list[int],
) -> None:
    """The same for parts that are all in `staged`. They count once the checkpoint names them."""
    fence.require_open(fence.job_folder_of(folder / NAME))
    staged.rename(folder / staged.name)
    with suppress(OSError):
        sync(folder)
    write(folder, header, history, Parts(staged.name, starts))


def _clear_old_parts(folder: Path) -> None:
    """Unless a checkpoint cannot be read just now: it may need any of them."""
    if not (there := set(folder.glob(f"{PREFIX}*"))):
        return
    with suppress(InputError):
        for path in (folder / NAME, folder / PREVIOUS):
            if hdf5.is_there(path):
                with hdf5.reading(path, "checkpoint") as file:
                    there -= {folder / parts.folder} if (parts := _parts_of(file)) else set()
        for path in there:
            shutil.rmtree(fence.through(path), ignore_errors=True)


def _parts_of(file: h5py.Group) -> Parts | None:
    parts = Parts(**hdf5.get_json(file, "parts")) if "parts" in file else None
    if parts and not re.fullmatch(rf"{re.escape(PREFIX)}\w+", parts.folder):
        raise InputError("the file is damaged: it names no folder of parts")
    return parts


def _put_header(file: h5py.Group, header: Header) -> None:
    file.attrs["samples"] = header.samples
    hdf5.put_json(file, "settings", header.settings)
    hdf5.put_json(file, "fingerprint", header.fingerprint)
    if guide := header.guide:
        names = ("observable", "ends", "response")
        hdf5.put_json(file, "guide/plan", {name: getattr(guide, name) for name in names})
        hdf5.put(file, "guide/levels", guide.levels)
        hdf5.put(file, "guide/counts", guide.counts)
        if header.guided_counts is not None:
            hdf5.put(file, "guide/since", header.guided_counts)
    if PLAIN not in header.axes:
        kinds = {
            name: {"is_average": observable.is_average, "fit": asdict(observable.options)}
            for name, observable in header.observables.items()
        }
        hdf5.put_json(file, "names", kinds)
    for name, observable in header.observables.items():
        group = group_of(file, name)
        hdf5.put_json(group, "rounds", [record._asdict() for record in header.rounds[name]])
        hdf5.put_axis(group, header.axes[name])
        if isinstance(observable.function, Measure):  # so that reading runs none of the user's code
            hdf5.put_measure(group, observable.function)


def read_header(path: Path) -> Header:
    with hdf5.reading(path, "checkpoint") as file:
        settings = hdf5.get_json(file, "settings")
        kinds = {PLAIN: {"is_average": False, "fit": settings["fit"]}}
        if "names" in file:
            check_names(kinds := hdf5.get_json(file, "names"))
        groups, parts = {name: group_of(file, name) for name in kinds}, _parts_of(file)
        streams = parts.starts[-1] if parts else len(file["streams/state_offsets"]) - 1
        return Header(
            guide=_get_guide(file) if "guide" in file else None,
            guided_counts=hdf5.get(file, "guide/since") if "guide/since" in file else None,
            settings=settings,
            fingerprint=hdf5.get_json(file, "fingerprint"),
            streams=whole("the number of streams", streams, 1, MAX_STREAMS),
            samples=int(file.attrs["samples"]),
            axes={
                name: AVERAGE_AXIS if kinds[name]["is_average"] else hdf5.get_axis(group)
                for name, group in groups.items()
            },
            observables={
                name: Observable(
                    checked_options(kind["fit"]), kind["is_average"], hdf5.get_measure(groups[name])
                )
                for name, kind in kinds.items()
            },
            rounds={
                name: [Round(**record) for record in hdf5.get_json(group, "rounds")]
                for name, group in groups.items()
            },
        )


def _get_guide(file: h5py.Group) -> Guide:
    plan = hdf5.get_json(file, "guide/plan")
    return Guide(
        observable=plan["observable"],
        binning=hdf5.get_axis(group_of(file, plan["observable"])),
        ends=tuple(plan["ends"]),
        levels=hdf5.get(file, "guide/levels"),
        counts=hdf5.get(file, "guide/counts"),
        response=tuple(plan["response"]),
    )


def read_history(path: Path, axes: Mapping[str, Binning]) -> list[dict[str, Histogram]]:
    """The merged histograms after each round, or after every so many."""
    with hdf5.reading(path, "checkpoint") as file:
        if "history" not in group_of(file, next(iter(axes))):
            return []
        groups = [group_of(file, name)["history"] for name in axes]
        rows = range(len(groups[0]["counts"]))
        columns = [
            get_histograms(group, axis, rows)
            for group, axis in zip(groups, axes.values(), strict=True)
        ]
        return [dict(zip(axes, row, strict=True)) for row in zip(*columns, strict=True)]


def read_streams(path: Path, axes: Mapping[str, Binning], streams: range) -> Streams:
    """The histograms and states of some of the streams."""
    with hdf5.reading(path, "checkpoint") as file:
        if (parts := _parts_of(file)) is None:
            return get_streams(file, axes, streams)
        is_guided = "guide" in file
    histograms, states = read_parts(path.parent, parts, axes, streams)
    for one in itertools.chain(*histograms.values()):  # in version 3, only the first part tells
        set_ensemble(one, replace(ensemble_of(one), is_reweighted=is_guided))
    return histograms, states
