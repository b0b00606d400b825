"""Which values of a fit a summary shows, and whether a density goes below zero."""

import numpy as np

from bhm_mpi.analysis.result.fit import Fit, details_of, is_density
from bhm_mpi.histogram.axes import is_untransformed
from bhm_mpi.histogram.axis import Axis
from bhm_mpi.histogram.histogram import axis_of
from bhm_mpi.measurements import boxes
from bhm_mpi.measurements.build import Data, sampled

_SHARES = (0.03, 0.25, 0.5, 0.75, 0.97)


def telling_points(data: Data) -> np.ndarray:
    """A few round points: where the samples are, or for a table from one end to the other."""
    binning = axis_of(data)
    if (histogram := sampled(data)) is None or not histogram.counts.any():
        return binning.diagonal(len(_SHARES))
    masses = histogram.counts * 1.0
    if histogram.norm is not None and (histogram.means >= 0).all() and is_untransformed(binning):
        masses = masses * histogram.means + 1e-300 * masses
    firsts = [_quantile(masses, share) for share in _SHARES]
    columns = []
    for a, (axis, middles) in enumerate(
        zip(binning.axes, boxes.middles_in_x(binning), strict=True)
    ):
        # The other variables are at their medians, given the first.
        bins = [_quantile(np.moveaxis(masses[i], a - 1, 0), 0.5) for i in firsts] if a else firsts
        columns.append(_rounded(middles[bins], axis))
    return np.unique(np.transpose(columns), axis=0).reshape(-1, *binning.point_shape)


def _quantile(masses: np.ndarray, share: float) -> int:
    """The index along the first axis."""
    cumulative = masses.reshape(len(masses), -1).sum(axis=1).cumsum()
    return int(cumulative.searchsorted(share * cumulative[-1]))


def _rounded(x: np.ndarray, axis: Axis) -> np.ndarray:
    """Each to the fewest digits that keep it apart from the others, and inside the domain."""
    gaps = np.abs(x[:, None] - x)
    nearest = np.where(gaps > 0, gaps, np.ptp(x) or np.abs(x).max() or 1).min(axis=1)
    inside = np.minimum(x - axis.edges[0], axis.edges[-1] - x)
    units = 10 ** np.floor(np.log10(np.minimum(nearest, 1.9 * inside)))
    return np.round(x / units) * units + 0.0


def dips_below_zero(fit: Fit) -> bool:
    curve = details_of(fit).curve
    return is_density(fit) and bool(
        (values := curve(curve.fine_points())).min() < -1e-12 * values.max()
    )
