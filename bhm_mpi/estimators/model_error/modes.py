"""Turning an error that is known at some points into a mode of a curve's bias."""

import numpy as np

from bhm_mpi.method.options import FitOptions
from bhm_mpi.splines.basis import design_matrix
from bhm_mpi.splines.boundary import FreeCoefficients, boundary_conditions, free_coefficients
from bhm_mpi.splines.curve import Curve


def envelope(basis: Curve, y: np.ndarray, need: np.ndarray) -> np.ndarray:
    """Coefficients for a spline about as large as `need`: each B-spline takes the largest near its
    top.
    """
    design = design_matrix(basis.knots, basis.order, y).tocoo()
    tops = np.zeros(design.shape[1])
    np.maximum.at(tops, design.col, design.data)
    offers = need[design.row] * (design.data >= 0.6 * tops[design.col])
    coefficients, order = np.zeros(tops.size), np.argsort(np.abs(offers), kind="stable")
    coefficients[design.col[order]] = offers[order]  # of several, the last one stays
    return coefficients


def free_changes(basis: Curve, options: FitOptions) -> FreeCoefficients | None:
    """The changes that keep the boundary conditions."""
    ends = tuple((side, k, 0.0) for side, k, _ in options.boundary)
    conditions = boundary_conditions(basis.axis, basis.order, ends, options.periodic)
    return free_coefficients(conditions, basis.knots)
