"""Stored chains, as the streams of a run would have kept them."""

from collections.abc import Sequence

import numpy as np

from bhm_mpi.analysis.averaging.errors import MIN_LENGTH_SHARE
from bhm_mpi.analysis.averaging.tally import Tally, tally_of
from bhm_mpi.analysis.results.observables import Observable
from bhm_mpi.checks import MAX_VALUE
from bhm_mpi.data.grouping import group_bounds, sum_in_groups
from bhm_mpi.data.histogram.averages import WEIGHT, Denominators, Kinds, columns_of, entry_axis
from bhm_mpi.data.histogram.histogram import (
    Histogram,
    axis_of,
    fill_average_rows,
    set_timeline,
    set_trace,
)
from bhm_mpi.data.histogram.timeline import BLOCKS, NORM, STEPS, SUMS, Timeline
from bhm_mpi.data.histogram.trace import DISABLED_TRACE, Trace
from bhm_mpi.errors import InputError
from bhm_mpi.method.options import FitOptions
from bhm_mpi.parallel.team import Team

BLOCKS_IN_ALL = 256  # A few chains share this many blocks, which resolve their spectrum.
MAX_BLOCKS_PER_CHAIN = 128


def tally_of_chains(
    tables: Sequence[np.ndarray],
    weights: Sequence[np.ndarray] | None = None,
    thermalisation_steps: int = 0,
    notes: Sequence[str] = (),
) -> Tally:
    """Return the tally of some chains, each of which is a table [entry, step]."""
    lengths = [table.shape[1] for table in tables]
    shortest = min(length for length in lengths if length >= MIN_LENGTH_SHARE * max(lengths))
    streams = []
    products = []
    for number, table in enumerate(tables):
        chain_weights = None if weights is None else weights[number]
        streams.append(as_stream(table, len(tables), chain_weights, thermalisation_steps, shortest))
        if chain_weights is not None:
            denominators = Denominators(np.full(len(table), WEIGHT))
            products.append(Histogram(denominators.axis))
            denominators.fill(products[-1], table * chain_weights, chain_weights)
    set_trace(streams[0], Trace(notes=tuple(notes), is_wanted=False))
    tally = tally_of(Team(), streams, with_time=True, products=products)
    assert tally
    return tally


def as_stream(
    table: np.ndarray,
    chains: int,
    weights: np.ndarray | None = None,
    thermalisation_steps: int = 0,
    most_blocks: int | None = None,
) -> Histogram:
    """Return the histogram of all averages for one of so many `chains`. `table` is [entry, step].

    Chains can only be compared in equal numbers of blocks. So one that has fewer steps than the
    others have blocks gets none. Its samples count, but it does not coarsen the tests of the rest.
    """
    norm = None
    if weights is not None:
        table = np.vstack([table, table**2]) * weights
        norm = float(weights.sum())
    entries, steps = table.shape
    stream = Histogram(entry_axis(entries))
    set_trace(stream, DISABLED_TRACE)
    if not fill_average_rows(stream, table, norm):
        raise InputError(f"the samples must be finite, and within ±{MAX_VALUE:g}")

    count = int(np.clip(BLOCKS_IN_ALL // chains, BLOCKS, MAX_BLOCKS_PER_CHAIN))
    count = min(count, most_blocks or steps)
    if steps >= count:
        marks = _marks(table, weights, count, axis_of(stream).bins)
        set_timeline(stream, Timeline(marks, 0, 0, thermalisation_steps))
    return stream


def _marks(table: np.ndarray, weights: np.ndarray | None, count: int, bins: int) -> np.ndarray:
    """Return the marks of a timeline with `count` blocks, for a histogram of so many `bins`."""
    entries, steps = table.shape
    blocks = np.zeros((count, SUMS.start + 2 * bins))
    blocks[:, STEPS] = np.diff(group_bounds(steps, count))
    blocks[:, NORM] = blocks[:, STEPS] if weights is None else sum_in_groups(weights, count)
    sums = blocks[:, SUMS]
    sums[:, :entries] = sum_in_groups(table, count, axis=1).T
    sums[:, bins : bins + entries] = sum_in_groups(table**2, count, axis=1).T
    return np.vstack([np.zeros(blocks.shape[1]), blocks.cumsum(axis=0)])


def observables_of(kinds: Kinds, is_weighted: bool = False) -> dict[str, Observable]:
    """Return plain averages with these names and shapes."""
    columns = columns_of(kinds, is_weighted)
    return {name: Observable(FitOptions(), columns[name]) for name in kinds}
