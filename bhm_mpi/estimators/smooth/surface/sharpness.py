"""Places where a surface may pass every test, and still be far off between the bins."""

import numpy as np

from bhm_mpi.data.measurements import boxes, tree
from bhm_mpi.estimators.smooth.surface.grid import Grid

_FILLED = 20  # samples in a box, so that an empty one beside it is no chance
_ABRUPT = 0.55  # of the samples in the boxes one further in
_FLANK_BOXES = 8  # The tail of a Gaussian may have a few empty boxes near well-filled ones.
_SIGMAS, _OF_VALUE = 0.7, 0.002  # what the shortest wave must reach, of the noise and of the value


def sharp_place(bins: Grid, means: np.ndarray) -> float | None:
    """The running volume at an edge of the samples, or at a feature as narrow as the bins."""
    if not bins.observed.sees_empty_bins:
        return None
    shares = _edge(bins)
    shares = _narrow(bins, means) if shares is None else shares
    measured = bins.observed.measured
    if shares is None:
        return None
    return float(boxes.volume_at(bins.axes, measured.bounds(measured.depth), shares))


def has_abrupt_edge(bins: Grid) -> bool:
    """Whether the samples end at once, as no spline does."""
    return bins.observed.sees_empty_bins and _edge(bins) is not None


def _edge(bins: Grid) -> np.ndarray | None:
    """Where well-filled boxes lie next to empty ones, as along the side of a triangle."""
    from scipy.ndimage import maximum_filter

    measured, axes = bins.observed.measured, bins.axes.variables
    ratios = np.broadcast_to(bins.observed.noise.weighted.ratios, measured.counts.shape)
    least = _FILLED * max(tree.leaves(ratios).mean(), 1)
    for n in range(measured.depth, max(3 * axes, 8) - 1, -1) if measured.is_sum else ():
        counts = boxes.as_array(bins.axes, measured.counts[tree.level(n)])
        if (typical := np.sum(counts**2.0) / counts.sum()) >= least:
            has_volume = boxes.as_array(bins.axes, np.diff(measured.bounds(n))) > 0
            beside = maximum_filter(counts, 5 if axes == 2 else 3) * (counts == 0) * has_volume
            is_edge = beside > 0.7 * typical
            # ln f can follow the flank of a ridge, where the boxes next to empty ones have little.
            is_abrupt = maximum_filter(counts, 3)[is_edge].sum() > _ABRUPT * beside[is_edge].sum()
            edge_boxes = np.count_nonzero(is_edge)
            is_long_flank = edge_boxes > _FLANK_BOXES and not bins.is_logarithmic
            if (edge_boxes > 3 and is_abrupt) or is_long_flank:
                return _highest(beside)
            break
    return None


def _narrow(bins: Grid, means: np.ndarray) -> np.ndarray | None:
    """Where the fit has much of the shortest wave that the bins can show."""
    masses = np.abs(bins.response.masses)
    values = bins.response.exponential(np.minimum(means, 200)) if bins.is_logarithmic else means
    noise = np.divide(
        np.sqrt(bins.variances), masses, out=np.full(masses.shape, np.inf), where=masses > 0
    )
    least = np.maximum(_SIGMAS * noise, _OF_VALUE * np.abs(values).max()) + 1e-300
    excess = 0 * values
    for a in (a for a, count in enumerate(values.shape) if count > 6):
        wave = np.abs(np.diff(values, 6, axis=a)) / 2**6
        wave = np.pad(wave, [(3 * (b == a), 3 * (b == a)) for b in range(values.ndim)])
        excess = np.maximum(excess, wave / least)
    return _highest(excess) if excess.max() > 1 else None


def _highest(values: np.ndarray) -> np.ndarray:
    """As shares of the bins."""
    return (np.array(np.unravel_index(values.argmax(), values.shape)) + 0.5) / values.shape
