"""The compiled fill. Samples are located a block at a time, in loops that vectorise.

The arrays of moments have one more entry than there are bins: it takes the samples outside.
Indices are unsigned, which spares numba the test for negative ones.
"""

import numpy as np

from bhm_mpi.checks import MAX_VALUE
from bhm_mpi.compiled import Kernel, inlined

BLOCK = 256


@inlined
def _bisect(x: float, grid: np.ndarray, low: int, high: int) -> int:
    """The bin of x, which is known to be from `low` to `high`."""
    while low < high:
        middle = (low + high + 1) >> 1
        if x >= grid[middle]:
            low = middle
        else:
            high = middle - 1
    return low


@inlined
def _locate_even(x: np.ndarray, grid: np.ndarray, slack: float, index: np.ndarray) -> None:
    bins = grid.size - 1
    lower, upper = grid[0], grid[bins]
    scale = bins / (upper - lower)
    doubts = 0
    for i in range(x.size):
        inside = (x[i] >= lower) & (x[i] <= upper)
        position = (x[i] - lower) * scale if inside else bins + 0.5
        whole = np.floor(position)
        doubts += abs(position - whole - 0.5) >= 0.5 - slack
        index[i] = np.int32(whole)
    if doubts:  # within rounding of an edge, only the edge itself can tell
        for i in range(x.size):
            if lower <= x[i] <= upper:
                guess = np.int64(index[i])
                index[i] = _bisect(x[i], grid, max(guess - 1, 0), min(guess + 1, bins - 1))


@inlined
def _locate_uneven(
    x: np.ndarray, grid: np.ndarray, table: np.ndarray, shift: int, index: np.ndarray
) -> None:
    bins = grid.size - 1
    lower, upper, offset = grid[0], grid[bins], grid[1] - grid[0]
    first = np.float64(offset).view(np.int64)
    for i in range(x.size):
        distance = x[i] - lower if (x[i] >= lower) & (x[i] <= upper) else 0.0
        index[i] = (np.float64(distance + offset).view(np.int64) - first) >> shift
    one = np.uint32(1)
    for i in range(x.size):
        low, high = table[index[i]], table[index[i] + one]
        if high > low + one:
            found = _bisect(x[i], grid, np.int64(low), np.int64(high))
        else:
            found = np.int64(high if x[i] >= grid[high] else low)
        index[i] = found if (x[i] >= lower) & (x[i] <= upper) else bins


@Kernel
def fill(
    x: np.ndarray,
    values: np.ndarray,
    grid: np.ndarray,
    slack: float,
    table: np.ndarray,
    shift: int,
    counts: np.ndarray,
    means: np.ndarray,
    m2: np.ndarray,
) -> bool:
    """Add samples by Welford's update; give up and return False at a NaN or an infinite value.

    An empty `table` means even bins. `values` shorter than `x` serve for every block.
    """
    index = np.empty(BLOCK, np.uint32)
    for start in range(0, x.size, BLOCK):
        block = x[start : start + BLOCK]
        weights = values[start : start + BLOCK] if values.size == x.size else values
        faults = 0
        for i in range(block.size):
            faults += (block[i] != block[i]) | (not abs(weights[i]) <= MAX_VALUE)
        if faults:
            return False
        if table.size:
            _locate_uneven(block, grid, table, shift, index)
        else:
            _locate_even(block, grid, slack, index)
        for i in range(block.size):
            j, value = index[i], weights[i]
            count, mean = counts[j] + 1, means[j]
            delta = value - mean
            mean += delta / count
            counts[j], means[j] = count, mean
            m2[j] += delta * (value - mean)
    return True
