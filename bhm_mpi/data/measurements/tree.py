"""All levels of the hierarchy of bins lie in one array, which is called a *tree*.

A *node* is one bin of any level. Bin j of level n is node 2ⁿ + j, so node h has the halves 2h and
2h + 1. Node 1 is the whole domain, and entry 0 is not used. The *leaves* are the finest level.

With B elementary bins, level n has its boundaries at the elementary indices ⌊jB/2ⁿ⌋. If B is not a
power of two, some leaves therefore have zero width.
"""

import numpy as np

from bhm_mpi.welford import Moments, merge

# These functions describe the layout.


def level(n: int) -> slice:
    """Return the slice of a tree that holds level n."""
    return slice(1 << n, 2 << n)


def level_of(nodes: np.ndarray) -> np.ndarray:
    """Return the level of each node h, which is ⌊log₂ h⌋."""
    _, exponents = np.frexp(nodes)
    return exponents - 1


def full_depth(bins: int) -> int:
    """Return the first level on which each of so many elementary bins stands alone."""
    return (bins - 1).bit_length()


def boundaries(bins: int, n: int) -> np.ndarray:
    """Return the indices of the elementary edges at which level n has its boundaries."""
    return (np.arange((1 << n) + 1) * bins) >> n


def span(nodes: np.ndarray, depth: int) -> tuple[np.ndarray, np.ndarray]:
    """Return where each node starts and stops, counted in bins of the finer level `depth`."""
    levels_below = depth - level_of(nodes)
    first_node = 1 << depth
    starts = (nodes << levels_below) - first_node
    stops = ((nodes + 1) << levels_below) - first_node
    return starts, stops


# These functions build a tree.


def sums(values: np.ndarray) -> np.ndarray:
    """Return the sum of `values` [..., elementary bin] in every node, as [..., node]."""
    tree = _tree_with_leaves(values)
    for n in reversed(range(full_depth(values.shape[-1]))):
        halves = tree[..., level(n + 1)]
        np.add(halves[..., 0::2], halves[..., 1::2], out=tree[..., level(n)])
    return tree


def merged(bins: Moments) -> Moments:
    """Return the Welford merge of `bins` [..., elementary bin] in every node, as [..., node]."""
    tree = Moments(*(_tree_with_leaves(moment) for moment in bins))
    for n in reversed(range(full_depth(bins.counts.shape[-1]))):
        halves = tree.at(level(n + 1))
        left_halves = halves.at(slice(0, None, 2))
        right_halves = halves.at(slice(1, None, 2))
        parents = merge(left_halves, right_halves)
        tree.counts[..., level(n)] = parents.counts
        tree.means[..., level(n)] = parents.means
        tree.m2[..., level(n)] = parents.m2
    return tree


def sums_of_squares(rows: np.ndarray) -> np.ndarray:
    """Sum each of the `rows` over every node, and return the tree of Σ(that sum)² over the rows.

    `rows` is [row, bin], with all the bins of one level. The tree reaches down to that level.
    """
    squares = np.zeros(2 * rows.shape[1])
    for n in reversed(range(full_depth(rows.shape[1]) + 1)):
        squares[level(n)] = np.einsum("gb,gb->b", rows, rows)
        rows = halved(rows)
    return squares


def _tree_with_leaves(values: np.ndarray) -> np.ndarray:
    """Return a tree of zeros, but with `values` [..., elementary bin] in its leaves."""
    bins = values.shape[-1]
    depth = full_depth(bins)
    tree = np.zeros((*values.shape[:-1], 2 << depth), values.dtype)
    leaf_values = tree[..., level(depth)]
    if bins == 1 << depth:
        leaf_values[...] = values
    else:
        has_width = np.diff(boundaries(bins, depth)) > 0
        leaf_values[..., has_width] = values
    return tree


# These functions read a tree.


def leaves(tree: np.ndarray) -> np.ndarray:
    """Return the finest level of a tree."""
    return tree[tree.size // 2 :]


def level_sums(values: np.ndarray) -> np.ndarray:
    """Return the sum of a tree's entries on each level."""
    levels = values.size.bit_length() - 1
    first_nodes = 1 << np.arange(levels)
    return np.add.reduceat(values, first_nodes)


def smallest_with(good: np.ndarray) -> np.ndarray:
    """Return for each leaf the smallest node that contains it and is true in the tree `good`.

    A leaf that has no such node gets the whole domain.
    """
    levels = good.size.bit_length() - 1
    nodes = np.ones(1, np.int64)
    for n in range(1, levels):
        level_nodes = np.arange(1 << n, 2 << n)
        nodes = np.where(good[level(n)], level_nodes, nodes.repeat(2))
    return nodes


# These functions go from one level to a coarser one, without a tree.


def halved(values: np.ndarray) -> np.ndarray:
    """Add up `values` [..., bin] in pairs, which gives the next coarser level."""
    return values[..., 0::2] + values[..., 1::2]


def coarsened(values: np.ndarray, n: int) -> np.ndarray:
    """Return the sum of `values` [..., elementary bin] in each bin of level n."""
    if values.shape[-1] == 1 << n:
        return values
    bounds = boundaries(values.shape[-1], n)
    bin_sums = np.add.reduceat(values, bounds[:-1], axis=-1)
    has_width = np.diff(bounds) > 0
    return bin_sums * has_width  # For an empty range, `reduceat` gives an entry rather than 0.
