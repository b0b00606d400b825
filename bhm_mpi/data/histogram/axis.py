"""The edges of the elementary bins, in the user's x and in the spline's y."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, fields
from functools import cached_property
from typing import TYPE_CHECKING, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from bhm_mpi.checks import MAX_BINS, MIN_BINS, floats, real, require, require_memory, whole
from bhm_mpi.data.histogram.transform import Transform, forward, inverse, weight
from bhm_mpi.errors import InputError

_CELLS_PER_BIN = 16
_MAX_CELLS = 2**22


T = TypeVar("T")


class Binning(ABC):
    """The elementary bins of a histogram: an `Axis`, or for several variables `Axes`."""

    if TYPE_CHECKING:

        @property
        def axes(self) -> tuple["Axis", ...]: ...
        @property
        def edges(self) -> np.ndarray | tuple[np.ndarray, ...]: ...
        @property
        def transform(self) -> Transform | tuple[Transform, ...]: ...

    @property
    def variables(self) -> int:
        return len(self.axes)

    @property
    def point_shape(self) -> tuple[int, ...]:
        """The shape of one position: () for a number, or (variables,)."""
        return (self.variables,) * (self.variables > 1)

    def per_variable(self, items: Iterable[T]) -> T | tuple[T, ...]:
        """One item for each axis as users get them: a tuple, or for one variable the item alone."""
        each = tuple(items)
        return each if self.point_shape else each[0]

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.edges.size - 1 for axis in self.axes)

    @cached_property
    def bins(self) -> int:
        return math.prod(self.shape)

    @property
    def leaves(self) -> int:
        """The bins of the hierarchy's finest level, some of which may be empty."""
        return math.prod(1 << (bins - 1).bit_length() for bins in self.shape)

    @property
    def tree_bins(self) -> int:
        """The bins that the hierarchy is built on. Several axes are filled up to powers of two."""
        return self.leaves if self.point_shape else self.bins

    def __str__(self) -> str:
        return f"{' × '.join(map(str, self.shape))} bins on {self.domain_in_words()}"

    def domain_in_words(self, digits: int = 10) -> str:
        ends = (axis.edges[[0, -1]] for axis in self.axes)
        return " × ".join(f"[{a:.{digits}g}, {b:.{digits}g}]" for a, b in ends)

    @abstractmethod
    def require_same(self, other: "Binning") -> None:
        """Refuse to mix histograms on `other` with histograms on these bins."""

    @abstractmethod
    def even_points(self, count: int) -> np.ndarray:
        """About `count` points that are even in y, without an end at which f cannot be finite."""

    @abstractmethod
    def centres(self, count: int) -> np.ndarray:
        """The middles of about `count` parts of the domain that are equal in y."""

    @abstractmethod
    def diagonal(self, count: int) -> np.ndarray:
        """`count` points from the lower end of the domain to the upper."""


