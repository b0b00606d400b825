"""Means over the neighbours of each bin of a grid, as far out as it takes to find some samples."""

from dataclasses import dataclass

import numpy as np

from bhm_mpi.histogram.axes import Axes
from bhm_mpi.measurements import boxes, tree
from bhm_mpi.measurements.measurements import Measurements

ENOUGH = 100  # samples
_CLEAR = 30  # samples, from which a bin may show that it is unlike its neighbours
_LEAST = 1e-4  # of the mean variance


@dataclass(frozen=True)
class OnGrid:
    """Reads the finest level of Measurements as arrays with an index for each axis."""

    axes: Axes

    def __call__(self, nodes: np.ndarray) -> np.ndarray:
        return boxes.from_leaves(self.axes, tree.leaves(nodes))

    def tree(self, bins: np.ndarray) -> np.ndarray:
        return tree.sums(boxes.to_leaves(self.axes, bins.ravel()))


def blurred(values: np.ndarray, width: int) -> np.ndarray:
    """Sums over windows of an odd `width` on the longest axis, and as much of the others."""
    from scipy.ndimage import uniform_filter

    sizes = [max(width * bins // max(values.shape) | 1, 3) for bins in values.shape]
    return uniform_filter(values, sizes, mode="constant") * np.prod(sizes)


def around(above: np.ndarray, below: np.ndarray, counts: np.ndarray, least: float) -> np.ndarray:
    """Σ above/Σ below over the nearest other bins that hold `least` samples.

    A bin itself is left out, so that a weight from this does not follow the bin's noise.
    """
    found, is_open = np.full(above.shape, above.sum() / below.sum()), np.ones(above.shape, bool)
    width, counts = 3, counts.astype(float)
    while width < 2 * max(above.shape) and is_open.any():
        # A step in the weights would be harmless, but one that rounding decides would not.
        is_enough = is_open & (blurred(counts, width) - counts >= least - 0.37)
        if is_enough.any():
            sums = [blurred(part, width) - part for part in (above, below)]
            is_enough &= sums[1] > 0
            np.divide(sums[0], sums[1], out=found, where=is_enough)
            is_open &= ~is_enough
        width = int(1.5 * width + 1) | 1
    return found


def smoothed(
    values: np.ndarray, volumes: np.ndarray, counts: np.ndarray, least: float
) -> np.ndarray:
    """What a bin's neighbours suggest for it, unless it has the samples to be clearly unlike."""
    usual = around(values, volumes, counts, least) * volumes
    is_unlike = (counts >= _CLEAR * least / ENOUGH) & (np.abs(values) > 2 * np.abs(usual))
    is_unlike |= (counts >= 10 * least) & (2 * np.abs(values) < np.abs(usual))
    return np.where(is_unlike, values, usual)


def stream_ratios(weighted: Measurements, axes: Axes) -> np.ndarray | float:
    """By which the streams' scatter multiplies the variance of each bin, without its noise."""
    if isinstance(weighted.ratios, float):
        return weighted.ratios
    ratios, width = OnGrid(axes)(weighted.ratios), max(axes.shape) // 8 | 1
    return np.maximum(blurred(ratios, width) / blurred(np.ones(axes.shape), width), 1e-12)


def independent_counts(weighted: Measurements, axes: Axes) -> np.ndarray:
    return OnGrid(axes)(weighted.counts) / np.maximum(stream_ratios(weighted, axes), 1)


def smoothed_variances(measured: Measurements, weighted: Measurements, axes: Axes) -> np.ndarray:
    """Of each bin, for its weight in a fit; 0 for one that gets none."""
    on_grid, volumes = OnGrid(axes), boxes.volumes(axes)
    if measured.is_sum or measured.needs_streams:
        variances = smoothed(
            on_grid(measured.squares), volumes, independent_counts(weighted, axes), ENOUGH
        )
    else:
        variances = on_grid(measured.variances)
        if measured.samples is not None or np.isinf(measured.counts[1]):
            return variances * stream_ratios(weighted, axes)
        # Sums of weights, whose errors come from the same samples as their values.
        variances = smoothed(variances, volumes, on_grid(measured.counts), ENOUGH)
    least = _LEAST * min(1, 1e5 / measured.counts[1]) * variances.sum() * volumes / volumes.sum()
    return np.maximum(variances, least) * stream_ratios(weighted, axes)
