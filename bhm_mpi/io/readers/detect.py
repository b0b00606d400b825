"""Reading one file, whose format its content tells. `FILES` is the table of the formats."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from io import BufferedReader
from pathlib import Path
from typing import IO

from bhm_mpi.data.histogram.integrals import Points
from bhm_mpi.errors import InputError, located
from bhm_mpi.io.readers import arrays
from bhm_mpi.io.readers.layouts import read_rows
from bhm_mpi.io.readers.programs import histograms, lammps_log, triqs, yoda
from bhm_mpi.io.readers.request import Format, Input, Request, read_as
from bhm_mpi.io.readers.rows import read_sheet
from bhm_mpi.io.readers.samples import Spool
from bhm_mpi.io.readers.sections import chosen_table
from bhm_mpi.io.storage import source


def read_path(path: str, request: Request, spool: Spool) -> Input:
    """A file, FILE:NAME for something inside one, or a run's folder."""
    path, inner = split_path(path)
    if inner and request.dataset is not None:
        raise InputError(f"{path}: give either FILE:NAME or --dataset")
    name, request = source.name_of(path), replace(request, dataset=inner or request.dataset)
    with located(name):
        if Path(path).is_dir():
            from bhm_mpi.io.readers.own import read_folder

            request.allow_only("a run")
            return _as_binned(read_folder(Path(path)), request)
        with source.open_bytes(path) as stream:
            file = File(stream, name, request, spool)
            return _as_binned(read_as(FILES, file, otherwise=_read_text), request)


def _as_binned(found: Input, request: Request) -> Input:
    """If the user says whether its values are the means of bins around its points."""
    if request.binned is None:
        return found
    tables = found.data if isinstance(found.data, Sequence) else [found.data]
    for table in tables:
        if isinstance(table, Points):
            table.binned = request.binned
        elif request.binned:
            raise InputError("binned is for values at points: for a table, say --points too")
    if not request.binned:
        return found
    return replace(found, note=f"{found.note}; each is the mean of a bin around its point")


def split_path(path: str) -> tuple[str, str]:
    cuts = () if Path(path).exists() else (i for i, letter in enumerate(path) if letter == ":")
    return next(((path[:i], path[i + 1 :]) for i in cuts if Path(path[:i]).is_file()), (path, ""))


@dataclass(frozen=True)
class File:
    stream: IO[bytes]
    name: str
    request: Request
    spool: Spool

    def begins_with(self, mark: bytes) -> bool:
        return source.peek(self.stream, len(mark)) == mark

    @cached_property
    def start(self) -> str:
        """Of its text; nothing if it is binary."""
        if not source.is_text(self.stream) or any(
            map(self.begins_with, (histograms.ROOT, histograms.ZIP))
        ):
            return ""
        with source.as_text(self.stream, self.name) as text:
            return text.read(2**16)

    def require_no_text_format(self) -> None:
        if self.request.format == "histogram":
            raise InputError("the format 'histogram' is text")


def _read_root(file: File) -> Input:
    return histograms.read_root(file.stream, file.name, file.request, file.spool)


def _read_npy(file: File) -> Input:
    file.require_no_text_format()
    return read_sheet(
        arrays.npy_sheet(file.stream, file.name, file.request), file.request, file.spool
    )


def _read_hdf5(file: File) -> Input:
    from bhm_mpi.io.readers import datasets, own
    from bhm_mpi.io.storage import hdf5

    file.require_no_text_format()
    name, request = file.name, file.request
    # Only by its name can HDF5 find the other files that it refers to.
    is_plain = getattr(file.stream, "name", None) == name and isinstance(
        file.stream, BufferedReader
    )
    with hdf5.opening(name if is_plain else file.stream, name) as opened:
        if (kind := hdf5.kind_of(opened)) is None:
            found = triqs.read_archive(opened, request) or histograms.read_uhi_hdf5(opened, request)
            return found or read_sheet(
                datasets.hdf5_sheet(opened, name, request),
                replace(request, dataset=None),
                file.spool,
            )
    request.allow_only(f"a {kind}")
    if not Path(name).is_file():
        raise InputError(f"a {kind} cannot come through a pipe: give its file")
    return (own.read_checkpoint if kind == "checkpoint" else own.read_result)(Path(name))


def _read_yoda(file: File) -> Input:
    file.request.allow_only("a YODA file", "dataset", "range")
    with source.as_text(file.stream, file.name) as text:
        return yoda.read_yoda(text, file.request)


def _read_log(file: File) -> Input:
    with source.as_text(file.stream, file.name) as text:
        return lammps_log.read_log(text, file.name, file.request, file.spool)


def _is_uhi_json(file: File) -> bool:
    is_json = re.match(r'\s*\{\s*"', file.start)
    return bool(is_json and re.search('"uhi_schema"|"axes"|"storage"', file.start))


def _read_uhi_json(file: File) -> Input:
    with source.as_text(file.stream, file.name) as text:
        return histograms.read_uhi_json(text, file.request)


def _read_text(file: File) -> Input:
    request = file.request
    with (
        source.as_text(file.stream, file.name) as text,
        chosen_table(text, file.name, request) as table,
    ):
        return read_rows(
            table, request.inside(request.dataset) if request.dataset else request, file.spool
        )


FILES: tuple[Format[File], ...] = (
    Format("a ROOT file", lambda file: file.begins_with(histograms.ROOT), _read_root),
    Format(
        "a zip file of UHI",
        lambda file: file.begins_with(histograms.ZIP),
        lambda file: histograms.read_uhi_zip(file.stream, file.request),
    ),
    Format("a NumPy array", lambda file: file.begins_with(source.NPY), _read_npy),
    Format("an HDF5 file", lambda file: file.begins_with(source.HDF5), _read_hdf5),
    Format("a YODA file", lambda file: bool(yoda.MARK.search(file.start)), _read_yoda),
    Format("a log of LAMMPS", lambda file: bool(lammps_log.MARK.search(file.start)), _read_log),
    Format("a JSON file of UHI", _is_uhi_json, _read_uhi_json),
)
