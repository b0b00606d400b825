"""What every estimator is given, and what it gives back."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

from bhm_mpi.data.measurements.measurements import Measurements
from bhm_mpi.data.noise.model import Noise
from bhm_mpi.data.noise.rules import pool_variances
from bhm_mpi.likelihoods.plain import Observation
from bhm_mpi.method.extensions.sparse_bins import hierarchies_to_try
from bhm_mpi.method.extensions.verdict import AcceptanceTest, Verdict
from bhm_mpi.method.fewest import SearchResult, search_knots
from bhm_mpi.method.hierarchy import usable_hierarchy
from bhm_mpi.method.options import FitOptions
from bhm_mpi.splines.solution import Solution


@dataclass(frozen=True)
class Problem:
    """The data and the options of one fit. It keeps the work that several estimators share."""

    observed: Observation
    options: FitOptions

    @property
    def measured(self) -> Measurements:
        return self.observed.measured

    @property
    def noise(self) -> Noise:
        return self.observed.noise

    @cached_property
    def knot_search(self) -> SearchResult:
        """The result of `method.fewest.search_knots`, which the alternative fits need too."""
        return search_knots(self.observed, self.options)

    @cached_property
    def test(self) -> AcceptanceTest:
        """The acceptance test for an estimator that fits all bins, the sparse ones too."""
        min_count = self.options.min_count
        usable_fraction = self.options.usable_fraction
        if self.options.follows_paper:
            hierarchy = usable_hierarchy(self.noise.weighted, min_count, usable_fraction)
            return AcceptanceTest(self.observed, hierarchy)
        *_, hierarchy = hierarchies_to_try(self.noise.weighted, min_count, usable_fraction)
        return AcceptanceTest(self.observed, hierarchy, self.noise.deviations, is_local=True)

    @cached_property
    def with_pooled_variances(self) -> "Problem":
        """The problem for the test of a penalised fit, which allows for noise in the variances."""
        if self.options.follows_paper:
            return self
        pooled = pool_variances(self.noise, self.options.min_count)
        return self if pooled is None else self.with_measurements(pooled)

    def with_measurements(self, measured: Measurements) -> "Problem":
        """Return the same problem with other variances or counts."""
        noise = replace(self.noise, measured=measured)
        return Problem(replace(self.observed, noise=noise), self.options)


@dataclass(frozen=True)
class Solved:
    """A problem with an estimator's spline for it, and the verdict of its tests."""

    problem: Problem
    solution: Solution
    verdict: Verdict
    # Makes the fit by another prior on the same knots, if the estimator has one.
    alternative: Callable[[], Solution | None] = lambda: None

    @property
    def observed(self) -> Observation:
        return self.problem.observed

    @property
    def measured(self) -> Measurements:
        return self.problem.measured

    @property
    def noise(self) -> Noise:
        return self.problem.noise

    @property
    def options(self) -> FitOptions:
        return self.problem.options
