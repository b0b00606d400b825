"""The local models of a break, and the smooth ones that it is compared with."""

import math
from functools import cache, partial

import numpy as np
from numpy.polynomial import legendre
from scipy import special

from bhm_mpi.estimators.singularities.family import Family, Groups, fit_family, least_squares

BACKGROUND_DEGREE = 3
PEAK_WIDTHS = 16  # So many are tried, from the narrowest group to half of the window.
PEAK_OFFSETS = np.array([-1.5, -1, -0.5, -0.25, 0, 0.25, 0.5, 1, 1.5])  # In widths.


def fit_breaks(
    groups: Groups,
    power: int,
    places: np.ndarray,
    half_widths: np.ndarray | None = None,
    degree: int = BACKGROUND_DEGREE,
) -> Family:
    """Return a member for each place. With `half_widths`, its break is smeared over that."""
    middle = groups.bounds[[0, -1]].mean()
    scale = np.ptp(groups.bounds) / 2

    def terms(y: np.ndarray, integrations: int = 0) -> np.ndarray:
        polynomials = _polynomials((y - middle) / scale, degree, integrations)
        distances = (y - places[:, None]) / scale
        widths = None if half_widths is None else half_widths[:, None] / scale
        ramps = [_ramp(distances, power + k + integrations, widths) for k in range(2 + power)]
        background = np.broadcast_to(polynomials, (places.size, *polynomials.shape))
        return np.dstack([background, *ramps]) * scale**integrations

    return fit_family(groups, terms, partial(terms, integrations=1))


def _ramp(u: np.ndarray, power: int, half_widths: np.ndarray | None) -> np.ndarray:
    """Return u₊ᵏ/k!, whose integral is the next such ramp; or its mean over u ± `half_widths`."""
    if half_widths is not None:
        rise = _ramp(u + half_widths, power + 1, None) - _ramp(u - half_widths, power + 1, None)
        return rise / (2 * half_widths)
    if power == 0:
        return (u > 0).astype(float)
    return np.maximum(u, 0) ** power / math.factorial(power)


def _polynomials(u: np.ndarray, degree: int, integrations: int) -> np.ndarray:
    """Return Legendre's polynomials, or their integrals, as [point, degree]."""
    powers = np.vander(u, degree + integrations + 1, increasing=True)
    return powers @ _in_powers(degree, integrations)


@cache
def _in_powers(degree: int, integrations: int) -> np.ndarray:
    """Return the coefficients [power, degree] of those polynomials."""
    coefficients = np.zeros((degree + integrations + 1, degree + 1))
    for n in range(degree + 1):
        powers = legendre.leg2poly(legendre.legint(np.eye(n + 1)[n], integrations))
        coefficients[: powers.size, n] = powers
    return coefficients


def polynomial_chi2(groups: Groups, degree: int) -> float:
    """Return the χ² of the best polynomial."""
    u = np.interp(groups.bounds, groups.bounds[[0, -1]], [-1, 1])
    chi2, _ = least_squares(groups, _polynomials(u, degree, 1)[None])
    return float(chi2[0])


def peak_chi2(groups: Groups, place: float) -> float:
    """Return the χ² of the best cubic with a Gaussian peak, whose top or flank is at `place`."""
    widths = np.geomspace(np.diff(groups.bounds).min(), np.ptp(groups.bounds) / 2, PEAK_WIDTHS)
    centres = (place + np.outer(widths, PEAK_OFFSETS)).reshape(-1, 1)
    widths = widths.repeat(PEAK_OFFSETS.size)[:, None]
    u = np.interp(groups.bounds, groups.bounds[[0, -1]], [-1, 1])
    polynomials = _polynomials(u, BACKGROUND_DEGREE, 1)
    background = np.broadcast_to(polynomials, (widths.size, *polynomials.shape))
    primitives = np.dstack([background, special.ndtr((groups.bounds - centres) / widths)])
    chi2, _ = least_squares(groups, primitives)
    return float(chi2.min())
