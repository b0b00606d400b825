"""The error from the covariance matrix of the least squares (sections III C and III F).

    δf(x)² = Σⱼₖ Cⱼₖ·Bⱼ(x)·Bₖ(x),    C = (AᵀA)⁻¹          Eq. (12)

Here the Bⱼ are B-splines, where the paper has powers of x. The formula takes the bins of all levels
to be independent, which they are not. The paper finds it up to twice too large.
"""

import numpy as np

from bhm_mpi.data.measurements.measurements import Measurements
from bhm_mpi.splines.solution import Solution
from bhm_mpi.splines.spline import Spline


def covariance_error(solution: Solution, measured: Measurements) -> Spline:
    """Return the error modes of Eq. (12). They are the columns of M, since C = M·Mᵀ."""
    if not measured.noisy.any():  # No bin has an error, so the fit's weights were arbitrary.
        return solution.curve.like(np.zeros_like(solution.modes))
    return solution.curve.like(solution.modes)
