"""A penalised fit on fixed knots."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from bhm_mpi.estimators.smooth.curve import tuning
from bhm_mpi.estimators.smooth.curve.regression import Regression
from bhm_mpi.estimators.smooth.curve.relaxation import Relaxation
from bhm_mpi.estimators.smooth.curve.shrinkage import RidgeFit, model_average, ridge_fits
from bhm_mpi.estimators.smooth.penalties import Penalties, Penalty
from bhm_mpi.estimators.smooth.shared import LinearRefit, total_weight
from bhm_mpi.measurements import tree
from bhm_mpi.measurements.measure import PointMasses
from bhm_mpi.measurements.smoothed import common_dispersion
from bhm_mpi.measurements.weighting import Weighting
from bhm_mpi.spline.biased import following, prediction_of
from bhm_mpi.spline.boundary import FreeCoefficients
from bhm_mpi.spline.curve import Curve
from bhm_mpi.spline.solution import Solution

_WORK = 4e9  # at most: the penalties that are tried, times the cube of the coefficients


@dataclass(frozen=True, kw_only=True)
class Problem:
    weighting: Weighting
    values: np.ndarray  # of the finest bins
    variances: np.ndarray  # smoothed; 0 for a bin without a weight
    measure: PointMasses | None
    curve: Curve  # with the knots
    log_widths: np.ndarray  # see `grid_of`
    allowed: FreeCoefficients
    is_periodic: bool
    relaxation: Relaxation

    @property
    def bounds(self) -> np.ndarray:
        return self.weighting.measured.bounds(self.weighting.measured.depth)

    def solve(self, only: Penalty | None = None) -> Solution:
        """The penalised fit of f, with the best penalties or with `only` one."""
        return self.step_from(self.curve, self.variances, only=only)

    def step_from(
        self,
        curve: Curve,
        variances: np.ndarray,
        floor: np.ndarray | None = None,
        only: Penalty | None = None,
    ) -> Solution:
        """One Gauss–Newton step from `curve`, which is the whole way unless that has an exponent.

        It is damped where the bins' fitted values are below a `floor`, and may try `only` one
        penalty.
        """
        design = curve.bin_matrix(self.bounds, self.measure)
        fitted = design @ curve.coefficients
        weights = np.divide(1, variances, out=np.zeros(variances.size), where=variances > 0)
        start, absorbed = curve.parameters - self.allowed.fixed, self._absorbed(curve, design)
        if floor is not None:
            design = design * np.maximum(floor / np.maximum(fitted, 1e-300), 1)[:, None]
        of_total = total_weight(self.weighting.weighted, variances)
        regression = Regression(design.tocsr(), weights, of_total, self.allowed, absorbed)
        z = regression((self.values - fitted + design @ start)[None])[0]
        if absorbed is not None:
            z -= (absorbed @ start) @ absorbed @ regression.modes
        average = model_average(self._ridge_fits(regression, z, only))
        curve = curve.with_parameters(self.allowed.fixed + regression.modes @ average.amplitudes)
        return Solution(
            curve=curve,
            modes=regression.modes @ average.smoother,
            jacobian=regression,
            refit=LinearRefit(regression, tree.leaves(self.weighting.measured.values)),
            bias=curve.like(regression.modes @ average.bias),
        )

    def following(self, curve: Curve) -> "Problem":
        """With the measure that any windows have under this fit."""
        measured = self.weighting.measured
        return (
            replace(self, measure=following(measured, curve).line_measure)
            if measured.windows
            else self
        )

    def _absorbed(self, curve: Curve, design: csr_array) -> np.ndarray | None:
        if (windows := self.weighting.measured.windows) is None:
            return None
        prediction = prediction_of(windows, curve)
        rows = prediction.centred((prediction.parts() @ design).toarray())
        return rows / np.sqrt(common_dispersion(self.weighting.weighted))

    def _ridge_fits(
        self, regression: Regression, z: np.ndarray, only: Penalty | None
    ) -> list[RidgeFit]:
        """The amplitudes z shrunk by each penalty that is tried."""
        knots, deviations = self.curve.knots, self.weighting.deviations
        log_noise = self._log_noise(regression.weights * regression.design.sum(axis=1) ** 2)
        relaxed = self.relaxation.logarithms(knots)
        penalties = Penalties(knots, self.curve.order, self.log_widths, log_noise, relaxed)
        by_group = deviations.mapped(regression) if deviations else None
        fits: list[RidgeFit] = []

        def risk_of(penalty: Penalty) -> float:
            root = penalties.root(penalty)
            rank = min(len(root), z.size - self.is_periodic)
            rows, offset = root @ regression.modes, root @ self.allowed.fixed
            found = ridge_fits(z, rows, offset, rank, by_group, self.relaxation.lambda_factor)
            fits.extend(found)
            return min(one.risk for one in found)

        if only:
            risk_of(only)
        else:
            penalties.explore(risk_of, int(np.clip(_WORK / z.size**3, 4, tuning.PENALTIES)))
        return fits

    def _log_noise(self, information: np.ndarray) -> np.ndarray:
        """ln σ of each piece: the error of the spline's mean over a unit length there."""
        knots, bounds = self.curve.knots, self.bounds
        if self.weighting.measured.windows:  # where they lie says nothing about the function
            return np.zeros(knots.size - 1)
        pieces = knots[1:-1].searchsorted((bounds[1:] + bounds[:-1]) / 2, "right")
        sums = np.bincount(pieces, information, knots.size - 1)
        widths = np.bincount(pieces, np.diff(bounds), knots.size - 1)
        middles, known = (knots[1:] + knots[:-1]) / 2, sums > 0
        return np.interp(middles, middles[known], -0.5 * np.log(sums[known] / widths[known]))
