"""The result of a fit."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bhm_mpi.analysis.estimate import Estimate
from bhm_mpi.checks import floats, real, whole
from bhm_mpi.errors import FitWarning, InputError, suggest
from bhm_mpi.histogram.histogram import Histogram
from bhm_mpi.histogram.integrals import Integrals
from bhm_mpi.spline.acceptance import Level
from bhm_mpi.spline.curve import Curve
from bhm_mpi.spline.options import FitOptions
from bhm_mpi.spline.zero import FALSE_ALARMS, ZeroTest
from bhm_mpi.uncertainty.bootstrap import FEW_STREAMS
from bhm_mpi.uncertainty.evolution import MIN_ROUNDS, Evolution

METHODS = ("total", "propagated", "bootstrap", "evolution", "covariance")
_NEEDS = {
    "bootstrap": "at least 2 independent sub-histograms (better 100 or more), "
    "as in fit([h1, h2, ...]), and replicates above 0",
    "evolution": f"the history of a run: at least {MIN_ROUNDS} rounds of `bhm-mpi run`",
}
_POINTS_AT_ONCE = 2**14


@dataclass(frozen=True)
class Streams:
    """What the sub-histograms say about the samples."""

    count: int  # of those that have samples
    bin_errors: str  # "samples", "streams" or "given"
    variance_ratio: float | None  # of the fit: between streams, over that of independent samples
    effective_samples: float | None
    disagreeing: tuple[int, ...]
    level_ratios: tuple[float, ...] = ()  # the same ratio for the bins of each level

    @property
    def are_few(self) -> bool:
        return self.count < FEW_STREAMS


class Round(NamedTuple):
    """The fit at the end of one round of a run. With too little data, only `samples` is set."""

    samples: int
    pieces: int | None = None
    accepted: bool = False
    consistent_with_zero: bool | None = None
    worst_level: int | None = None
    worst_deviation: float | None = None
    relative_error: float | None = None  # rms of the total error over rms of the spline
    drift: float | None = None  # rms change since the round before, over rms of the error
    change: float | None = None  # ∫|f_N − f_2N| / ∫|f_2N|, with this round as 2N
    knots: list[float] | None = None  # in y
    coefficients: list[float] | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A smooth function of x with its errors. Outside its domain, everything is NaN.

    Attributes
    ----------
    accepted : bool
        Whether every level passes at `threshold`.
    threshold : float
        The lowest threshold of the ladder that the fit passes; the highest if it is not accepted.
    levels : tuple
        For each level: `level`, `bins`, `reduced_chi2`, `limit` and `deviation`.
    zero_test
        Its `p_value`, and `consistent_by_paper` from the paper's four conditions.
    histogram : Histogram or Integrals
        The merged data.
    options
        The keywords of the fit, as attributes.
    streams
        `count`, `bin_errors`, `variance_ratio`, `effective_samples` and `disagreeing`.
    replicates : ndarray or None
        B-spline coefficients of the bootstrap's refits, one in each row.
    evolution : optional
        For a run: `samples`, `increments` (the paper's Aₖ), `first`, `checks` and `stable`.
    warnings : tuple of str
    """

    accepted: bool
    threshold: float
    levels: tuple[Level, ...]
    zero_test: ZeroTest
    histogram: Histogram | Integrals
    options: FitOptions
    streams: Streams
    replicates: np.ndarray | None
    evolution: Evolution | None
    _curve: Curve
    _modes: dict[str, Curve]
    _ranks: int
    warnings: tuple[str, ...] = ()
    _rounds: tuple[Round, ...] = ()
    _origin: dict[str, Any] = field(default_factory=dict)  # settings, seeds, inputs, truth

    @property
    def consistent_with_zero(self) -> bool:
        """Whether pure noise could have given these data (p ≥ 1e-4)."""
        return self.zero_test.p_value >= FALSE_ALARMS

    @property
    def knots(self) -> np.ndarray:
        """The boundaries of the pieces in x, both ends included."""
        return self._curve.knots_in_x

    @property
    def spline(self) -> Any:
        """The `scipy.interpolate.BSpline`. With a transform, it is weight · f against y."""
        return self._curve.spline

    @property
    def methods(self) -> tuple[str, ...]:
        """The error methods that these data can give."""
        return tuple(name for name in METHODS if name == "total" or name in self._modes)

    @property
    def _sound_methods(self) -> list[str]:
        """Without a bootstrap over too few streams."""
        return [name for name in self.methods if name != "bootstrap" or not self.streams.are_few]

    def __call__(self, x: ArrayLike, derivative: int = 0) -> Any:
        """The function, or a derivative of it, at x."""
        derivative = _checked(derivative)
        return _pointwise(x, lambda row: self._curve(row, derivative))

    def error(self, x: ArrayLike, method: str = "total", derivative: int = 0) -> Any:
        """The standard error of the function, or of a derivative, at x.

        `method` is one of `methods`. The default, ``"total"``, is the one to quote: only it
        includes the error from the choice of knots.
        """
        bundles, derivative = self._bundles(method), _checked(derivative)
        return _pointwise(x, lambda row: np.linalg.norm(_columns(bundles, row, derivative), axis=1))

    def covariance(self, x: ArrayLike, method: str = "total", derivative: int = 0) -> np.ndarray:
        """The covariance matrix of the function, or of a derivative, between the points x."""
        modes = _columns(self._bundles(method), floats("x", x).reshape(-1), _checked(derivative))
        return modes @ modes.T

    def integral(self, a: float, b: float, method: str = "total") -> Estimate:
        """The integral from a to b: a float with an `error`, which unpacks as (value, error)."""
        bundles, edges = self._bundles(method), self.histogram.edges
        lower, upper = sorted((real("a", a, infinite=True), real("b", b, infinite=True)))
        if lower < edges[0] or upper > edges[-1]:
            return Estimate(np.nan, np.nan)
        modes = np.concatenate([bundle.integral(lower, upper) for bundle in bundles])
        value = float(self._curve.integral(lower, upper))
        return Estimate(value if a <= b else -value, float(np.linalg.norm(modes)))

    def replicate_values(self, x: ArrayLike, derivative: int = 0) -> np.ndarray:
        """Each bootstrap replicate at x, one in each row, for the error of any derived quantity."""
        self._bundles("bootstrap")
        assert self.replicates is not None
        points = floats("x", x)
        bundle = Curve(self._curve.axis, self._curve.knots, self.replicates.T)
        return bundle(points.reshape(-1), _checked(derivative)).T.reshape(-1, *points.shape)

    def __repr__(self) -> str:
        edges, pieces = self.histogram.edges, self.knots.size - 1
        state = f"accepted at threshold {self.threshold:g}" if self.accepted else "NOT accepted"
        return (
            f"Fit({pieces} piece{'s' * (pieces != 1)} of order {self.options.order} on "
            f"[{edges[0]:.6g}, {edges[-1]:.6g}], {state}"
            f"{', CONSISTENT WITH ZERO' * self.consistent_with_zero})"
        )

    def __str__(self) -> str:
        from bhm_mpi.analysis.summary import describe

        return describe(self)

    def _bundles(self, method: str) -> list[Curve]:
        if method not in METHODS:
            raise InputError(f"unknown error method {method!r}: {suggest(str(method), METHODS)}")
        if method not in self.methods:
            raise InputError(f"the {method} error needs {_NEEDS[method]}")
        if method == "bootstrap" and self.streams.are_few:
            warnings.warn(few_streams_warning(self.streams.count), FitWarning, stacklevel=3)
        names = ("propagated", "resolution") if method == "total" else (method,)
        return [self._modes[name] for name in names]


def few_streams_warning(count: int) -> str:
    return (
        f"a bootstrap over only {count} sub-histograms is unreliable: it needs at least "
        f"{FEW_STREAMS}. The default error, total, does not rest on it"
    )


def _checked(derivative: int) -> int:
    return whole("derivative", derivative, 0, 16)


def _columns(bundles: list[Curve], x: np.ndarray, derivative: int) -> np.ndarray:
    return np.hstack([bundle(x, derivative) for bundle in bundles])


def _pointwise(x: ArrayLike, evaluate: Callable[[np.ndarray], np.ndarray]) -> Any:
    """`evaluate` in bounded memory, shaped like x."""
    points = floats("x", x)
    flat, values = points.reshape(-1), np.empty(points.size)
    for start in range(0, flat.size, _POINTS_AT_ONCE):
        values[start : start + _POINTS_AT_ONCE] = evaluate(flat[start : start + _POINTS_AT_ONCE])
    return values.reshape(points.shape)[()]
