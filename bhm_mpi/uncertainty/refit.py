"""Many refits at once on fixed knots, each with its own bin errors."""

from dataclasses import dataclass

import numpy as np

from bhm_mpi.histogram.histogram import Histogram
from bhm_mpi.histogram.moments import Moments, sample_variance
from bhm_mpi.spline.hierarchy import ROUNDING, moments_tree
from bhm_mpi.uncertainty.response import Response


@dataclass(frozen=True)
class Refitter:
    """Refits data like the central data on the central fit's bins and knots."""

    response: Response
    central: Moments  # of the response's rows
    variances: np.ndarray  # per sample, of the same

    @classmethod
    def of(cls, response: Response, merged: Histogram) -> "Refitter":
        central = moments_tree(merged).at(response.nodes)
        variances = sample_variance(central, merged.total)
        return cls(response, central, np.where(response.is_padded, np.inf, variances))

    def __call__(self, bins: Moments, totals: np.ndarray, divisors: np.ndarray) -> np.ndarray:
        """The z of each line of `bins`, [line, row], given its number of samples and divisor."""
        response = self.response
        variances = sample_variance(bins, totals[:, None])
        # Weights relative to the central ones, so that a variance ratio from the streams carries
        # over. A padded bin, or one that has lost all its scatter, keeps the central weight.
        relative = np.ones_like(variances)
        np.divide(
            self.variances, variances, out=relative, where=variances > ROUNDING * self.variances
        )
        residuals = bins.counts * bins.means
        residuals /= divisors[:, None]
        residuals -= response.fitted
        residuals *= response.weights
        residuals *= relative
        return _solve(response, relative, response.pull(residuals) + response.penalty_pull)


def _solve(response: Response, relative: np.ndarray, force: np.ndarray) -> np.ndarray:
    """Solve each line's normal equations by conjugate gradients; their matrix is nearly 1."""
    *inside, straddling = response.parts
    pieces, width, size = response.lifts.shape
    lifts = response.lifts.reshape(-1, size)
    grams = np.empty((len(force), pieces, width, width))
    for j, (part, rows) in enumerate(zip(inside, response.local, strict=True)):
        products = (rows[:, :, None] * rows[:, None, :]).reshape(-1, width * width)
        grams[:, j] = (relative[:, part] @ products).reshape(-1, width, width)

    def apply(z: np.ndarray) -> np.ndarray:
        local = np.einsum("ljab,ljb->lja", grams, (z @ lifts.T).reshape(-1, pieces, width))
        across = (z @ response.across.T * relative[:, straddling]) @ response.across
        return (
            local.reshape(len(z), -1) @ lifts + across + z @ response.penalty.T @ response.penalty
        )

    def ratio(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.divide(a, b, out=np.zeros_like(a), where=b > 0)[:, None]

    z, residual, direction = np.zeros_like(force), force.copy(), force.copy()
    left = np.vecdot(residual, residual)
    goal = 1e-24 * left
    for _ in range(100 + 10 * size):
        if (left <= goal).all():
            break
        image = apply(direction)
        step = ratio(left, np.vecdot(direction, image))
        z += step * direction
        residual -= step * image
        before, left = left, np.vecdot(residual, residual)
        direction = residual + ratio(left, before) * direction
    return z
