"""The layout of the hierarchy in one array.

Bin j of level n is entry 2ⁿ + j, so entry h has the halves 2h and 2h + 1, and entry 0 is idle.
Level n has its boundaries at the elementary indices ⌊jB/2ⁿ⌋. Where B is no power of two, some
bins of the last level are therefore empty.
"""

import numpy as np

from bhm_mpi.welford import Moments, merge


def level(n: int) -> slice:
    """The entries of level n."""
    return slice(1 << n, 2 << n)


def level_of(nodes: np.ndarray) -> np.ndarray:
    """The level of each entry."""
    return np.frexp(nodes)[1] - 1


def full_depth(bins: int) -> int:
    """The level at which every elementary bin stands alone."""
    return (bins - 1).bit_length()


def boundaries(bins: int, n: int) -> np.ndarray:
    """The elementary indices at which level n has its boundaries."""
    return (np.arange((1 << n) + 1) * bins) >> n


def span(nodes: np.ndarray, depth: int) -> tuple[np.ndarray, np.ndarray]:
    """Where each entry begins and ends, counted in bins of level `depth`."""
    shift = depth - level_of(nodes)
    return (nodes << shift) - (1 << depth), ((nodes + 1) << shift) - (1 << depth)


def level_sums(values: np.ndarray) -> np.ndarray:
    """The sum of a tree's entries on each level."""
    return np.add.reduceat(values, 1 << np.arange(values.size.bit_length() - 1))


def sums(values: np.ndarray) -> np.ndarray:
    """The tree of sums over elementary bins, which lie along the last axis."""
    tree = _with_leaves(values)
    for n in reversed(range(full_depth(values.shape[-1]))):
        below = tree[..., level(n + 1)]
        np.add(below[..., 0::2], below[..., 1::2], out=tree[..., level(n)])
    return tree


def leaves(tree: np.ndarray) -> np.ndarray:
    """The deepest level."""
    return tree[tree.size // 2 :]


def smallest_with(good: np.ndarray) -> np.ndarray:
    """For each leaf, the smallest `good` node around it; the whole domain if there is none."""
    nodes = np.ones(1, np.int64)
    for n in range(1, good.size.bit_length() - 1):
        nodes = np.where(good[level(n)], np.arange(1 << n, 2 << n), nodes.repeat(2))
    return nodes


def halved(values: np.ndarray) -> np.ndarray:
    """The level above this one."""
    return values[..., 0::2] + values[..., 1::2]


def sums_of_squares(rows: np.ndarray) -> np.ndarray:
    """For each node, the sum over the rows of its squared value. The rows are a whole level."""
    squares = np.zeros(2 * rows.shape[1])
    for n in range(full_depth(rows.shape[1]), -1, -1):
        squares[level(n)] = np.einsum("gb,gb->b", rows, rows)
        rows = halved(rows)
    return squares


def coarsened(values: np.ndarray, n: int) -> np.ndarray:
    """Only level n of those sums."""
    if values.shape[-1] == 1 << n:
        return values
    bounds = boundaries(values.shape[-1], n)
    return np.add.reduceat(values, bounds[:-1], axis=-1) * (np.diff(bounds) > 0)


def merged(bins: Moments) -> Moments:
    """The tree of Welford merges of elementary bins, which lie along the last axis."""
    tree = Moments(*map(_with_leaves, bins))
    for n in reversed(range(full_depth(bins.counts.shape[-1]))):
        left, right = (tree.at(slice((2 << n) + side, 4 << n, 2)) for side in (0, 1))
        for part, values in zip(tree, merge(left, right), strict=True):
            part[..., level(n)] = values
    return tree


def _with_leaves(values: np.ndarray) -> np.ndarray:
    bins = values.shape[-1]
    depth = full_depth(bins)
    tree = np.zeros((*values.shape[:-1], 2 << depth), values.dtype)
    filled = slice(None) if bins == 1 << depth else np.diff(boundaries(bins, depth)) > 0
    tree[..., level(depth)][..., filled] = values
    return tree