@dataclass(frozen=True, eq=False)
class Axis(Binning):
    """The bins of one variable. Read-only, so that any number of histograms can share one."""

    edges: np.ndarray  # in x
    grid: np.ndarray  # in y
    transform: Transform
    name: str = ""  # of the column that the samples came from
    is_periodic: bool = False  # if their file says so
    # Or "cut" by a range, or those of the "samples", or chosen by a "pilot"; "" in older files.
    ends: str = "given"
    statistics: str = ""  # "fermion" or "boson", if it is the imaginary time of a known G
    is_lattice: bool = False  # whether x only takes the value in the middle of each bin

    def __post_init__(self) -> None:
        whole("the number of bins", self.edges.size - 1, MIN_BINS, MAX_BINS)
        require(~np.isnan(self.edges), "edges", self.edges, "an edge must be a number")
        _require_mapped(self.grid, self.edges, self.transform)
        rises = self.grid[1:] > self.grid[:-1]
        if not rises.all():
            i = int(np.argmin(rises)) + 1
            lost = " after the transform" if self.edges[i] > self.edges[i - 1] else ""
            raise InputError(
                f"edges must rise{lost}: edges[{i}] = {self.edges[i]} is not above edges[{i - 1}] "
                f"= {self.edges[i - 1]}"
            )
        self.edges.flags.writeable = self.grid.flags.writeable = False

    @classmethod
    def of(cls, edges: "ArrayLike | Axis", transform: Transform | None = None) -> "Axis":
        """The axis with these edges in x."""
        if isinstance(edges, Axis):
            return edges
        transform = _checked(transform)
        x = floats("edges", edges).copy()
        if x.ndim != 1:
            raise InputError(f"edges must be one row of numbers, not of shape {x.shape}")
        return cls(x, forward(transform, x), transform)

    @classmethod
    def regular(cls, lower: float, upper: float, bins: int, transform: Transform | None) -> "Axis":
        """Bins of equal width in y."""
        transform = _checked(transform)
        bins = whole("the number of bins", bins, MIN_BINS, MAX_BINS)
        require_memory(48 * bins, f"{bins} bins")
        ends = np.array([real("lower", lower, infinite=True), real("upper", upper, infinite=True)])
        if not lower < upper:
            raise InputError(f"edges must rise: upper = {upper} is not above lower = {lower}")
        mapped = forward(transform, ends)
        _require_mapped(mapped, ends, transform)
        grid = np.linspace(mapped[0], mapped[1], bins + 1)
        edges = inverse(transform, grid)
        edges[[0, -1]] = ends
        return cls(edges, grid, transform)

    @property
    def axes(self) -> tuple["Axis", ...]:
        return (self,)

    def __reduce__(self) -> tuple[object, ...]:
        return Axis, tuple(getattr(self, one.name) for one in fields(self))

    def require_same(self, other: Binning) -> None:
        if other is self:
            return
        if not isinstance(other, Axis):
            raise InputError(f"the histograms have different axes: {self} and {other}")
        if other.transform != self.transform:
            raise InputError(
                f"the histograms have different transforms: {self.transform} and {other.transform}"
            )
        if not np.array_equal(self.edges, other.edges):
            detail = f"{self} and {other}"
            if str(self) == str(other):
                i = int(np.argmax(self.edges != other.edges))
                detail = f"edge {i} is {self.edges[i]} in one and {other.edges[i]} in another"
            raise InputError(f"the histograms have different edges: {detail}")

    def place(self, y: float) -> str:
        """Such as "x = 0.3127", with the digits that tell a tenth of a bin."""
        x = float(inverse(self.transform, np.array([y]))[0])
        width = np.diff(self.edges)[np.clip(self.grid.searchsorted(y) - 1, 0, self.bins - 1)]
        digits = np.ceil(np.log10(max(np.nan_to_num(abs(x) / width), 1))) + 2
        return f"x = {x:.{int(np.clip(digits, 3, 16))}g}"

    @property
    def levels(self) -> np.ndarray:
        """The middles of the bins, without the rounding errors of the edges."""
        digits = 9 - int(np.floor(np.log10(np.diff(self.edges).min())))
        return np.round((self.edges[1:] + self.edges[:-1]) / 2, digits) + 0.0

    def even_points(self, count: int) -> np.ndarray:
        return self.within(np.linspace(self.grid[0], self.grid[-1], count))

    diagonal = even_points

    def within(self, y: np.ndarray) -> np.ndarray:
        """The x of points y that run from end to end, less an end at which f cannot be finite."""
        x = inverse(self.transform, y)
        x[[0, -1]] = self.edges[[0, -1]]
        return x[np.isfinite(x) & (weight(self.transform, x) > 0)]

    def centres(self, count: int) -> np.ndarray:
        lower, upper = self.grid[[0, -1]]
        return inverse(self.transform, lower + (np.arange(count) + 0.5) / count * (upper - lower))

    @cached_property
    def slack(self) -> float:
        """How far, in bins, multiplying may misplace a sample; small only for even bins."""
        position = (self.grid - self.grid[0]) * (self.bins / (self.grid[-1] - self.grid[0]))
        return float(np.abs(position - np.arange(self.bins + 1)).max() + 1e-15 * self.bins)

    @cached_property
    def lookup(self) -> tuple[np.ndarray, int]:
        """For uneven bins: the first bin of each cell, and the bit shift that finds a cell.

        The bits of a positive double rise with it, roughly as its logarithm. Cells that are even
        in those bits resolve logarithmic edges as well as nearly even ones.
        """
        keys = (self.grid - self.grid[0] + (self.grid[1] - self.grid[0])).view(np.int64)
        keys = keys - keys[0]
        shift = (int(keys[-1]) // min(_CELLS_PER_BIN * self.bins, _MAX_CELLS)).bit_length()
        cells = np.arange((keys[-1] >> shift) + 2)
        return np.searchsorted(keys[1:-1] >> shift, cells).astype(np.uint32), shift


def _checked(transform: Transform | None) -> Transform:
    if transform is not None and not isinstance(transform, Transform):
        raise InputError(f"transform must be a Transform('arctan', ...), not {transform!r}")
    return transform or Transform()


def _require_mapped(grid: np.ndarray, edges: np.ndarray, transform: Transform) -> None:
    if np.isfinite(grid).all():
        return
    edge = edges[np.argmin(np.isfinite(grid))]
    if np.isinf(edge):
        raise InputError(
            f"the edge {edge} is infinite: such a domain needs the transform 'arctan' "
            "(either end) or 'exp' (the upper end)"
        )
    raise InputError(
        f"the transform '{transform.kind}' with origin {transform.origin} "
        f"is not defined at the edge {edge}"
    )
