"""The root's first step: from Measurements to a Solution and its verdict."""

from dataclasses import dataclass, replace
from functools import cached_property

from bhm_mpi.acceptance.levels import Verdict
from bhm_mpi.estimators.options import FitOptions
from bhm_mpi.estimators.table import Estimator, estimator_for, for_biased_runs, suited_to
from bhm_mpi.measurements.measurements import Measurements
from bhm_mpi.measurements.weighting import Weighting, weigh
from bhm_mpi.spline.biased import following, with_unit_integral
from bhm_mpi.spline.solution import Solution
from bhm_mpi.uncertainty.correlated_rows import CorrelatedRows, correlated_rows


@dataclass(frozen=True)
class Solved:
    weighting: Weighting
    options: FitOptions
    estimator: Estimator
    solution: Solution
    verdict: Verdict

    @cached_property
    def correlated_rows(self) -> CorrelatedRows | None:
        """How a table's rows are correlated, unless streams tell that."""
        has_given_errors = self.measured.samples is None and not self.weighting.uses_streams
        if not (has_given_errors and self.options.is_full):
            return None
        return correlated_rows(self.measured, self.solution, self.options.min_count)

    @property
    def measured(self) -> Measurements:
        return self.weighting.measured


def solve(measured: Measurements, options: FitOptions) -> Solved:
    if measured.is_biased:
        options = for_biased_runs(options, measured)
    options = suited_to(measured.axis, options)
    weighting = weigh(measured, options.bin_errors, options.min_count, options.is_full)
    return solve_weighted(weighting, options)


def solve_weighted(weighting: Weighting, options: FitOptions) -> Solved:
    estimator = estimator_for(options, weighting.measured.axis)
    solution, verdict = estimator.estimate(weighting, options)
    if weighting.measured.windows:
        solution = with_unit_integral(solution)
        weighting = replace(weighting, measured=following(weighting.measured, solution.curve))
    return Solved(weighting, options, estimator, solution, verdict)
