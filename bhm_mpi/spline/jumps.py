"""Suppressing the jumps of the highest derivative, as far as the acceptance test allows."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bhm_mpi.spline.acceptance import piece_slack
from bhm_mpi.spline.basis import spread
from bhm_mpi.spline.least_squares import Solution, Solver
from bhm_mpi.spline.options import FitOptions
from bhm_mpi.spline.search import Verdict, worst_deviation

_LOG_WEIGHTS = (-6.0, 8.0)  # from no visible effect to no visible jump
_BISECTIONS = 14


def suppress_jumps(solver: Solver, verdict: Verdict, options: FitOptions) -> Verdict:
    """Refit on the same knots with the paper's penalty (λ/n) Σ λⱼ (jumpⱼ / former jumpⱼ)²."""
    solution, accepted, threshold = verdict
    if not accepted or len(solution.pieces) == 1:
        return verdict
    leading = solution.powers[:, -1:] * (2 / np.diff(solution.knots))[:, None, None] ** solver.order
    jumps = np.diff(spread(leading), axis=0)
    slack = piece_slack(solution, threshold, options.usable_fraction)
    # λⱼ is the least slack of the two pieces on either side of knot j.
    local = sliding_window_view(np.pad(slack, 1, constant_values=np.inf), 4).min(axis=1)
    local = np.where(np.isfinite(local), np.maximum(local, 0), 0) / len(solution.pieces)
    if not local.any():  # among few pieces, one without slack is near every knot
        local = np.ones_like(local)
    # A jump that is already closed must not get an infinite weight.
    closed = 1e-4 * np.linalg.norm(jumps @ solution.modes, axis=1)
    for _ in range(options.jump_iterations):
        former = np.maximum(np.abs(jumps @ solution.coefficients), closed)
        weights = np.divide(np.sqrt(local), former, out=np.zeros_like(former), where=former > 0)
        solution = _strongest(solver, solution, jumps * weights[:, None], threshold)
    # These weights can push the jumps onto the knots without slack. Equal ones cannot raise them.
    before = np.linalg.norm(jumps @ verdict.solution.coefficients)
    if np.linalg.norm(jumps @ solution.coefficients) >= before > 0:
        solution = _strongest(solver, verdict.solution, jumps / before, threshold)
    return Verdict(solution, accepted, threshold)


def _strongest(solver: Solver, best: Solution, penalty: np.ndarray, threshold: float) -> Solution:
    """The fit with the largest global weight λ that passes; `best` if none does."""
    low, high = _LOG_WEIGHTS
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        trial = solver.solve(best.knots, penalty * 10 ** (middle / 2))
        if worst_deviation(solver, trial) <= threshold:
            best, low = trial, middle
        else:
            high = middle
    return best
