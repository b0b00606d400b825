"""The estimator for an x with discrete values, such as a lattice's energy: one constant a bin.

Nothing is smoothed, so the fit's integral over a bin is the sampled one, with its errors.
"""

import numpy as np

from bhm_mpi.acceptance.levels import AcceptanceTest, Verdict
from bhm_mpi.checks import MIN_BINS, whole
from bhm_mpi.errors import InputError
from bhm_mpi.estimators.options import MAX_PIECES, FitOptions
from bhm_mpi.estimators.review.records import FirstFit, Review
from bhm_mpi.estimators.smooth.curve.regression import Regression
from bhm_mpi.estimators.smooth.shared import LinearRefit
from bhm_mpi.histogram.trace import lattice_of
from bhm_mpi.measurements import tree
from bhm_mpi.measurements.measurements import Measurements
from bhm_mpi.measurements.sparse import hierarchies
from bhm_mpi.measurements.weighting import Weighting
from bhm_mpi.spline.boundary import FreeCoefficients
from bhm_mpi.spline.curve import Curve
from bhm_mpi.spline.solution import Solution


def estimate(weighting: Weighting, options: FitOptions) -> tuple[Solution, Verdict]:
    measured, axis = weighting.measured, weighting.measured.line
    whole("the number of bins for the estimator 'discrete'", axis.bins, high=MAX_PIECES)
    curve, values = Curve(axis, axis.grid, np.zeros(axis.bins)), tree.leaves(measured.values)
    design = curve.level_matrix(measured, measured.depth).tocsr()
    if not design.sum(axis=0).all():
        raise InputError("the estimator 'discrete' cannot give a ratio in a bin that is empty")
    variances = np.maximum(tree.leaves(measured.squares), tree.leaves(measured.variances))
    least = variances[variances > 0].min() if variances.any() else 1.0
    free = FreeCoefficients(np.zeros(axis.bins), np.eye(axis.bins))
    regression = Regression(design, 1 / np.maximum(variances, least), 0.0, free)
    solution = Solution(
        curve=curve.like(regression.modes @ regression(values[None])[0]),
        modes=regression.modes,
        jacobian=regression,
        refit=LinearRefit(regression, values),
        bias=curve.like(np.zeros((axis.bins, 1))),
    )
    *_, hierarchy = hierarchies(weighting.weighted, options.min_count, options.usable_fraction)
    test = AcceptanceTest(measured, hierarchy, None, is_local=False)
    return solution, test.verdict(test.agreement(solution), None, options.ladder)


def review(first: FirstFit) -> Review:
    """It has no bias to have an opinion on."""
    return Review(first.bias)


def is_discrete(measured: Measurements) -> bool:
    """Whether the samples lie on a lattice of which no bin holds two points."""
    if measured.axis.variables > 1 or measured.axis.bins > MAX_PIECES:
        return False
    lattice = lattice_of(measured.trace.x, MIN_BINS)
    return lattice is not None and lattice[1] > 0.99 * np.diff(measured.line.edges).max()
