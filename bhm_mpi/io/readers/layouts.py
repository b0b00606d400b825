"""Lines of numbers in a text. `LAYOUTS` is the table of those that are not plain columns."""

import re
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bhm_mpi.data.chains.series import Series
from bhm_mpi.io.readers.blocks import all_rows
from bhm_mpi.io.readers.cells import Dialect, looks_numeric
from bhm_mpi.io.readers.columns import listed_roles
from bhm_mpi.io.readers.cpp_histogram import read_histogram
from bhm_mpi.io.readers.doubts import refuse_weights_above_header
from bhm_mpi.io.readers.header import header_of
from bhm_mpi.io.readers.program_headers import Header
from bhm_mpi.io.readers.programs import lammps
from bhm_mpi.io.readers.request import Format, Input, Request, read_as
from bhm_mpi.io.readers.rows import read_sheet
from bhm_mpi.io.readers.samples import Spool
from bhm_mpi.io.readers.sheet import Sheet
from bhm_mpi.io.readers.text import Text


class Lines(NamedTuple):
    text: Text
    request: Request
    spool: Spool

    def is_in(self, format: str, looks_so: Callable[[Text], object]) -> bool:
        """As the user says; or by its looks, if the user has said nothing of its columns."""
        request = self.request
        is_open = (
            request.format is None
            and request.columns is None
            and not (request.chosen or request.wants_all)
        )
        return request.format == format or (is_open and bool(looks_so(self.text)))


def read_rows(text: Text, request: Request, spool: Spool) -> Input:
    found = read_as(LAYOUTS, Lines(text, request, spool), otherwise=_read_columns)
    return replace(found, warnings=[*found.warnings, *text.doubts()])


def _read_histogram(rows: Lines) -> Input:
    text, request, _ = rows
    request.allow_only("a histogram file", "format", "transform")
    histogram = read_histogram(all_rows(text.blocks()), text.complete, request.transform)
    return Input(histogram, "histogram file" + ", in y" * (request.transform is not None))


def _read_slices(rows: Lines) -> Input:
    _settle_commas(rows.text, rows.request)
    request = replace(rows.request, format="slices")
    return _read_sheet(rows._replace(request=request), _mesh_above(rows.text))


def _read_columns(rows: Lines) -> Input:
    _settle_commas(rows.text, rows.request)
    rows.text.drop_numbered_header()
    return _read_sheet(rows, None)


def _read_sheet(rows: Lines, header: Header | None) -> Input:
    text, request, spool = rows
    header = header or (None if request.columns is not None else header_of(text))
    found = read_sheet(Sheet(text.name, header, text.preview(), text.blocks), request, spool)
    if isinstance(found.data, Series) and not found.data.is_weighted:
        refuse_weights_above_header(text, header, request)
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


LAYOUTS: tuple[Format[Lines], ...] = (
    Format(
        "a histogram file", lambda rows: rows.is_in("histogram", _is_histogram), _read_histogram
    ),
    Format("time slices", lambda rows: rows.is_in("slices", _mesh_above), _read_slices),
    Format(
        "the output of LAMMPS",
        lambda rows: rows.request.format is None and lammps.is_lammps(rows.text),
        lambda rows: lammps.read_lammps(rows.text, rows.request),
    ),
)
