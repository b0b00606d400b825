"""Weighted least squares on the finest bins, without a penalty."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg
from scipy.sparse import csr_array

from bhm_mpi.errors import TooLittleData
from bhm_mpi.estimators.smooth.shared import UNDETERMINED
from bhm_mpi.measurements import tree
from bhm_mpi.measurements.measure import PointMasses
from bhm_mpi.measurements.measurements import Measurements
from bhm_mpi.measurements.smoothed import smoothed_variances
from bhm_mpi.measurements.weighting import Weighting
from bhm_mpi.spline.boundary import FreeCoefficients
from bhm_mpi.spline.curve import Curve

_RIDGE = 1e-11  # of the diagonal, for coefficients that only the penalty determines


@dataclass(frozen=True)
class Regression:
    """The linear map from the finest bins to z, the amplitudes before any shrinking."""

    design: csr_array  # [bin, coefficient]
    weights: np.ndarray  # 1/variance
    total_weight: float  # more for the sum of all bins, which may be known far better than they
    allowed: FreeCoefficients
    absorbed: np.ndarray | None = None  # [window, coefficient]: rows to take from the information

    @property
    def depth(self) -> int:
        return self.weights.size.bit_length() - 1

    @cached_property
    def _totals(self) -> np.ndarray:
        return self.design.T @ (self.weights > 0)

    def _gram(self, diagonal: np.ndarray) -> np.ndarray:
        return (self.design.T @ (self.design * diagonal[:, None])).toarray()

    @cached_property
    def modes(self) -> np.ndarray:
        """[coefficient, amplitude], such that the weighted design times them is orthonormal."""
        gram, free = self._gram(self.weights), self.allowed.free
        gram[np.diag_indices_from(gram)] *= 1 + _RIDGE
        if self.absorbed is not None:
            gram -= self.absorbed.T @ self.absorbed
        gram = free.T @ gram @ free
        try:
            modes = free @ linalg.lapack.dtrtri(linalg.cholesky(gram))[0]
        except (linalg.LinAlgError, ValueError):
            raise TooLittleData(UNDETERMINED) from None
        # The sum is one more row, which only scales the modes along one direction.
        row = np.sqrt(self.total_weight) * self._totals @ modes
        if size := row @ row:
            modes -= np.outer(modes @ row, row) * ((1 - 1 / np.sqrt(1 + size)) / size)
        return modes

    @property
    def response(self) -> np.ndarray:
        """[amplitude, coefficient]: the z of each B-spline, without noise."""
        of_total = self.total_weight * np.outer(self._totals @ self.modes, self._totals)
        return self.modes.T @ self._gram(self.weights) + of_total

    def __call__(self, changes: np.ndarray) -> np.ndarray:
        forces = (self.design.T @ (changes * self.weights).T).T
        sums = self.total_weight * changes @ (self.weights > 0)
        return forces @ self.modes + np.outer(sums, self._totals @ self.modes)

    def covariance(self, variances: np.ndarray) -> np.ndarray:
        variances = variances * (self.weights > 0)
        own = self.modes.T @ self._gram(variances * self.weights * self.weights) @ self.modes
        common = self.total_weight * self._totals @ self.modes
        cross = np.outer(self.design.T @ (variances * self.weights) @ self.modes, common)
        return own + cross + cross.T + variances.sum() * np.outer(common, common)


def finest_bins(measured: Measurements, pilot: Curve) -> tuple[np.ndarray, PointMasses | None]:
    """The finest values and their measure; for a ratio, as if its denominator had no noise."""
    values, own = tree.leaves(measured.values), measured.line_measure
    if not (measured.denominator and measured.denominator.smoothed_measure):
        return values, own
    bounds, smoothed = measured.bounds(measured.depth), measured.denominator.smoothed_measure()
    shifted = values + pilot.bin_integrals(bounds, smoothed) - pilot.bin_integrals(bounds, own)
    return shifted, smoothed


def weighing_variances(weighting: Weighting, measure: PointMasses | None) -> np.ndarray:
    """The smoothed variances of the finest bins; 0 for a bin that gets no weight."""
    bounds = weighting.measured.bounds(weighting.measured.depth)
    variances = smoothed_variances(weighting.measured, weighting.weighted)
    if not variances.any():  # all values are zero, and any weights give the zero spline
        variances = np.ones(variances.size)
    return variances * ((measure.totals(bounds) if measure else np.diff(bounds)) != 0)
