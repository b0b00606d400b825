"""The estimator for an x with discrete values, such as a lattice's energy: one constant a bin.

Nothing is smoothed, so the fit's integral over a bin is the sampled one, with its errors.
"""

from dataclasses import replace

import numpy as np

from bhm_mpi.checks import MIN_BINS, whole
from bhm_mpi.errors import InputError
from bhm_mpi.estimators.options import MAX_PIECES
from bhm_mpi.estimators.problem import Estimated, Problem
from bhm_mpi.estimators.regression import LinearRefit, Regression
from bhm_mpi.estimators.review.records import FirstFit, Review
from bhm_mpi.histogram.trace import lattice_of
from bhm_mpi.measurements import boxes, tree
from bhm_mpi.measurements.boxes import OnGrid
from bhm_mpi.measurements.measurements import Measurements
from bhm_mpi.spline.curve import Curve
from bhm_mpi.spline.design import LineDesign
from bhm_mpi.spline.solution import Solution

_MISSED = 1.5  # samples: two errors are then the 3 that give none in 5% of all runs


def estimate(problem: Problem) -> Estimated:
    measured, axis = problem.measured, problem.measured.line
    whole("the number of bins for the estimator 'discrete'", axis.bins, high=MAX_PIECES)
    curve, values = Curve(axis, axis.grid, np.zeros(axis.bins)), tree.leaves(measured.values)
    design = curve.level_matrix(measured, measured.depth).tocsr()
    if not design.sum(axis=0).all():
        raise InputError("the estimator 'discrete' cannot give a ratio in a bin that is empty")
    variances = np.maximum(tree.leaves(measured.squares), tree.leaves(measured.variances))
    least = variances[variances > 0].min() if variances.any() else 1.0
    regression = Regression(LineDesign(design), 1 / np.maximum(variances, least))
    jacobian = regression.whitened(np.eye(axis.bins))
    solution = Solution(
        curve=curve.like(jacobian.modes @ jacobian(values[None])[0]),
        modes=jacobian.modes,
        jacobian=jacobian,
        refit=LinearRefit(jacobian, values),
        bias=curve.like(np.zeros((axis.bins, 1))),
    )
    test = replace(problem.test, deviations=None, is_local=False)
    return Estimated(solution, test.judged(solution, problem.options.ladder))


def is_discrete(measured: Measurements) -> bool:
    """Whether the samples lie on a lattice of which no bin holds two points."""
    if measured.axis.variables > 1 or measured.axis.bins > MAX_PIECES:
        return False
    lattice = lattice_of(measured.trace.x, MIN_BINS)
    return lattice is not None and lattice[1] > 0.99 * np.diff(measured.line.edges).max()


def review(first: FirstFit) -> Review:
    """It has no bias. But a level that was never visited has only an upper limit."""
    observed, bias = first.problem.observed, first.bias
    counts, squares = map(
        OnGrid(bias.axis), (observed.measured.sample_counts, observed.measured.squares)
    )
    empty = np.flatnonzero((counts == 0) & _holds_a_level(observed.measured, counts))
    filled = np.flatnonzero((counts > 0) & (squares > 0))
    if not (observed.measured.is_sum and empty.size and filled.size):
        return Review(bias)
    one_sample = np.exp(np.interp(empty, filled, np.log(squares[filled] / counts[filled]) / 2))
    limits = np.zeros(counts.size)
    limits[empty] = _MISSED * observed.stay * one_sample / boxes.volumes(bias.axis)[empty]
    return Review(bias.like(np.diag(limits)[:, empty]))


def _holds_a_level(measured: Measurements, counts: np.ndarray) -> np.ndarray:
    """For each bin. Those between the points of a lattice are empty for sure."""
    if lattice := lattice_of(measured.trace.x, MIN_BINS):
        origin, spacing = lattice
        places = (measured.line.edges - origin) / spacing
        holds = np.floor(places[1:] + 1e-6) >= np.ceil(places[:-1] - 1e-6)
        if holds[counts > 0].all():
            return holds
    return np.ones(counts.size, bool)
