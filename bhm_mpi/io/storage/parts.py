"""The streams of a checkpoint. They lie in its own file, or in parts from the ranks."""

import itertools
import re
from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from bhm_mpi.analysis.results.observables import PLAIN
from bhm_mpi.checks import require_memory
from bhm_mpi.data.histogram.averages import AVERAGES, entry_axis, pack_averages
from bhm_mpi.data.histogram.axis import Binning
from bhm_mpi.data.histogram.histogram import Histogram
from bhm_mpi.errors import InputError
from bhm_mpi.io.storage import hdf5, old_formats
from bhm_mpi.io.storage.tables import Block, Table, blocks_of, get_histograms

PREFIX = "checkpoint.parts-"
_KIND = "part of a checkpoint"
_CHUNK, _AT_ONCE = 2**15, 2**22  # bytes

Streams = tuple[dict[str, list[Histogram]], Iterable[bytes]]  # by observable; and their states


class Parcel(NamedTuple):
    """Of some consecutive streams: the histograms of one observable, or their states."""

    name: str | None
    block: Block | None = None
    states: Sequence[bytes] = ()


class Parts(NamedTuple):
    """Part r has the streams from starts[r] to starts[r + 1], and no file if those are none."""

    folder: str  # beside the checkpoint
    starts: list[int]


def part_folders(folder: Path) -> list[Path]:
    """Return the folders of parts in a run's folder, without any copies that the user has named."""
    paths = folder.glob(f"{PREFIX}*")
    return [path for path in paths if re.fullmatch("[0-9a-f]{12}", path.name.removeprefix(PREFIX))]


def parcels_of(
    histograms: Mapping[str, Sequence[Histogram]], states: Iterable[bytes]
) -> Iterator[Parcel]:
    for name, streams in histograms.items():
        yield from (Parcel(name, block) for block in blocks_of(streams))
    some: list[bytes] = []
    for state in states:
        some.append(state)
        del state  # a large one must be gone before the next is made
        if len(some) == 128 or sum(map(len, some)) > _AT_ONCE:
            yield Parcel(None, states=some)
            some = []
    yield Parcel(None, states=some)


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

    def put(parcel: Parcel) -> None:
        if parcel.name is not None and parcel.block:
            tables[parcel.name].append(parcel.block)
        elif data := b"".join(parcel.states):
            text.resize((text.size + len(data),))
            text[-len(data) :] = np.frombuffer(data, np.uint8)
            sizes.extend(map(len, parcel.states))

    deque(map(put, parcels), maxlen=0)  # which holds no parcel while it waits for the next
    for table in tables.values():
        table.close()
    if len(sizes) != count + 1:
        raise OSError(f"only {len(sizes) - 1} of {count} streams reached the root")
    hdf5.put(file, "streams/state_offsets", np.cumsum(sizes))


def histograms_in(
    file: h5py.Group, table: str, axes: Mapping[str, Binning], rows: range
) -> dict[str, list[Histogram]]:
    """Return some rows of each histogram's `table`."""

    def read(name: str, axis: Binning) -> list[Histogram]:
        return get_histograms(group_of(file, name)[table], axis, rows)

    histograms = {}
    for name, axis in axes.items():
        averages = old_formats.separate_averages(file, axes) if name == AVERAGES else None
        if averages is None:
            histograms[name] = read(name, axis)
        else:
            by_average = [read(average, entry_axis(1)) for average in averages]
            histograms[name] = [pack_averages(row, axis) for row in zip(*by_average, strict=True)]
    return histograms


@dataclass(frozen=True)
class StoredStates:
    """They are read as they are needed, since they may be large."""

    pieces: list[tuple[Path, str, range]]  # a file, its kind, and its rows

    def __iter__(self) -> Iterator[Any]:
        for path, kind, rows in self.pieces:
            with hdf5.reading(path, kind) as file:
                offsets = file["streams/state_offsets"][rows.start : rows.stop + 1].tolist()
                text = file["streams/states"]
                for start, stop in itertools.pairwise(offsets):
                    require_memory(stop - start, "a stream's state")
                    state = bytearray(stop - start)
                    text.read_direct(np.frombuffer(state, np.uint8), np.s_[start:stop])
                    yield state


def write_part(
    folder: Path, number: int, axes: Mapping[str, Binning], streams: int, parcels: Iterable[Parcel]
) -> None:
    if streams:
        with hdf5.writing(folder / f"{number}.h5", _KIND) as file:
            hdf5.put_json(file, "belongs_to", [folder.name, number])
            put_streams(file, axes, streams, parcels)


def read_parts(beside: Path, parts: Parts, axes: Mapping[str, Binning], wanted: range) -> Streams:
    histograms: dict[str, list[Histogram]] = {name: [] for name in axes}
    states = StoredStates([])
    starts = np.array(parts.starts)
    lower, upper = np.maximum(starts[:-1], wanted.start), np.minimum(starts[1:], wanted.stop)
    for rank in np.flatnonzero(lower < upper).tolist():
        if not hdf5.is_there(path := beside / parts.folder / f"{rank}.h5"):
            raise InputError(f"{path} is missing: a copy of this checkpoint needs that folder too")
        with hdf5.reading(path, _KIND) as file:
            if hdf5.get_json(file, "belongs_to") != [parts.folder, rank]:
                raise InputError("it is a part of another checkpoint")
            rows = range(lower[rank] - starts[rank], upper[rank] - starts[rank])
            some = histograms_in(file, "streams", axes, rows)
        for name in axes:
            histograms[name] += some[name]
        states.pieces.append((path, _KIND, rows))
    return histograms, states
