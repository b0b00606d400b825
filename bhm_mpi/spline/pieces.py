"""The bins inside one piece, compressed to small triangles that no other knot affects."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from bhm_mpi.spline.basis import power_integrals
from bhm_mpi.spline.hierarchy import Hierarchy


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


def piece_rows(
    hierarchy: Hierarchy, lower: float, upper: float, order: int
) -> tuple[list[slice], np.ndarray]:
    """The bins inside a piece, level by level, and their columns of the design.

    A column holds the bin's integrals of the powers of u and then its sampled integral, all
    divided by its error.
    """
    starts, ends, nodes = [], [], []
    for n, (first, last) in enumerate(hierarchy.inside(lower, upper)):
        step = 1 << (hierarchy.depth - n)
        bounds = hierarchy.bounds[first * step : last * step + 1 : step]
        starts.append(bounds[:-1])
        ends.append(bounds[1:])
        nodes.append(slice((1 << n) + first, (1 << n) + last))
    a, b = np.concatenate(starts), np.concatenate(ends)
    precisions = np.concatenate([hierarchy.precisions[part] for part in nodes])
    rows = np.empty((order + 2, a.size))
    scale = 2 / (upper - lower)
    factor = (b - a) * precisions
    power_integrals((a - lower) * scale - 1, (b - lower) * scale - 1, factor, rows[:-1])
    rows[-1] = np.concatenate([hierarchy.integrals[part] for part in nodes]) * precisions
    return nodes, rows


def compress(hierarchy: Hierarchy, lower: float, upper: float, order: int) -> Piece:
    """The piece [lower, upper], ready for any fit that has it."""
    nodes, rows = piece_rows(hierarchy, lower, upper, order)
    levels = np.zeros((len(nodes), order + 2, order + 2))
    bins, usable = np.zeros((2, len(nodes)), np.int64)
    expected, start = np.zeros(len(nodes)), 0
    for n, part in enumerate(nodes):
        if size := part.stop - part.start:
            block = rows[:, start : start + size].T
            levels[n, :size] = block if size <= order + 2 else upper_triangle(block)
            bins[n], usable[n] = size, np.count_nonzero(hierarchy.usable[part])
            expected[n] = hierarchy.expected_chi2(part).sum()
            start += size
    bins[-1] = min(bins[-1], np.count_nonzero(_last_widths(hierarchy, nodes[-1])))
    weighted = levels * level_weights(hierarchy.depth)[:, None, None]
    triangle = upper_triangle(weighted.reshape(-1, order + 2))[:-1]
    return Piece(levels, triangle, bins, usable, expected)


def _last_widths(hierarchy: Hierarchy, nodes: slice) -> np.ndarray:
    """Widths of bins of the deepest level, the only one that can have empty bins."""
    first, last = (end - (1 << hierarchy.depth) for end in (nodes.start, nodes.stop))
    return hierarchy.bounds[first + 1 : last + 1] - hierarchy.bounds[first:last]


def upper_triangle(matrix: np.ndarray) -> np.ndarray:
    """R of the QR decomposition of a matrix that is not wider than tall."""
    width = matrix.shape[1]
    packed = lapack.dgeqrf(matrix, lwork=64 * width)[0][:width]
    return packed * _mask(width) if width < 16 else np.triu(packed)


@cache
def _mask(width: int) -> np.ndarray:
    return np.triu(np.ones((width, width)))
