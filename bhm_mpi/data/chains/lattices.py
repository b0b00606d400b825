"""Bins for samples that lie on a lattice, because they are whole numbers or were rounded.

Even bins would hold unequal numbers of lattice points, which shows as a beat in the histogram. So
the edges are put halfway between the points, at origin + (i − ½)·spacing.
"""

from typing import NamedTuple

import numpy as np

from bhm_mpi.checks import MIN_BINS
from bhm_mpi.data.histogram.axis import Axis
from bhm_mpi.data.histogram.trace import lattice_of
from bhm_mpi.data.histogram.transform import forward, is_plain

MAX_DISTINCT_FRACTION = 0.7  # A lattice is only believed if the samples repeat its points.
# One point more or less in a bin changes its count by 1/points. That is invisible if the points
# in a bin are more than this many times √samples.
INVISIBLE_BEAT_FACTOR = 10
COARSER_LATTICE_FACTOR = 5  # One digit fewer makes a spacing 10 times as wide. This is half of it.
INDEX_TOLERANCE = 1e-6  # In spacings. It settles ties, and an edge this near to 0 becomes 0.
END_MARGIN_SPACINGS = 1e-9  # An end that is put on a point stays this far outside, to include it.
MIN_RELATIVE_EDGE = 1e-9  # Of the top decade. It keeps the logarithm of an edge at 0 finite.

# An end point is half covered if it has about half of the count that its neighbours suggest.
HALF_COVERED_RANGE = (0.25, 0.72)  # The upper limit is about midway between ½ and 1.
MIN_EXPECTED_COUNT = 10  # With fewer, one half cannot be told from the whole.
MIN_COUNT_FOR_SLOPE = 400  # Counts above this are known to 5%, so their trend is extrapolated.


class _Lattice(NamedTuple):
    """The points origin + i·spacing, for all whole numbers i."""

    origin: float
    spacing: float
    # Whether the samples have a fixed number of significant digits. The lattice is then that of
    # their top decade, and each lower decade has one that is ten times finer.
    is_finer_below: bool


def align_to_lattice(axis: Axis, x: np.ndarray, sample_count: int) -> Axis:
    """Return the axis with its edges halfway between the points of the samples' lattice.

    `x` is a preview of all `sample_count` samples. The axis stays as it is if they lie on no
    lattice, if the beat would be invisible, or if too few bins would remain.
    """
    top_decade = 10 ** np.floor(np.log10(np.abs(x).max() or 1))
    lattice = _find_lattice(x, top_decade)
    if lattice is None or not np.isfinite(axis.edges).all():
        return axis
    points_in_narrowest_bin = np.diff(axis.edges).min() / lattice.spacing
    if points_in_narrowest_bin > INVISIBLE_BEAT_FACTOR * np.sqrt(sample_count):
        return axis

    edges = _edges_between_points(axis, lattice)
    if lattice.is_finer_below:
        edges -= _shifts_in_lower_decades(edges, lattice.spacing, top_decade)
    edges[0] = _outer_edge(axis, x, edges[0], inward_step=lattice.spacing)
    edges[-1] = _outer_edge(axis, x, edges[-1], inward_step=-lattice.spacing)
    edges[np.abs(edges) < INDEX_TOLERANCE * lattice.spacing] = 0
    if edges.size - 1 < MIN_BINS:
        return axis
    return Axis.of(edges, axis.transform)


def _find_lattice(x: np.ndarray, top_decade: float) -> _Lattice | None:
    """Return the lattice that the positions lie on, or None if there is none.

    A fixed number of significant digits rounds the largest numbers most. So the lattice of those
    from `top_decade` upwards is taken if it is the only one, or coarser by an order of magnitude.
    """
    of_all = _lattice_with_repeats(x)
    of_largest = _lattice_with_repeats(x[np.abs(x) >= top_decade])
    if of_all is None:
        if of_largest is None:
            return None
        return of_largest._replace(is_finer_below=lattice_of(x, MIN_BINS) is None)
    if of_largest is None:
        return of_all
    orders_of_magnitude = round(np.log10(of_largest.spacing / of_all.spacing))
    if orders_of_magnitude <= 0:
        return of_all
    is_finer_below = of_largest.spacing > COARSER_LATTICE_FACTOR * of_all.spacing
    return of_largest._replace(is_finer_below=is_finer_below)


