"""The plain records that a Fit is made of."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bhm_mpi.errors import InputError, Json, suggest
from bhm_mpi.estimators.review.records import Feature
from bhm_mpi.known.conditioning import Conditioning, Miss
from bhm_mpi.known.symmetry import Asymmetry
from bhm_mpi.measurements.measure import Measure
from bhm_mpi.measurements.measurements import FEW_STREAMS
from bhm_mpi.spline.spline import Orders, Sketch, Spline
from bhm_mpi.uncertainty import draws
from bhm_mpi.uncertainty.evolution import MIN_ROUNDS

METHODS = ("total", "propagated", "bootstrap", "evolution", "covariance")
_NEEDS = {
    "bootstrap": "at least 2 independent sub-histograms (better 100 or more), "
    "as in fit([h1, h2, ...]), and replicates above 0. A table has none",
    "covariance": "the estimator 'fewest': it is the paper's formula for a fit without a penalty",
    "evolution": f"the history of a run: at least {MIN_ROUNDS} rounds of `bhm-mpi run`",
}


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
    pieces: int | None = None  # 0 for an average
    accepted: bool = False
    consistent_with_zero: bool | None = None
    worst_level: int | None = None
    worst_deviation: float | None = None
    relative_error: float | None = None  # rms of the total error over rms of the spline
    drift: float | None = None  # rms change since the round before, over rms of the error
    change: float | None = None  # ∫|f_N − f_2N| / ∫|f_2N|, with this round as 2N
    is_skipped: bool = False  # if no fit was made, to save its time
    knots: list[float] | None = None  # in y
    coefficients: list[float] | None = None  # in several variables, the values on a grid
    is_logarithmic: bool = False  # whether those are of ln f

    @property
    def sketch(self) -> Sketch:
        return Sketch(self.knots, self.coefficients, self.is_logarithmic)


class Errors(NamedTuple):
    """One error method: splines with a column for each mode. The squares add up to the variance."""

    splines: list[Spline]

    @property
    def size(self) -> int:
        return sum(spline.coefficients.shape[1] for spline in self.splines)

    def modes(self, x: np.ndarray, derivative: Orders = ()) -> np.ndarray:
        return np.hstack([spline(x, derivative) for spline in self.splines])

    def at(self, x: np.ndarray, derivative: Orders = ()) -> np.ndarray:
        splines = self.splines[0].gathered(self.splines)
        return np.sqrt(np.sum([spline.squares(x, derivative) for spline in splines], axis=0))


@dataclass(frozen=True)
class Details:
    """What a Fit keeps for the package's own use."""

    curve: Spline
    errors: dict[str, Spline]  # the modes of each error method, and of the resolution error
    ranks: int
    rotation: np.ndarray | None = None  # see `draws.rotation_to_streams`
    shown: np.ndarray | None = None  # see `coarse_bins`
    unsampled: Spline | None = None  # how high f may be where no sample fell
    measure: Measure | None = None  # of a known function that it is over
    conditioning: Conditioning | None = None
    kT: float = 1.0  # of a biased run, in the units of its energies
    # For the warnings; these are not stored.
    features: tuple[Feature, ...] = ()
    misses: tuple[Miss, ...] = ()
    asymmetry: Asymmetry | None = None
    rounds: tuple[Round, ...] = ()
    origin: Json = field(default_factory=dict)  # JSON: settings, seeds, inputs, truth

    @cached_property
    def draw_amplitudes(self) -> np.ndarray:
        """[draw, mode], for the modes of the total error."""
        sizes = [spline.coefficients.shape[1] for spline in self.errors_of_fit.splines]
        # In units of their errors, the coefficients tell a fit from any other.
        noise = np.linalg.norm(self.errors["propagated"].coefficients, axis=1)
        digits = np.divide(self.curve.parameters, noise, out=np.zeros_like(noise), where=noise > 0)
        amplitudes = draws.amplitudes(self.rotation, sizes[0], sizes[1], digits)
        return np.c_[amplitudes, draws.one_sided()] if self.unsampled else amplitudes

    @property
    def errors_of_fit(self) -> Errors:
        """The total error, but for what may lie where no sample fell."""
        return Errors([self.errors["propagated"], self.errors["resolution"]])

    def drawn(self, rows: slice) -> list[Spline]:
        """Splines with a column for each of these draws. They add up to the drawn curves."""
        curve, parts = self.curve, self.errors_by("total").splines
        ends = np.cumsum([part.coefficients.shape[1] for part in parts[:-1]])
        amplitudes = np.split(self.draw_amplitudes[rows].T, ends)
        noise, bias, *rest = (
            p.like(p.coefficients @ a) for p, a in zip(parts, amplitudes, strict=True)
        )
        parameters = curve.parameters[:, None] + noise.coefficients
        if curve.exponent is None:
            return [curve.like(parameters), bias, *rest]
        parameters = parameters + bias.coefficients
        if self.conditioning:
            parameters = self.conditioning.corrected(curve, parameters)
        return [curve.exponential(parameters), *rest]  # which are positive too

    def errors_by(self, method: str) -> Errors:
        if method not in METHODS:
            raise InputError(f"unknown error method {method!r}: {suggest(str(method), METHODS)}")
        if method != "total" and method not in self.errors:
            raise InputError(f"the {method} error needs {_NEEDS[method]}")
        if method != "total":
            return Errors([self.errors[method]])
        unsampled = (
            [self.unsampled.like(self.unsampled.coefficients[:, None])] if self.unsampled else []
        )
        return Errors([*self.errors_of_fit.splines, *unsampled])


def few_streams_warning(count: int) -> str:
    return (
        f"a bootstrap over only {count} sub-histograms is unreliable: it needs at least "
        f"{FEW_STREAMS}. The default error, total, does not rest on it"
    )
