"""Integrals of splines against a weight, which may oscillate fast, jump or diverge at a point."""

from collections.abc import Callable
from functools import cache

import numpy as np

from bhm_mpi.errors import InputError

Weight = Callable[[np.ndarray], np.ndarray]
_MOST_PANELS, _HALVINGS = 2**19, 200
_TOLERANCE = 1e-13  # of ∫|g·f|, for each panel


_legendre = cache(np.polynomial.legendre.leggauss)


def gauss_points(lower: np.ndarray, upper: np.ndarray, count: int = 16) -> np.ndarray:
    """[points or weights, interval, point] of Gauss–Legendre quadrature."""
    (nodes, weights), half = _legendre(count), (upper - lower)[:, None] / 2
    y = np.minimum(lower[:, None] + half * (1 + nodes), upper[:, None])
    return np.array([y, half * weights])


def gauss_points_between(knots: np.ndarray, count: int = 16) -> np.ndarray:
    """[points or weights, point] for all pieces in a row."""
    return gauss_points(knots[:-1], knots[1:], count).reshape(2, -1)


def unit_weight(x: np.ndarray) -> np.ndarray:
    return np.ones(len(x))


def vectorised(function: object, name: str) -> Weight:
    """A user's function of x, for rows of points, whether or not it takes arrays."""
    if not callable(function):
        raise InputError(f"{name} must be a function of x, not {function!r}")

    def values(x: np.ndarray) -> np.ndarray:
        try:
            found = np.asarray(function(x))
        except (TypeError, ValueError):
            found = np.array([function(point) for point in (x if x.ndim > 1 else x.tolist())])
        if found.shape not in ((), x.shape[:1]) or found.dtype.kind not in "biufc":
            raise InputError(f"{name} must give one number for each x, not {found.shape} of them")
        if not np.isfinite(found).all():
            place = ", ".join(f"{one:g}" for one in np.ravel(x[np.argmin(np.isfinite(found))]))
            raise InputError(f"{name} is not finite at x = {place}")
        return np.broadcast_to(found, len(x))

    return values


def adaptive_points(
    cuts: np.ndarray, density: Weight, size: Weight
) -> tuple[np.ndarray, np.ndarray]:
    """Gauss points and weights for `density`, fine enough for its product with `size`."""

    def panels(lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, ...]:
        y, weights = gauss_points(lower, upper)
        weights = weights * density(y.ravel()).reshape(y.shape)
        return y, weights, weights * size(y)

    if cuts.size < 2:
        return cuts, 0 * density(cuts)
    lower, upper, kept = cuts[:-1], cuts[1:], []
    terms = panels(lower, upper)[2]
    whole, scale = terms.sum(axis=1), np.abs(terms).sum()
    for _ in range(_HALVINGS):
        middle = (lower + upper) / 2
        lower, upper = np.append(lower, middle), np.append(middle, upper)
        y, weights, terms = panels(lower, upper)
        halves = terms.sum(axis=1)
        change = np.tile(np.abs(halves.reshape(2, -1).sum(axis=0) - whole), 2)
        is_tiny = upper - lower < 1e-12 * np.abs(lower)  # doubles cannot resolve more
        if (change[is_tiny] > 1e-6 * scale).any():
            break
        is_open = (change > _TOLERANCE * scale) & ~is_tiny
        kept.append((y[~is_open].ravel(), weights[~is_open].ravel()))
        lower, upper, whole = lower[is_open], upper[is_open], halves[is_open]
        if not lower.size:
            return np.concatenate([y for y, _ in kept]), np.concatenate([w for _, w in kept])
        if lower.size > _MOST_PANELS:
            break
    raise InputError(
        "the integral of the weight times the fit diverges, or the weight oscillates through "
        "over a million periods: stop short of a singular or infinite end"
    )
