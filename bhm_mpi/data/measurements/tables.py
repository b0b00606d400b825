"""Several tables on one grid as one, and their scatter as that of streams."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bhm_mpi.checks import require_memory
from bhm_mpi.data.histogram.histogram import axis_of
from bhm_mpi.data.histogram.integrals import (
    Points,
    Table,
    adds_up,
    counts_of,
    numbers_of,
    refilled,
    with_guessed,
)
from bhm_mpi.data.measurements import groups
from bhm_mpi.data.measurements.measurements import Deviations
from bhm_mpi.errors import InputError

_SMOOTHED = 33  # rows, over which a table's weight is averaged so that it does not follow its noise


def combined(tables: Sequence[Table]) -> tuple[Table, Deviations | None]:
    """Their weighted mean, with its deviations; or their sum, if they are sums of weights."""
    _require_alike(tables)
    first = tables[0]
    if len(tables) == 1:
        return first if first.errors is not None else with_guessed(first, _scatter(first)), None
    rows, counts = np.array(list(map(numbers_of, tables))), np.sum(list(map(counts_of, tables)), 0)
    if first.errors is None:
        shares = np.full(rows.shape, 1 / len(rows))
        errors = rows.std(axis=0, ddof=1) / np.sqrt(len(rows))
    else:
        variances = np.array([table.errors for table in tables]) ** 2
        if adds_up(first):
            return refilled(first, rows.sum(axis=0), np.sqrt(variances.sum(axis=0)), counts), None
        shares = _shares(variances)
        errors = np.sqrt((shares**2 * variances).sum(axis=0))
    mean = (shares * rows).sum(axis=0)
    # Each stream counts with its share, as a histogram does with its samples.
    sums = (shares * (rows - mean)).reshape(len(rows), -1) * widths_of(first)
    deviations = groups.of_rows(sums, shares.reshape(len(rows), -1).mean(axis=1), axis_of(first))
    deviations = replace(deviations, are_all_errors=first.errors is None)
    return refilled(first, mean, errors, counts), deviations


def _require_alike(tables: Sequence[Table]) -> None:
    first, kinds = tables[0], [(type(one), one.errors is None, adds_up(one)) for one in tables]
    for table, kind in zip(tables, kinds, strict=True):
        if kind != kinds[0]:
            raise InputError(f"tables of different kinds cannot be combined: {first} and {table}")
        axis_of(first).require_same(axis_of(table))
    if len(tables) == 1 and first.errors is None and axis_of(first).variables > 1:
        raise InputError(
            "one table without errors cannot be fitted: give its errors, or several streams"
        )
    require_memory(48 * len(tables) * axis_of(first).bins, f"{len(tables)} tables")


def _scatter(table: Table) -> np.ndarray:
    """Errors from how far each row lies off the cubic through its neighbours.

    Their shape is that of a wide mean of the distances, not of their squares. A solver's rare
    large values would otherwise lose their weight, and the curve would be some percent too small.
    """
    from scipy.ndimage import gaussian_filter1d

    widths = np.diff(axis_of(table).axes[0].edges)
    sizes = np.ones(widths.size) if isinstance(table, Points) else widths
    values, order = numbers_of(table) / sizes, 4 if widths.size > 5 else 2
    distances = np.abs(np.diff(values, order)) / np.sqrt(math.comb(2 * order, order))
    distances = np.maximum(np.pad(distances, order // 2, "edge"), 1e-9 * np.abs(values).max())
    shape = gaussian_filter1d(distances, max(values.size / 24, 8))
    shape = np.maximum(shape, 0.01 * shape.mean() + 1e-300)
    return shape * np.sqrt(np.mean((distances / shape) ** 2) * sizes * np.median(sizes))


def widths_of(table: Table) -> np.ndarray | float:
    """What turns its numbers into the values of bins."""
    return table.widths if isinstance(table, Points) else 1.0


def _shares(variances: np.ndarray) -> np.ndarray:
    """[table, ...]: of the inverse variances. An error of 0 is unknown, and not exact."""
    from scipy.ndimage import uniform_filter

    is_known = (variances > 0).all(axis=0)
    logarithms = np.log(np.where(is_known, variances, 1))
    logarithms -= logarithms.mean(axis=0)
    window = [1] + [_SMOOTHED] * (variances.ndim - 1)
    known = np.maximum(uniform_filter(is_known * 1.0, window[1:]), 1e-9)
    weights = np.exp(-uniform_filter(logarithms, window) / known)
    return weights / weights.sum(axis=0)
