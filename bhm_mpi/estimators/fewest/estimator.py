"""From Measurements to the Solution with the fewest knots."""

from contextlib import suppress
from dataclasses import replace

from bhm_mpi.acceptance.levels import AcceptanceTest, Verdict
from bhm_mpi.errors import TooLittleData
from bhm_mpi.estimators.fewest.candidate import Candidate, Search
from bhm_mpi.estimators.fewest.jumps import suppress_jumps
from bhm_mpi.estimators.fewest.least_squares import Solver
from bhm_mpi.estimators.fewest.refit import WeightedRefit
from bhm_mpi.estimators.fewest.resolution import resolution_error
from bhm_mpi.estimators.fewest.search import search_knots
from bhm_mpi.estimators.options import FitOptions
from bhm_mpi.measurements.hierarchy import Hierarchy
from bhm_mpi.measurements.sparse import hierarchies
from bhm_mpi.measurements.weighting import Weighting
from bhm_mpi.spline.boundary import boundary_conditions
from bhm_mpi.spline.knots import break_knots, given_knots, with_breaks
from bhm_mpi.spline.solution import Solution


def estimate(weighting: Weighting, options: FitOptions) -> tuple[Solution, Verdict]:
    search, candidate, verdict = search_fewest(weighting, options)
    if options.suppress_jumps and verdict.accepted:
        candidate = suppress_jumps(search, candidate, verdict.threshold)
        verdict = search.test.verdict(
            candidate.agreement, candidate.large_residuals, [verdict.threshold]
        )
    bias = resolution_error(candidate)
    design, jacobian = candidate.linearised()
    return Solution(
        candidate.curve, candidate.modes, jacobian, WeightedRefit(design), *bias
    ), verdict


def search_fewest(weighting: Weighting, options: FitOptions) -> tuple[Search, Candidate, Verdict]:
    """The fewest knots that pass: on the paper's bins, or failing that with the sparse ones too."""
    key = replace(options, estimator="")  # the other estimators start from the same search
    if key not in weighting.memo:
        weighting.memo[key] = _search_all(weighting, options)
    return weighting.memo[key]


def _search_all(weighting: Weighting, options: FitOptions) -> tuple[Search, Candidate, Verdict]:
    candidates = hierarchies(weighting.weighted, options.min_count, options.usable_fraction)
    found = _search_on(next(candidates), weighting, options)
    if not found[2].accepted and (second := next(candidates, None)):
        with suppress(TooLittleData):
            if (better := _search_on(second, weighting, options))[2].accepted:
                return better
    return found


def _search_on(
    hierarchy: Hierarchy, weighting: Weighting, options: FitOptions
) -> tuple[Search, Candidate, Verdict]:
    measured = weighting.measured
    deviations = weighting.deviations if options.is_full else None
    test = AcceptanceTest(measured, hierarchy, deviations, is_local=options.is_full)
    ends = boundary_conditions(measured.line, options.order, options.boundary, options.periodic)
    solver = Solver(hierarchy, options.order, ends)
    search = Search(solver, test, options)
    breaks = break_knots(measured.line, options.breaks, options.order)
    if options.knots is None:
        candidate, large, unresolved = search_knots(search, breaks)
    else:
        candidate = search.on_knots(with_breaks(given_knots(measured.line, options.knots), breaks))
        large, unresolved = candidate.large_residuals, None
    verdict = test.verdict(candidate.agreement, large, options.ladder)
    return search, candidate, replace(verdict, unresolved=unresolved)
