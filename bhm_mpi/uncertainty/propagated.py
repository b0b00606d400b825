"""The covariance J Σ Jᵀ of the amplitudes, for an estimate that is linear in the bins."""

from typing import NamedTuple

import numpy as np

from bhm_mpi.measurements import tree
from bhm_mpi.measurements.measurements import LinearMap, Measurements
from bhm_mpi.spline.quadrature import in_blocks
from bhm_mpi.spline.solution import Solution

_POINTS = {1: 64, 2: 256, 3: 256, 4: 256}  # by the number of variables


class Noise(NamedTuple):
    within: np.ndarray  # the covariance for independent samples, or for given errors
    by_group: np.ndarray  # J·D, as [group, mode]; no rows without streams

    @property
    def between(self) -> np.ndarray:
        """The covariance for any samples: Σ = DᵀD."""
        return self.by_group.T @ self.by_group

    def blended(self, trust: float, ratio: float) -> np.ndarray:
        """The streams' covariance as far as it is trusted; the samples', scaled, for the rest."""
        return trust * self.between + (1 - trust) * ratio * self.within

    def variance_ratio(self, solution: Solution) -> float:
        """The median over the domain of the fit's variance between streams over that within."""
        modes = solution.curve.like(solution.modes)
        rows = modes(modes.axis.centres(_POINTS[modes.axis.variables]))
        above, below = (np.vecdot(rows @ matrix, rows) for matrix in (self.between, self.within))
        return float(np.median(above[below > 0] / below[below > 0])) if (below > 0).any() else 1.0


def noise_of(jacobian: LinearMap, measured: Measurements) -> Noise:
    level, c = tree.level(jacobian.depth), measured.anticorrelation
    values = measured.values[level]
    common = jacobian(values[None])  # for independent samples, Σ = diagonal − c · I Iᵀ
    if windows := measured.windows:  # the same for each of them, since its total is fixed
        rows = windows.table(
            windows.counts / np.sqrt(windows.sizes)[windows.owners] / windows.sizes.sum()
        )
        parts = (rows[part].toarray() for part in in_blocks(*rows.shape))
        common, c = np.vstack(list(map(jacobian, parts))), 1.0
    within = jacobian.covariance(measured.squares[level]) - c * common.T @ common
    return Noise(
        within, measured.deviations.mapped(jacobian) if measured.deviations else common[:0]
    )
