"""Integrals of splines against a weight, which may oscillate fast, jump or diverge at a point."""

from collections.abc import Callable
from functools import cache

import numpy as np

from bhm_mpi.checks import require_memory
from bhm_mpi.errors import InputError

Weight = Callable[[np.ndarray], np.ndarray]
_MOST_PANELS, _HALVINGS = 2**19, 200
_NUMBERS_AT_ONCE = 2**20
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


def as_columns(g: Weight, x: np.ndarray) -> tuple[Weight, tuple[int, ...]]:
    """g with its values as [point, weight]; and the shape that it has at each of the points x."""
    return lambda points: g(points).reshape(len(points), -1), g(x).shape[1:]


def in_blocks(count: int, width: int) -> list[slice]:
    """Runs of `count` rows, each of which is small enough with `width` numbers a row."""
    size = max(_NUMBERS_AT_ONCE // width, 1)
    return [slice(start, start + size) for start in range(0, count, size)]


def adaptive_points(cuts: np.ndarray, integrand: Weight) -> np.ndarray:
    """[points or weights, point]: Gauss points that integrate each column of the integrand."""
    lower, upper, kept = cuts[:-1], cuts[1:], [np.empty((2, 0, 16))]
    whole, sizes = _panel_sums(integrand, lower, upper)
    scale = np.maximum(sizes, 1e-300)
    for _ in range(_HALVINGS):
        middle = (lower + upper) / 2
        lower, upper = np.append(lower, middle), np.append(middle, upper)
        halves = _panel_sums(integrand, lower, upper)[0]
        change = np.abs(halves[: middle.size] + halves[middle.size :] - whole) / scale
        change = np.tile(change.max(axis=1), 2)
        is_tiny = upper - lower < 1e-12 * np.abs(lower)  # doubles cannot resolve more
        if (change[is_tiny] > 1e-6).any():
            break
        is_open = (change > _TOLERANCE) & ~is_tiny
        kept.append(gauss_points(lower[~is_open], upper[~is_open]))
        lower, upper, whole = lower[is_open], upper[is_open], halves[is_open]
        if not lower.size:
            return np.concatenate(kept, axis=1).reshape(2, -1)
        if lower.size > _MOST_PANELS:
            break
    raise InputError(
        "the integral of the weight times the fit diverges, or the weight oscillates through "
        "over a million periods: stop short of a singular or infinite end"
    )


def _panel_sums(
    integrand: Weight, lower: np.ndarray, upper: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The integrals [panel, column]; and for each column, that of its size over all panels."""
    y, weights = gauss_points(lower, upper)
    columns, sums, sizes = integrand(y[0]).shape[1], [], np.zeros(1)
    require_memory(64 * len(y) * columns, f"an integral with {columns} weights")
    for part in in_blocks(len(y), y.shape[1] * columns):
        terms = integrand(y[part].ravel()).reshape(*y[part].shape, -1) * weights[part, :, None]
        sums.append(terms.sum(axis=1))
        sizes = sizes + np.abs(terms).sum(axis=(0, 1))
    return np.concatenate(sums), sizes
