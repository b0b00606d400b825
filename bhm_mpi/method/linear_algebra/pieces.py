"""The bins inside each piece, compressed to small triangles that no other knot affects.

A run is the bins of one level inside one piece. Short runs are worked on many at a time, or
NumPy's cost for each call would be most of a small fit.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bhm_mpi.method.hierarchy import Hierarchy
from bhm_mpi.splines.basis import power_integrals

BINS_AT_ONCE = 2**12


class Piece(NamedTuple):
    """For a polynomial with powers p, |levels[n] · (p, −1)|² is its χ² on level n."""

    levels: np.ndarray
    triangle: np.ndarray  # the same for Σ χ²ₙ/2ⁿ
    bins: np.ndarray  # on each level, how many bins lie inside
    usable: np.ndarray  # and how many of them are usable
    expected_chi2: np.ndarray


def level_weights(depth: int) -> np.ndarray:
    """The factor on each level's rows that makes their squares add up to Σ χ²ₙ/2ⁿ."""
    return 0.5 ** (np.arange(depth + 1) / 2)


def local_design(
    hierarchy: Hierarchy, nodes: np.ndarray, lower: np.ndarray, upper: np.ndarray, order: int
) -> np.ndarray:
    """Entry [m, ...] is for the bin nodes[...] in the piece from lower[...] to upper[...].

    It is the bin's integral of uᵐ, and last its sampled integral, all divided by its error.
    """
    powers = power_integrals(*hierarchy.extent(nodes), lower, upper, order, hierarchy.measure)
    design = np.concatenate([powers, hierarchy.values[None, nodes]])
    design *= hierarchy.precisions[nodes]
    return design


def compress(hierarchy: Hierarchy, lower: np.ndarray, upper: np.ndarray, order: int) -> list[Piece]:
    """The pieces from lower[j] to upper[j], ready for any fit that has them."""
    first, sizes = hierarchy.inside(lower, upper)
    width = order + 2
    levels = np.zeros((*sizes.shape, width, width))
    bins, usable = np.zeros((2, *sizes.shape), np.int64)
    expected = np.zeros(sizes.shape)
    for j, n in _batches(sizes):
        size = sizes[j, n, None]
        steps = np.arange(size[0, 0])
        nodes = (first[j, n, None] + steps) * (steps < size)  # entry 0 is idle, so it pads
        design = local_design(hierarchy, nodes, lower[j, None], upper[j, None], order)
        blocks = design.transpose(1, 2, 0)
        levels[j, n, : steps.size] = blocks[:, :width]
        if tall := np.count_nonzero(size > width):
            levels[j[:tall], n[:tall]] = np.linalg.qr(blocks[:tall], "r")
        bins[j, n] = hierarchy.has_width[nodes].sum(axis=1)
        usable[j, n] = hierarchy.usable[nodes].sum(axis=1)
        expected[j, n] = hierarchy.expected_chi2(nodes).sum(axis=1)
    weighted = levels * level_weights(hierarchy.depth)[:, None, None]
    triangles = np.asarray(np.linalg.qr(weighted.reshape(lower.size, -1, width), "r"))[:, :-1]
    return list(map(Piece, levels, triangles, bins, usable, expected))


def _batches(sizes: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
    """Indices of the runs that have bins, from the longest on. A batch is padded to its first."""
    waiting = np.argsort(-sizes, axis=None, kind="stable")[: np.count_nonzero(sizes)]
    while waiting.size:
        count = max(1, BINS_AT_ONCE // sizes.flat[waiting[0]])
        yield np.unravel_index(waiting[:count], sizes.shape)
        waiting = waiting[count:]
