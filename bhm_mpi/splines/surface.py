"""A spline of several variables."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from bhm_mpi.data.histogram.axes import Axes
from bhm_mpi.data.histogram.axis import Axis, Binning
from bhm_mpi.data.measurements import boxes, tree
from bhm_mpi.data.measurements.measurements import Measurements
from bhm_mpi.errors import Json
from bhm_mpi.splines.basis import bin_matrix, knot_vector
from bhm_mpi.splines.box_quadrature import on_finer_grids
from bhm_mpi.splines.curve import Curve
from bhm_mpi.splines.products import Products
from bhm_mpi.splines.quadrature import Weight
from bhm_mpi.splines.response import Response
from bhm_mpi.splines.spline import LARGEST_EXPONENT, Orders, Sketch, Spline, times_exponential
from bhm_mpi.splines.support import Support

if TYPE_CHECKING:
    from scipy.interpolate import NdBSpline
    from scipy.sparse.linalg import LinearOperator

_FINE, _COMPARED = 4096, 400  # points
_CANCELLED = 1e-7  # a variance that is a smaller share of its terms has lost over 7 digits


class Factor(NamedTuple):
    """Some splines along one axis. The first is the constant 1."""

    knots: np.ndarray  # in y
    functions: np.ndarray  # [B-spline, function]

    @property
    def order(self) -> int:
        return len(self.functions) - self.knots.size + 1

    def bin_means(self, grid: np.ndarray) -> np.ndarray:
        integrals = bin_matrix(self.knots, self.order, grid, None) @ self.functions
        return integrals / np.diff(grid)[:, None]


@dataclass(frozen=True)
class Surface(Spline):
    """A sum of terms, each the product of one function of each axis. Term 0 is 1.

    A full tensor product in four variables would have too many coefficients for their covariance.
    """

    axis: Axes
    along: tuple[Factor, ...]
    factors: np.ndarray  # [term, axis]: which function
    coefficients: np.ndarray  # of the terms
    exponent: np.ndarray | None = None
    support: Support | None = None
    OWN_ARRAYS = ("coefficients",)

    @property
    def order(self) -> int:
        return self.along[0].order

    def exponential(self, exponent: np.ndarray) -> Self:
        one = np.zeros_like(exponent)
        one[0] = 1
        return replace(self, coefficients=one, exponent=exponent)

    def symmetrised(self, signs: Sequence[int]) -> Self:
        parts = (curve.symmetrised([sign]) for curve, sign in zip(self.curves, signs, strict=True))
        return replace(self, along=tuple(Factor(one.knots, one.coefficients) for one in parts))

    @cached_property
    def spline(self) -> "NdBSpline":
        from scipy.interpolate import NdBSpline

        splines = Products([factor.functions for factor in self.along], self.factors)
        vectors = tuple(knot_vector(factor.knots, self.order) for factor in self.along)
        return NdBSpline(vectors, splines.expand(self.coefficients), self.order, extrapolate=False)

    @cached_property
    def curves(self) -> list[Curve]:
        """The functions of each axis, as the columns of one Curve."""
        return [Curve(axis, *along) for axis, along in zip(self.axis.axes, self.along, strict=True)]

    @property
    def axis_knots(self) -> list[np.ndarray]:
        return [curve.axis_knots[0] for curve in self.curves]

    def __call__(self, x: np.ndarray, derivative: Orders = ()) -> np.ndarray:
        orders = derivative or (0,) * len(self.along)
        if self.exponent is None:
            return self._plain(x, orders)
        return times_exponential(partial(self._plain, x), partial(self._logarithm, x), orders)

    def squares(self, x: np.ndarray, derivative: Orders = ()) -> np.ndarray:
        """If the points lie on a grid, the sums go one axis at a time."""
        if (self.exponent is not None and any(derivative)) or (grid := _grid_of(x)) is None:
            return super().squares(x, derivative)
        (rows, where), orders = grid, derivative or (0,) * len(self.along)
        tables = [curve(row, (k,)) for curve, row, k in zip(self.curves, rows, orders, strict=True)]
        covariance = self.coefficients @ self.coefficients.T
        found = Products(tables, self.factors).quadratic(covariance)[where]
        # The square of the sum of the terms' errors tells where their cancelling has cost digits.
        most = Products(list(map(np.abs, tables)), self.factors).expand(
            np.sqrt(covariance.diagonal())
        )
        is_rough = found < _CANCELLED * most[where] ** 2
        if self.exponent is not None:
            plain = [curve(row) for curve, row in zip(self._logarithm.curves, rows, strict=True)]
            logs = Products(plain, self.factors).expand(self.exponent)[where]
            found *= np.exp(2 * np.minimum(logs, LARGEST_EXPONENT))
        found[is_rough] = super().squares(x[is_rough], derivative)
        return found

    @classmethod
    def gathered(cls, splines: Sequence[Self]) -> Sequence[Self]:
        kinds = (
            list(some) for _, some in itertools.groupby(splines, lambda one: one.exponent is None)
        )
        return [some[0].like(np.hstack([one.coefficients for one in some])) for some in kinds]

    def _plain(self, points: np.ndarray, orders: Orders) -> np.ndarray:
        tables = [curve(x, (k,)) for curve, x, k in zip(self.curves, points.T, orders, strict=True)]
        return Products(tables, self.factors).at_points(self.coefficients)

    @cached_property
    def _logarithm(self) -> "Surface":
        """The exponent, which the weight of a transform does not divide."""
        axes = (replace(a, transform=replace(a.transform, power=0.0)) for a in self.axis.axes)
        return replace(self.adjusted, axis=Axes(tuple(axes)))

    def integral(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        ends = zip(self.curves, lower[:, None], upper[:, None], strict=True)
        tables = [curve.integral(a, b)[None] for curve, a, b in ends]
        return Products(tables, self.factors).at_points(self.coefficients)[0]

    @cached_property
    def bin_means(self) -> Products:
        pairs = zip(self.along, self.axis.axes, strict=True)
        return Products([factor.bin_means(axis.grid) for factor, axis in pairs], self.factors)

    def level_matrix(self, measured: Measurements, n: int) -> "LinearOperator":
        from scipy.sparse.linalg import LinearOperator

        response = Response.of(measured, self.exponent is not None)
        exponent = None if self.exponent is None else self.bin_means.expand(self.exponent)
        growth = 1.0 if exponent is None else response.exponential(exponent)

        def in_boxes(coefficients: np.ndarray) -> np.ndarray:
            means = self.bin_means.expand(coefficients.ravel()) * growth
            return tree.coarsened(
                boxes.to_leaves(self.axis, response.times_masses(means).ravel()), n
            )

        return LinearOperator((1 << n, len(self.factors)), in_boxes, dtype=float)

    def weighted_integrals(
        self, error_modes: Sequence[Self], g: Weight, lower: np.ndarray, upper: np.ndarray
    ) -> list[np.ndarray]:
        def on_grid(tables: list[np.ndarray], weights: np.ndarray) -> list[np.ndarray]:
            terms, found = Products(tables, self.factors), []
            for one in (self, *error_modes):
                logs = 0.0 if one.exponent is None else terms.expand(one.exponent)
                growth = np.exp(np.minimum(logs, LARGEST_EXPONENT))
                found.append([terms.project(each * growth) for each in weights] @ one.coefficients)
            return found

        return on_finer_grids(on_grid, self.curves, g, lower, upper, self.support)

    def fine_points(self) -> np.ndarray:
        return self.axis.even_points(_FINE)

    def norm_of(self, splines: Sequence[Self]) -> float:
        return math.sqrt(sum(np.sum(one(self.axis.centres(_COMPARED)) ** 2) for one in splines))

    def sketch(self) -> Sketch:
        return Sketch(None, self(self.axis.centres(_COMPARED)).tolist(), self.exponent is not None)

    def beside(self, earlier: Sketch) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        values = self(self.axis.centres(_COMPARED))
        return np.ones(values.size), values, np.array(earlier.coefficients)

    def arrays(self) -> dict[str, np.ndarray]:
        found = {
            "coefficients": self.coefficients,
            "factors": self.factors,
            "tensor": self.spline.c,
        }
        for a, factor in enumerate(self.along):
            found |= {f"axes/{a}/{name}": array for name, array in factor._asdict().items()}
        return found

    def as_json(self, error_modes: Sequence[Self]) -> Json:
        modes = np.hstack([one.coefficients for one in error_modes])
        return {
            "knot_vector": [knots.tolist() for knots in self.spline.t],
            "covariance": (modes @ modes.T).tolist(),  # of the terms
            "terms": {
                "functions": [one.functions.tolist() for one in self.along],
                "factors": self.factors.tolist(),
            },
        }


def _grid_of(x: np.ndarray) -> tuple[list[np.ndarray], tuple[np.ndarray, ...]] | None:
    """The rows of a grid that many points nearly fill, in any order; and each point's indices."""
    rows = [np.unique(column) for column in x.T] if len(x) > _COMPARED else []
    if not rows or math.prod(map(len, rows)) > 2 * len(x):
        return None
    return rows, tuple(row.searchsorted(column) for row, column in zip(rows, x.T, strict=True))


def spline_from(binning: Binning, array: Callable[[str], np.ndarray]) -> Spline:
    """The Curve or Surface whose `arrays` can be read by their names."""
    if isinstance(binning, Axis):
        return Curve(binning, array("knots"), array("coefficients"))
    names = (f"axes/{a}" for a in range(binning.variables))
    along = tuple(Factor(array(f"{name}/knots"), array(f"{name}/functions")) for name in names)
    return Surface(Axes(binning.axes), along, array("factors"), array("coefficients"))
