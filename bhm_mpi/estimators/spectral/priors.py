"""Gaussian priors on the spectral weights, and the posteriors that they give.

The data are z = response · weights + noise, where the noise has the variance 1. Under a prior, the
weight at frequency j is an independent normal with the standard deviation size · widths[j].
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bhm_mpi.estimators.smooth.curve.shrinkage import reml_lambda
from bhm_mpi.estimators.spectral import tuning


class Posterior(NamedTuple):
    mean: np.ndarray  # of the weights
    gain: np.ndarray  # [frequency, datum]: how that follows z
    bias: np.ndarray  # [frequency, mode]: the part of the covariance that is not the noise's
    cost: float  # −2 ln evidence
    surprise: float  # the largest datum, in standard deviations of the prior and the noise
    has_seen_data: bool


def posterior(
    z: np.ndarray,
    response: np.ndarray,
    widths: np.ndarray,
    largest: float,
    factor: float,
    has_seen_data: bool,
) -> Posterior:
    """With `factor` times the likeliest variance, while the weights' norm is at most `largest`.

    One SVD gives modes that are shrunk one by one, as those of a penalised spline are.
    """
    widths = widths / np.linalg.norm(widths)
    left, singular, right = np.linalg.svd(response * widths)
    singular = np.maximum(singular, 1e-17 * singular[0])
    data = z @ left[:, : singular.size]
    variance = min(factor / reml_lambda(data**2, singular**-2), largest**2)
    expected = 1 + variance * singular**2
    to_weights, lost = widths[:, None] * right.T, np.ones(widths.size)
    lost[: singular.size] = 1 / expected
    gain = to_weights[:, : singular.size] * (variance * singular / expected)
    cost = np.sum(data**2 / expected + np.log(expected)) + z @ z - data @ data
    return Posterior(
        mean=gain @ data,
        gain=gain @ left[:, : singular.size].T,
        bias=to_weights * (np.sqrt(variance) * lost),
        cost=cost + tuning.OCCAM * has_seen_data,
        surprise=np.sqrt(np.max(data**2 / expected)),
        has_seen_data=has_seen_data,
    )


def flat_widths(scaled: np.ndarray) -> Iterator[np.ndarray]:
    """Variances Δω·exp(−(ω/W)²), for W in steps of a factor 2. `scaled` is asinh(βω)."""
    for cutoff in np.exp(np.arange(0, scaled[-1], np.log(2))):
        yield np.sqrt(np.cosh(scaled) * np.exp(-((np.sinh(scaled) / cutoff) ** 2)))


def widths_from_data(z: np.ndarray, response: np.ndarray, scaled: np.ndarray) -> np.ndarray | None:
    """From the spectrum of one sign that fits best, blurred; None if there is none.

    A weight counts by how much of the data it makes, since over many decades tiny ones matter.
    """
    from scipy.optimize import nnls

    sizes = np.linalg.norm(response, axis=0)
    sizes = np.maximum(sizes, 1e-30 * sizes.max())
    try:
        both = [nnls(response / sizes, sign * z, maxiter=30 * sizes.size) for sign in (1, -1)]
    except (RuntimeError, np.linalg.LinAlgError):  # it has not converged
        return None
    shares = min(both, key=lambda found: found[1])[0]
    shares = np.exp(-0.5 * ((scaled[:, None] - scaled) / tuning.BLUR) ** 2) @ shares
    weights = shares / sizes
    floor = tuning.FLOOR * np.minimum(weights.max(), shares.max() / sizes)
    return weights + floor if weights.any() else None
