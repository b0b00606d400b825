"""Measurements from histograms and from tables."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from bhm_mpi.data.histogram import foreign
from bhm_mpi.data.histogram.axes import Range
from bhm_mpi.data.histogram.crop import cropped, cropped_table
from bhm_mpi.data.histogram.histogram import (
    Histogram,
    axis_of,
    divisor,
    ensemble_of,
    slots_of,
    steps_of,
    trace_of,
    trials_of,
)
from bhm_mpi.data.histogram.integrals import (
    Points,
    Table,
    counts_of,
    each_stream,
    has_guessed_errors,
    numbers_of,
)
from bhm_mpi.data.measurements import tree
from bhm_mpi.data.measurements.boxes import to_leaves
from bhm_mpi.data.measurements.measure import PointMasses
from bhm_mpi.data.measurements.measurements import Deviations, Measurements
from bhm_mpi.data.measurements.tables import widths_of
from bhm_mpi.errors import InputError, TooLittleData
from bhm_mpi.welford import Moments, sample_variance

Data = Histogram | Table


def streams_and_tables(
    data: object, domain: Range | None = None
) -> tuple[list[Histogram], list[Table]]:
    """What a user gave to `fit`, as streams and as tables with given errors."""
    if data is None:
        return [], []
    is_many = isinstance(data, Iterable) and not (foreign.is_foreign(data) or type(data) is str)
    histograms, tables = [], []
    for given in data if isinstance(data, Iterable) and is_many else [data]:
        item = foreign.convert(given) if foreign.is_foreign(given) else given
        if isinstance(item, Histogram):
            histograms.append(item)
        elif isinstance(item, Table):
            tables += each_stream(item)
        elif isinstance(data, dict):
            raise InputError(f"fit one observable at a time, as in data[{given!r}]")
        else:
            raise InputError(
                f"cannot fit a {type(item).__name__}: give a Histogram or a list of them, "
                "an array of samples, or what bhm.read returns for a file"
            )
    if domain:
        return cropped(histograms, domain), [cropped_table(table, domain) for table in tables]
    return histograms, tables


def sampled(data: Data) -> Histogram | None:
    """The histogram, unless the errors were given."""
    return data if isinstance(data, Histogram) else None


def moments_tree(histogram: Histogram) -> Moments:
    """Count, mean and M2 of every bin of every level."""
    return tree.merged(
        Moments(*(to_leaves(axis_of(histogram), part[:-1]) for part in slots_of(histogram)))
    )


def measure(data: Data, deviations: Deviations | None = None) -> Measurements:
    """The integrals on all levels, with the errors that independent samples would have."""
    measured = _of_histogram(data) if isinstance(data, Histogram) else _of_table(data)
    if deviations and deviations.depth < measured.depth:
        deviations = deviations.shared_out(np.diff(measured.bounds(measured.depth)))
    # The errors of single rows say nothing of how they are correlated.
    are_slices = deviations is not None and deviations.are_all_errors
    return replace(
        measured, deviations=deviations, needs_streams=measured.needs_streams or are_slices
    )


def _of_table(table: Table) -> Measurements:
    assert table.errors is not None
    widths, at_points = widths_of(table), None
    parts = (counts_of(table), numbers_of(table) * widths, (table.errors * widths) ** 2)
    counts, values, variances = (
        tree.sums(to_leaves(axis_of(table), part.ravel())) for part in parts
    )
    if isinstance(table, Points):  # the last one must lie inside the last bin
        at_points = PointMasses(
            np.minimum(table.x, np.nextafter(table.x[-1], -np.inf)), table.widths
        )
    measured = Measurements(axis_of(table), counts, values, variances, measure=at_points)
    return replace(measured, has_guessed_errors=has_guessed_errors(table))


def _of_histogram(data: Histogram) -> Measurements:
    total, norm = trials_of(data), divisor(data)
    if total == 0:
        raise TooLittleData("too few samples: the histogram is empty")
    if norm == 0:
        raise TooLittleData("too few samples: the sum of norm is still zero")
    bins = moments_tree(data)
    return Measurements(
        axis=axis_of(data),
        counts=bins.counts,
        values=bins.counts / norm * bins.means,
        variances=sample_variance(bins, total) * (total / norm) / norm,
        samples=total,
        norm=None if data.norm is None and norm == total else norm,
        trace=trace_of(data),
        ensemble=ensemble_of(data),
        needs_streams=steps_of(data) != data.total,
    )
