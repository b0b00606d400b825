"""How wide a band must be to hold a whole curve: the largest pull of each draw tells."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from bhm_mpi.analysis.results.arguments import Derivative, orders_of, rows_of
from bhm_mpi.analysis.results.estimate import AnyEstimate
from bhm_mpi.analysis.results.records import LOGARITHMIC, Details
from bhm_mpi.splines.quadrature import in_blocks
from bhm_mpi.splines.spline import LARGEST_EXPONENT


@np.errstate(over="ignore", invalid="ignore")
def critical_value(details: Details, x: ArrayLike, derivative: Derivative, level: float) -> float:
    """The number of errors within which this share of the draws stays at all of x."""
    binning, errors = details.curve.axis, details.errors_of_fit
    rows, orders = rows_of(binning, x)[0], orders_of(binning, derivative)
    rows = rows[details.is_shown(rows)]
    amplitudes = details.draw_amplitudes[:, : errors.size]
    largest = np.zeros(len(amplitudes))
    for part in in_blocks(len(rows), len(amplitudes) + errors.size):
        modes = errors.modes(rows[part], orders)
        sizes = np.linalg.norm(modes, axis=1, keepdims=True)
        pulls = np.divide(modes, sizes, out=np.zeros_like(modes), where=sizes > 0) @ amplitudes.T
        largest = np.maximum(largest, np.abs(pulls).max(axis=0))
    return max(float(np.quantile(largest, level)), special.ndtri(0.5 + level / 2))


@np.errstate(over="ignore", invalid="ignore")
def positive_limits(
    values: np.ndarray, reach: np.ndarray, has_windows: bool
) -> tuple[np.ndarray, np.ndarray]:
    """values·exp(∓reach/values), for a fit of ln f.

    The upper limit goes on linearly as the draws do, unless windows may have kept the samples away.
    """
    reach = np.divide(reach, values, out=np.zeros_like(values), where=values > 0)
    rise = np.minimum(reach, LARGEST_EXPONENT if has_windows else LOGARITHMIC)
    return values * np.exp(-reach), values * np.exp(rise) * (1 + reach - rise)


def band_of(estimate: AnyEstimate, level: float) -> tuple[np.ndarray, np.ndarray]:
    """Lower and upper limits that hold all entries of a real estimate at once."""
    value, error = np.asarray(estimate.value), np.asarray(estimate.error)
    distances = np.abs(estimate.draws() - value)[:, error > 0] / error[error > 0]
    sigmas = np.quantile(distances.max(axis=1, initial=0), level)
    return value - sigmas * error, value + sigmas * error
