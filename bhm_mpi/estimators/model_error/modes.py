"""Turning an error that is known at some points into a mode of a curve's bias."""

from typing import cast

import numpy as np

from bhm_mpi.method.options import FitOptions
from bhm_mpi.splines.basis import design_matrix
from bhm_mpi.splines.boundary import FreeCoefficients, boundary_conditions, free_coefficients
from bhm_mpi.splines.curve import Curve
from bhm_mpi.splines.spline import Spline


def variance_at(modes: Spline, y: np.ndarray) -> np.ndarray:
    """Return the sum of the modes' squares at each y."""
    return (cast(Curve, modes).in_y(y) ** 2).sum(axis=1)


def lacking_error(distance: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Return what must be added to the variance, as a signed error, to reach the distance."""
    return np.sign(distance) * np.sqrt(np.maximum(distance**2 - variance, 0))


def envelope(basis: Curve, y: np.ndarray, need: np.ndarray) -> np.ndarray:
    """Return the coefficients of a spline that is about as large as `need`.

    Each B-spline takes the largest need near its top.
    """
    design = design_matrix(basis.knots, basis.order, y).tocoo()
    tops = np.zeros(design.shape[1])
    np.maximum.at(tops, design.col, design.data)
    offers = need[design.row] * (design.data >= 0.6 * tops[design.col])
    coefficients = np.zeros(tops.size)
    order = np.argsort(np.abs(offers), kind="stable")
    coefficients[design.col[order]] = offers[order]  # Of several, the last one stays.
    return coefficients


def free_changes(basis: Curve, options: FitOptions) -> FreeCoefficients | None:
    """Return the changes that keep the boundary conditions."""
    ends = tuple((side, k, 0.0) for side, k, _ in options.boundary)
    conditions = boundary_conditions(basis.axis, basis.order, ends, options.periodic)
    return free_coefficients(conditions, basis.knots)


def modes_without_integral(
    basis: Curve, y: np.ndarray, errors: np.ndarray, options: FitOptions
) -> np.ndarray:
    """Return errors·cos φ and errors·sin φ, with φ rising by 2π in step with the errors' integral.

    Their squares add up to those of the errors. But they leave the integral across a feature alone,
    which the bins have measured whatever its shape is.
    """
    sizes = envelope(basis, y, errors)
    integrals = sizes * basis.bin_matrix(basis.knots[[0, -1]], None).toarray()[0]
    shares = integrals / max(integrals.sum(), np.finfo(float).tiny)
    phases = 2 * np.pi * (shares.cumsum() - shares / 2)
    waves = np.column_stack([np.cos(phases), np.sin(phases)])
    modes = sizes[:, None] * (waves - shares @ waves)  # A few large shares leave a remainder.
    allowed = free_changes(basis, options)
    if allowed is None:
        return np.zeros_like(modes)
    return allowed.free @ (allowed.free.T @ modes)
