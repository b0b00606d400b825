"""The search for the fewest knots that pass."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from bhm_mpi.errors import TooLittleData
from bhm_mpi.method.candidate import Candidate, Search
from bhm_mpi.method.extensions.local_test import LargeResiduals
from bhm_mpi.method.least_squares import Solver
from bhm_mpi.method.options import MAX_PIECES
from bhm_mpi.splines.boundary import free_coefficients
from bhm_mpi.splines.knots import with_breaks

_ALL = slice(None)


def search_knots(
    search: Search, breaks: np.ndarray
) -> tuple[Candidate, LargeResiduals | None, float | None]:
    """The spline, its large residuals, and where mending one took the narrowest pieces."""
    candidate = _pass_levels(search, search.on_knots(_first_knots(search, breaks)))
    large, places = candidate.large_residuals, []
    while large and large.fail:
        places.append(large.worst[0])
        # One large residual may take pieces that are narrower than the levels are granted.
        spare = -1 if candidate.passes else 1
        if (finer := _halved(search, candidate, _touched(candidate.knots, large), spare)) is None:
            break
        candidate = finer if finer.passes else _pass_levels(search, finer)
        large = candidate.large_residuals and candidate.large_residuals.near(large)
    for place in reversed(places):
        piece = np.array([candidate.knots.searchsorted(place) - 1])
        if halve(search.solver, candidate.knots, piece).size == candidate.knots.size:
            return candidate, large, place
    return candidate, large, None


def _touched(knots: np.ndarray, large_residuals: LargeResiduals) -> np.ndarray:
    """The pieces that overlap a window that fails the local test."""
    changes = np.zeros(knots.size, int)  # +1 where a window begins, and −1 after it ends
    np.add.at(
        changes,
        knots.searchsorted(large_residuals.lower[large_residuals.are_significant], "right") - 1,
        1,
    )
    np.add.at(
        changes,
        knots.searchsorted(large_residuals.upper[large_residuals.are_significant], "left"),
        -1,
    )
    return np.flatnonzero(changes.cumsum())


def _first_knots(search: Search, breaks: np.ndarray) -> np.ndarray:
    """Knots to start from: with streams, those that pass a cheap test on the bins' own errors."""
    knots = _simplest(search, breaks)
    if search.test.deviations is None:
        return knots
    lenient = Search(search.solver, replace(search.test, deviations=None), search.options)
    candidate = lenient.on_knots(knots)
    while not candidate.passes:
        failing = np.flatnonzero(candidate.piece_slack(search.options.ladder[-1]) < 0)
        if (finer := _halved(lenient, candidate, failing)) is None:
            return knots
        candidate = finer
    return candidate.knots


def _pass_levels(search: Search, first: Candidate) -> Candidate:
    """Halve the pieces that fail; if that leads nowhere, start again with a higher threshold."""
    best = first
    for threshold in search.options.ladder:
        candidate: Candidate | None = first
        while candidate:
            best = min(best, candidate, key=lambda one: one.score)
            if candidate.score <= threshold:
                return candidate
            failing = np.flatnonzero(candidate.piece_slack(threshold) < 0)
            if not failing.size and candidate.passes:
                return candidate
            if not failing.size and search.test.deviations:  # none is to blame, so all are
                failing = np.arange(candidate.knots.size - 1)
            candidate = _halved(search, candidate, failing)
    return best


def _halved(
    search: Search, candidate: Candidate, chosen: np.ndarray, spare: int = 1
) -> Candidate | None:
    knots = halve(search.solver, candidate.knots, chosen, search.options.min_level, spare)
    with suppress(TooLittleData):
        if candidate.knots.size < knots.size <= MAX_PIECES + 1:
            return search.on_knots(knots)
    return None


def _simplest(search: Search, breaks: np.ndarray) -> np.ndarray:
    """One piece, or as few as the breaks and the boundary conditions need."""
    solver = search.solver
    knots = with_breaks(solver.hierarchy.bounds[[0, -1]], breaks)
    while free_coefficients(solver.conditions, knots) is None:
        finer = halve(solver, knots)
        if finer.size == knots.size:
            raise TooLittleData("too few samples for the pieces that the boundary conditions need")
        knots = finer
    return knots


def halve(
    solver: Solver,
    knots: np.ndarray,
    chosen: np.ndarray | slice = _ALL,
    min_level: int = 0,
    spare: int = 1,
) -> np.ndarray:
    """Halve the chosen pieces, where each half keeps more than order + `spare` usable bins."""
    bounds = solver.hierarchy.bounds
    # A piece of several bins ends at even indices; an empty bin gives such an end an odd twin.
    indices = (bounds.searchsorted(knots) + 1) // 2 * 2
    middles = bounds[(indices[:-1] + indices[1:])[chosen] // 2]
    cuts = np.array([knots[:-1][chosen], middles, knots[1:][chosen]])
    cuts = cuts[:, (cuts[0] < middles) & (middles < cuts[2])]
    if not cuts.size:
        return knots
    halves = solver.pieces(cuts[:2].ravel(), cuts[1:].ravel())
    usable = np.sum([half.usable for half in halves], axis=1)
    levels = np.count_nonzero([half.bins for half in halves], axis=1)
    suffices = (usable > max(solver.order + spare, 0)) & (levels > min_level)
    return np.sort(np.concatenate([knots, cuts[1, suffices.reshape(2, -1).all(axis=0)]]))
