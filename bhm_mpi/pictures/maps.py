"""A fit in several variables: maps of it, of its error and of its residuals, and cuts through it.

With more than two variables, the maps show the plane of the first two through the largest value.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from bhm_mpi.analysis.results.fit import Fit
from bhm_mpi.analysis.results.quantiles import height_for
from bhm_mpi.analysis.results.records import details_of
from bhm_mpi.data.histogram.axes import Axes, mesh, variable_names
from bhm_mpi.data.histogram.histogram import axis_of
from bhm_mpi.data.histogram.transform import inverse, weight
from bhm_mpi.data.measurements import boxes, tree
from bhm_mpi.data.measurements.build import sampled
from bhm_mpi.errors import Json
from bhm_mpi.pictures.style import (
    ALARM,
    AUTOMATIC,
    Choices,
    draw_curve,
    draw_data,
    labels_of,
    masked,
    named_places,
    title,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes as Panel

_PIXELS = 96


@dataclass(frozen=True)
class Grid:
    """The data in coarse boxes, as arrays with an index for each axis."""

    fit: Fit
    axes: Axes
    edges: list[np.ndarray]  # in x, and finite
    centres: list[np.ndarray]
    values: np.ndarray  # the fit at the centre, plus the box's excess over the fit's integral
    errors: np.ndarray
    pulls: np.ndarray
    through: tuple[int, ...]  # the box that the cuts go through

    @classmethod
    def of(cls, fit: Fit) -> "Grid":
        axes = cast(Axes, axis_of(fit.histogram))
        shown = boxes.as_array(axes, cast(np.ndarray, details_of(fit).shown))
        edges, centres = [], []
        for a, axis in enumerate(axes.axes):
            cuts = tree.boundaries(axis.bins, tree.full_depth(shown.shape[a + 1]))
            shown, y = shown.compress(np.diff(cuts) > 0, a + 1), axis.grid[np.unique(cuts)]
            centres.append(inverse(axis.transform, (y[1:] + y[:-1]) / 2))
            edges.append(x := axis.edges[np.unique(cuts)])
            is_odd = ~(np.isfinite(x) & (weight(axis.transform, x) > 0))[[0, -1]]
            x[[0, -1]] = np.where(is_odd, centres[-1][[0, -1]], x[[0, -1]])
        points = mesh(centres).reshape(*shown.shape[1:], -1)
        weights = np.prod([weight(t, points[..., a]) for a, t in enumerate(axes.transform)], axis=0)
        rows = mesh(centres)
        fitted = masked(fit, rows, fit(rows)).reshape(shown.shape[1:])
        residuals, errors = shown[:2] / weights
        pulls = np.divide(
            residuals,
            errors,
            out=np.full(errors.shape, np.nan),
            where=(errors > 0) & (shown[2] >= 5),
        )
        clear = np.nan_to_num(np.abs(fitted) * (shown[2] >= np.median(shown[2])))
        through = tuple(map(int, np.unravel_index(clear.argmax(), clear.shape)))
        return cls(fit, axes, edges, centres, fitted + residuals, errors, pulls, through)

    def along(self, a: int, count: int) -> np.ndarray:
        return np.interp(
            np.linspace(0, self.centres[a].size, count),
            np.arange(self.edges[a].size),
            self.edges[a],
        )

    def points(self, rows: dict[int, np.ndarray]) -> np.ndarray:
        """With the other variables as in the box that the cuts go through."""
        return mesh([rows.get(a, row[[self.through[a]]]) for a, row in enumerate(self.centres)])

    def cut(self, *free: int) -> Any:
        return tuple(slice(None) if a in free else i for a, i in enumerate(self.through))

    def held(self, *free: int) -> str:
        names = variable_names(self.axes)
        others = (a for a in range(len(self.edges)) if a not in free)
        places = ", ".join(f"{names[a]} = {self.centres[a][self.through[a]]:.3g}" for a in others)
        return f" at {places}" * bool(places)


def draw_map(ax: "Panel", grid: Grid, choices: Choices, of_error: bool = False) -> None:
    from matplotlib.colors import CenteredNorm, LogNorm

    x, y = (grid.along(a, _PIXELS + 1) for a in (0, 1))
    points = grid.points({0: (x[1:] + x[:-1]) / 2, 1: (y[1:] + y[:-1]) / 2})
    values = masked(grid.fit, points, (grid.fit.error if of_error else grid.fit)(points))
    values, shown = values.reshape(_PIXELS, _PIXELS), values[np.isfinite(values)]
    style: Json = {"cmap": "magma" if of_error else "viridis"}
    if choices.of_values(shown) == "log" and (shown > 0).any():
        style["norm"] = LogNorm(None if of_error else _least_shown(grid, shown))
    elif shown.min(initial=0) < -0.1 * np.abs(shown).max(initial=0):
        style = {"cmap": "RdBu_r", "norm": CenteredNorm()}
    _show(ax, grid, choices, ax.pcolormesh(x, y, values.T, rasterized=True, **style))
    ax.set_facecolor("0.85")
    if not of_error and _is_density(grid, shown):
        _draw_regions(ax, x, y, np.nan_to_num(values))
    grey = " (grey: not sampled)" * (shown.size < values.size and not of_error)
    title(ax, ("Total error" if of_error else "Fit") + grid.held(0, 1) + grey)


def _is_density(grid: Grid, values: np.ndarray) -> bool:
    data, is_positive = sampled(grid.fit.histogram), -values[values < 0].sum() < 0.02 * values.sum()
    return bool(
        data
        and grid.axes.variables == 2
        and not grid.fit.options.over
        and is_positive
        and np.ptp(values)
    )


def _draw_regions(ax: "Panel", x: np.ndarray, y: np.ndarray, values: np.ndarray) -> None:
    """Those of highest density."""
    heights = height_for(values.ravel(), np.outer(np.diff(x), np.diff(y)).ravel(), [0.95, 0.68])
    if values.min() < heights[0] < heights[1] < values.max():
        middles = ((one[1:] + one[:-1]) / 2 for one in (x, y))
        lines = ax.contour(
            *middles, values.T, heights, colors="w", linewidths=1, linestyles=["--", "-"]
        )
        ax.clabel(lines, fmt=dict(zip(lines.levels, ("95%", "68%"), strict=True)), fontsize="small")


def _least_shown(grid: Grid, values: np.ndarray) -> float | None:
    """Where no sample fell, a fit of ln f falls by many decades, which would take all colours."""
    known = np.abs(grid.values[np.isfinite(grid.pulls)])
    if not known.any():
        return None
    least = max(values[values > 0].min(), known[known > 0].min() / 100)
    return least if least < values.max() else None


def draw_residual_map(ax: "Panel", grid: Grid, choices: Choices) -> None:
    pulls = grid.pulls[grid.cut(0, 1)].T
    _show(ax, grid, choices, ax.pcolormesh(*grid.edges[:2], pulls, cmap="RdBu_r", vmin=-4, vmax=4))
    ax.set_facecolor("0.85")
    title(ax, "(data − fit) / error" + " (grey: few samples)" * bool(np.isnan(pulls).any()))


def _show(ax: "Panel", grid: Grid, choices: Choices, image: Any) -> None:
    ax.figure.colorbar(image, ax=ax)
    names = labels_of(grid.axes)
    ax.set(xlabel=names[0], ylabel=names[1], xscale=choices.of_places(grid.edges[0]))
    for place in named_places(grid.fit):
        ax.plot(*place[:2], "o", ms=16, mfc="none", mec=ALARM, mew=2, scalex=False, scaley=False)


def draw_cut(ax: "Panel", grid: Grid, a: int, choices: Choices) -> None:
    x, line = grid.along(a, 400), grid.cut(a)
    points = grid.points({a: x})
    values = grid.fit(points[details_of(grid.fit).is_shown(points)])
    draw_data(ax, grid.centres[a], grid.values[line], grid.errors[line])
    draw_curve(ax, grid.fit, x, points, choices.band)
    ax.set(xlabel=labels_of(grid.axes)[a], ylabel="f", yscale=choices.of_values(values))
    ax.set_xscale((AUTOMATIC if a else choices).of_places(grid.edges[a]))
    title(ax, "Cut" + grid.held(a))
