"""A fit in one variable: the data as they are shown, and the points at which it is drawn."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from bhm_mpi.analysis.result.coarse_bins import coarse_bins, coarse_level
from bhm_mpi.analysis.result.fit import Fit, details_of
from bhm_mpi.histogram.axes import single
from bhm_mpi.histogram.histogram import axis_of
from bhm_mpi.histogram.integrals import Points
from bhm_mpi.histogram.transform import forward, inverse, weight
from bhm_mpi.measurements import tree
from bhm_mpi.measurements.build import measure
from bhm_mpi.pictures.style import Scales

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

    @classmethod
    def of(cls, fit: Fit, scales: Scales) -> "View":
        axis, details = single(axis_of(fit.histogram)), details_of(fit)
        level = coarse_level(axis)
        bounds = axis.grid[tree.boundaries(axis.bins, level)]
        shown = details.shown
        if shown is None:  # a result in format 1
            shown = coarse_bins(measure(fit.histogram), details.curve)
            if fit.streams.bin_errors == "streams":
                shown[1] *= np.sqrt(fit.streams.level_ratios[level])
        centres = inverse(axis.transform, (bounds[:-1] + bounds[1:]) / 2)
        if isinstance(fit.histogram, Points):  # in the mean of a bin's points
            widths, cuts = np.diff(axis.grid), tree.boundaries(axis.bins, level)[:-1]
            centres = np.add.reduceat(fit.histogram.x * widths, cuts) / np.diff(bounds)
            centres = np.clip(centres, *axis.edges[[0, -1]])
        residuals, errors = shown[:2] / weight(axis.transform, centres)
        values, counts = fit(centres) + residuals, shown[2]

        # An end that is infinite or singular is left half a shown bin short.
        ends = axis.edges[[0, -1]]
        ends = np.where(
            np.isfinite(ends) & (weight(axis.transform, ends) > 0), ends, centres[[0, -1]]
        )
        lower, upper = forward(axis.transform, ends)
        x = np.clip(inverse(axis.transform, np.linspace(lower, upper, 1000)), *ends)
        if ends[1] > 0:  # also enough for a logarithmic axis
            start = (
                ends[0]
                if ends[0] > 0
                else min(centres[centres > 0].min(initial=ends[1]) / 2, x[x > 0][0])
            )
            x = np.union1d(x[(x <= 0) | (x >= start)], np.geomspace(start, ends[1], 300))
        xscale = scales.of_places(np.concatenate([ends[:1], centres, ends[1:]]))
        # A tail that is lost in its noise would fill a logarithmic axis with error bars.
        yscale = scales.of_values(np.where(~(values <= 0.5 * errors), fit(centres), 0))
        return cls(x, xscale, yscale, centres, values, errors, counts >= fit.options.min_count)

    def frame(self, ax: "Panel", label: str) -> None:
        ax.set(xlabel="x", ylabel=label, xscale=self.xscale)
        ax.margins(x=0.01)


def truth_of(fit: Fit, view: View) -> tuple[np.ndarray, np.ndarray] | None:
    x, values = np.array(details_of(fit).origin.get("truth", [[], []]), float)
    shown = (x >= view.x[0]) & (x <= view.x[-1])
    return (x[shown], values[shown]) if shown.any() else None
