"""The local test. A narrow line adds little to the χ² of a level, but stands out by itself.

Regions of every size, all over the domain, each have a *pull*: their residual divided by its error.
The test fails if chance cannot explain the largest pull among so many. `local_intervals` lays the
regions out in one variable, and `local_boxes` in several.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import special

SIGNIFICANCE_LEVEL = 1e-3  # Over all regions together.
SUSPECT_PULL = 3.0  # Only regions with a larger pull are kept track of.
MIN_TAIL_PROBABILITY = 1e-300  # Smaller ones underflow.


class Suspects(NamedTuple):
    """Of the regions of one size, those whose pull is above `SUSPECT_PULL`."""

    lower: np.ndarray
    upper: np.ndarray
    pulls: np.ndarray
    tested: int  # How many regions there were.
    dof: float  # The degrees of freedom of their errors.


class WorstResidual(NamedTuple):
    place: float  # The middle of its region, in y.
    sigmas: float


class LargeResiduals(NamedTuple):
    """The suspect regions of all sizes."""

    lower: np.ndarray  # In y.
    upper: np.ndarray
    sigmas: np.ndarray  # Positive where the data lie above the spline.
    are_significant: np.ndarray  # Which of them fail the test.

    @property
    def fail(self) -> bool:
        return bool(self.are_significant.any())

    @property
    def worst(self) -> WorstResidual:
        """The largest of the residuals that fail."""
        index = int(np.argmax(np.abs(self.sigmas) * self.are_significant))
        middle = float(self.lower[index] + self.upper[index]) / 2
        return WorstResidual(middle, float(self.sigmas[index]))

    def stricter_near(self, earlier: "LargeResiduals | None") -> "LargeResiduals":
        """Let every suspect fail that overlaps a region in which an `earlier` spline has failed.

        A feature is known to be there, so no allowance for searching everywhere is due.
        """
        if earlier is None or not earlier.fail:
            return self
        failed_lower = earlier.lower[earlier.are_significant]
        failed_upper = earlier.upper[earlier.are_significant]
        order = np.argsort(failed_lower)
        # Of the failed regions that begin before a suspect ends, find the furthest upper end.
        count_before = failed_lower[order].searchsorted(self.upper)
        furthest_ends = np.append(-np.inf, np.maximum.accumulate(failed_upper[order]))
        overlaps = furthest_ends[count_before] > self.lower
        return self._replace(are_significant=self.are_significant | overlaps)


def local_test(suspects_by_size: Iterable[Suspects]) -> LargeResiduals:
    """Mark the suspects that chance cannot explain among all regions, by Bonferroni's rule."""
    tables = [np.empty((3, 0))]
    tested = 0
    for suspects in suspects_by_size:
        sigmas = _as_normal_deviates(suspects.pulls, suspects.dof)
        table = np.array([suspects.lower, suspects.upper, sigmas])
        tables.append(table[:, np.abs(sigmas) > SUSPECT_PULL])
        tested += suspects.tested
    lower, upper, sigmas = np.hstack(tables)
    limit = -special.ndtri(SIGNIFICANCE_LEVEL / 2 / max(tested, 1))
    return LargeResiduals(lower, upper, sigmas, np.abs(sigmas) > limit)


def _as_normal_deviates(pulls: np.ndarray, dof: float) -> np.ndarray:
    """Return the normal deviates that are as likely as these values of Student's t."""
    if dof == np.inf:
        return pulls
    tails = np.maximum(special.stdtr(dof, -np.abs(pulls)), MIN_TAIL_PROBABILITY)
    return np.copysign(special.ndtri(tails), pulls)
