"""The covariance J Σ Jᵀ of the amplitudes, for an estimate that is linear in the bins."""

from typing import NamedTuple

import numpy as np

from bhm_mpi.data.measurements import tree
from bhm_mpi.data.measurements.measurements import LinearMap
from bhm_mpi.likelihoods.plain import Observation
from bhm_mpi.splines.solution import Solution

_POINTS = {1: 64, 2: 256, 3: 256, 4: 256}  # by the number of variables


class Propagated(NamedTuple):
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


def propagated(jacobian: LinearMap, observed: Observation) -> Propagated:
    measured = observed.measured
    within = jacobian.covariance(measured.squares[tree.level(jacobian.depth)])
    within -= observed.anticorrelation(jacobian)
    deviations = measured.deviations
    return Propagated(within, deviations.mapped(jacobian) if deviations else within[:0])
