"""Tables: integrals over bins, or values at points, that were not sampled here."""

import copy

import numpy as np
from numpy.typing import ArrayLike

from bhm_mpi.checks import MAX_VALUE, MIN_BINS, floats, per_bin, require, truth, whole
from bhm_mpi.data.histogram.axes import with_edges
from bhm_mpi.data.histogram.axis import Axis, Binning
from bhm_mpi.data.histogram.histogram import Binned, axis_of
from bhm_mpi.errors import InputError


class Integrals(Binned):
    """The integral of a function over each bin, with its error.

    Parameters
    ----------
    edges : array_like
        Rising boundaries of at least 4 bins, or a list of such for 2 to 4 variables.
    integrals, errors : array_like
        For each bin, the integral and its standard error. Without errors it is one stream, to be
        fitted in a list with others, whose scatter gives them.
    counts : array_like, optional
        The (effective) number of samples in each bin, for `min_count`. Without it, every bin
        is usable.

    Examples
    --------
    >>> bhm.Integrals([0, 1, 2, 3, 4], [0.63, 0.23, 0.09, 0.03], errors=0.01)
    Integrals(4 bins on [0, 4], with given errors)
    """

    def __init__(
        self,
        edges: ArrayLike | Binning,
        integrals: ArrayLike,
        errors: ArrayLike | None = None,
        counts: ArrayLike = np.inf,
    ) -> None:
        self._axis = with_edges(edges)
        self.integrals = _finite("integrals", per_bin("integrals", integrals, self._axis.shape))
        self.errors = _errors(errors, self._axis.shape)
        self.counts = per_bin("counts", counts, self._axis.shape)
        require(self.counts >= 0, "counts", self.counts, "a count must not be negative")
        self._adds_up = False

    def __repr__(self) -> str:
        return f"Integrals({self._axis}, {_about(self.errors)})"


class Points(Binned):
    """The values of a function at points, as most quantum Monte Carlo codes write G(τ).

    Parameters
    ----------
    x : array_like
        At least 4 rising points. The fit's domain runs from the first to the last.
    values : array_like
        One for each point; or [stream, point], with a row from each independent stream. The
        rows' scatter then gives the errors, and the correlation between the points.
    errors : array_like, optional
        The standard errors, for one row of values.
    binned : bool
        Whether each value is the mean of a bin around its point, as a continuous-time solver
        gives them. The bins at the ends are half as wide.

    Examples
    --------
    >>> tau = np.linspace(0, 4, 41)
    >>> noise = 0.01 * np.random.default_rng(1).normal(size=(32, 41))
    >>> fit = bhm.fit(bhm.Points(tau, np.exp(-tau) + noise))
    >>> print(f"{fit(0):.2f}")
    1.00
    """

    def __init__(
        self, x: ArrayLike, values: ArrayLike, errors: ArrayLike | None = None, binned: bool = False
    ) -> None:
        self.binned = truth("binned", binned)
        self.x = _finite("x", floats("x", x))
        self.values = _finite("values", floats("values", values))
        if self.x.ndim != 1:
            raise InputError(f"x must be one row of points, not of shape {self.x.shape}")
        whole("the number of points", self.x.size, MIN_BINS)
        require(np.diff(self.x, prepend=-np.inf) > 0, "x", self.x, "the points must rise")
        if self.values.ndim > 2 or self.values.shape[-1:] != self.x.shape or not self.values.size:
            raise InputError(
                f"values must have the shape ({self.x.size},) or (streams, {self.x.size}), "
                f"not {self.values.shape}"
            )
        if self.values.ndim == 2 and errors is not None:
            raise InputError("rows of streams take no errors: their scatter gives them")
        self.errors = _errors(errors, self.x.shape)
        # Each point stands for the stretch around it, so that coarser bins are nearly integrals.
        self._axis = Axis.of(
            np.concatenate([self.x[:1], (self.x[1:] + self.x[:-1]) / 2, self.x[-1:]])
        )

    @property
    def widths(self) -> np.ndarray:
        """Of the stretch that each point stands for."""
        return np.diff(self._axis.axes[0].edges)

    def __repr__(self) -> str:
        what = f"{len(self.values)} streams" if self.values.ndim == 2 else _about(self.errors)
        return f"Points({self.x.size} on [{self.x[0]:.10g}, {self.x[-1]:.10g}], {what})"


Table = Integrals | Points


def _finite(name: str, values: np.ndarray) -> np.ndarray:
    require(np.abs(values) <= MAX_VALUE, name, values, "must be finite")
    return values.copy()


def _errors(given: ArrayLike | None, shape: tuple[int, ...]) -> np.ndarray | None:
    if given is None:
        return None
    errors = per_bin("errors", given, shape)
    good = (errors >= 0) & (errors <= MAX_VALUE)
    require(good, "errors", errors, "an error must be finite and not negative")
    return errors


def _about(errors: np.ndarray | None) -> str:
    return "one stream" if errors is None else "with given errors"


def of_weights(edges: ArrayLike | Binning, sums: np.ndarray, squares: np.ndarray) -> Integrals:
    """From the sums of weights and of their squares. Several such tables add up."""
    require(squares >= 0, "the sums of squared weights", squares, "they must not be negative")
    effective = np.divide(sums**2, squares, out=np.zeros_like(sums), where=squares > 0)
    table = Integrals(edges, sums, np.sqrt(squares), effective * (1 + 1e-12))
    table._adds_up = True  # noqa: SLF001
    return table


def adds_up(table: Table) -> bool:
    return getattr(table, "_adds_up", False)


def has_guessed_errors(table: Table) -> bool:
    return getattr(table, "_has_guessed_errors", False)


def with_guessed(table: Table, errors: np.ndarray | None) -> Table:
    """With errors that are only estimated from the scatter of neighbouring rows."""
    other = refilled(table, numbers_of(table), errors, counts_of(table))
    vars(other)["_has_guessed_errors"] = True
    return other


def numbers_of(table: Table) -> np.ndarray:
    """The integrals or the values."""
    return table.values if isinstance(table, Points) else table.integrals


def counts_of(table: Table) -> np.ndarray:
    return np.full(table.x.size, np.inf) if isinstance(table, Points) else table.counts


def refilled(
    table: Table, numbers: np.ndarray, errors: np.ndarray | None, counts: np.ndarray
) -> Table:
    """Another table of the same kind, on the same grid."""
    other = copy.copy(table)
    other.errors = errors
    if isinstance(other, Points):
        other.values = numbers
    else:
        other.integrals, other.counts = numbers, counts
    return other


def on_axis(points: Points, axis: Binning) -> Points:
    """The same points, whose stretches at the ends may reach further."""
    other = copy.copy(points)
    other._axis = axis  # noqa: SLF001
    return other


def each_stream(table: Table) -> list[Table]:
    """As they are fitted: the means of bins become their integrals."""
    if not isinstance(table, Points):
        return [table]
    rows, errors = np.atleast_2d(table.values), table.errors
    if table.binned:
        errors = None if errors is None else errors * table.widths
        return [Integrals(axis_of(table), row * table.widths, errors) for row in rows]
    return [refilled(table, row, errors, counts_of(table)) for row in rows]
