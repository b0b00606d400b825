"""Stored chains as the streams of a run would have kept them."""

import numpy as np

from bhm_mpi.analysis.results.observables import Observable
from bhm_mpi.checks import MAX_VALUE
from bhm_mpi.data.histogram.averages import Kinds, columns_of, entry_axis
from bhm_mpi.data.histogram.histogram import (
    Histogram,
    axis_of,
    fill_average_rows,
    set_timeline,
    set_trace,
)
from bhm_mpi.data.histogram.timeline import BLOCKS, Timeline
from bhm_mpi.data.histogram.trace import DISABLED_TRACE
from bhm_mpi.errors import InputError
from bhm_mpi.method.options import FitOptions

_ALL_BLOCKS = 256  # of all chains together, if those are few


def as_stream(
    table: np.ndarray, chains: int, weights: np.ndarray | None = None, thermalisation_steps: int = 0
) -> Histogram:
    """The histogram of all averages, from one of so many `chains`. `table` is [entry, step]."""
    if weights is not None:
        table = np.vstack([table, table**2]) * weights
    (entries, steps), stream = table.shape, Histogram(entry_axis(len(table)))
    set_trace(stream, DISABLED_TRACE)
    if not fill_average_rows(stream, table, None if weights is None else float(weights.sum())):
        raise InputError(f"the samples must be finite, and within ±{MAX_VALUE:g}")
    count = min(max(BLOCKS, min(_ALL_BLOCKS // chains, 128)), steps)
    starts, bins = np.arange(count) * steps // count, axis_of(stream).bins
    blocks = np.zeros((count + 1, 2 + 2 * bins))
    blocks[1:, :2] = np.diff(starts, append=steps)[:, None]
    if weights is not None:
        blocks[1:, 1] = np.add.reduceat(weights, starts)
    for first, rows in ((2, table), (2 + bins, table**2)):
        blocks[1:, first : first + entries] = np.add.reduceat(rows, starts, axis=1).T
    set_timeline(stream, Timeline(blocks.cumsum(axis=0), 0, 0, thermalisation_steps))
    return stream


def observables_of(kinds: Kinds, is_weighted: bool = False) -> dict[str, Observable]:
    columns = columns_of(kinds, is_weighted)
    return {name: Observable(FitOptions(), columns[name]) for name in kinds}
