"""The integral of a fit and of its error modes, between limits and with a weight of the user's."""

import numpy as np
from numpy.typing import ArrayLike

from bhm_mpi.analysis.result.arguments import limits_of
from bhm_mpi.checks import vectorised
from bhm_mpi.histogram.axes import corners
from bhm_mpi.histogram.axis import Binning
from bhm_mpi.histogram.transform import forward, inverse
from bhm_mpi.spline.quadrature import as_columns, unit_weight
from bhm_mpi.spline.spline import Spline


def integrals(
    curve: Spline, modes: list[Spline], a: ArrayLike, b: ArrayLike, weight: object
) -> tuple[np.ndarray, np.ndarray]:
    """The value, and what each mode adds to it along a last axis. Beyond the domain, NaN."""
    limits, domain = limits_of(curve.axis, a, b), corners(curve.axis)
    if (limits < domain[0]).any() or (limits > domain[1]).any():
        return np.array(np.nan), np.full(sum(one.coefficients.shape[1] for one in modes), np.nan)
    lower, upper = np.sort(limits, axis=0)
    shape: tuple[int, ...] = ()
    if weight is None and curve.exponent is None:
        parts = [one.integral(lower, upper) for one in (curve, *modes)]
    else:
        g = vectorised(unit_weight if weight is None else weight, "the weight", may_be_many=True)
        g, shape = as_columns(g, _some_points(curve.axis, lower, upper))
        parts = curve.weighted_integrals(modes, g, lower, upper)
    sign = (-1) ** int((limits[0] > limits[1]).sum())
    return sign * parts[0].reshape(shape), sign * np.hstack(parts[1:]).reshape(*shape, -1)


def _some_points(binning: Binning, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Points between the limits, of an odd number, so that they are not taken for the weights."""
    shares, columns = np.linspace(0.0127, 0.9931, 97), []
    for axis, ends in zip(binning.axes, np.transpose([lower, upper]), strict=True):
        a, b = forward(axis.transform, ends)
        columns.append(inverse(axis.transform, a + shares * (b - a)))
    return np.transpose(columns).reshape(-1, *binning.point_shape)
