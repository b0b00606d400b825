"""A *measure* says how a bin's value follows from the spline s, if it is not the plain integral.

With a denominator g, for example, a bin holds ∫ s·g dy. For a table of points, it holds the value
of s at the point times the bin's width. A bin's *mass* is what it would hold for s = 1.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self, cast

import numpy as np

from bhm_mpi.data.histogram.axes import Axes, mesh, single
from bhm_mpi.data.histogram.axis import Axis, Binning
from bhm_mpi.data.histogram.ensemble import GAUSS_POINTS, composite_gauss_points
from bhm_mpi.data.histogram.transform import inverse
from bhm_mpi.data.measurements import boxes, tree
from bhm_mpi.errors import InputError

_MIN_GAUSS_CELLS = 2048  # Wide bins are subdivided, so that two points per cell integrate well.
_MAX_RELATIVE_RISE = 2  # A density that rose more across its bin would be negative at one edge.


class Measure(ABC):
    """The spline is integrated against `PointMasses` in one variable, or else a `BoxMeasure`."""

    masses: np.ndarray

    @abstractmethod
    def on_level(self, binning: Binning, n: int) -> np.ndarray:
        """Return the mass in each bin of level n."""

    @abstractmethod
    def cut_to(self, binning: Binning) -> "Measure":
        """Return the part of the measure that lies in the domain of `binning`."""

    @abstractmethod
    def as_array(self) -> np.ndarray:
        """Return the measure as one array for a file, from which `from_array` restores it."""

    def with_masses(self, masses: np.ndarray) -> Self:
        """Return a measure with other masses at the same positions."""
        return replace(self, masses=masses)  # type: ignore[type-var]

    @staticmethod
    def from_array(rows: np.ndarray) -> "Measure":
        """Restore a measure from the result of its `as_array`."""
        if rows.ndim == 2:
            return PointMasses(*rows)
        return BoxMeasure(masses=rows[0], offsets=rows[1:])


@dataclass(frozen=True)
class PointMasses(Measure):
    """In one variable, a bin's value is Σ mass·s(y) over the points that lie in it."""

    places: np.ndarray  # [point]: its y, in rising order.
    masses: np.ndarray  # [point]

    def on_level(self, binning: Binning, n: int) -> np.ndarray:
        bounds = single(binning).grid[tree.boundaries(binning.bins, n)]
        return self.totals(bounds)

    def cut_to(self, binning: Binning) -> "PointMasses":
        ends = single(binning).grid[[0, -1]]
        start, stop = self.places.searchsorted(ends)
        return PointMasses(self.places[start:stop], self.masses[start:stop])

    def as_array(self) -> np.ndarray:
        return np.array([self.places, self.masses])

    def inside(self, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Find every pair of an interval [lower, upper) and a point in it.

        Return the index of the interval and the index of the point, as two arrays [pair].
        """
        first_points = self.places.searchsorted(lower)
        point_counts = self.places.searchsorted(upper) - first_points
        intervals = np.arange(lower.size).repeat(point_counts)
        first_pairs = point_counts.cumsum() - point_counts
        points = np.arange(intervals.size) + (first_points - first_pairs)[intervals]
        return intervals, points

    def totals(self, bounds: np.ndarray) -> np.ndarray:
        """Return the mass in each of the bins that have these boundaries in y."""
        bin_of_point = bounds.searchsorted(self.places, "right") - 1
        return np.bincount(bin_of_point, weights=self.masses, minlength=bounds.size - 1)


@dataclass(frozen=True)
class BoxMeasure(Measure):
    """In several variables, each elementary bin has a mass and a centre of mass."""

    masses: np.ndarray  # [*shape]
    offsets: np.ndarray  # [axis, *shape]: of the centre of mass from the middle, in bin widths.
    # A sampled mass shares its noise with the bin's value. These are then the masses smoothed over
    # a few neighbours, which a fit takes its steps by, and over many, which give its weights.
    smoothed: tuple[np.ndarray, np.ndarray] | None = None

    def on_level(self, binning: Binning, n: int) -> np.ndarray:
        leaf_masses = boxes.to_leaves(binning, self.masses.ravel())
        return tree.coarsened(leaf_masses, n)

    def cut_to(self, binning: Binning) -> "BoxMeasure":
        # The masses do not say where their bins lie, so they must be for this domain already.
        if self.masses.shape != binning.shape:
            raise InputError(
                "the function of `over` was stored for another range: name it again with --over"
            )
        return self

    def as_array(self) -> np.ndarray:
        return np.concatenate([self.masses[None], self.offsets])


def measure_of_function(
    binning: Binning, function: Callable[[np.ndarray], np.ndarray], part: Binning | None = None
) -> Measure:
    """Return the measure g(x(y))·dy of a known function g, by Gauss quadrature.

    A `BoxMeasure` cannot be cut later, so it is made only for the `part` that will be fitted.
    """
    if not isinstance(binning, Axis):
        return _integrate_in_boxes(cast(Axes, part or binning), function)
    fractions = _gauss_fractions(binning.bins)
    y = _points_in_bins(binning.grid, fractions).ravel()
    values = _evaluate_real(function, inverse(binning.transform, y))
    widths = np.diff(binning.grid).repeat(fractions.size)
    return PointMasses(y, values * widths / fractions.size)


def measure_at_points(
    points: PointMasses, function: Callable[[np.ndarray], np.ndarray]
) -> PointMasses:
    """Return the measure for a table of points whose values are the spline times a known g."""
    values = _evaluate_real(function, points.places)
    return PointMasses(points.places, points.masses * values)


def uniform_measure(bounds: np.ndarray) -> PointMasses:
    """Return the plain measure dy as Gauss points, in the bins that have these boundaries."""
    return measure_of_bins(bounds, masses=np.diff(bounds), slopes=np.zeros(bounds.size - 1))


def measure_of_bins(bounds: np.ndarray, masses: np.ndarray, slopes: np.ndarray) -> PointMasses:
    """Spread the mass of each bin over its Gauss points. Bins of zero width are left out.

    `slopes` are those of the logarithm of the density. Within a bin, the density is proportional
    to 1 + slope·(y − middle).
    """
    widths = np.diff(bounds)
    fractions = _gauss_fractions(widths.size)
    y = _points_in_bins(bounds, fractions)  # [bin, point]
    relative_rises = np.clip(slopes * widths, -_MAX_RELATIVE_RISE, _MAX_RELATIVE_RISE)
    tilts = relative_rises[:, None] * (fractions - 0.5)
    point_masses = masses[:, None] * (1 + tilts) / fractions.size
    has_width = widths > 0
    return PointMasses(y[has_width].ravel(), point_masses[has_width].ravel())


def _gauss_fractions(bins: int) -> np.ndarray:
    """Return where the Gauss points lie within each of so many bins, from 0 to 1."""
    cells_per_bin = math.ceil(_MIN_GAUSS_CELLS / bins)
    return composite_gauss_points(cells_per_bin)


def _points_in_bins(bounds: np.ndarray, fractions: np.ndarray) -> np.ndarray:
    """Return the positions at these fractions of every bin's width, as [bin, point]."""
    return bounds[:-1, None] + np.diff(bounds)[:, None] * fractions


def _integrate_in_boxes(axes: Axes, function: Callable[[np.ndarray], np.ndarray]) -> BoxMeasure:
    """Find each bin's mass and centre of mass from two Gauss points along each axis."""
    sums = np.zeros(axes.bins)
    first_moments = np.zeros((axes.variables, axes.bins))
    gauss_points = mesh([GAUSS_POINTS] * axes.variables)  # [point, axis], in the unit cube.
    for fractions in gauss_points:
        x_by_axis = []
        for axis, fraction in zip(axes.axes, fractions, strict=True):
            y = axis.grid[:-1] + fraction * np.diff(axis.grid)
            x_by_axis.append(inverse(axis.transform, y))
        values = _evaluate_real(function, mesh(x_by_axis))
        sums += values
        first_moments += np.outer(fractions - 0.5, values)

    means = sums.reshape(axes.shape) / len(gauss_points)
    offsets = np.divide(first_moments, sums, out=first_moments, where=sums != 0)
    return BoxMeasure(means * boxes.volumes(axes), offsets.reshape(-1, *axes.shape))


def _evaluate_real(function: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
    values = function(x)
    if np.iscomplexobj(values):
        raise InputError("the function of `over` must be real")
    return values
