"""Integrals of surfaces over a box against a weight, on a grid of Gauss points."""

import math
from collections.abc import Callable
from functools import partial, reduce

import numpy as np

from bhm_mpi.data.histogram.axes import mesh
from bhm_mpi.data.histogram.transform import forward, inverse, taylor_term, weight
from bhm_mpi.errors import InputError
from bhm_mpi.splines.curve import Curve
from bhm_mpi.splines.quadrature import Weight, gauss_points_between, in_blocks
from bhm_mpi.splines.support import Support

Integrator = Callable[[list[np.ndarray], np.ndarray], list[np.ndarray]]
_MOST_POINTS = 2**22
_TOLERANCE = 0.1  # of the integral's error, for the change from the grid before


def on_finer_grids(
    integrate: Integrator,
    curves: list[Curve],
    g: Weight,
    lower: np.ndarray,
    upper: np.ndarray,
    support: Support | None,
) -> list[np.ndarray]:
    """What `integrate` gives for a fit and its error modes, once a finer grid changes it little.

    It is called with the `curves` of each axis at the grid's points, and [weight, *grid].
    """
    most, before = int((_MOST_POINTS / 1.2) ** (1 / len(lower))), None
    cells = support.cuts if support else [None] * len(curves)
    inside = (lambda x: g(x) * support(x)[:, None]) if support else g
    for count in (most // 8, most // 3, 2 * most // 3, most):
        rows = list(map(partial(_along, count), curves, lower, upper, cells))
        found = _summed(integrate, inside, rows)
        error = np.linalg.norm(np.hstack(found[1:]), axis=1)
        # A total that the samples fix has almost no error, and cannot be met to a tenth of it.
        allowed = np.maximum(_TOLERANCE * error, 1e-7 * np.abs(found[0]))
        is_fine = count > most // 3 - (len(lower) == 2)
        if before is not None and is_fine and (np.abs(found[0] - before) <= allowed).all():
            return found
        before = found[0]
    raise InputError(
        f"the integral does not settle on {most} points an axis: the weight jumps, oscillates or "
        "diverges too sharply. Split the box where it does"
    )


def _summed(
    integrate: Integrator, g: Weight, rows: list[tuple[np.ndarray, ...]]
) -> list[np.ndarray]:
    """The integrals on one grid, a few slices of its first axis at a time."""
    (table, x, weights), (tables, xs, others) = rows[0], zip(*rows[1:], strict=True)
    width, parts = g(mesh([row[:1] for row in (x, *xs)])).size * math.prod(map(len, xs)), []
    for part in in_blocks(x.size, width):
        field = reduce(np.multiply.outer, [weights[part], *others])
        values = g(mesh([x[part], *xs])).T.reshape(-1, *field.shape)
        parts.append(integrate([table[part], *tables], field * values))
    return [np.sum(each, axis=0) for each in zip(*parts, strict=True)]


def _along(
    count: int, curve: Curve, a: float, b: float, cells: np.ndarray | None
) -> tuple[np.ndarray, ...]:
    """About `count` Gauss points from a to b: the curve there, their x, and their weights."""
    transform = curve.axis.transform
    ends = np.clip(forward(transform, np.array([a, b])), *curve.knots[[0, -1]])
    cuts = np.unique(np.clip(curve.knots, *ends))
    if not 1 < cuts.size <= count // 3:
        cuts = np.linspace(ends[0], ends[1], max(count // 6, 1) + 1)
    if cells is not None and a < b:  # the support jumps only between the panels
        cuts = np.unique(np.clip(cells, *ends))
    y, weights = gauss_points_between(cuts, max(count // (cuts.size - 1), 1))
    x = inverse(transform, y)
    return curve.in_y(y), x, weights / (weight(transform, x) * taylor_term(transform, x, 1))
