"""The hierarchy of bins in several variables. Each level halves the boxes along one axis, in turn.

So this hierarchy is a binary tree too, and is laid out as `tree` describes. Its leaves run through
the domain along a space-filling curve, the Z-order curve. The volume that they have covered so far
is the *running volume*, which plays the part that y has in one variable.

Values on the bins come in three orders: [bin] is flat, [*shape] has an index for each axis, and
[leaf] follows the tree, with each axis padded to a power of two.
"""

from dataclasses import dataclass
from functools import lru_cache, reduce

import numpy as np

from bhm_mpi.data.histogram.axes import Axes
from bhm_mpi.data.histogram.axis import Binning
from bhm_mpi.data.histogram.transform import inverse
from bhm_mpi.data.measurements import tree

Shape = tuple[int, ...]

# These functions describe the layout.


def splits(shape: Shape) -> list[int]:
    """Return the axis that is halved on the way from each level to the next.

    The axes take turns, and one that is down to its elementary bins drops out. For 8 × 2 bins,
    the result is [0, 1, 0, 0].
    """
    depths = [tree.full_depth(bins) for bins in shape]
    split_axes = []
    for turn in range(max(depths)):
        for axis, depth in enumerate(depths):
            if turn < depth:
                split_axes.append(axis)
    return split_axes


def axis_levels(shape: Shape, n: int) -> Shape:
    """Return how often each axis has been halved on level n."""
    split_axes = splits(shape)[:n]
    return tuple(split_axes.count(axis) for axis in range(len(shape)))


@lru_cache(maxsize=4)
def leaf_of_bin(shape: Shape) -> np.ndarray:
    """Return the number of each elementary bin's leaf, as [*shape]."""
    has_width_by_axis = []
    for bins in shape:
        bounds = tree.boundaries(bins, tree.full_depth(bins))
        has_width_by_axis.append(np.diff(bounds) > 0)
    leaf_numbers = _box_numbers(shape, len(splits(shape)))
    return leaf_numbers[np.ix_(*has_width_by_axis)]


@lru_cache(maxsize=4)
def _box_numbers(shape: Shape, n: int) -> np.ndarray:
    """Return the number of each box within level n, in an array with an index for each axis.

    Each split gives one bit of that number, from the highest down. It is 1 in the upper half.
    """
    bits_by_axis: list[np.ndarray] = [np.zeros(1, np.intp) for _ in shape]
    for level, axis in enumerate(splits(shape)[:n]):
        bit = 1 << (n - 1 - level)
        halves = bits_by_axis[axis][:, None] + np.array([0, bit])
        bits_by_axis[axis] = halves.ravel()
    return reduce(np.add.outer, bits_by_axis)


# These functions convert between the orders.


def to_leaves(binning: Binning, values: np.ndarray) -> np.ndarray:
    """Reorder [..., bin] as [..., leaf]. In one variable, the values are returned as they are."""
    if not isinstance(binning, Axes):
        return values
    leaves = np.zeros((*values.shape[:-1], binning.leaves), values.dtype)
    leaves[..., leaf_of_bin(binning.shape).ravel()] = values
    return leaves


def from_leaves(axes: Binning, leaves: np.ndarray) -> np.ndarray:
    """Reorder [..., leaf] as [..., *shape]."""
    return np.take(leaves, leaf_of_bin(axes.shape), axis=-1)


def from_grid(axes: Binning, grid: np.ndarray) -> np.ndarray:
    """Reorder [*shape] as [leaf], with zeros in the leaves that are padding."""
    leaves = np.zeros(axes.leaves)
    leaves[leaf_of_bin(axes.shape)] = grid
    return leaves


def as_array(axes: Binning, level: np.ndarray) -> np.ndarray:
    """Give [..., box] of any one level an index for each axis. Boxes of zero width are kept."""
    n = level.shape[-1].bit_length() - 1
    return np.take(level, _box_numbers(axes.shape, n), axis=-1)


def as_level(axes: Binning, array: np.ndarray) -> np.ndarray:
    """Put the boxes of one level, which have an index for each axis, into the tree's order."""
    n = array.size.bit_length() - 1
    level = np.empty(array.size)
    level[_box_numbers(axes.shape, n)] = array
    return level


@dataclass(frozen=True)
class OnGrid:
    """This converts between trees and arrays [*shape] on the elementary bins."""

    axes: Binning

    def __call__(self, nodes: np.ndarray) -> np.ndarray:
        """Return the finest level of a tree, as [*shape]."""
        return from_leaves(self.axes, tree.leaves(nodes))

    def tree(self, bins: np.ndarray) -> np.ndarray:
        """Return the tree of the sums of `bins` [*shape]."""
        return tree.sums(to_leaves(self.axes, bins.ravel()))


# These functions give the geometry of the elementary bins.


def volumes(axes: Binning) -> np.ndarray:
    """Return the volume of each bin in y, as [*shape]."""
    return reduce(np.multiply.outer, _widths(axes))


def _widths(axes: Binning) -> list[np.ndarray]:
    return [np.diff(axis.grid) for axis in axes.axes]


def middles(axes: Binning) -> list[np.ndarray]:
    """Return for each axis the middles of its bins in y."""
    return [(axis.grid[1:] + axis.grid[:-1]) / 2 for axis in axes.axes]


def middles_in_x(axes: Binning) -> list[np.ndarray]:
    """Return for each axis the x that belong to the middles of its bins in y."""
    return [inverse(axis.transform, y) for axis, y in zip(axes.axes, middles(axes), strict=True)]


def rises(axes: Binning, means: np.ndarray) -> np.ndarray:
    """Return slope × width for a smooth function with these means in the bins, as [axis, *shape].

    That is how much the function rises across each bin, along each axis.
    """
    slopes = np.gradient(means, *middles(axes), edge_order=2)
    widths = np.ix_(*_widths(axes))  # Each is shaped to broadcast along its own axis.
    return np.array([slope * width for slope, width in zip(slopes, widths, strict=True)])


def running_volume(axes: Binning) -> np.ndarray:
    """Return the running volume at the boundaries of the leaves, from 0 to the whole volume."""
    leaf_volumes = to_leaves(axes, volumes(axes).ravel())
    return np.append(0, leaf_volumes.cumsum())


def volume_at(axes: Binning, bounds: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Return the running volume in the middle of the bin of each point.

    `bounds` is the running volume at the boundaries of the leaves. The points are `shares`
    [..., axis], each of which runs from 0 to 1 over the bins of its axis.
    """
    last_indices = np.array(axes.shape) - 1
    indices = np.minimum(shares * axes.shape, last_indices).astype(np.intp)
    indices_by_axis = tuple(np.moveaxis(indices, -1, 0))
    leaves = leaf_of_bin(axes.shape)[indices_by_axis]
    return (bounds[leaves] + bounds[leaves + 1]) / 2


def point_at(axes: Binning, bounds: np.ndarray, volume: float) -> np.ndarray:
    """Return x in the middle of the bin in which the running volume reaches `volume`.

    `bounds` is the running volume at the boundaries of the leaves.
    """
    leaf = bounds.searchsorted(volume, "right") - 1
    nearest_bin = np.abs(leaf_of_bin(axes.shape) - leaf).argmin()  # The leaf may not be a bin.
    indices = np.unravel_index(nearest_bin, axes.shape)
    return np.array([x[i] for x, i in zip(middles_in_x(axes), indices, strict=True)])
