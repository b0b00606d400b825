"""Knots that the user asks for."""

import numpy as np

from bhm_mpi.data.histogram.axis import Axis
from bhm_mpi.data.histogram.transform import forward
from bhm_mpi.errors import InputError


def break_knots(axis: Axis, breaks: tuple[tuple[float, int], ...], order: int) -> np.ndarray:
    """In y. A knot that stands order + 1 − d times lets derivative d jump."""
    y = forward(axis.transform, np.array([x for x, _ in breaks], float))
    if not (is_inside := (y > axis.grid[0]) & (y < axis.grid[-1])).all():
        raise InputError(
            f"the break at {breaks[np.argmin(is_inside)][0]} does not lie inside the domain "
            f"[{axis.edges[0]}, {axis.edges[-1]}]"
        )
    # A break that is within rounding of an edge must not cut a sliver off a bin.
    nearest = axis.grid[np.rint(np.interp(y, axis.grid, np.arange(axis.bins + 1))).astype(int)]
    y = np.where(np.abs(y - nearest) < 1e-9 * np.ptp(axis.grid), nearest, y)
    return y.repeat([order + 1 - derivative for _, derivative in breaks])


def with_breaks(knots: np.ndarray, breaks: np.ndarray) -> np.ndarray:
    return np.sort(np.concatenate([np.setdiff1d(knots, breaks), breaks]))


def given_knots(axis: Axis, knots: tuple[float, ...]) -> np.ndarray:
    """The user's knots in y, with both ends of the domain whether or not they were given."""
    grid = axis.grid
    y = forward(axis.transform, np.array(knots, float))
    # An end that was typed with few digits is still that end.
    near_lower, near_upper = 0.01 * (grid[1] - grid[0]), 0.01 * (grid[-1] - grid[-2])
    within = (y >= grid[0] - near_lower) & (y <= grid[-1] + near_upper)
    if not within.all():
        raise InputError(
            f"the knot {knots[np.argmin(within)]} lies outside the domain "
            f"[{axis.edges[0]}, {axis.edges[-1]}]"
        )
    inner = y[(y > grid[0] + near_lower) & (y < grid[-1] - near_upper)]
    return np.concatenate([grid[:1], inner, grid[-1:]])


def mirrored_knots(knots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The knots, with any rounding between mirror images removed; and with those images too."""
    images = (knots[0] + knots[-1] - knots)[::-1]
    places = np.sort(np.append(knots, images))
    places = places[np.diff(places, prepend=-np.inf) > 1e-12 * np.abs(places).max()]
    which = np.abs(knots[:, None] - places).argmin(axis=1)
    places[[0, -1]] = knots[[0, -1]]
    times = np.bincount(which, minlength=places.size)
    return places[which], places.repeat(np.maximum(times, times[::-1]))
