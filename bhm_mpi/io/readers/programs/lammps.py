"""The files of LAMMPS's `fix ave/histo`, `ave/time` and `ave/chunk`: a table for each time."""

import re
from dataclasses import replace

import numpy as np

from bhm_mpi.data.grouping import sum_in_groups
from bhm_mpi.data.histogram.histogram import Histogram
from bhm_mpi.errors import InputError
from bhm_mpi.io.readers.blocks import Rows, all_rows
from bhm_mpi.io.readers.choose import columns_of
from bhm_mpi.io.readers.columns import Columns
from bhm_mpi.io.readers.program_headers import Header
from bhm_mpi.io.readers.request import Input, Request
from bhm_mpi.io.readers.sheet import Sheet
from bhm_mpi.io.readers.table import edges_around, read_table
from bhm_mpi.io.readers.text import Text

_MOST_STREAMS = 32
_PER_ATOM = (
    "; assumed to be means over atoms, as with `norm all`, and so weighted by Ncount. For the sums "
    "of `norm none`, say --weight none"
)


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
        sheet.refuse("each time is a stream", [(flags, "one of the averages")], request)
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
    means, part = np.array([rows.values[:, value] for rows in sections]), slice(None)
    is_per_atom = "Ncount" in words and not re.match("density/|Ncount", words[value])
    is_per_atom &= list(request.chosen.get("weight", ())) != ["none"]
    if is_per_atom:
        atoms = np.array([rows.values[:, words.index("Ncount")] for rows in sections])
        means, part = _per_atom(means, atoms, sections[0], x)
    pairs = (replace(sections[0][part], values=np.c_[first[part, x], row]) for row in means)
    plain = Columns(("x", "value"), (x, value), columns.source)
    tables, notes = zip(*(read_table(rows, plain, request.points) for rows in pairs), strict=True)
    note = f"{len(tables)} times of LAMMPS, each a {notes[0]}" + _PER_ATOM * is_per_atom
    return Input(list(tables), note)


def _per_atom(means: np.ndarray, atoms: np.ndarray, rows: Rows, x: int) -> tuple[np.ndarray, slice]:
    """Rows whose plain mean is that over all atoms, and which scatter as that does; and their
    chunks.

    An empty chunk has the value 0, which is no measurement. Those at the ends are left out.
    """
    filled = np.flatnonzero(atoms.any(axis=0))
    part = slice(filled.min(initial=len(rows)), filled.max(initial=0) + 1)
    means, atoms = means[:, part], atoms[:, part]
    cause = "the chunk at {} never has an atom, so it has no average: use wider chunks"
    rows[part].require(atoms.sum(axis=0) > 0, cause, rows[part].values[:, x])
    if not filled.size:
        rows.refuse(0, "no chunk has any atom")
    overall = np.average(means, axis=0, weights=atoms)
    return overall + (means - overall) * atoms / atoms.mean(axis=0), part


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
    inner = _inner_bins(centres, heads, table)
    edges = edges_around(sections[0][inner], centres[inner])
    table = np.column_stack(
        [table[:, :-1][:, inner], table.sum(axis=1) - table[:, :-1][:, inner].sum(axis=1)]
    )
    table, window = _each_once(table)
    table = sum_in_groups(table, min(len(table), _MOST_STREAMS))
    streams = [Histogram.from_moments(edges, row[:-1], outside=row[-1]) for row in table]
    note = f"{len(sections)} histograms of LAMMPS" + f", each the sum of up to {window} times" * (
        window > 1
    )
    return Input(streams, f"{note}, as {len(streams)} streams")


def _inner_bins(centres: np.ndarray, heads: Rows, table: np.ndarray) -> slice:
    """Without an end bin that also takes the values beyond the edges."""
    steps = np.diff(centres)
    if steps.size > 2 and abs(steps[0] / steps[1] - 0.5) < 0.01:  # `beyond extra` adds two bins
        return slice(1, -1)
    # With `beyond end`, no value is missing although the extremes lie beyond the edges.
    missing, least, most = heads.values[:, 3:6].T
    reach = 0.501 * np.abs(steps).max(initial=0)
    is_below, is_above = least.min() < centres[0] - reach, most.max() > centres[-1] + reach
    is_ended = not missing.any()
    first, last = (
        is_ended and is_below and table[:, 0].any(),
        is_ended and is_above and table[:, -2].any(),
    )
    return slice(int(first), centres.size - int(last))


def _each_once(table: np.ndarray) -> tuple[np.ndarray, int]:
    """Histograms that share no samples; and of how many times the file's own are the sums."""
    added = np.diff(table, axis=0, prepend=0)
    if len(table) > 2 and (added >= 0).all() and added.any(axis=1).all():  # `ave running`
        return added, len(table)
    window = _window(table.sum(axis=1))
    return table[::-1][::window][::-1], window


def _window(totals: np.ndarray) -> int:
    """How many times a histogram holds. With `ave window`, the totals grow until they level off."""
    times, best = np.arange(1, totals.size + 1), (np.inf, 1)
    for window in times.tolist():
        shape = np.minimum(times, window)
        misfit = np.abs(totals / (shape * np.median(totals / shape) + 1e-300) - 1)
        best = min(best, (float(misfit.sum()), window))
        if window > 2 * best[1] + 2:
            break
    return best[1] if totals[0] < 0.75 * totals[best[1] - 1] else 1
