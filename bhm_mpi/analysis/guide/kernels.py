"""Looking a bias up in compiled loops."""

import numpy as np

from bhm_mpi.compiled import Kernel, inlined

Line = tuple[
    float, float, np.ndarray
]  # for compiled loops: the lower end, points a unit, the table
NO_BIAS: Line = (0.0, 1.0, np.zeros(2))


@inlined
def _cell(x: float, lower: float, scale: float, points: int) -> tuple[int, float]:
    """The point below x, and the share of the way to the next."""
    place = (x - lower) * scale
    place = min(place, points - 1.0) if place > 0 else 0.0
    below = min(int(place), points - 2)
    return below, place - below


@inlined
def bias_at(line: Line, x: float) -> float:
    lower, scale, table = line
    i, share = _cell(x, lower, scale, table.size)
    return table[i] + share * (table[i + 1] - table[i])


@Kernel
def on_a_line(x: np.ndarray, line: Line) -> np.ndarray:
    u = np.empty(x.size)
    for n in range(x.size):
        u[n] = bias_at(line, x[n])
    return u


@Kernel
def in_a_plane(
    x: np.ndarray, lower: np.ndarray, scale: np.ndarray, table: np.ndarray
) -> np.ndarray:
    u = np.empty(len(x))
    for n in range(len(x)):
        i, a = _cell(x[n, 0], lower[0], scale[0], table.shape[0])
        j, b = _cell(x[n, 1], lower[1], scale[1], table.shape[1])
        first = table[i, j] + b * (table[i, j + 1] - table[i, j])
        u[n] = first + a * (table[i + 1, j] + b * (table[i + 1, j + 1] - table[i + 1, j]) - first)
    return u
