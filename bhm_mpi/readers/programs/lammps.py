"""The files of LAMMPS's `fix ave/histo`, `ave/time` and `ave/chunk`: a table for each time."""

import re
from dataclasses import replace

import numpy as np

from bhm_mpi.errors import InputError
from bhm_mpi.histogram.histogram import Histogram
from bhm_mpi.readers.blocks import Rows, all_rows
from bhm_mpi.readers.choose import columns_of
from bhm_mpi.readers.columns import Columns
from bhm_mpi.readers.header import Header
from bhm_mpi.readers.request import Input, Request
from bhm_mpi.readers.sheet import Sheet
from bhm_mpi.readers.slices import independent_rows, memory_warnings
from bhm_mpi.readers.table import edges_around, read_table
from bhm_mpi.readers.text import Text

_MOST_STREAMS = 32


def is_lammps(text: Text) -> bool:
    comments = "\n".join(line for _, line, is_comment in text.above if is_comment)
    is_named = re.search(r"Number-of-(bins|rows|chunks)|Coord\s+Count\s+Count/Total", comments)
    return bool(is_named) or (text.widths[:3] == [6, 4, 4] and text.sample[1].split()[0] == "1")


def read_lammps(text: Text, request: Request) -> Input:
    heads, sections = _sections(all_rows(text.blocks()))
    if (heads.widths == 6).all():
        request.allow_only("a histogram of LAMMPS")
        return _histograms(heads, sections)
    request.allow_only("a table of LAMMPS", "columns", "chosen", "points")
    if len(sections) == 1 and len(request.files) == 1:
        raise InputError(
            "this table of LAMMPS has no errors. Let the fix write 16 or more times, "
            "with `ave one`: their scatter gives them"
        )
    first = sections[0].values[:, : sections[0].widths[0]]
    words = text.above[0][1].split() if text.above else []
    header = (
        Header(words, f"the header on line {text.above[0][0]}")
        if len(words) == first.shape[1]
        else None
    )
    sheet = Sheet(text.name, header, first, lambda wanted: iter(()))
    if not (request.chosen or request.columns):
        average = sheet.word_for(sheet.width - 1 if "Ncount" in words else 2)
        flags = f"--x {sheet.word_for(1)} --value {average}"
        sheet.refuse("each time is a stream", [(flags, "one of the averages")], request.files)
    columns = columns_of(sheet, request)
    if columns.roles not in (("x", "value"), ("value", "x")):
        raise InputError("choose the columns --x and --value: the times' scatter gives the errors")
    x, value = (columns.numbers[columns.roles.index(role)] for role in ("x", "value"))
    for rows in sections:
        rows.require(
            rows.values[:, x] == first[:, x],
            "x = {} differs from the first time's: use reduced units",
            rows.values[:, x],
        )
    means, warnings = independent_rows(
        np.array([rows.values[:, value] for rows in sections]), text.name
    )
    pairs = (replace(sections[0], values=np.column_stack([first[:, x], row])) for row in means)
    plain = Columns(("x", "value"), (x, value), columns.source)
    tables, notes = zip(*(read_table(rows, plain, request.points) for rows in pairs), strict=True)
    return Input(list(tables), f"{len(tables)} times of LAMMPS, each a {notes[0]}", warnings)


def _sections(rows: Rows) -> tuple[Rows, list[Rows]]:
    """A line with the time and the number of rows stands before each table."""
    size = int(rows.values[0, 1]) if rows.widths[0] > 1 and 0 < rows.values[0, 1] < len(rows) else 0
    if not size or len(rows) % (size + 1):
        rows.refuse(-1, "the file is cut short in the middle of a table")
    heads = rows[:: size + 1]
    heads.require(
        heads.values[:, 1] == size,
        f"{{}} rows, where the first time has {size}",
        heads.values[:, 1],
    )
    sections = [rows[start + 1 : start + 1 + size] for start in range(0, len(rows), size + 1)]
    for section in sections:
        section.require_width(int(rows.widths[1]))
    return heads, sections


def _histograms(heads: Rows, sections: list[Rows]) -> Input:
    centres = sections[0].values[:, 1]
    for rows in sections:
        counts = rows.values[:, 2]
        rows.require(rows.values[:, 1] == centres, "the bins differ from the first time's")
        rows.require(
            (counts >= 0) & (counts == np.floor(counts)),
            "the count {} is weighted, so its error is unknown",
            counts,
        )
    table = np.column_stack([[rows.values[:, 2] for rows in sections], heads.values[:, 3]])
    steps, inner = np.diff(centres), slice(None)
    if steps.size > 2 and abs(steps[0] / steps[1] - 0.5) < 0.01:  # `beyond extra` adds two bins
        table = np.column_stack([table[:, 1:-2], table[:, [0, -2, -1]].sum(axis=1)])
        inner = slice(1, -1)
    edges, window = edges_around(sections[0][inner], centres[inner]), _window(table.sum(axis=1))
    table = table[::-1][::window][::-1]
    table = np.add.reduceat(
        table, np.unique(np.arange(_MOST_STREAMS) * len(table) // _MOST_STREAMS)
    )
    streams = [Histogram.from_moments(edges, row[:-1], outside=row[-1]) for row in table]
    note = f"{len(sections)} histograms of LAMMPS" + f", each the sum of up to {window} times" * (
        window > 1
    )
    shares = table / np.maximum(table.sum(axis=1, keepdims=True), 1)
    return Input(streams, f"{note}, as {len(streams)} streams", memory_warnings(shares, heads.name))


def _window(totals: np.ndarray) -> int:
    """With `ave running` or `ave window`, a histogram holds earlier ones too: up to so many."""
    grown = np.arange(1, totals.size + 1) * totals[0]
    is_growing = np.abs(totals - grown) < 0.25 * grown**0.5 * totals[0] ** 0.5
    window = int(np.argmin(is_growing)) if not is_growing.all() else totals.size
    is_exact = np.abs(totals - np.minimum(grown, window * totals[0])) <= 0.2 * totals
    return max(window, 1) if is_exact.all() else 1
