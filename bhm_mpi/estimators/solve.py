"""From Measurements to a Solution and its verdict, by the estimator that suits them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from bhm_mpi.data.measurements.measurements import Measurements
from bhm_mpi.data.noise.model import Noise
from bhm_mpi.estimators.problem import Problem
from bhm_mpi.estimators.table import (
    Estimator,
    allowed_by,
    estimator_for,
    require_few_levels,
    suited_to,
)
from bhm_mpi.likelihoods.kinds import observe
from bhm_mpi.likelihoods.plain import Observation
from bhm_mpi.method.acceptance import Verdict
from bhm_mpi.method.extensions.correlated_rows import CorrelatedRows, correlated_rows
from bhm_mpi.method.options import FitOptions
from bhm_mpi.splines.solution import Solution


@dataclass(frozen=True)
class Solved:
    problem: Problem
    estimator: Estimator
    solution: Solution
    verdict: Verdict
    rival: Callable[[], Solution | None]

    @property
    def observed(self) -> Observation:
        return self.problem.observed

    @property
    def measured(self) -> Measurements:
        return self.problem.measured

    @property
    def noise(self) -> Noise:
        return self.observed.noise

    @property
    def options(self) -> FitOptions:
        return self.problem.options

    @cached_property
    def correlated_rows(self) -> CorrelatedRows | None:
        """How a table's rows are correlated, unless streams tell that."""
        if not (self.noise.is_given and self.options.is_full):
            return None
        return correlated_rows(self.observed, self.solution, self.options.min_count)


def solve(measured: Measurements, options: FitOptions) -> Solved:
    observed = observe(measured, options.bin_errors, options.min_count, options.is_full)
    options = suited_to(measured.axis, allowed_by(observed, options))
    require_few_levels(measured.axis, options)
    problem, estimator = Problem(observed, options), estimator_for(options, measured.axis)
    solution, verdict, rival = estimator.estimate(problem)
    return Solved(problem, estimator, observed.normalised(solution), verdict, rival)
