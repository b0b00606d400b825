"""Where the data reach. Beyond that a fit is only continued, and a fit of ln f is free to rise."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bhm_mpi.checks import MIN_BINS
from bhm_mpi.data.histogram.axes import corners
from bhm_mpi.data.histogram.axis import Binning
from bhm_mpi.data.histogram.transform import forward

_CELLS = {1: 1024, 2: 64, 3: 16, 4: 8}  # at most, on each of so many axes
_TYPICAL = 8  # samples in the cell of a typical sample: in finer cells, chance would make holes
_STRAGGLERS = 10  # samples in a tail, between which any gap is chance


@dataclass(frozen=True)
class Support:
    """A grid of cells, each of some whole bins."""

    binning: Binning
    is_reached: np.ndarray  # [*cell]

    @classmethod
    def of(cls, binning: Binning, counts: np.ndarray) -> "Support":
        """The cells with samples, and the narrow gaps between them."""
        cells = np.minimum(binning.shape, _CELLS[binning.variables])
        counts = np.minimum(counts, 1e9)
        while True:
            sums = in_cells(counts, cells)
            if sums.ravel() @ sums.ravel() >= _TYPICAL * sums.sum() or cells.max() <= MIN_BINS:
                break
            cells = np.where(cells == cells.max(), -(-cells // 2), cells)
        if binning.variables > 1:
            return cls(binning, closed(sums > 0))
        nearer_end = np.minimum(sums.cumsum(), sums[::-1].cumsum()[::-1])
        return cls(binning, closed(sums > 0, 8) | ((nearer_end > 0) & (nearer_end < _STRAGGLERS)))

    @cached_property
    def cuts(self) -> list[np.ndarray]:
        """The edges of the cells along each axis, in y."""
        pairs = zip(self.binning.axes, self.is_reached.shape, strict=True)
        return [axis.grid[np.arange(cells + 1) * axis.bins // cells] for axis, cells in pairs]

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """For a row of points."""
        lower, upper = corners(self.binning)
        x = x.reshape(len(x), self.binning.variables)
        each = zip(self.binning.axes, self.cuts, x.T, strict=True)
        cells = tuple(
            cuts[1:-1].searchsorted(forward(a.transform, c), "right") for a, cuts, c in each
        )
        return self.is_reached[cells] & ((lower <= x) & (x <= upper)).all(axis=1)

    def mirrored(self, signs: Sequence[int]) -> "Support":
        """With its mirror images along the axes that have a symmetry."""
        is_reached = self.is_reached
        for a in np.flatnonzero(signs).tolist():
            is_reached = is_reached | np.flip(is_reached, a)
        return replace(self, is_reached=is_reached)


def in_cells(counts: np.ndarray, cells: Iterable[int]) -> np.ndarray:
    for a, count in enumerate(cells):
        counts = np.add.reduceat(counts, np.arange(count) * counts.shape[a] // count, a)
    return counts


def closed(is_filled: np.ndarray, parts: int = 16) -> np.ndarray:
    """With the holes filled that are narrower than an axis over `parts`, or than 3 cells."""
    from scipy import ndimage

    sizes = [max(n // parts | 1, 3) for n in is_filled.shape]
    return ndimage.grey_closing(is_filled, sizes, mode="nearest")
