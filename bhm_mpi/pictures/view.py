"""A fit in one variable: the data as they are shown, and the points at which it is drawn."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, cast

import numpy as np

from bhm_mpi.analysis.results.coarse_bins import coarse_level
from bhm_mpi.analysis.results.fit import Fit
from bhm_mpi.analysis.results.records import details_of
from bhm_mpi.data.histogram.axes import single
from bhm_mpi.data.histogram.axis import Axis
from bhm_mpi.data.histogram.histogram import axis_of
from bhm_mpi.data.histogram.integrals import Points
from bhm_mpi.data.histogram.transform import forward, inverse, weight
from bhm_mpi.data.measurements import tree
from bhm_mpi.pictures.style import Choices, labels_of, masked
from bhm_mpi.splines.curve import Curve

if TYPE_CHECKING:
    from matplotlib.axes import Axes as Panel


@dataclass(frozen=True)
class View:
    """The data on one level of the hierarchy, and the points at which curves are drawn."""

    x: np.ndarray
    xscale: str
    yscale: str
    centres: np.ndarray
    values: np.ndarray  # the fit at the centre, plus the bin's excess over the fit's integral
    errors: np.ndarray
    is_usable: np.ndarray
    band: float | None
    name: str

    @classmethod
    def of(cls, fit: Fit, choices: Choices) -> "View":
        axis = single(axis_of(fit.histogram))
        shown = details_of(fit).shown
        assert shown is not None
        centres = _centres(fit, axis)
        residuals, errors = shown[:2] / weight(axis.transform, centres)
        x = _drawn_points(fit, axis, centres)
        values = masked(fit, centres, fit(centres)) + residuals
        xscale = choices.of_places(np.concatenate([x[:1], centres, x[-1:]]))
        # A tail that is lost in its noise would fill a logarithmic axis with error bars.
        yscale = choices.of_values(
            np.where(~(values <= 0.5 * errors) & details_of(fit).is_shown(centres), fit(centres), 0)
        )
        return cls(
            x,
            xscale,
            yscale,
            centres,
            values,
            errors,
            shown[2] >= fit.options.min_count,
            choices.band,
            labels_of(axis)[0],
        )

    def frame(self, ax: "Panel", label: str) -> None:
        ax.set(xlabel=self.name, ylabel=label, xscale=self.xscale)
        ax.margins(x=0.01)


def _centres(fit: Fit, axis: Axis) -> np.ndarray:
    """The middle of each coarse bin, or the mean of the points in it."""
    cuts = tree.boundaries(axis.bins, coarse_level(axis))
    bounds = axis.grid[cuts]
    if not isinstance(fit.histogram, Points):
        return inverse(axis.transform, (bounds[:-1] + bounds[1:]) / 2)
    sums = np.add.reduceat(fit.histogram.x * fit.histogram.widths, cuts[:-1])
    return np.clip(sums / np.diff(bounds), *axis.edges[[0, -1]])


def _drawn_points(fit: Fit, axis: Axis, centres: np.ndarray) -> np.ndarray:
    """Enough for a linear or a logarithmic axis. An infinite or singular end is left short."""
    is_resolved = cast(Curve, details_of(fit).curve).resolved_ends == axis.grid[[0, -1]]
    ends = np.where(is_resolved, axis.edges[[0, -1]], axis.edges[[1, -2]])
    ends = np.where(np.isfinite(ends) & (weight(axis.transform, ends) > 0), ends, centres[[0, -1]])
    lower, upper = forward(axis.transform, ends)
    x = np.clip(inverse(axis.transform, np.linspace(lower, upper, 1000)), *ends)
    if ends[1] <= 0:
        return x
    near_zero = min(centres[centres > 0].min(initial=ends[1]) / 2, x[x > 0][0])
    start = ends[0] if ends[0] > 0 else near_zero
    return np.union1d(x[(x <= 0) | (x >= start)], np.geomspace(start, ends[1], 300))


def truth_of(fit: Fit, view: View) -> tuple[np.ndarray, np.ndarray] | None:
    x, values = np.array(details_of(fit).origin.get("truth", [[], []]), float)
    shown = (x >= view.x[0]) & (x <= view.x[-1])
    return (x[shown], values[shown]) if shown.any() else None
