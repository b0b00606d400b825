"""Weighted least squares on the bins of a grid, about a given spline."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bhm_mpi.estimators.smooth.shared import total_weight
from bhm_mpi.histogram.axes import Axes
from bhm_mpi.measurements import boxes
from bhm_mpi.measurements import neighbourhoods as near
from bhm_mpi.measurements.biased import Prediction
from bhm_mpi.measurements.measure import BoxMeasure
from bhm_mpi.measurements.smoothed import common_dispersion
from bhm_mpi.measurements.weighting import Weighting
from bhm_mpi.spline.biased import prediction_from_means
from bhm_mpi.spline.products import Products
from bhm_mpi.spline.response import Response

_LONGEST = 2.0  # step of ln f
_FAINTEST = 1e-6  # of the samples around a bin: the least that ln f is taken to expect in it


@dataclass(frozen=True)
class Linearised:
    """A bin's value changes by `slopes` times the change of the spline's mean in it."""

    slopes: np.ndarray
    leverage: np.ndarray  # slopes over variances
    total_weight: float  # more for the sum of all bins, which may be known far better than they
    targets: np.ndarray  # the values that a straight line through the spline would have to meet
    prediction: Prediction | None = None  # for biased windows

    def forces(self, terms: Products, changes: np.ndarray) -> np.ndarray:
        return terms.project(
            self.leverage * changes + self.total_weight * changes.sum() * self.slopes
        )

    def gram(self, terms: Products) -> np.ndarray:
        totals = terms.project(self.slopes)
        gram = terms.gram(self.leverage * self.slopes) + self.total_weight * np.outer(
            totals, totals
        )
        if not (prediction := self.prediction):
            return gram
        sums = terms.project_rows(prediction.parts(of_leaves=False) * prediction.totals)
        rows = prediction.centred(sums) * np.sqrt(self.leverage.flat[0])
        return gram - rows.T @ rows


@dataclass(frozen=True)
class Grid:
    """The data on their grid."""

    weighting: Weighting
    axes: Axes
    is_logarithmic: bool

    @cached_property
    def values(self) -> np.ndarray:
        return near.OnGrid(self.axes)(self.weighting.measured.values)

    @cached_property
    def variances(self) -> np.ndarray:
        found = near.smoothed_variances(self.weighting.measured, self.weighting.weighted, self.axes)
        return found if found.any() else np.ones_like(found)  # any weights give the zero spline

    @cached_property
    def response(self) -> Response:
        return Response.of(self.weighting.measured, self.is_logarithmic)

    def log_noise(self, a: int) -> np.ndarray:
        """ln σ along one axis, up to a constant; flat unless the fit is of a plain density."""
        if self.is_logarithmic or self.weighting.measured.measure is not None:
            return np.zeros(self.axes.shape[a])
        others = tuple(b for b in range(self.axes.variables) if b != a)
        density = self.variances.sum(axis=others) / np.diff(self.axes.axes[a].grid)
        return 0.5 * np.log(np.maximum(density / density.max(), 1e-8))

    @cached_property
    def start(self) -> np.ndarray:
        """Rough means of the spline."""
        if not self.is_logarithmic:
            return np.zeros(self.axes.shape)
        if windows := self.weighting.measured.windows:
            return windows.first_guess
        sizes = np.maximum(self.values * np.sign(self.response.masses), 0)
        counts = np.minimum(near.independent_counts(self.weighting.weighted, self.axes), 1e3)
        means = near.around(sizes, np.abs(self.response.masses), counts, near.ENOUGH)
        return np.log(np.maximum(means, 1e-12 * means.max()))

    def stepped(self, means: np.ndarray, proposed: np.ndarray) -> np.ndarray:
        """The `proposed` means, with a limit on the step of ln f, which is wild without samples."""
        if not self.is_logarithmic:
            return proposed
        lowest = means - 3 * np.maximum(_LONGEST, self.start - means)
        return np.clip(proposed, lowest, np.maximum(means, self.start) + _LONGEST)

    def about(self, means: np.ndarray) -> Linearised:
        """The least squares, linearised about a spline with these means."""
        if windows := self.weighting.measured.windows:
            return self._about_windows(prediction_from_means(windows, means), means)
        measure, variances = self.weighting.measured.measure, self.variances
        slopes = steady = self.response.masses
        if isinstance(measure, BoxMeasure) and measure.smoothed is not None:
            slopes, steady = measure.smoothed
        if self.is_logarithmic:
            # The floor damps the steps in empty bins, and less so the deeper they lie already.
            floor = _FAINTEST * np.exp(self.start) / np.maximum((self.start - means) / 10, 1) ** 4
            growth = np.maximum(self.response.exponential(means), floor)
            slopes, steady = slopes * growth, steady * growth
            if self.weighting.measured.is_sum:  # the variance is proportional to the fit's value
                variances = self._dispersions * np.abs(slopes)
        leverage = np.divide(steady, variances, out=np.zeros(variances.shape), where=variances > 0)
        targets = self.values - self.response(means) + slopes * means
        return Linearised(
            slopes, leverage, total_weight(self.weighting.weighted, variances), targets
        )

    def _about_windows(self, prediction: Prediction, means: np.ndarray) -> Linearised:
        expected, dispersion = (
            prediction.totals.reshape(means.shape),
            common_dispersion(self.weighting.weighted),
        )
        slopes = np.maximum(expected, _FAINTEST * dispersion)
        absorbed = prediction.absorbed((expected * means).ravel(), of_leaves=False)
        targets = self.values - expected + slopes * means - absorbed.reshape(means.shape)
        return Linearised(slopes, np.full(means.shape, 1 / dispersion), 0.0, targets, prediction)

    @cached_property
    def _dispersions(self) -> np.ndarray:
        """Each bin's variance over its value."""
        measured, weighted = self.weighting.measured, self.weighting.weighted
        squares, counts = map(near.OnGrid(self.axes), (measured.squares, measured.counts))
        sizes = near.around(self.values, squares, counts, near.ENOUGH)
        least = 0.1 * near.around(np.sqrt(squares), squares, counts, near.ENOUGH)
        return near.stream_ratios(weighted, self.axes) / np.maximum(sizes, least)


@dataclass(frozen=True)
class Jacobian:
    """From the finest boxes to amplitudes."""

    axes: Axes
    linear: Linearised
    terms: Products
    modes: np.ndarray  # [term, amplitude]

    @property
    def depth(self) -> int:
        return self.axes.leaves.bit_length() - 1

    def __call__(self, changes: np.ndarray) -> np.ndarray:
        fields = (boxes.from_leaves(self.axes, line) for line in changes)
        return np.array([self.linear.forces(self.terms, field) for field in fields]) @ self.modes

    def covariance(self, variances: np.ndarray) -> np.ndarray:
        variances, linear = boxes.from_leaves(self.axes, variances), self.linear
        common = linear.total_weight * self.terms.project(linear.slopes) @ self.modes
        cross = np.outer(self.terms.project(variances * linear.leverage) @ self.modes, common)
        own = (
            self.modes.T
            @ self.terms.gram(variances * linear.leverage * linear.leverage)
            @ self.modes
        )
        return own + cross + cross.T + variances.sum() * np.outer(common, common)
