"""Weakening the penalty of a fit that has failed its test."""

from dataclasses import dataclass, replace

import numpy as np

from bhm_mpi.acceptance.local import LargeResiduals
from bhm_mpi.estimators.smooth.curve import tuning


@dataclass(frozen=True)
class Relaxation:
    pilot_knots: np.ndarray  # with more where the penalty is weakened
    lambda_factor: float = 1.0
    stretches: tuple[tuple[float, float], ...] = ()  # one counts as often as it is listed

    def after(self, large: LargeResiduals | None, knots: np.ndarray) -> "Relaxation":
        """A weaker penalty around the worst residuals of a fit on `knots`, or else everywhere."""
        if not (large and large.fail):
            return replace(self, lambda_factor=self.lambda_factor / tuning.GLOBAL_RELAXATION)
        sigmas, is_near = np.abs(large.sigmas) * large.are_significant, np.zeros(knots.size, bool)
        for i in np.flatnonzero(sigmas >= 0.7 * sigmas.max()):
            first, last = knots.searchsorted([large.lower[i], large.upper[i]])
            is_near[max(first - 2, 0) : last + 2] = True
        ends = np.flatnonzero(np.diff(np.pad(is_near, 1))).reshape(-1, 2) - np.arange(2)
        stretches = (*self.stretches, *((lower, upper) for lower, upper in knots[ends].tolist()))
        return Relaxation(
            np.union1d(self.pilot_knots, knots[is_near]), self.lambda_factor, stretches
        )

    def logarithms(self, knots: np.ndarray) -> np.ndarray:
        """For each piece, ln of the factor by which the root of the penalty is divided."""
        middles, times = (knots[1:] + knots[:-1]) / 2, np.zeros(knots.size - 1)
        for lower, upper in self.stretches:
            times += (lower < middles) & (middles < upper)
        return times * np.log(tuning.LOCAL_RELAXATION)
