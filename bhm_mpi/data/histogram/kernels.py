"""The compiled fill. Samples are located a block at a time, in loops that vectorise.

The arrays of moments have one more entry than there are bins: it takes the samples outside.
Indices are unsigned, which spares numba the test for negative ones. Bin j is located as 4j, where
its row of sums starts in `fill_many`. Most of the speed is from two machine operations that numba
has no word for, `prefetch` and `add_four`.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from bhm_mpi.checks import MAX_VALUE
from bhm_mpi.compiled import Kernel, inlined

_INT, _DOUBLES = ir.IntType(32), ir.VectorType(ir.DoubleType(), 4)
_LANES = ir.VectorType(_INT, 4)
BLOCK = 512
_LINE = 8  # doubles in a cache line
Bins = tuple[np.ndarray, float, np.ndarray, int]  # grid, slack, look-up table or none, its shift


def _data(context: Any, builder: Any, signature: Any, arguments: Any, n: int) -> Any:
    return context.make_array(signature.args[n])(context, builder, arguments[n]).data


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Start to load array[index] into the cache. An index beyond the end does no harm."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        entry = builder.gep(_data(context, builder, signature, arguments, 0), [arguments[1]])
        address = builder.bitcast(entry, ir.IntType(8).as_pointer())
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INT, _INT, _INT])
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(function, [address, _INT(0), _INT(2), _INT(1)])  # to read, as data

    return types.void(array, index), generate


@intrinsic
def add_four(typing: Any, sums: Any, rows: Any, values: Any, start: Any) -> Any:
    """Add the four samples from `start` on, in vector registers; or none, returning False.

    With r = rows[i] and d = values[i] − sums[r + 3], sample i adds (d, d², 1, 0) to
    sums[r : r + 4]. None is added if a d is NaN.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sums, rows, values = (_data(context, builder, signature, arguments, n) for n in range(3))
        start = arguments[3]

        def as_vector(address: Any) -> Any:
            return builder.bitcast(address, _DOUBLES.as_pointer())

        addresses, centres = [], _DOUBLES(None)
        for k in range(4):
            row = builder.load(builder.gep(rows, [builder.add(start, start.type(k))]))
            addresses.append(builder.gep(sums, [builder.zext(row, start.type)]))
            centre = builder.load(builder.gep(addresses[k], [_INT(3)]))
            centres = builder.insert_element(centres, centre, _INT(k))
        d = builder.fsub(builder.load(as_vector(builder.gep(values, [start])), align=8), centres)
        faults = builder.bitcast(builder.fcmp_unordered("uno", d, d), ir.IntType(4))
        is_sound = builder.icmp_unsigned("==", faults, faults.type(0))
        with builder.if_then(is_sound, likely=True):
            squares = builder.fmul(d, d)
            pairs = [
                builder.shuffle_vector(d, squares, _LANES([k, k + 4, k + 2, k + 6])) for k in (0, 1)
            ]
            for k, address in enumerate(map(as_vector, addresses)):  # in turn: rows may repeat
                lanes = _LANES([k & 2, (k & 2) + 1, 6, 7])
                term = builder.shuffle_vector(pairs[k & 1], _DOUBLES([0.0, 0.0, 1.0, 0.0]), lanes)
                builder.store(builder.fadd(builder.load(address, align=8), term), address, align=8)
        return is_sound

    return types.boolean(sums, rows, values, start), generate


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
def _locate_even(x: np.ndarray, grid: np.ndarray, slack: float, rows: np.ndarray) -> bool:
    bins = grid.size - 1
    lower, upper = grid[0], grid[bins]
    scale = bins / (upper - lower)
    doubts = 0
    for i in range(x.size):
        outside = (x[i] < lower) | (x[i] > upper)
        position = bins + 0.5 if outside else (x[i] - lower) * scale
        doubts += not abs(position - np.rint(position)) > slack
        rows[i] = 4 * np.int32(position)
    if doubts:  # within rounding of an edge, only the edge itself can tell
        for i in range(x.size):
            if x[i] != x[i]:
                return False
            if lower <= x[i] <= upper:
                guess = np.int64(rows[i]) // 4
                rows[i] = 4 * _bisect(x[i], grid, max(guess - 1, 0), min(guess + 1, bins - 1))
    return True


