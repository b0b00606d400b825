"""The points, derivatives and limits that a user gives to a Fit, checked."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from bhm_mpi.checks import floats, real, whole
from bhm_mpi.data.histogram.axes import per_axis
from bhm_mpi.data.histogram.axis import Binning
from bhm_mpi.errors import InputError
from bhm_mpi.splines.spline import Orders

Derivative = int | Sequence[int]


def rows_of(binning: Binning, x: ArrayLike) -> tuple[np.ndarray, tuple[int, ...]]:
    """One row of positions, or [point, axis]; and the shape that the results are to have."""
    points, point = floats("x", x), binning.point_shape
    shape = points.shape[: max(points.ndim - len(point), 0)]
    if shape + point != points.shape:
        raise InputError(
            f"the fit has {binning.variables} variables, so the points must have the shape "
            f"[..., {binning.variables}], not {points.shape}"
        )
    return points.reshape(-1, *point), shape


def orders_of(binning: Binning, derivative: Derivative) -> Orders:
    count = binning.variables
    orders = tuple(whole("derivative", k, 0, 16) for k in per_axis("derivative", derivative, count))
    if any(orders) and np.size(derivative) != count:
        example = (orders[0], *[0] * (count - 1))
        raise InputError(f"derivative needs an order for each of the {count} axes, as in {example}")
    return orders


def limits_of(binning: Binning, a: ArrayLike, b: ArrayLike) -> np.ndarray:
    """[a or b, axis]"""
    count = binning.variables
    if not np.size(a) == np.size(b) == count:
        raise InputError(f"a and b must be two corners of a box, with {count} number(s) each")
    ends = (("a", a), ("b", b))
    return np.array(
        [[real(name, x, infinite=True) for x in per_axis(name, end, count)] for name, end in ends]
    )
