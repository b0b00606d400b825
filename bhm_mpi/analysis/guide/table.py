"""The bias as a sampler gets it."""

import numpy as np
from numpy.typing import ArrayLike


class BiasTable:
    """u(x), interpolated linearly in `table`. Beyond `grid` it is constant, or periodic.

    Attributes
    ----------
    grid : ndarray
        Even points; for two variables, a pair of such rows.
    table : ndarray
        u at those points, with an index for each variable.
    """

    def __init__(
        self, rows: list[np.ndarray], table: np.ndarray, periodic: tuple[int, ...] = ()
    ) -> None:
        self.grid = rows[0] if len(rows) == 1 else tuple(rows)
        self.table = np.ascontiguousarray(table)
        self._lower = np.array([row[0] for row in rows])
        self._scale = np.array([(row.size - 1) / np.ptp(row) for row in rows])
        self._periods = {a: float(np.ptp(rows[a])) for a in periodic}
        self.line = (self._lower.item(0), self._scale.item(0), self.table)

    def __call__(self, x: ArrayLike) -> np.ndarray | float:
        """At numbers, or at points of the shape [..., 2]."""
        if isinstance(x, float) and self.table.ndim == 1:  # from a loop in Python
            if self._periods:
                x = self.line[0] + (x - self.line[0]) % self._periods[0]
            place = min(max((x - self.line[0]) * self.line[1], 0), self.table.size - 1)
            i = min(int(place), self.table.size - 2)
            return self.table.item(i) + (place - i) * (self.table.item(i + 1) - self.table.item(i))
        from bhm_mpi.analysis.guide.kernels import in_a_plane, on_a_line  # imports numba

        points = np.require(x, float, ["C", "W"])
        for a, period in self._periods.items():
            points = points.copy()
            column = points.reshape(-1, self.table.ndim)[:, a]
            column[:] = self._lower[a] + (column - self._lower[a]) % period
        if self.table.ndim == 1:
            return on_a_line(points.ravel(), self.line).reshape(points.shape)[()]
        found = in_a_plane(points.reshape(-1, 2), self._lower, self._scale, self.table)
        return found.reshape(points.shape[:-1])[()]
