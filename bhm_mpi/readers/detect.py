"""Reading one file, whose format its content tells."""

import re
from dataclasses import replace
from pathlib import Path
from typing import IO

import numpy as np

from bhm_mpi.errors import InputError, located
from bhm_mpi.readers import arrays
from bhm_mpi.readers.blocks import all_rows
from bhm_mpi.readers.cells import Dialect, looks_numeric
from bhm_mpi.readers.columns import listed_roles
from bhm_mpi.readers.cpp_histogram import read_histogram
from bhm_mpi.readers.header import header_of
from bhm_mpi.readers.program_headers import Header
from bhm_mpi.readers.programs import histograms, lammps, yoda
from bhm_mpi.readers.request import Input, Request
from bhm_mpi.readers.rows import read_sheet
from bhm_mpi.readers.samples import Spool
from bhm_mpi.readers.sections import chosen_table
from bhm_mpi.readers.sheet import Sheet
from bhm_mpi.readers.text import Text
from bhm_mpi.storage import source


def read_path(path: str, request: Request, spool: Spool) -> Input:
    """A file, FILE:NAME for something inside one, or a run's folder."""
    path, inner = split_path(path)
    if inner and request.dataset is not None:
        raise InputError(f"{path}: give either FILE:NAME or --dataset")
    name, request = source.name_of(path), replace(request, dataset=inner or request.dataset)
    with located(name):
        if Path(path).is_dir():
            from bhm_mpi.readers.own import read_folder

            request.allow_only("a run")
            return read_folder(Path(path))
        with source.open_bytes(path) as stream:
            return _read_stream(stream, name, request, spool)


def split_path(path: str) -> tuple[str, str]:
    cuts = () if Path(path).exists() else (i for i, letter in enumerate(path) if letter == ":")
    return next(((path[:i], path[i + 1 :]) for i in cuts if Path(path[:i]).is_file()), (path, ""))


def _read_stream(stream: IO[bytes], name: str, request: Request, spool: Spool) -> Input:
    head = source.peek(stream, 8)
    if head.startswith(histograms.ROOT):
        return histograms.read_root(stream, name, request, spool)
    if head.startswith(histograms.ZIP):
        return histograms.read_uhi_zip(stream, request)
    if source.is_text(stream):
        with source.as_text(stream, name) as text:
            start = text.read(2**16)
        with source.as_text(stream, name) as text:
            if yoda.MARK.search(start):
                request.allow_only("a YODA file", "dataset", "range")
                return yoda.read_yoda(text, request)
            if re.match(r'\s*\{\s*"', start) and re.search('"uhi_schema"|"axes"|"storage"', start):
                return histograms.read_uhi_json(text, request)
            with chosen_table(text, name, request) as table:
                inner = request.inside(request.dataset) if request.dataset else request
                return _read_text(table, inner, spool)
    if request.format == "histogram":
        raise InputError("the format 'histogram' is text")
    if head.startswith(source.NPY):
        return read_sheet(arrays.npy_sheet(stream, name, request), request, spool)
    return _read_hdf5(stream, name, request, spool)


def _read_hdf5(stream: IO[bytes], name: str, request: Request, spool: Spool) -> Input:
    from bhm_mpi.readers import own
    from bhm_mpi.storage import hdf5

    with hdf5.opening(stream, name) as file:
        if (kind := hdf5.kind_of(file)) is None:
            found = histograms.read_uhi_hdf5(file, request)
            return found or read_sheet(
                arrays.hdf5_sheet(file, name, request), replace(request, dataset=None), spool
            )
    request.allow_only(f"a {kind}")
    if not Path(name).is_file():
        raise InputError(f"a {kind} cannot come through a pipe: give its file")
    return (own.read_checkpoint if kind == "checkpoint" else own.read_result)(Path(name))


def _read_text(text: Text, request: Request, spool: Spool) -> Input:
    undecided = request.format is None and request.columns is None and not request.chosen
    if request.format == "histogram" or (undecided and _is_histogram(text)):
        request.allow_only("a histogram file", "format", "transform")
        histogram = read_histogram(all_rows(text.blocks()), text.complete, request.transform)
        found = Input(histogram, "histogram file" + ", in y" * (request.transform is not None))
    elif request.format is None and lammps.is_lammps(text):
        found = lammps.read_lammps(text, request)
    else:
        _settle_commas(text, request)
        mesh = _mesh_above(text) if undecided or request.format == "slices" else None
        if mesh and undecided:
            request = replace(request, format="slices")
        elif request.format != "slices":
            text.drop_numbered_header()
        header = mesh or (None if request.columns is not None else header_of(text))
        found = read_sheet(Sheet(text.name, header, text.preview(), text.blocks), request, spool)
    if not text.complete:
        found.warnings.append(f"{text.name}: the last line has no line end, so it may be cut short")
    return found


def _mesh_above(text: Text) -> Header | None:
    """A comment with a rising number for each of many columns: the points of time slices."""
    for number, line, _ in text.above[:2] if text.width > 4 else ():
        cells = re.split(r"[\s,;]+", line.strip())[-text.width :]
        if len(cells) == text.width and all(map(looks_numeric, cells)):
            x = np.array([cell.lower().replace("d", "e") for cell in cells], float)
            if (np.diff(x) > 0).all() and not np.array_equal(x, np.arange(1, x.size + 1)):
                return Header(list(map(str, x)), f"the points on line {number}")
    return None


def _is_histogram(text: Text) -> bool:
    """Two numbers, and then rising edges with counts; or other widths, as only it has."""
    if text.widths[0] != 2 or len(text.widths) < 3 or lammps.is_lammps(text):
        return False
    if text.widths[1:20].count(4) > text.widths[1:20].count(2):
        return True
    edges: list[float] = []
    counts: list[float] = []
    for cells in (text.dialect.split(line) for line in text.sample):
        try:
            edges.append(text.dialect.number(cells[0]))
            counts += map(text.dialect.number, cells[1:2])
        except ValueError:
            continue
    steps = np.diff(edges[1:])
    if text.widths[-1] == 1 and (steps > 0).all():
        return True
    in_order = steps.size > 2 and max(np.mean(steps > 0), np.mean(steps < 0)) > 0.9
    counted = len(counts) > 1 and np.mean([c >= 0 and c.is_integer() for c in counts[1:]]) > 0.9
    # In a table of counts, the first row is a bin like the others.
    is_table = (
        in_order
        and text.widths[-1] == 2
        and abs(edges[1] - edges[0] - steps[0]) < abs(steps[0]) / 2
    )
    return bool(in_order and counted and not is_table)


def _settle_commas(text: Text, request: Request) -> None:
    """Lines like 1,5 are one number or two."""
    pattern = r"\s*[+-]?\d+(,\d+([eEdD][+-]?\d+)?)?\s*"
    if text.dialect.separator != "," or not all(
        re.fullmatch(pattern, line) for line in text.sample
    ):
        return
    header = next((line for _, line, is_comment in text.above if not is_comment), None)
    if request.columns is None and header is None:
        text.refuse(
            0,
            f"'{text.sample[0].strip()}' may be one number with a decimal comma, or two numbers: "
            "say --columns x, or --columns x,value",
        )
    given = (
        text.dialect.split(header or "")
        if request.columns is None
        else listed_roles(request.columns)
    )
    if len(given) == 1:
        text.use(Dialect(None, ","))
