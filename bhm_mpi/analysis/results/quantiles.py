"""Quantiles and intervals of a fitted density in one variable, with their Monte Carlo errors."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from bhm_mpi.analysis.results.estimate import AnyEstimate, from_draws, warned
from bhm_mpi.analysis.results.outside import Shares, shares_of
from bhm_mpi.analysis.results.quantities import integrals
from bhm_mpi.analysis.results.records import Record, details_of
from bhm_mpi.checks import floats, real
from bhm_mpi.data.histogram.axes import single
from bhm_mpi.data.histogram.transform import inverse
from bhm_mpi.errors import InputError, Objection
from bhm_mpi.method.extensions.draws import DRAWS

_CELLS = 4096
_NEGATIVE = 0.05  # A function with a larger negative share is no density.
MIN_DRAWS_INSIDE = 0.95  # The others are held at the domain's end, which makes the error too small.
MAX_DRAWS_WITH_OTHER_PIECES = 0.25


@dataclass(frozen=True)
class Cells:
    """A density on fine cells, as it is normalised on its domain.

    An angle starts opposite its circular mean, so its `edges` may go on beyond the domain.
    """

    edges: np.ndarray
    points: np.ndarray  # in the domain
    widths: np.ndarray  # 0 where nothing was sampled
    values: np.ndarray
    period: float  # or 0

    @classmethod
    def of(cls, fit: Record) -> "Cells":
        details = details_of(fit)
        axis = single(details.curve.axis, "a quantile or an interval")
        count = axis.bins * -(-_CELLS // axis.bins)
        y = np.interp(np.linspace(0, axis.bins, 4 * count + 1), np.arange(axis.bins + 1), axis.grid)
        x = np.r_[axis.edges[0], inverse(axis.transform, y[1:-1]), axis.edges[-1]]
        edges, points = x[::4], x[2::4]
        widths = 2 * (x[3::4] - x[1::4]) * details.is_shown(points)
        masses = (values := details.curve(points)) * widths
        if not -masses[masses < 0].sum() < _NEGATIVE * masses.sum() or fit.options.over == "counts":
            raise InputError("quantiles and intervals are for a density, and this fit is none")
        period, start = float(np.ptp(axis.edges)) if np.any(fit.options.periodic) else 0.0, 0
        if period:
            turn = (
                np.angle(masses @ np.exp(2j * np.pi * (points - edges[0]) / period))
                / (2 * np.pi)
                % 1
            )
            cut = edges[0] + period * (turn - 0.5)
            start = int(edges[:-1].searchsorted(edges[0] + (cut - edges[0]) % period))
            if (
                max(values[0], values[start % count]) < 0.01 * values.max()
                or abs(turn - 0.5) < 0.02
            ):
                start = 0  # the domain's own ends do as well
            edges = np.r_[edges[start:-1], edges[: start + 1] + period] - period * (
                start and turn < 0.5
            )
        points, widths, values = np.roll([points, widths, values], -start, axis=1)
        return cls(edges, points, widths, values, period)


def _about_unknown_outside(shares: Shares) -> Iterator[str]:
    if not shares.is_known:
        yield Objection(
            "the probability beyond the domain is not known, and quantiles and intervals are of "
            "the rest. Fit a range that holds all of it"
        )


def _about_reaching_outside(what: str) -> str:
    return Objection(f"{what} may reach beyond the domain, where samples fell: fit a wider range")


def quantile(fit: Record, p: ArrayLike) -> AnyEstimate:
    """The error of each is that of the probability below it, taken through the inverse CDF."""
    levels = floats("the probability", p)
    if not ((levels > 0) & (levels < 1)).all():
        raise InputError(f"the probability of a quantile must be above 0 and below 1, not {levels}")
    details, cells = details_of(fit), Cells.of(fit)
    below = np.append(0, np.maximum(cells.values * cells.widths, 0).cumsum())
    edges = np.r_[cells.points[0], cells.edges[1:-1], cells.points[-1]]
    edges = np.where(np.isfinite(cells.edges), cells.edges, edges)

    def place(shares: np.ndarray) -> np.ndarray:
        return np.interp(shares, below / below[-1], edges)

    lower, upper = details.curve.axis.axes[0].edges[[0, -1]]
    modes = details.errors_by("total").splines

    def mass(a: float, b: float) -> np.ndarray:
        return np.append(*integrals(details.curve, modes, a, b, None))

    whole = mass(lower, upper)

    def up_to(x: float) -> np.ndarray:
        """The integral from the lower end, and what each mode adds to it."""
        turns = (x - lower) // cells.period if cells.period else 0
        return turns * whole + mass(lower, min(x - turns * cells.period, upper))

    start = up_to(edges[0]) if cells.period else 0.0
    shares = shares_of(fit, whole[0])
    objections = list(_about_unknown_outside(shares))
    results = np.full((1 + DRAWS, levels.size), np.nan)  # The values, and then their draws.
    for i, level_of_all in enumerate(levels.ravel()):
        drawn_levels = shares.level_inside(level_of_all)
        level = drawn_levels[0]
        is_inside = (drawn_levels > 0) & (drawn_levels < 1)
        if is_inside.mean() < MIN_DRAWS_INSIDE:
            objections.append(_about_reaching_outside("a quantile"))
        if not is_inside[0]:
            continue
        share = level
        for _ in range(3):  # the cells only guide the way, since f may diverge at an end
            part = up_to(float(place(share))) - start
            share += level - part[0] / whole[0]
        changes = details.draw_amplitudes @ (part[1:] - level * whole[1:]) / whole[0]
        results[:, i] = place(share + drawn_levels - level - np.append(0, changes))
    results = results.reshape(1 + DRAWS, *levels.shape)
    return warned(from_draws(results[0], results[1:]), objections)


def interval(fit: Record, level: float, drawn: Callable[[np.ndarray], np.ndarray]) -> AnyEstimate:
    """An end is drawn as the nearest that the drawn curve has, even if its piece has vanished."""
    if not 0 < real("level", level) < 1:
        raise InputError(f"level must be above 0 and below 1, not {level}")
    cells = Cells.of(fit)
    shares = shares_of(fit, cells.values @ cells.widths)
    levels = np.minimum(level / shares.inside, 1)
    densities = [cells.values, *drawn(cells.points)]
    value, *each = map(partial(_pieces, cells), densities, levels)
    draws = np.empty((len(each), *value.shape))
    for row, own in zip(draws, each, strict=True):
        ways = own[:, None] - value
        ways -= cells.period * np.rint(ways / (cells.period or np.inf))
        row[:] = value + np.take_along_axis(ways, np.abs(ways).argmin(axis=0)[None], axis=0)[0]

    objections = list(_about_unknown_outside(shares))
    touches_ends = np.array([value[0, 0] <= cells.edges[0], value[-1, 1] >= cells.edges[-1]])
    if levels[0] == 1 or (touches_ends & shares.open_ends).any():
        objections.append(_about_reaching_outside("the interval"))
    objections += _about_pieces(len(value), [len(pieces) for pieces in each])
    return warned(from_draws(value, draws), objections)


def _about_pieces(count: int, drawn_counts: list[int]) -> Iterator[str]:
    share = np.mean(np.not_equal(drawn_counts, count))
    if share > MAX_DRAWS_WITH_OTHER_PIECES:
        yield Objection(
            f"the number of the interval's pieces is unsure: it is not {count} in {share:.0%} of "
            "the draws. The density is nearly flat at that height: quote quantiles instead"
        )


def height_for(values: np.ndarray, volumes: np.ndarray, levels: float | list[float]) -> np.ndarray:
    """The density above which these shares of the probability lie."""
    order = np.flatnonzero((volumes > 0) & (values > 0))
    order = order[np.argsort(-values[order])]
    masses = (values * volumes)[order]
    return np.interp(levels, (masses.cumsum() - masses / 2) / masses.sum(), values[order])


def _pieces(cells: Cells, values: np.ndarray, level: float) -> np.ndarray:
    """[piece, end]"""
    edges = cells.edges
    excess = np.where(cells.widths > 0, values, 0) - height_for(values, cells.widths, level)
    if np.ptp(values) < 1e-9 * values.max():  # flat, so any piece would do
        return edges[0] + np.ptp(edges) * np.array([[1 - level, 1 + level]]) / 2
    after = np.flatnonzero(np.diff(excess >= 0)) + 1
    shares = excess[after - 1] / (excess[after - 1] - excess[after]) - 0.5
    ends = edges[after] + shares * np.minimum(*np.diff(edges)[[after - 1, after]])
    is_open = excess[[0, -1]] >= 0
    pieces = np.r_[edges[:1][is_open[:1]], ends, edges[-1:][is_open[1:]]].reshape(-1, 2)
    if cells.period and is_open.all() and len(pieces) > 1:
        pieces[-1, 1] = pieces[0, 1] + cells.period
        return pieces[1:]
    return pieces
