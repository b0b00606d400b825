"""Bins for samples that are rounded, or whole numbers."""

import numpy as np

from bhm_mpi.checks import MIN_BINS
from bhm_mpi.histogram.axis import Axis
from bhm_mpi.histogram.trace import lattice_of
from bhm_mpi.histogram.transform import forward, is_plain


def on_lattice(axis: Axis, x: np.ndarray, count: int) -> Axis | None:
    """An axis with edges halfway between the only positions that occur, if even bins show them."""
    # A fixed number of digits rounds the largest numbers most.
    largest = x[np.abs(x) >= (decade := 10 ** np.floor(np.log10(np.abs(x).max() or 1)))]
    found = [
        lattice
        for part in (x, largest)
        if (lattice := lattice_of(part, MIN_BINS)) and np.unique(part).size < 0.7 * part.size
    ]
    if not found or not np.isfinite(axis.edges).all():
        return None
    origin, spacing = max(found, key=lambda lattice: round(np.log10(lattice[1] / found[0][1])))
    if np.diff(axis.edges).min() / spacing > 10 * np.sqrt(count):
        return None
    first, last = np.rint((axis.edges[[0, -1]] - origin) / spacing + [1e-6, -1e-6])
    each = np.ceil((last - first + 1) / axis.bins)
    cuts = (
        np.arange(first, last + 1 - each / 2, each)
        if is_plain(axis.transform)
        else np.unique(np.rint((axis.edges[:-1] - origin) / spacing))
    )
    edges = origin + (np.append(cuts[cuts <= last], last + 1) - 0.5) * spacing
    if spacing > 5 * found[0][1] or (len(found) == 1 and lattice_of(x, MIN_BINS) is None):
        finer = np.floor(np.log10(np.maximum(np.abs(edges), 1e-9 * decade) / decade))
        edges -= np.where(finer < 0, spacing * 10**finer / 2, 0)
    for end, inwards in ((0, spacing), (-1, -spacing)):
        point = edges[end] + inwards / 2
        if _is_half_covered(x, point, inwards) or not np.isfinite(
            forward(axis.transform, edges[[end]])
        ):
            edges[end] = point - 1e-9 * inwards * (point != 0)
    edges[np.abs(edges) < 1e-6 * spacing] = 0
    return Axis.of(edges, axis.transform) if edges.size > MIN_BINS else None


def _is_half_covered(x: np.ndarray, point: float, inwards: float) -> bool:
    """Whether samples are rounded to the end `point` from one side only, as they are to 0."""
    steps = np.rint((x - point) / inwards)
    beyond, own, near, far = (int(np.count_nonzero(steps == n)) for n in (-1, 0, 1, 2))
    expected = near**2 / max(far, 1) if min(near, far) > 400 else (near + far) / 2
    return not beyond and expected > 10 and 0.25 * expected < own < 0.72 * expected