def _lattice_with_repeats(x: np.ndarray) -> _Lattice | None:
    """Return the lattice of these positions, if they lie on one and many of them repeat."""
    lattice = lattice_of(x, MIN_BINS)
    if lattice is None or np.unique(x).size >= MAX_DISTINCT_FRACTION * x.size:
        return None
    origin, spacing = lattice
    return _Lattice(origin, spacing, is_finer_below=False)


def _edges_between_points(axis: Axis, lattice: _Lattice) -> np.ndarray:
    """Return edges near those of the axis that lie halfway between points of the lattice.

    Without a transform, all bins but the last get the same number of points.
    """
    edge_indices = (axis.edges - lattice.origin) / lattice.spacing
    first_point = np.rint(edge_indices[0] + INDEX_TOLERANCE)
    last_point = np.rint(edge_indices[-1] - INDEX_TOLERANCE)
    if is_plain(axis.transform):
        points_per_bin = np.ceil((last_point - first_point + 1) / axis.bins)
        # A rest of up to half a bin joins the last bin.
        bin_starts = np.arange(first_point, last_point + 1 - points_per_bin / 2, points_per_bin)
    else:
        bin_starts = np.unique(np.rint(edge_indices[:-1]))
    boundaries = np.append(bin_starts[bin_starts <= last_point], last_point + 1)
    return lattice.origin + (boundaries - 0.5) * lattice.spacing


def _shifts_in_lower_decades(edges: np.ndarray, spacing: float, top_decade: float) -> np.ndarray:
    """Return half of the finer spacing at each edge below the top decade, and 0 at the others.

    Without this shift, such an edge would lie on a point of its own decade's lattice.
    """
    magnitudes = np.maximum(np.abs(edges), MIN_RELATIVE_EDGE * top_decade)
    relative_decades = np.floor(np.log10(magnitudes / top_decade))
    return np.where(relative_decades < 0, spacing * 10**relative_decades / 2, 0)


def _outer_edge(axis: Axis, x: np.ndarray, edge: float, inward_step: float) -> float:
    """Return an end of the bins, which `edge` puts half a spacing outside the outermost point.

    The end moves onto that point if only its inner side has samples, or if the transform is not
    defined at the edge. `inward_step` is the spacing, with the sign that leads into the domain.
    """
    point = edge + inward_step / 2
    if _is_half_covered(x, point, inward_step) or not _is_transformable(axis, edge):
        if point == 0:
            return point
        return point - END_MARGIN_SPACINGS * inward_step
    return edge


def _is_transformable(axis: Axis, position: float) -> bool:
    transformed = forward(axis.transform, np.array([position]))
    return bool(np.isfinite(transformed).all())


def _is_half_covered(x: np.ndarray, point: float, inward_step: float) -> bool:
    """Return whether samples are rounded to an end point from one side only, as lengths are to 0.

    The point then has about half of the count that its two inner neighbours suggest.
    """
    steps_inwards = np.rint((x - point) / inward_step)
    if np.any(steps_inwards == -1):
        return False
    count = int(np.count_nonzero(steps_inwards == 0))
    next_count = int(np.count_nonzero(steps_inwards == 1))
    second_count = int(np.count_nonzero(steps_inwards == 2))
    if min(next_count, second_count) > MIN_COUNT_FOR_SLOPE:
        expected = next_count**2 / second_count
    else:
        expected = (next_count + second_count) / 2
    min_fraction, max_fraction = HALF_COVERED_RANGE
    is_about_half = min_fraction * expected < count < max_fraction * expected
    return expected > MIN_EXPECTED_COUNT and is_about_half
