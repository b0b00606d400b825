"""A table that is far smoother than its errors: its rows are correlated.

The residuals show how much of each row's variance lies in high frequencies. The rest must lie in
low ones, which the fit follows and does not average away. A correlation function is fitted to that.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import special

from bhm_mpi.data.measurements import boxes, tree
from bhm_mpi.data.measurements.measurements import LinearMap, Measurements
from bhm_mpi.likelihoods.plain import Observation
from bhm_mpi.method.extensions.residuals import Residuals
from bhm_mpi.splines.solution import Solution

_SMOOTH, _FALSE_ALARMS = 0.75, 1e-4
_EXACT = 1e-18  # rows that lie on the spline to the last digit have no noise at all
_FREQUENCIES = 512  # the lowest; the others count as white noise
_POWERS, _WHITE = (1, 2, 4), (0, 1e-4, 1e-3, 0.01, 0.03, 0.1, 0.2, 0.4, 0.6)


class CorrelatedRows(NamedTuple):
    roughness: float  # the scatter between neighbouring rows, over what their errors imply
    rows: np.ndarray  # the leaves that have an error
    spectrum: np.ndarray | None  # the variance of each cosine along them; only in one variable

    def covariance(self, jacobian: LinearMap, measured: Measurements) -> np.ndarray:
        """The covariance of the amplitudes, for rows with this spectrum."""
        assert self.spectrum is not None
        variances, count = tree.leaves(measured.variances), self.rows.size
        white = self.spectrum[_FREQUENCIES:].max(initial=0)
        covariance = white * jacobian.covariance(tree.coarsened(variances, jacobian.depth))
        phases, line = np.pi * (np.arange(count) + 0.5) / count, np.zeros((1, variances.size))
        modes = []
        for k, variance in enumerate(np.maximum(self.spectrum[:_FREQUENCIES] - white, 0)):
            for wave in np.cos, np.sin:  # both, so that the ends are like the middle
                line[0, self.rows] = wave(k * phases) * np.sqrt(
                    variances[self.rows] * variance / count
                )
                modes.append(jacobian(tree.coarsened(line, jacobian.depth))[0])
        return covariance + np.transpose(modes) @ modes


def correlated_rows(
    observed: Observation, solution: Solution, min_count: int
) -> CorrelatedRows | None:
    """How a table's rows are correlated; None if they scatter as independent ones would."""
    measured = observed.measured
    variances, curve = tree.leaves(measured.variances), solution.curve
    is_known = tree.leaves(measured.noisy & (measured.counts >= min_count))
    residuals = tree.leaves(Residuals(observed, curve, measured.depth).values)
    pulls = np.divide(
        residuals, np.sqrt(variances), out=np.full(variances.size, np.nan), where=is_known
    )
    rows = np.flatnonzero(is_known)
    grid = boxes.from_leaves(measured.axis, pulls)
    steps = (np.diff(grid, axis=a).ravel() for a in range(grid.ndim))
    squares = [step[~np.isnan(step)] ** 2 / 2 for step in steps]
    roughness = min((part.mean() for part in squares if part.size > 8), default=1.0)
    dof = rows.size / 1.5  # neighbouring steps share a row
    if not _EXACT < roughness < _SMOOTH or special.chdtr(dof, dof * roughness) > _FALSE_ALARMS:
        return None
    absorbed = min(curve.pieces + curve.order, rows.size // 4)
    spectrum = _spectrum(pulls[rows], absorbed) if grid.ndim == 1 else None
    return CorrelatedRows(float(np.sqrt(roughness)), rows, spectrum)


def _spectrum(pulls: np.ndarray, absorbed: int) -> np.ndarray:
    """The likeliest power spectrum of the rows, with a mean of 1.

    The fit has `absorbed` the lowest frequencies.
    """
    from scipy.fft import dct

    power, k = dct(pulls, norm="ortho") ** 2, np.arange(pulls.size)
    seen = np.unique(np.geomspace(absorbed + 1, pulls.size, 64).astype(int))
    counts, means = np.diff(seen), np.add.reduceat(power, seen[:-1]) / np.diff(seen)

    def candidate(exponent: int, cutoff: float, white: float) -> np.ndarray:
        shape = (
            1 + (2 * k.size / np.pi * np.sin(np.pi * k / 2 / k.size) / cutoff) ** 2
        ) ** -exponent
        return (1 - white) * shape / shape.mean() + white + 1e-12

    def cost(parameters: tuple[int, float, float]) -> float:
        expected = np.add.reduceat(candidate(*parameters), seen[:-1]) / counts
        return float(counts @ (means / expected + np.log(expected)))

    widths = np.geomspace(0.3, pulls.size, 24)
    return candidate(*min(itertools.product(_POWERS, widths, _WHITE), key=cost))
