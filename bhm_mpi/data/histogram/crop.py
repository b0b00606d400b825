"""Part of the domain."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bhm_mpi.checks import MIN_BINS
from bhm_mpi.data.histogram.axes import Range, product_of, range_pairs, single
from bhm_mpi.data.histogram.axis import Axis, Binning
from bhm_mpi.data.histogram.histogram import (
    Histogram,
    axis_of,
    chain_of,
    ensemble_of,
    finished_timeline,
    from_slots,
    set_chain,
    set_timeline,
    share_axis,
    steps_of,
    trace_of,
)
from bhm_mpi.data.histogram.integrals import Integrals, Points, Table, adds_up, of_weights, on_axis
from bhm_mpi.errors import InputError
from bhm_mpi.welford import Moments

_NEAR = 1e-6  # of a bin: an end that was typed with few digits is still that edge


def cropped_axis(binning: Binning, domain: Range) -> tuple[Binning, tuple[slice, ...]]:
    """The bins that overlap the domain."""
    axes, parts = zip(
        *map(_cropped, binning.axes, range_pairs(domain, binning.variables)), strict=True
    )
    return product_of(axes), parts


def _cropped(axis: Axis, domain: np.ndarray) -> tuple[Axis, slice]:
    edges = np.nan_to_num(axis.edges)
    places = np.interp(np.nan_to_num(domain), edges, np.arange(edges.size))
    first, last = int(np.floor(places[0] + _NEAR)), int(np.ceil(places[1] - _NEAR))
    if np.isinf(axis.edges[[0, -1]]).any():  # no end is near an edge of an infinite bin
        first = min(first, max(int(edges.searchsorted(domain[0], "right")) - 1, 0))
        last = max(last, min(int(edges.searchsorted(domain[1])), axis.bins))
    if last - first < MIN_BINS:
        raise InputError(
            f"the range [{domain[0]:g}, {domain[1]:g}] has fewer than {MIN_BINS} of the {axis}"
        )
    part = slice(first, last + 1)
    if last - first == axis.bins:
        return axis, slice(first, last)
    cut = replace(axis, edges=axis.edges[part], grid=axis.grid[part], is_periodic=False, ends="cut")
    return cut, slice(first, last)


def cropped(histograms: Sequence[Histogram], domain: Range) -> list[Histogram]:
    """The histograms in a part of the domain.

    Other samples count as outside, which keeps the norm.
    """
    if not histograms:
        return []
    axis, part = cropped_axis(axis_of(histograms[0]), domain)
    found = []
    for histogram in histograms:
        axis_of(histograms[0]).require_same(axis_of(histogram))
        columns = (histogram.counts, histogram.means, histogram.m2)
        slots = Moments(*(np.append(column[part], 0) for column in columns))
        slots.counts[-1] = histogram.total - slots.counts[:-1].sum()
        ensemble = ensemble_of(histogram).cropped(histogram.counts.shape, part)
        steps = steps_of(histogram)
        found.append(from_slots(axis, slots, histogram.norm, trace_of(histogram), steps, ensemble))
        set_timeline(found[-1], finished_timeline(histogram))
        set_chain(found[-1], chain_of(histogram))
    return found


def cropped_table(table: Table, domain: Range) -> Table:
    if isinstance(table, Points):
        (lower, upper), slack = range_pairs(domain, 1)[0], _NEAR * table.widths
        inside = (table.x >= lower - slack) & (table.x <= upper + slack)
        if inside.sum() < MIN_BINS:
            raise InputError(
                f"the range [{lower:g}, {upper:g}] has fewer than {MIN_BINS} of the points"
            )
        if inside.all():
            return table
        part_of_points = Points(
            table.x[inside],
            table.values[inside],
            None if table.errors is None else table.errors[inside],
        )
        share_axis(part_of_points, replace(single(axis_of(part_of_points)), ends="cut"))
        return part_of_points
    axis, part = cropped_axis(axis_of(table), domain)
    errors = None if table.errors is None else table.errors[part]
    if adds_up(table) and errors is not None:
        return of_weights(axis, table.integrals[part], errors**2)
    return Integrals(axis, table.integrals[part], errors, table.counts[part])


def continued(table: Table, interval: Range, is_beta: bool) -> Table:
    """Points whose domain is the whole `interval`, if they lie in that and stop short of an end."""
    if not isinstance(table, Points):
        return table
    axis, (lower, upper) = single(axis_of(table)), range_pairs(interval, 1)[0]
    slack = _NEAR * (upper - lower)
    is_inside = lower - slack <= table.x[0] and table.x[-1] <= upper + slack < np.inf
    if not is_inside or np.ptp(axis.edges) >= upper - lower - slack:
        return table
    edges = np.r_[min(lower, table.x[0]), axis.edges[1:-1], max(upper, table.x[-1])]
    # A range that has cut points off does not tell β.
    is_whole = axis.ends != "cut" or is_beta
    return on_axis(
        table, replace(axis, edges=edges, grid=edges, ends="given" if is_whole else "cut")
    )
