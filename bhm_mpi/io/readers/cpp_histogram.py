"""The C++ program's histogram files: `norm outside`, a line for each bin, and the upper edge."""

import numpy as np

from bhm_mpi.checks import MAX_VALUE, MIN_BINS
from bhm_mpi.data.histogram import header_norms
from bhm_mpi.data.histogram.axes import Transforms, per_axis
from bhm_mpi.data.histogram.axis import Axis
from bhm_mpi.data.histogram.histogram import Histogram, set_header_norm, with_notes
from bhm_mpi.data.histogram.transform import Transform, forward, inverse
from bhm_mpi.io.readers.blocks import Rows

_EXACT = 2**53  # the largest count that a double is sure to hold


def read_histogram(rows: Rows, complete: bool, transform: Transforms) -> Histogram:
    """Return the file's histogram, with its values divided by the norm in its header.

    With a `transform`, the file is taken to hold weighted values binned in y.
    """
    first, bins, last = rows[:1], rows[1:-1], rows[-1:]
    first.require(first.widths == 2, "a histogram begins with the two numbers 'norm outside'")
    cause = "a bin is 'lower_edge count mean M2' or 'lower_edge count', but this has {} cells"
    bins.require(np.isin(bins.widths, (2, 4)), cause, bins.widths)
    last.require(last.widths == 1, "the file is cut short: it must end with the upper edge alone")
    if len(bins) < MIN_BINS:
        rows.refuse(-1, f"the histogram ends after {len(bins)} bins; it needs at least {MIN_BINS}")

    norm, outside = first.values[0, :2]
    first.require(
        first.values[:, 0] >= 0, "the norm {} is negative; write 0 for none", first.values[:, 0]
    )
    counts = rows.values[:-1, 1]
    rows.require(counts >= 0, "the count {} is negative", counts)
    rows.require(counts == np.floor(counts), "the count {} is not a whole number", counts)
    rows.require(counts <= _EXACT, "the count {} is too large to read exactly", counts)
    edges = rows.values[1:, 0]
    if (edges[1:-1] < edges[:-2]).all() and edges[-1] > edges[0]:  # bins in falling order
        bins = bins[::-1]
        edges = np.append(bins.values[:, 0], edges[-1])
    cause = "the edge {} is not above the previous edge {}"
    rows[2:].require(edges[1:] > edges[:-1], cause, edges[1:], edges[:-1])
    _require_whole_edge(rows, edges, complete)

    short, scale = bins.widths == 2, norm or 1.0
    means, m2 = np.where(short, 1.0, bins.values[:, 2]), np.where(short, 0.0, bins.values[:, 3])
    bins.require(m2 >= 0, "M2 = {} is negative", m2)
    with np.errstate(over="ignore"):
        means, m2 = means / scale, m2 / scale / scale
    bins.require((np.abs(means) <= MAX_VALUE) & np.isfinite(m2), "the values are too large")
    axis = _axis(rows, edges, per_axis("transform", transform, 1)[0])
    histogram = Histogram.from_moments(axis, bins.values[:, 1], means, m2, outside)
    set_header_norm(histogram, float(norm))
    return with_notes(histogram, (header_norms.NOTE,)) if norm else histogram


def _require_whole_edge(rows: Rows, edges: np.ndarray, complete: bool) -> None:
    """A bin's line that is cut off within its first number looks like the upper edge."""
    widths = np.diff(edges)
    if not complete and widths.size.bit_count() > 1 and abs(widths[-1] / widths[-2] - 1) > 1e-6:
        rows.refuse(-1, "the file seems cut short in this line; if it is whole, add a line end")


def _axis(rows: Rows, grid: np.ndarray, transform: Transform | None) -> Axis:
    if transform is None:
        return Axis.of(grid)
    edges = inverse(transform, grid)
    mapped = np.isclose(forward(transform, edges), grid)
    rows[1:].require(mapped, f"the edge {{}} is no y of the transform '{transform.kind}'", grid)
    return Axis(edges.copy(), grid.copy(), transform)
