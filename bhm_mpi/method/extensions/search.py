"""The steps that we take before and after the paper's search for knots."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from bhm_mpi.method.extensions.candidate import ExtendedCandidate
from bhm_mpi.method.extensions.local_test import LargeResiduals
from bhm_mpi.method.extensions.significant_knots import add_significant_knots
from bhm_mpi.method.extensions.verdict import AcceptanceTest
from bhm_mpi.method.knot_search import (
    Fitter,
    bisect_until_accepted,
    halve_pieces,
    refit_with_halves,
)
from bhm_mpi.method.least_squares import Solver
from bhm_mpi.method.options import FitOptions


class Refinement(NamedTuple):
    candidate: ExtendedCandidate
    large_residuals: LargeResiduals | None
    unresolved: float | None  # A place where the local test asked for the narrowest pieces.


def search_with_streams(
    fitter: Fitter[ExtendedCandidate], test: AcceptanceTest, knots: np.ndarray
) -> ExtendedCandidate:
    """Return the spline for bins whose errors come from the streams, starting from `knots`.

    A level of a Markov chain may have a χ² that is high by chance, and the paper's search would
    halve piece after piece until it has fitted that noise. But halving a piece divides a true
    misfit's χ² by about 2⁸. So a spline that passes the highest threshold is halved only once more.
    """
    knots = _first_knots_with_streams(fitter.solver, test, fitter.options, knots)
    deviations = test.observed.noise.chain_deviations
    if deviations is None:
        return bisect_until_accepted(fitter, knots)

    lowest_threshold = fitter.options.thresholds[0]
    highest_threshold = fitter.options.thresholds[-1]
    candidate: ExtendedCandidate | None = fitter.fit(knots)
    while candidate is not None and candidate.score > highest_threshold:
        failing = candidate.failing_pieces(lowest_threshold)
        if failing.size == 0:
            failing = candidate.suspected_pieces()
        candidate = refit_with_halves(fitter, candidate, failing)
    if candidate is None:
        return bisect_until_accepted(fitter, knots)

    if candidate.score > lowest_threshold:
        finer = refit_with_halves(fitter, candidate, candidate.failing_pieces(lowest_threshold))
        if finer is not None and finer.score < candidate.score:
            candidate = finer
    return add_significant_knots(fitter, candidate, deviations)


def _first_knots_with_streams(
    solver: Solver, test: AcceptanceTest, options: FitOptions, knots: np.ndarray
) -> np.ndarray:
    """Return knots that pass the χ² test on the bins' own errors, or `knots` if none do.

    That test is cheaper than the one with the streams' scatter, and more lenient. So the search
    with the streams can start where this one ends.
    """
    cheap_test = replace(test, deviations=None)
    fitter = Fitter(solver, options, partial(ExtendedCandidate, test=cheap_test))
    threshold = options.thresholds[-1]
    candidate: ExtendedCandidate | None = fitter.fit(knots)
    while candidate is not None:
        if candidate.score <= threshold:
            return candidate.knots
        candidate = refit_with_halves(fitter, candidate, candidate.failing_pieces(threshold))
    return knots


def refine_locally(fitter: Fitter[ExtendedCandidate], candidate: ExtendedCandidate) -> Refinement:
    """Halve the pieces at any residual that fails the local test, until none does."""
    solver = fitter.solver
    threshold = fitter.options.thresholds[-1]
    large_residuals = candidate.large_residuals
    refined_places = []
    while large_residuals is not None and large_residuals.fail:
        refined_places.append(large_residuals.worst.place)
        pieces = _pieces_at_failures(candidate.knots, large_residuals)
        # If the levels pass, a single feature may have narrower pieces than the paper allows.
        min_bins = solver.order if candidate.score <= threshold else None
        finer = refit_with_halves(fitter, candidate, pieces, min_bins)
        if finer is None:
            break
        if finer.score <= threshold:
            candidate = finer
        else:
            candidate = bisect_until_accepted(fitter, finer.knots)
        assert candidate.large_residuals is not None
        large_residuals = candidate.large_residuals.stricter_near(large_residuals)

    for place in reversed(refined_places):
        if not _can_halve_at(solver, candidate.knots, place):
            return Refinement(candidate, large_residuals, place)
    return Refinement(candidate, large_residuals, None)


def _pieces_at_failures(knots: np.ndarray, large_residuals: LargeResiduals) -> np.ndarray:
    """Return the numbers of the pieces that overlap an interval that fails the local test."""
    lower = large_residuals.lower[large_residuals.are_significant]
    upper = large_residuals.upper[large_residuals.are_significant]
    first_pieces = knots.searchsorted(lower, "right") - 1
    end_pieces = knots.searchsorted(upper, "left")
    begun = np.bincount(first_pieces, minlength=knots.size).cumsum()
    ended = np.bincount(end_pieces, minlength=knots.size).cumsum()
    return np.flatnonzero(begun - ended)


def _can_halve_at(solver: Solver, knots: np.ndarray, place: float) -> bool:
    piece = knots.searchsorted([place]) - 1
    return halve_pieces(solver, knots, piece, solver.order + 2).size > knots.size
