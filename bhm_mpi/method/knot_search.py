"""The search for the fewest knots that pass (section III D).

Fit one polynomial on the whole domain. While the spline is not accepted, halve the pieces that fail
their own test, and fit again. If no piece can be halved any more, start afresh with the next higher
threshold (section III B).
"""

from collections.abc import Callable
from typing import Generic, TypeVar

import numpy as np

from bhm_mpi.errors import TooLittleData
from bhm_mpi.method.acceptance import Candidate
from bhm_mpi.method.least_squares import LeastSquaresFit, Solver
from bhm_mpi.method.options import MAX_PIECES, FitOptions
from bhm_mpi.splines.boundary import free_coefficients
from bhm_mpi.splines.knots import with_breaks

C = TypeVar("C", bound=Candidate)


class Fitter(Generic[C]):
    """Fits and tests splines on the knots that a search asks for, each only once.

    `make_candidate` gives a spline its tests. For the paper's method it is `Candidate`.
    """

    def __init__(
        self, solver: Solver, options: FitOptions, make_candidate: Callable[[LeastSquaresFit], C]
    ) -> None:
        self.solver = solver
        self.options = options
        self.make_candidate = make_candidate
        self._candidates: dict[bytes, C] = {}

    def fit(self, knots: np.ndarray) -> C:
        key = knots.tobytes()
        if key not in self._candidates:
            self._candidates[key] = self.make_candidate(self.solver.solve(knots))
        return self._candidates[key]


def bisect_until_accepted(fitter: Fitter[C], first_knots: np.ndarray) -> C:
    """Return the first spline that passes, or the one that came closest if none does."""
    thresholds = fitter.options.thresholds
    best = fitter.fit(first_knots)
    for threshold in thresholds:
        candidate: C | None = fitter.fit(first_knots)
        while candidate is not None:
            if candidate.score <= threshold:
                return candidate
            if candidate.score < best.score:
                best = candidate
            failing = candidate.failing_pieces(threshold)
            # The paper never met a spline that fails although all its pieces pass. More knots
            # would not help it, so we keep it if any threshold allows.
            if failing.size == 0 and candidate.score <= thresholds[-1]:
                return candidate
            if failing.size == 0:
                failing = candidate.suspected_pieces()
            candidate = refit_with_halves(fitter, candidate, failing)
    return best


def fewest_possible_knots(solver: Solver, breaks: np.ndarray) -> np.ndarray:
    """Return the knots of one piece, or of as few as the breaks and boundary conditions need."""
    knots = with_breaks(solver.hierarchy.bounds[[0, -1]], breaks)
    while free_coefficients(solver.conditions, knots) is None:
        finer_knots = halve_pieces(solver, knots, np.arange(knots.size - 1), solver.order + 2)
        if finer_knots.size == knots.size:
            raise TooLittleData("too few samples for the pieces that the boundary conditions need")
        knots = finer_knots
    return knots


def refit_with_halves(
    fitter: Fitter[C], candidate: C, pieces: np.ndarray, min_bins: int | None = None
) -> C | None:
    """Return the spline with these pieces halved, or None if none of them can be.

    The paper asks that each piece be overdetermined: it needs more than order + 1 usable bins.
    `min_bins` replaces that rule.
    """
    solver = fitter.solver
    if min_bins is None:
        min_bins = solver.order + 2
    knots = halve_pieces(solver, candidate.knots, pieces, min_bins, fitter.options.min_level)
    if knots.size == candidate.knots.size or knots.size - 1 > MAX_PIECES:
        return None
    try:
        return fitter.fit(knots)
    except TooLittleData:
        return None


def halve_pieces(
    solver: Solver, knots: np.ndarray, pieces: np.ndarray, min_bins: int, min_level: int = 0
) -> np.ndarray:
    """Return the knots with one more in the middle of each of these pieces, where data allow.

    Each half must hold `min_bins` usable bins, counted over all levels, and must have bins on more
    than `min_level` levels.
    """
    bounds = solver.hierarchy.bounds
    # A piece of several bins ends at even indices. A bin without width gives such an end an odd
    # twin, so the indices are rounded up to even ones.
    indices = (bounds.searchsorted(knots) + 1) // 2 * 2
    middles = bounds[(indices[pieces] + indices[pieces + 1]) // 2]
    lower = knots[pieces]
    upper = knots[pieces + 1]
    has_middle = (lower < middles) & (middles < upper)
    if not has_middle.any():
        return knots
    lower, middles, upper = lower[has_middle], middles[has_middle], upper[has_middle]

    halves = solver.pieces(np.append(lower, middles), np.append(middles, upper))
    usable_bins = np.sum([half.usable_bins for half in halves], axis=1)
    levels = np.count_nonzero([half.bins for half in halves], axis=1)
    has_enough_data = (usable_bins >= max(min_bins, 1)) & (levels > min_level)
    left_is_fit, right_is_fit = np.split(has_enough_data, 2)
    return np.sort(np.append(knots, middles[left_is_fit & right_is_fit]))
