"""The search for the fewest knots that pass."""

from typing import NamedTuple

import numpy as np

from bhm_mpi.errors import InputError, TooLittleData
from bhm_mpi.histogram.axis import Axis
from bhm_mpi.histogram.transform import forward
from bhm_mpi.spline.acceptance import deviations, piece_slack
from bhm_mpi.spline.boundary import freedom
from bhm_mpi.spline.least_squares import Solution, Solver
from bhm_mpi.spline.options import MAX_PIECES, FitOptions

_ALL = slice(None)


class Verdict(NamedTuple):
    """A spline, and the lowest threshold of the ladder that it passes; the highest if none."""

    solution: Solution
    accepted: bool
    threshold: float


def worst_deviation(solver: Solver, solution: Solution) -> float:
    """The lowest threshold at which every level passes."""
    return float(deviations(solution.chi2, solver.hierarchy.level_bins).max())


def judge(solver: Solver, solution: Solution, ladder: list[float]) -> Verdict:
    passed = [rung for rung in ladder if worst_deviation(solver, solution) <= rung]
    return Verdict(solution, bool(passed), passed[0] if passed else ladder[-1])


def search_knots(solver: Solver, options: FitOptions) -> Verdict:
    """From one piece, halve those that fail; if that leads nowhere, raise the threshold."""
    ladder = options.ladder
    first = _simplest(solver)
    solved = {first.knots.tobytes(): first}
    for threshold in ladder:
        solution = first
        while worst_deviation(solver, solution) > threshold:
            failing = np.flatnonzero(piece_slack(solution, threshold, options.usable_fraction) < 0)
            if not failing.size and worst_deviation(solver, solution) <= ladder[-1]:
                return judge(solver, solution, ladder)
            knots = halve(solver, solution.knots, failing, options.min_level)
            if knots.size == solution.knots.size or knots.size > MAX_PIECES + 1:
                break
            try:
                solution = solved.get(knots.tobytes()) or solver.solve(knots)
            except TooLittleData:
                break
            solved[knots.tobytes()] = solution
        else:
            return judge(solver, solution, ladder)
    return judge(solver, min(solved.values(), key=lambda s: worst_deviation(solver, s)), ladder)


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


def _simplest(solver: Solver) -> Solution:
    """One piece, or as few as the boundary conditions need."""
    knots = solver.hierarchy.bounds[[0, -1]]
    while freedom(solver.conditions, knots) is None:
        finer = halve(solver, knots)
        if finer.size == knots.size:
            raise TooLittleData("too few samples for the pieces that the boundary conditions need")
        knots = finer
    return solver.solve(knots)


def given_knots(axis: Axis, knots: tuple[float, ...]) -> np.ndarray:
    """The user's knots in y, with both ends of the domain whether or not they were given."""
    grid = axis.grid
    y = forward(axis.transform, np.array(knots, float))
    # An end that was typed with few digits is still that end.
    near_lower, near_upper = 0.01 * (grid[1] - grid[0]), 0.01 * (grid[-1] - grid[-2])
    within = (y >= grid[0] - near_lower) & (y <= grid[-1] + near_upper)
    if not within.all():
        raise InputError(
            f"the knot {knots[np.argmin(within)]} lies outside the domain "
            f"[{axis.edges[0]}, {axis.edges[-1]}]"
        )
    inner = y[(y > grid[0] + near_lower) & (y < grid[-1] - near_upper)]
    return np.concatenate([grid[:1], inner, grid[-1:]])
