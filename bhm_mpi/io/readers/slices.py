"""Time slices with one stream in each row, as from the bins of a quantum Monte Carlo run."""

import numpy as np

from bhm_mpi.checks import MIN_BINS
from bhm_mpi.data.histogram.integrals import Integrals, Points, Table
from bhm_mpi.errors import InputError
from bhm_mpi.io.readers import names
from bhm_mpi.io.readers.blocks import all_rows
from bhm_mpi.io.readers.request import Input, Request
from bhm_mpi.io.readers.sheet import Sheet


def read_slices(sheet: Sheet, request: Request) -> Input:
    """The points are in the header or the first row, or else evenly spread over the range."""
    used = [i for i in sheet.numeric if not (i == 0 and _is_index(sheet))]
    rows = all_rows(sheet.blocks(used))
    values, x = rows.values[:, : len(used)], mesh_in(sheet, used)
    if len(used) < MIN_BINS:
        raise InputError(f"a row has {len(used)} slices; a fit needs at least {MIN_BINS}")
    if x is None and _is_mesh(values):
        x, values = values[0], values[1:]
    ends = np.ravel(request.range or ())
    if x is None and not ends.size:
        raise InputError(
            "the file does not say where its slices lie: give the first and the last point, as in "
            "--range 0 10, or put the points in a comment above the rows"
        )
    tables: list[Table]
    if request.points is False:
        if x is not None:
            ends = 1.5 * x[[0, -1]] - x[[1, -2]] / 2
        edges = np.linspace(ends[0], ends[-1], len(used) + 1)
        tables, kind = [Integrals(edges, row * np.diff(edges)) for row in values], "means in bins"
    else:
        x = np.linspace(ends[0], ends[-1], len(used)) if x is None else x
        tables, kind = [Points(x, row) for row in values], f"points from {x[0]:g} to {x[-1]:g}"
    return Input(tables, f"{len(values)} streams of {len(used)} slices, as {kind}")


def mesh_in(sheet: Sheet, used: list[int]) -> np.ndarray | None:
    """A header of rising numbers."""
    try:
        x = np.array([float(sheet.names[i]) for i in used])
    except (ValueError, IndexError):
        return None
    return x if x.size >= MIN_BINS and (np.diff(x) > 0).all() else None


def _is_index(sheet: Sheet) -> bool:
    if sheet.names:
        return names.counts_steps(sheet.names[0])
    return (
        sheet.is_whole(0)
        and len(sheet.preview) > 2
        and bool((np.diff(sheet.preview[:, 0]) == 1).all())
    )


def _is_mesh(values: np.ndarray) -> bool:
    """A first row that rises, and is quite unlike the others."""
    if len(values) < 4 or not (np.diff(values[0]) > 0).all():
        return False
    typical = np.median(values[1:], axis=0)
    return bool(np.std(values[0] - typical) > 8 * np.std(values[1:] - typical))
