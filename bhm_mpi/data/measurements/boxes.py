"""The hierarchy in several variables. Each level halves the boxes along one axis, in turn.

So it is a binary tree too, and is laid out as `tree` describes. Its leaves run through the domain
on a space-filling curve, and the volume that they have covered so far plays the part of y.
"""

from dataclasses import dataclass
from functools import lru_cache, reduce

import numpy as np

from bhm_mpi.data.histogram.axes import Axes
from bhm_mpi.data.histogram.axis import Binning
from bhm_mpi.data.histogram.transform import inverse
from bhm_mpi.data.measurements import tree

Shape = tuple[int, ...]


def splits(shape: Shape) -> list[int]:
    """The axis that each level halves. One that has no more bins drops out."""
    depths = [tree.full_depth(bins) for bins in shape]
    return [a for n in range(max(depths)) for a, depth in enumerate(depths) if n < depth]


def axis_levels(shape: Shape, n: int) -> Shape:
    """How often each axis has been halved on level n."""
    return tuple(splits(shape)[:n].count(a) for a in range(len(shape)))


@lru_cache(maxsize=4)
def _positions(shape: Shape, n: int) -> np.ndarray:
    """For each box of level n, as an array with one index an axis: its place in that level."""
    codes: list[np.ndarray] = [np.zeros(1, np.intp) for _ in shape]
    for level, a in enumerate(splits(shape)[:n]):
        codes[a] = (codes[a][:, None] + np.array([0, 1 << n - 1 - level])).ravel()
    return reduce(np.add.outer, codes)


@lru_cache(maxsize=4)
def leaf_of_bin(shape: Shape) -> np.ndarray:
    filled = (np.diff(tree.boundaries(bins, tree.full_depth(bins))) > 0 for bins in shape)
    return _positions(shape, len(splits(shape)))[np.ix_(*filled)]


def to_leaves(binning: Binning, values: np.ndarray) -> np.ndarray:
    """From [..., bin] to the order of the tree. In one variable, the bins have that already."""
    if not isinstance(binning, Axes):
        return values
    leaves = np.zeros((*values.shape[:-1], binning.leaves), values.dtype)
    leaves[..., leaf_of_bin(binning.shape).ravel()] = values
    return leaves


def from_leaves(axes: Binning, leaves: np.ndarray) -> np.ndarray:
    """From [..., leaf] to [..., *shape]."""
    return np.take(leaves, leaf_of_bin(axes.shape), axis=-1)


def as_array(axes: Binning, level: np.ndarray) -> np.ndarray:
    """From [..., box] of any one level to an index for each axis, empty boxes included."""
    return np.take(level, _positions(axes.shape, level.shape[-1].bit_length() - 1), axis=-1)


def as_level(axes: Binning, array: np.ndarray) -> np.ndarray:
    """The way back."""
    level = np.empty(array.size)
    level[_positions(axes.shape, array.size.bit_length() - 1)] = array
    return level


def from_grid(axes: Binning, grid: np.ndarray) -> np.ndarray:
    """From [*shape] to the leaves."""
    leaves = np.zeros(axes.leaves)
    leaves[leaf_of_bin(axes.shape)] = grid
    return leaves


def volumes(axes: Binning) -> np.ndarray:
    """Of the bins, in y."""
    return reduce(np.multiply.outer, [np.diff(axis.grid) for axis in axes.axes])


def middles(axes: Binning) -> list[np.ndarray]:
    """Of the bins along each axis, in y."""
    return [(axis.grid[1:] + axis.grid[:-1]) / 2 for axis in axes.axes]


def middles_in_x(axes: Binning) -> list[np.ndarray]:
    return [inverse(axis.transform, y) for axis, y in zip(axes.axes, middles(axes), strict=True)]


def running_volume(axes: Binning) -> np.ndarray:
    """At the boundaries between the leaves."""
    return np.append(0, to_leaves(axes, volumes(axes).ravel()).cumsum())


def volume_at(axes: Binning, bounds: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The running volume at places [..., axis], which are given as shares of each axis's bins."""
    index = np.minimum(shares * axes.shape, np.array(axes.shape) - 1).astype(np.intp)
    leaves = leaf_of_bin(axes.shape)[tuple(np.moveaxis(index, -1, 0))]
    return (bounds[leaves] + bounds[leaves + 1]) / 2


def point_at(axes: Binning, bounds: np.ndarray, volume: float) -> np.ndarray:
    """The middle of the bin at a running volume."""
    leaf = bounds.searchsorted(volume, "right") - 1
    index = np.unravel_index(np.abs(leaf_of_bin(axes.shape) - leaf).argmin(), axes.shape)
    return np.array([row[i] for row, i in zip(middles_in_x(axes), index, strict=True)])


def rises(axes: Binning, means: np.ndarray) -> np.ndarray:
    """[axis, *shape]: by how much a smooth function with these means rises across each bin."""
    slopes = np.gradient(means, *middles(axes), edge_order=2)
    widths = np.ix_(*(np.diff(axis.grid) for axis in axes.axes))
    return np.array([slope * width for slope, width in zip(slopes, widths, strict=True)])


@dataclass(frozen=True)
class OnGrid:
    """Reads the finest level of Measurements as arrays with an index for each axis."""

    axes: Binning

    def __call__(self, nodes: np.ndarray) -> np.ndarray:
        return from_leaves(self.axes, tree.leaves(nodes))

    def tree(self, bins: np.ndarray) -> np.ndarray:
        return tree.sums(to_leaves(self.axes, bins.ravel()))
