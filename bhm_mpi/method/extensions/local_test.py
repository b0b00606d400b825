"""The local test. A narrow line adds little to the χ² of a level, but stands out by itself.

Every window of every size has a pull. The test fails if chance cannot explain the largest.
`line_windows` and `box_windows` lay the windows out, in one variable and in several.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import special

FALSE_ALARMS = 1e-3  # over all windows together
SUSPECT = 3.0  # standard deviations


class LargeResiduals(NamedTuple):
    """The windows whose residual is above `SUSPECT`."""

    lower: np.ndarray  # in y
    upper: np.ndarray
    sigmas: np.ndarray  # signed: positive where the data lie above the spline
    are_significant: np.ndarray  # which of them fail the test

    @property
    def fail(self) -> bool:
        return bool(self.are_significant.any())

    def near(self, earlier: "LargeResiduals | None") -> "LargeResiduals":
        """The same windows; but near one where an `earlier` spline failed, they all fail."""
        if earlier is None:
            return self
        lower = earlier.lower[earlier.are_significant]
        upper = earlier.upper[earlier.are_significant]
        if not lower.size:
            return self
        order = np.argsort(lower)
        before = lower[order].searchsorted(self.upper)
        reach = np.append(-np.inf, np.maximum.accumulate(upper[order]))[before]
        return self._replace(are_significant=self.are_significant | (reach > self.lower))

    @property
    def worst(self) -> tuple[float, float]:
        """The middle of the worst window that fails, and its residual."""
        i = int(np.argmax(np.abs(self.sigmas) * self.are_significant))
        return float(self.lower[i] + self.upper[i]) / 2, float(self.sigmas[i])


class Suspects(NamedTuple):
    """Of the windows of one size, those whose pull is above `SUSPECT`."""

    lower: np.ndarray
    upper: np.ndarray
    pulls: np.ndarray
    tested: int  # how many windows there were
    dof: float  # of their errors


def local_test(sizes: Iterable[Suspects]) -> LargeResiduals:
    """Which of the suspects chance cannot explain, among all windows (Bonferroni)."""
    found, tested = [np.empty((3, 0))], 0
    for size in sizes:
        sigmas, tested = size.pulls, tested + size.tested
        if size.dof < np.inf:  # Student's t, as a normal deviate
            tails = np.maximum(special.stdtr(size.dof, -np.abs(sigmas)), 1e-300)
            sigmas = np.copysign(special.ndtri(tails), sigmas)
        found.append(np.array([size.lower, size.upper, sigmas])[:, np.abs(sigmas) > SUSPECT])
    lower, upper, sigmas = np.hstack(found)
    limit = -special.ndtri(FALSE_ALARMS / 2 / max(tested, 1))
    return LargeResiduals(lower, upper, sigmas, np.abs(sigmas) > limit)
