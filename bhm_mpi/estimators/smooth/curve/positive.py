"""The smooth estimator for ln f, by iteratively reweighted least squares."""

import numpy as np

from bhm_mpi.errors import InputError, TooLittleData
from bhm_mpi.estimators.options import FitOptions
from bhm_mpi.estimators.smooth.curve import tuning
from bhm_mpi.estimators.smooth.curve.problem import Problem
from bhm_mpi.estimators.smooth.penalties import Penalty
from bhm_mpi.histogram.axis import Axis
from bhm_mpi.measurements import boxes, tree
from bhm_mpi.measurements.measurements import Measurements
from bhm_mpi.measurements.smoothed import dispersions
from bhm_mpi.spline.boundary import Boundary
from bhm_mpi.spline.curve import Curve
from bhm_mpi.spline.solution import Solution

_FIRST_PENALTY = Penalty(3, 0.5, 0)  # the only one, until the iteration has settled
_STEPS, _LAST_STEPS = 30, 3


def boundary_of_logarithm(options: FitOptions, axis: Axis) -> Boundary:
    """The boundary conditions as conditions on ln f."""
    if axis.transform.power and (options.boundary or options.periodic):
        raise InputError("the estimator 'positive' has no boundary conditions under a power")
    values = {side: value for side, derivative, value in options.boundary if derivative == 0}
    found = []
    for side, derivative, value in options.boundary:
        if derivative == 0 and value > 0:
            found.append((side, 0, float(np.log(value))))
        elif derivative == 1 and (value == 0 or values.get(side, 0) > 0):
            found.append((side, 1, value / values.get(side, 1)))
        else:
            raise InputError(
                f"the estimator 'positive' fits ln f, so it cannot hold derivative {derivative} "
                f"at {value:g}. It can hold a positive value, a slope beside it, or a slope of 0"
            )
    return tuple(found)


def solve(problem: Problem, last: Penalty | None = None) -> Solution:
    """The penalised fit of ln f, with the best penalties or at `last` with this one."""
    ratios = dispersions(problem.weighting.measured, problem.weighting.weighted)
    curve, ratios = _initial_log_curve(problem), ratios * (problem.variances > 0)
    try:
        for only, steps in ((_FIRST_PENALTY, _STEPS), (last, _LAST_STEPS)):
            for _ in range(steps):
                problem = problem.following(curve)
                solution = problem.step_from(curve, *_variances(problem, curve, ratios), only)
                change = solution.curve.parameters - curve.parameters
                step = np.clip(change, -tuning.LONGEST_STEP, tuning.LONGEST_STEP)
                curve = curve.with_parameters(curve.parameters + step)
                if _is_negligible(change, solution):
                    break
    except TooLittleData:
        raise TooLittleData(
            "the data do not determine ln f, as where they are noise or end abruptly: sample "
            "more, fit a range in which they are clearly positive, or use the estimator 'smooth'"
        ) from None
    return solution


def _variances(problem: Problem, curve: Curve, ratios: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The bins' variances, which for samples are `ratios` times the fit; and a floor under that."""
    if not problem.weighting.measured.is_sum:
        return problem.variances, 1e-3 * np.sqrt(problem.variances)
    bounds = problem.bounds
    floor = tuning.LEAST_EXPECTED * ratios * (np.diff(bounds) * curve.knots.size / np.ptp(bounds))
    return ratios * np.maximum(np.abs(curve.bin_integrals(bounds, problem.measure)), floor), floor


def _is_negligible(change: np.ndarray, solution: Solution) -> bool:
    errors = np.linalg.norm(np.hstack([solution.modes, solution.bias.coefficients]), axis=1)
    return bool((np.abs(change) <= np.maximum(0.3 * errors, 1e-9)).all())


def _initial_log_curve(problem: Problem) -> Curve:
    """First guess of ln f: each coefficient is the log of the mean under its B-spline."""
    if (measured := problem.weighting.measured).is_biased:  # too steep for that mean
        means = (
            problem.curve.bin_matrix(measured.line.grid, None)
            / np.diff(measured.line.grid)[:, None]
        )
        logs = measured.windows.first_guess if measured.windows else _logarithms(measured)
        return problem.curve.exponential(
            np.linalg.lstsq((means.T @ means).toarray(), means.T @ logs)[0]
        )
    design = problem.curve.bin_matrix(problem.bounds, problem.measure)
    masses = design.sum(axis=1)
    sums = design.T @ (problem.values / np.maximum(np.abs(masses), 1e-300))
    least = 1e-3 * np.sqrt(problem.variances[problem.variances > 0].min() * masses.size)
    means = np.maximum(sums, least) / np.maximum(design.T @ np.sign(masses), 1e-300)
    return problem.curve.exponential(np.log(np.minimum(means, 1e200)))


def _logarithms(measured: Measurements) -> np.ndarray:
    """ln f in each bin, from its own value or else from the nearest positive ones."""
    values, masses = (
        boxes.from_leaves(measured.axis, one)
        for one in (tree.leaves(measured.values), measured.masses(measured.depth))
    )
    known = np.flatnonzero(values * np.sign(masses) > 0)
    return np.interp(np.arange(values.size), known, np.log(values[known] / masses[known]))
