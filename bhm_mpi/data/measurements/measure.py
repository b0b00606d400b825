"""What a bin does to the spline, if it does not simply integrate it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self, cast

import numpy as np

from bhm_mpi.data.histogram.axes import Axes, mesh, single
from bhm_mpi.data.histogram.axis import Axis, Binning
from bhm_mpi.data.histogram.ensemble import GAUSS
from bhm_mpi.data.histogram.transform import inverse
from bhm_mpi.data.measurements import boxes, tree
from bhm_mpi.errors import InputError

_CELLS = 2048  # at least, each with two Gauss points


class Measure(ABC):
    """What the spline is integrated against in each bin: `PointMasses` or a `BoxMeasure`."""

    masses: np.ndarray

    @abstractmethod
    def on_level(self, binning: Binning, n: int) -> np.ndarray:
        """The mass in each bin of level n."""

    @abstractmethod
    def cut_to(self, binning: Binning) -> "Measure":
        """The part that lies in the domain of `binning`."""

    @abstractmethod
    def as_array(self) -> np.ndarray:
        """All its numbers, from which `from_array` makes it again."""

    def with_masses(self, masses: np.ndarray) -> Self:
        return replace(self, masses=masses)  # type: ignore[type-var]

    @staticmethod
    def from_array(rows: np.ndarray) -> "Measure":
        return PointMasses(*rows) if rows.ndim == 2 else BoxMeasure(rows[0], rows[1:])


@dataclass(frozen=True)
class PointMasses(Measure):
    """In one variable: a bin's value is Σ mass · s(place) over the points inside it."""

    places: np.ndarray  # in y, rising
    masses: np.ndarray

    def on_level(self, binning: Binning, n: int) -> np.ndarray:
        return self.totals(single(binning).grid[tree.boundaries(binning.bins, n)])

    def cut_to(self, binning: Binning) -> "PointMasses":
        part = slice(*self.places.searchsorted(single(binning).grid[[0, -1]]))
        return PointMasses(self.places[part], self.masses[part])

    def as_array(self) -> np.ndarray:
        return np.array([self.places, self.masses])

    def inside(self, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each point in each interval: the number of the interval, and of the point."""
        first = self.places.searchsorted(lower)
        counts = self.places.searchsorted(upper) - first
        owners = np.arange(lower.size).repeat(counts)
        return owners, np.arange(owners.size) + (first + counts - counts.cumsum())[owners]

    def totals(self, bounds: np.ndarray) -> np.ndarray:
        """The mass in each bin."""
        return np.bincount(
            bounds.searchsorted(self.places, "right") - 1, self.masses, bounds.size - 1
        )


@dataclass(frozen=True)
class BoxMeasure(Measure):
    """In several variables: the mass in each bin, and where in the bin its centre lies."""

    masses: np.ndarray  # [*shape]
    offsets: np.ndarray  # [axis, *shape]: from the middle, in widths of the bin
    # A sampled mass has noise in common with the value. Then a fit takes its steps by the mass in
    # a few neighbours, and its weights from that in many.
    smoothed: tuple[np.ndarray, np.ndarray] | None = None

    def on_level(self, binning: Binning, n: int) -> np.ndarray:
        return tree.coarsened(boxes.to_leaves(binning, self.masses.ravel()), n)

    def cut_to(self, binning: Binning) -> "BoxMeasure":
        if self.masses.shape != binning.shape:
            raise InputError(
                "the function of `over` was stored for another range: name it again with --over"
            )
        return self

    def as_array(self) -> np.ndarray:
        return np.concatenate([self.masses[None], self.offsets])


def _gauss_points(bounds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where in a bin, from 0 to 1; and [bin, point] of the places."""
    cells = -(-_CELLS // (bounds.size - 1))
    within = ((np.arange(cells)[:, None] + GAUSS) / cells).ravel()
    return within, bounds[:-1, None] + np.diff(bounds)[:, None] * within


def of_length(bounds: np.ndarray) -> PointMasses:
    return of_bins(bounds, np.diff(bounds), np.zeros(bounds.size - 1))


def of_function(
    binning: Binning, function: Callable[[np.ndarray], np.ndarray], part: Binning | None = None
) -> Measure:
    """The measure g(x)·dx of a known function. If only `part` is fitted, that much suffices."""
    if not isinstance(binning, Axis):
        return _in_boxes(cast(Axes, part or binning), function)
    within, places = _gauss_points(binning.grid)
    values = _real(function(inverse(binning.transform, places.ravel())))
    widths = np.diff(binning.grid).repeat(within.size)
    return PointMasses(places.ravel(), values * widths / within.size)


def at_points(points: PointMasses, function: Callable[[np.ndarray], np.ndarray]) -> PointMasses:
    """For values at points, which are the spline times a known function."""
    return PointMasses(points.places, points.masses * _real(function(points.places)))


def _in_boxes(axes: Axes, function: Callable[[np.ndarray], np.ndarray]) -> BoxMeasure:
    sums, moments = np.zeros(axes.bins), np.zeros((axes.variables, axes.bins))
    for within in mesh([GAUSS] * axes.variables):
        pairs = zip(axes.axes, within, strict=True)
        rows = [inverse(a.transform, a.grid[:-1] + share * np.diff(a.grid)) for a, share in pairs]
        sums += (values := _real(function(mesh(rows))))
        moments += np.outer(within - 0.5, values)
    offsets = np.divide(moments, sums, out=moments, where=sums != 0).reshape(-1, *axes.shape)
    return BoxMeasure(sums.reshape(axes.shape) / 2**axes.variables * boxes.volumes(axes), offsets)


def _real(values: np.ndarray) -> np.ndarray:
    if np.iscomplexobj(values):
        raise InputError("the function of `over` must be real")
    return values


def of_bins(bounds: np.ndarray, masses: np.ndarray, slopes: np.ndarray) -> PointMasses:
    """For these masses in the bins, each tilted by a logarithmic slope."""
    within, places = _gauss_points(bounds)
    tilts = np.clip(slopes * np.diff(bounds), -2, 2)[:, None] * (within - 0.5)
    is_wide = np.diff(bounds) > 0
    return PointMasses(
        places[is_wide].ravel(), (masses[:, None] * (1 + tilts) / within.size)[is_wide].ravel()
    )