@inlined
def _locate_uneven(
    x: np.ndarray, grid: np.ndarray, table: np.ndarray, shift: int, rows: np.ndarray
) -> bool:
    bins = grid.size - 1
    lower, upper, offset = grid[0], grid[bins], grid[1] - grid[0]
    first = np.float64(offset).view(np.int64)
    faults = 0
    for i in range(x.size):
        faults += x[i] != x[i]
        distance = x[i] - lower if (x[i] >= lower) & (x[i] <= upper) else 0.0
        rows[i] = (np.float64(distance + offset).view(np.int64) - first) >> shift
    one = np.uint32(1)
    for i in range(x.size):
        low, high = table[rows[i]], table[rows[i] + one]
        if high > low + one:
            found = _bisect(x[i], grid, np.int64(low), np.int64(high))
        else:
            found = np.int64(high if x[i] >= grid[high] else low)
        rows[i] = 4 * (found if (x[i] >= lower) & (x[i] <= upper) else bins)
    return faults == 0


@inlined
def _locate(x: np.ndarray, bins: Bins, rows: np.ndarray) -> bool:
    """Put 4 times the bin of each x in `rows`; False if one is NaN."""
    grid, slack, table, shift = bins
    if table.size:
        return _locate_uneven(x, grid, table, shift, rows)
    return _locate_even(x, grid, slack, rows)


@inlined
def _locate_on_even_axes(
    x: np.ndarray, axes: tuple[Bins, ...], outside: int, rows: np.ndarray
) -> bool:
    """In one pass for each axis. False if a point is NaN, or within rounding of an edge."""
    count, doubts, beyond = x.size // len(axes), 0, np.int32(4 * outside)
    for a in range(len(axes)):
        grid, slack = axes[a][0], axes[a][1]
        bins = np.int32(grid.size - 1)
        lower, upper = grid[0], grid[bins]
        scale = bins / (upper - lower)
        for i in range(count):
            own = x[np.uint64(i * len(axes) + a)]
            is_outside = (own < lower) | (own > upper)
            position = 0.5 if is_outside else (own - lower) * scale
            doubts += not abs(position - np.rint(position)) > slack
            before = np.int32(rows[i]) if a else np.int32(0)
            row = np.int32(before * bins + 4 * np.int32(position))
            rows[i] = beyond if is_outside | (before == beyond) else row
    return doubts == 0


@inlined
def _locate_points(x: np.ndarray, axes: tuple[Bins, ...], outside: int, rows: np.ndarray) -> bool:
    """The same for points, whose coordinates follow one another in x."""
    if len(axes) == 1:
        return _locate(x, axes[0], rows)
    is_even = True
    for a in range(len(axes)):
        is_even &= axes[a][2].size == 0
    if is_even and _locate_on_even_axes(x, axes, outside, rows):
        return True
    count = x.size // len(axes)
    column, own = np.empty(count), np.empty(count, np.uint32)
    beyond = np.uint32(4 * outside)
    for a in range(len(axes)):
        for i in range(count):
            column[i] = x[np.uint64(i * len(axes) + a)]
        if not _locate(column, axes[a], own):
            return False
        bins = np.uint32(axes[a][0].size - 1)
        for i in range(count):
            before = rows[i] if a else np.uint32(0)
            is_outside = (before == beyond) | (own[i] == 4 * bins)
            rows[i] = beyond if is_outside else np.uint32(before * bins + own[i])
    return True


@inlined
def _are_sound(values: np.ndarray) -> bool:
    faults = 0
    for i in range(values.size):
        faults += not abs(values[i]) <= MAX_VALUE
    return faults == 0


