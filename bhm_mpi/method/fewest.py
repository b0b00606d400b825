"""From Measurements to the Solution with the fewest knots."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from bhm_mpi.errors import TooLittleData
from bhm_mpi.likelihoods.plain import Observation
from bhm_mpi.method.acceptance import AcceptanceTest, Verdict
from bhm_mpi.method.candidate import Candidate, Search
from bhm_mpi.method.errors.refit import WeightedRefit
from bhm_mpi.method.extensions.resolution import resolution_error
from bhm_mpi.method.hierarchy import Hierarchy, hierarchies
from bhm_mpi.method.jumps import suppress_jumps
from bhm_mpi.method.knot_search import search_knots
from bhm_mpi.method.least_squares import Solver
from bhm_mpi.method.options import FitOptions
from bhm_mpi.splines.boundary import boundary_conditions
from bhm_mpi.splines.knots import break_knots, given_knots, with_breaks
from bhm_mpi.splines.solution import Solution


class Found(NamedTuple):
    """The end of a search. The penalised estimators start from it too."""

    search: Search
    candidate: Candidate
    verdict: Verdict


def estimate(found: Found) -> tuple[Solution, Verdict]:
    search, candidate, verdict = found
    if search.options.suppress_jumps and verdict.accepted:
        candidate = suppress_jumps(search, candidate, verdict.threshold)
        verdict = search.test.verdict(
            candidate.agreement, candidate.large_residuals, [verdict.threshold]
        )
    bias = resolution_error(candidate)
    design, jacobian = candidate.linearised()
    solution = Solution(candidate.curve, candidate.modes, jacobian, WeightedRefit(design), *bias)
    return solution, verdict


def search_fewest(observed: Observation, options: FitOptions) -> Found:
    """The fewest knots that pass: on the paper's bins, or failing that with the sparse ones too."""
    candidates = hierarchies(observed.noise.weighted, options.min_count, options.usable_fraction)
    found = _search_on(next(candidates), observed, options)
    if not found.verdict.accepted and (second := next(candidates, None)):
        with suppress(TooLittleData):
            if (better := _search_on(second, observed, options)).verdict.accepted:
                return better
    return found


def _search_on(hierarchy: Hierarchy, observed: Observation, options: FitOptions) -> Found:
    measured = observed.measured
    deviations = observed.noise.deviations if options.is_full else None
    test = AcceptanceTest(observed, hierarchy, deviations, is_local=options.is_full)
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
    return Found(search, candidate, replace(verdict, unresolved=unresolved))
