"""Noticing a step. A spline can pass every test there, and still be far off beside it."""

from typing import NamedTuple

import numpy as np

from bhm_mpi.acceptance.residuals import Residuals
from bhm_mpi.measurements.measurements import Measurements
from bhm_mpi.spline.curve import Curve

_SIGMAS = 7.0  # of a step, beside the polynomial on which it sits
_LEAD = 20.0  # in χ², of a step over any smooth shape
_SLACK = 2.0  # in χ², by which a step may fit worse than the spline
_PLACES = 4
_FEWEST_BINS, _MOST_BINS = 12, 256  # in a window


class Step(NamedTuple):
    place: float  # in y
    sigmas: float


def steps_in(measured: Measurements, curve: Curve, variances: np.ndarray, depth: int) -> list[Step]:
    """Where the spline has its narrowest pieces, try a parabola with a step instead.

    It is reported if it describes the data as well, with fewer parameters, and the step is needed.
    `variances` are those of the nodes down to `depth`, and 0 where they are not known.
    """
    knots = curve.knots
    found: list[Step] = []
    breaks = knots[1:][np.diff(knots) == 0]
    if knots.size < 4:
        return []
    residuals = Residuals(measured, curve, depth)
    for lower, upper in _windows(curve):
        if any(lower <= place <= upper for place in (*breaks, *(step.place for step in found))):
            continue
        nodes, bounds = _bins_in(residuals, variances, lower, upper)
        if np.count_nonzero(known := variances[nodes] > 0) < _FEWEST_BINS:
            continue
        weights = np.divide(1, np.sqrt(variances[nodes]), out=np.zeros(nodes.size), where=known)
        # With a measure, a bin's value over its mean density stands for the plain integral.
        density = np.ones(nodes.size)
        if measured.line_measure:
            masses = measured.line_measure.totals(np.concatenate([[-np.inf], bounds, [np.inf]]))[
                1:-1
            ]
            np.divide(masses, np.diff(bounds), out=density, where=known & (masses != 0))
        step, chi2 = _best_step(bounds, measured.values[nodes] / density, weights * density)
        parameters = np.count_nonzero((knots > lower) & (knots < upper)) + curve.order - 1
        spline_chi2 = np.sum((residuals.values[nodes] * weights) ** 2) + 2 * parameters
        if step.sigmas > _SIGMAS and chi2 + 2 * 5 < spline_chi2 + _SLACK:
            found.append(step)
    return found


def _bins_in(
    residuals: Residuals, variances: np.ndarray, lower: float, upper: float
) -> tuple[np.ndarray, np.ndarray]:
    """The nodes and their bounds, on the finest level where nearly all are known."""
    for n in range(residuals.depth, -1, -1):
        bounds = residuals.bounds[:: 1 << residuals.depth - n]
        first, last = bounds.searchsorted([lower, upper])
        nodes = (1 << n) + np.arange(first, last)
        is_known = (variances[nodes] > 0) | (np.diff(bounds[first : last + 1]) == 0)
        if nodes.size < 2 * _FEWEST_BINS or (nodes.size <= _MOST_BINS and is_known.mean() > 0.95):
            break
    return nodes, bounds[first : last + 1]


def _windows(curve: Curve) -> list[tuple[float, float]]:
    """Around the places where the spline changes most within a piece, if that is a narrow one."""
    knots = np.unique(curve.knots)
    widths = np.diff(knots)
    padded = np.pad(widths, 1, constant_values=np.inf) * 1.2
    is_narrow = (widths <= padded[:-2]) & (widths <= padded[2:]) & (widths < 0.6 * widths.max())
    rises = np.abs(np.diff(curve.in_y(knots))) / np.sqrt(widths)
    windows = []
    for j in sorted(np.flatnonzero(is_narrow), key=lambda j: -rises[j])[:_PLACES]:
        for reach in (3, 8):
            middle, half = (knots[j] + knots[j + 1]) / 2, reach * widths[j]
            windows.append((max(middle - half, knots[0]), min(middle + half, knots[-1])))
    return windows


def _best_step(bounds: np.ndarray, values: np.ndarray, weights: np.ndarray) -> tuple[Step, float]:
    """The step that fits best, at least three bins from the ends; and its χ²."""
    u = 2 * (bounds - bounds[0]) / (bounds[-1] - bounds[0]) - 1
    powers = np.vander(u, 6, increasing=True)[:, 1:]
    quartic = np.linalg.qr(np.diff(powers, axis=0) * weights[:, None])[0]
    parabola, data, unit = quartic[:, :3], values * weights, np.diff(bounds) * weights
    rest = data - parabola @ (parabola.T @ data)

    # A unit step in bin j covers a `part` of it and all bins beyond, so its products are sums.
    j, part = np.divmod(np.arange(3, unit.size - 3, 0.25), 1)
    j, part = j.astype(int), 1 - part
    terms = unit[:, None] * np.column_stack([rest, parabola, unit])
    beyond = terms[::-1].cumsum(axis=0)[::-1][j + 1]
    products = beyond[:, :4] + part[:, None] * terms[j, :4]
    norms = beyond[:, 4] + part**2 * terms[j, 4] - (products[:, 1:] ** 2).sum(axis=1)
    gains = np.divide(products[:, 0] ** 2, norms, out=np.zeros(j.size), where=norms > 0)
    best = int(gains.argmax())

    place = bounds[j[best] + 1] - part[best] * (bounds[j[best] + 1] - bounds[j[best]])
    # A steep flank or a kink is no step, so it must also beat those, with as many parameters.
    hinge = np.diff(np.maximum(bounds - place, 0) ** 2) * weights
    kinked = np.linalg.qr(np.column_stack([quartic[:, :4], hinge]))[0]
    rival = max(np.sum((rest @ shapes) ** 2) for shapes in (quartic, kinked))
    needed = min(gains[best], gains[best] - rival + _SIGMAS**2 - _LEAD)
    return Step(float(place), float(np.sqrt(max(needed, 0)))), float(rest @ rest - gains[best])
