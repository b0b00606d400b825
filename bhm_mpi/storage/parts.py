"""The streams of a checkpoint. They lie in its own file, or in parts from the ranks."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from bhm_mpi.analysis.result.observables import PLAIN
from bhm_mpi.errors import InputError
from bhm_mpi.histogram.axis import Binning
from bhm_mpi.histogram.histogram import Histogram
from bhm_mpi.storage import hdf5
from bhm_mpi.storage.tables import Block, Table, blocks_of, get_histograms

PREFIX = "checkpoint.parts-"
_KIND = "part of a checkpoint"
_CHUNK = 2**15  # bytes

Streams = tuple[dict[str, list[Histogram]], list[bytes]]  # by observable; and their states


class Parcel(NamedTuple):
    """Of some consecutive streams: the histograms of one observable, or their states."""

    name: str | None
    block: Block | None = None
    states: Sequence[bytes] = ()


class Parts(NamedTuple):
    """Part r has the streams from starts[r] to starts[r + 1], and no file if those are none."""

    folder: str  # beside the checkpoint
    starts: list[int]


def parcels_of(
    histograms: Mapping[str, Sequence[Histogram]], states: Sequence[bytes]
) -> Iterator[Parcel]:
    for name, streams in histograms.items():
        yield from (Parcel(name, block) for block in blocks_of(streams))
    yield from (Parcel(None, states=states[i : i + 32]) for i in range(0, len(states), 32))


def group_of(file: h5py.Group, name: str) -> Any:
    return file if name == PLAIN else file.require_group(f"observables/{name}")


def put_streams(
    file: h5py.Group, axes: Mapping[str, Binning], count: int, parcels: Iterable[Parcel]
) -> None:
    tables = {
        name: Table(group_of(file, name).require_group("streams"), count, axis)
        for name, axis in axes.items()
    }
    text = file.create_dataset(
        "streams/states", (0,), np.uint8, maxshape=(None,), chunks=(_CHUNK,), fletcher32=True
    )
    sizes = [0]
    for name, block, states in parcels:
        if name is not None and block:
            tables[name].append(block)
        elif data := b"".join(states):
            text.resize((text.size + len(data),))
            text[-len(data) :] = np.frombuffer(data, np.uint8)
            sizes += map(len, states)
    for table in tables.values():
        table.close()
    if len(sizes) != count + 1:
        raise OSError(f"only {len(sizes) - 1} of {count} streams reached the root")
    hdf5.put(file, "streams/state_offsets", np.cumsum(sizes))


def get_streams(file: h5py.Group, axes: Mapping[str, Binning], rows: range) -> Streams:
    offsets = file["streams/state_offsets"][rows.start : rows.stop + 1]
    text = file["streams/states"][offsets[0] : offsets[-1]]
    states = [part.tobytes() for part in np.split(text, offsets[1:] - offsets[0])[:-1]]
    groups = {name: group_of(file, name)["streams"] for name in axes}
    return {name: get_histograms(groups[name], axis, rows) for name, axis in axes.items()}, states


def write_part(
    folder: Path, number: int, axes: Mapping[str, Binning], streams: int, parcels: Iterable[Parcel]
) -> None:
    if streams:
        with hdf5.writing(folder / f"{number}.h5", _KIND) as file:
            hdf5.put_json(file, "belongs_to", [folder.name, number])
            put_streams(file, axes, streams, parcels)


def read_parts(beside: Path, parts: Parts, axes: Mapping[str, Binning], wanted: range) -> Streams:
    histograms: dict[str, list[Histogram]] = {name: [] for name in axes}
    states: list[bytes] = []
    starts = np.array(parts.starts)
    lower, upper = np.maximum(starts[:-1], wanted.start), np.minimum(starts[1:], wanted.stop)
    for rank in np.flatnonzero(lower < upper).tolist():
        if not hdf5.is_there(path := beside / parts.folder / f"{rank}.h5"):
            raise InputError(f"{path} is missing: a copy of this checkpoint needs that folder too")
        with hdf5.reading(path, _KIND) as file:
            if hdf5.get_json(file, "belongs_to") != [parts.folder, rank]:
                raise InputError("it is a part of another checkpoint")
            rows = range(lower[rank] - starts[rank], upper[rank] - starts[rank])
            some, more = get_streams(file, axes, rows)
        for name in axes:
            histograms[name] += some[name]
        states += more
    return histograms, states
