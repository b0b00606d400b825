"""The bias as a sampler gets it."""

import numpy as np
from numpy.typing import ArrayLike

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
def _on_a_line(x: np.ndarray, line: Line) -> np.ndarray:
    u = np.empty(x.size)
    for n in range(x.size):
        u[n] = bias_at(line, x[n])
    return u


@Kernel
def _in_a_plane(
    x: np.ndarray, lower: np.ndarray, scale: np.ndarray, table: np.ndarray
) -> np.ndarray:
    u = np.empty(len(x))
    for n in range(len(x)):
        i, a = _cell(x[n, 0], lower[0], scale[0], table.shape[0])
        j, b = _cell(x[n, 1], lower[1], scale[1], table.shape[1])
        first = table[i, j] + b * (table[i, j + 1] - table[i, j])
        u[n] = first + a * (table[i + 1, j] + b * (table[i + 1, j + 1] - table[i + 1, j]) - first)
    return u


class BiasTable:
    """u(x), interpolated linearly in `table` and constant beyond the ends of `grid`.

    Attributes
    ----------
    grid : ndarray
        Even points; for two variables, a pair of such rows.
    table : ndarray
        u at those points, with an index for each variable.
    """

    def __init__(self, rows: list[np.ndarray], table: np.ndarray) -> None:
        self.grid = rows[0] if len(rows) == 1 else tuple(rows)
        self.table = np.ascontiguousarray(table)
        self._lower = np.array([row[0] for row in rows])
        self._scale = np.array([(row.size - 1) / np.ptp(row) for row in rows])
        self.line: Line = (self._lower.item(0), self._scale.item(0), self.table)

    def __call__(self, x: ArrayLike) -> np.ndarray | float:
        """At numbers, or at points of the shape [..., 2]."""
        if isinstance(x, float) and self.table.ndim == 1:  # from a loop in Python
            place = min(max((x - self.line[0]) * self.line[1], 0), self.table.size - 1)
            i = min(int(place), self.table.size - 2)
            return self.table.item(i) + (place - i) * (self.table.item(i + 1) - self.table.item(i))
        points = np.require(x, float, ["C", "W"])
        if self.table.ndim == 1:
            return _on_a_line(points.ravel(), self.line).reshape(points.shape)[()]
        found = _in_a_plane(points.reshape(-1, 2), self._lower, self._scale, self.table)
        return found.reshape(points.shape[:-1])[()]