@Kernel
def fill_few(
    x: np.ndarray,
    values: np.ndarray,
    axes: tuple[Bins, ...],
    counts: np.ndarray,
    means: np.ndarray,
    m2: np.ndarray,
) -> bool:
    """Add samples by Welford's update; or none, returning False, if one is not a number."""
    rows = np.empty(values.size, np.uint32)
    if not (_are_sound(values) and _locate_points(x, axes, counts.size - 1, rows)):
        return False
    for i in range(values.size):
        j, value = rows[i] >> np.uint32(2), values[i]
        count, mean = counts[j] + 1, means[j]
        delta = value - mean
        mean += delta / count
        counts[j], means[j] = count, mean
        m2[j] += delta * (value - mean)
    return True


@inlined
def _add_one(sums: np.ndarray, row: int, value: float) -> None:
    if sums[row + 3] != sums[row + 3]:
        sums[row + 3] = value
    d = value - sums[row + 3]
    sums[row] += d
    sums[row + 1] += d * d
    sums[row + 2] += 1


@inlined
def _add_lines(
    sums: np.ndarray, rows: np.ndarray, x: np.ndarray, values: np.ndarray, i: int, axes: int
) -> int:
    """Add samples from i on, until a bin has no centre or few are left. Returns the next."""
    while (i + _LINE) * axes <= x.size:
        for a in range(axes):
            prefetch(x, (i + 2 * BLOCK) * axes + a * _LINE)
        prefetch(values, i + 2 * BLOCK)
        if axes > 1:  # their sums are too many for the nearest cache
            for ahead in range(i + 2 * _LINE, min(i + 3 * _LINE, BLOCK)):
                prefetch(sums, np.int64(rows[ahead]))
        if not add_four(sums, rows, values, i):
            return i
        if not add_four(sums, rows, values, i + 4):
            return i + 4
        i += _LINE
    return i


@Kernel
def fill_many(
    x: np.ndarray,
    values: np.ndarray,
    axes: tuple[Bins, ...],
    counts: np.ndarray,
    means: np.ndarray,
    m2: np.ndarray,
) -> bool:
    """The same for many samples a bin, with one of Welford's updates for all of them.

    A row of `sums` is Σd, Σd², n and the centre that d is counted from: the bin's mean so far,
    or else its first value. So near to the values, the sums do not cancel.
    `values` that are shorter than `x` serve for every block.
    """
    sums = np.zeros(4 * counts.size + 4)
    sums = sums[(32 - sums.ctypes.data % 32) // 8 :]  # so that no row spans two cache lines
    for j in range(counts.size):
        sums[4 * j + 3] = means[j] if counts[j] else np.nan
    rows = np.empty(BLOCK, np.uint32)
    samples = x.size // len(axes)
    for start in range(0, samples, BLOCK):
        block = x[start * len(axes) : (start + BLOCK) * len(axes)]
        weights = values[start : start + BLOCK] if values.size == samples else values
        if not _locate_points(block, axes, counts.size - 1, rows):
            return False
        i = _add_lines(sums, rows, block, weights, 0, len(axes))
        while i < block.size // len(axes):
            _add_one(sums, rows[i], weights[i])
            i = _add_lines(sums, rows, block, weights, i + 1, len(axes))
    doubts = 0
    for j in range(counts.size):
        if sums[4 * j + 2]:  # a value that is wrong leaves its mark in the sums
            doubts += not abs(sums[4 * j + 3]) + np.sqrt(sums[4 * j + 1]) <= MAX_VALUE
    if doubts and not _are_sound(values):
        return False
    for j in range(counts.size):
        first = sums[4 * j]
        second = sums[4 * j + 1]
        added = sums[4 * j + 2]
        centre = sums[4 * j + 3]
        if added:
            counts[j] += np.int64(added)
            step = first / counts[j]
            means[j] = centre + step
            m2[j] += max(second - first * step, 0.0)
    return True
