"""The error that the choice of the fewest knots leaves, which no fixed-knot error can see."""

import numpy as np

from bhm_mpi.errors import TooLittleData
from bhm_mpi.spline.basis import knot_vector
from bhm_mpi.spline.least_squares import Solution, Solver
from bhm_mpi.spline.search import halve


def resolution_modes(solver: Solver, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
    """Finer knots, and on them the modes of the resolution error."""
    knots = halve(solver, solution.knots, range(len(solution.pieces)))
    try:
        finer = solver.solve(knots)
    except TooLittleData:
        return solution.knots, np.zeros((solution.coefficients.size, 1))
    same = refine(solution.knots, solution.coefficients, knots)
    return knots, (finer.coefficients - same)[:, None]


def refine(knots: np.ndarray, coefficients: np.ndarray, finer: np.ndarray) -> np.ndarray:
    """The coefficients of the same splines on more knots (Boehm's insertion)."""
    order = len(coefficients) - knots.size + 1
    vector = knot_vector(knots, order)
    for knot in np.setdiff1d(finer, knots):
        j = int(vector.searchsorted(knot)) - 1
        i = np.arange(j - order + 1, j + 1)
        share = (knot - vector[i]) / (vector[i + order] - vector[i])
        mixed = (coefficients[i - 1].T + share * (coefficients[i] - coefficients[i - 1]).T).T
        coefficients = np.concatenate([coefficients[: j - order + 1], mixed, coefficients[j:]])
        vector = np.insert(vector, j + 1, knot)
    return coefficients
