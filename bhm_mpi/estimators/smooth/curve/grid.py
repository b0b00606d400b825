"""The knots of a smooth fit, and where its penalty is weakened after a failed test."""

from dataclasses import dataclass, replace

import numpy as np

from bhm_mpi.estimators.smooth.curve import tuning
from bhm_mpi.method.extensions.local_test import LargeResiduals
from bhm_mpi.method.options import MAX_PIECES
from bhm_mpi.splines.knots import with_breaks


def grid_of(
    pilot: np.ndarray, breaks: np.ndarray, order: int, bounds: np.ndarray, has_weight: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The knots; and for each piece ln h, the smoothed width of the pilot's piece around it.

    Each piece of the pilot is split, as far as the finest bins with a weight determine the spline.
    """
    coarse, before = np.unique(pilot), np.append(0, has_weight.cumsum())
    inside = np.diff(np.interp(coarse, bounds, before))
    wanted = np.maximum(np.ceil(tuning.LEAST_PIECES * np.diff(coarse) / np.ptp(coarse) - 1e-9), 2)
    wanted = np.minimum(wanted, max(MAX_PIECES // inside.size, 1))
    spare = max(before[-1] - order - breaks.size, 1) / max(before[-1], 1)
    parts = np.clip(np.floor(inside * min(spare, 0.6)), 1, wanted).astype(int)
    cuts = [
        np.linspace(a, b, n + 1)[1:] for a, b, n in zip(coarse, coarse[1:], parts, strict=False)
    ]
    knots = np.concatenate([coarse[:1], *cuts])
    is_given = np.isin(knots, coarse)
    knots = knots[is_given | (np.diff(np.interp(knots, bounds, before), prepend=0) > 0.5)]
    knots = with_breaks(knots, breaks)

    middles = (knots[1:] + knots[:-1]) / 2
    around = np.minimum(coarse.searchsorted(middles, "right") - 1, coarse.size - 2)
    kernel = np.array([1, 2, 3, 2, 1]) / 9
    padded = np.pad(np.log(np.diff(coarse))[around], kernel.size // 2, mode="edge")
    return knots, np.convolve(padded, kernel, "valid")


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
