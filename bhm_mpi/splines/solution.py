"""What any estimator gives, and all that the error methods may know of it.

The coefficients change by `modes · a`. The amplitudes a are of order 1 for noise, whatever the
scale of the data, so all errors are worked out for them.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from bhm_mpi.data.measurements.measurements import LinearMap
from bhm_mpi.splines.curve import Curve
from bhm_mpi.splines.poles import Poles
from bhm_mpi.splines.spline import Spline


class Refit(Protocol):
    """The same estimate, with the same knots, for other data in the bins `nodes` of the tree."""

    @property
    def nodes(self) -> np.ndarray: ...

    def __call__(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """[line, mode] for `values` and relative `weights` of [line, node]."""


class Unresolved(NamedTuple):
    """Shapes that the spline cannot take. Their noise can hide a bias, so it counts as one."""

    modes: Curve
    jacobian: LinearMap


@dataclass(frozen=True)
class Solution:
    curve: Spline
    modes: np.ndarray  # [coefficient, mode]; modes · modesᵀ is the paper's covariance (AᵀA)⁻¹
    jacobian: LinearMap
    refit: Refit
    bias: Spline  # modes, whose squares add up to the square of the bias
    unresolved: Unresolved | None = None  # on the knots of `bias`
    has_many_bins: bool = False  # too many to send to all ranks; its refit must then be linear
    poles: Poles | None = None  # of a sum of exponentials with known moments; its noise is `modes`

    def error_modes(self, covariance: np.ndarray) -> Spline:
        """Splines whose squares add up to the variance, from a covariance of the amplitudes."""
        return self.curve.like(self.modes @ square_root(covariance))


def square_root(covariance: np.ndarray) -> np.ndarray:
    """The symmetric square root, which changes little if the covariance does."""
    variances, directions = np.linalg.eigh(covariance)
    # Few streams span few directions, and the root of a rounding error in the rest would show.
    variances[variances < 1e-13 * variances.max(initial=0)] = 0
    return (directions * np.sqrt(variances)) @ directions.T
