"""Whether the points of a G(τ) stop one step short of β, as those of determinant QMC do.

A fermion's G obeys the sum rule |G(0) + G(β)| = ∫A, which is 1 unless the moments say otherwise.
"""

from typing import NamedTuple

import numpy as np

from bhm_mpi.analysis.results.records import Record, details_of
from bhm_mpi.data.histogram.axes import single
from bhm_mpi.data.histogram.histogram import axis_of
from bhm_mpi.data.histogram.integrals import Points, has_guessed_errors
from bhm_mpi.data.measurements.build import Data
from bhm_mpi.errors import InputError
from bhm_mpi.estimators.table import OF_EXPONENTIALS

CLEAR_SIGMAS = 4.0
HIDDEN_NOISE_FACTOR = 5.0  # One G without errors may have this much more noise than it shows.
STEP_TOLERANCE = 0.01  # Printed points may be off by this share of a step.
MAX_DIGITS = 16  # Of a double.
RISING_SHARE = 0.25  # A G that ends at β rises over this last share of its points.


class Mesh(NamedTuple):
    """Even points from 0 on."""

    last: float
    step: float

    @classmethod
    def of(cls, data: Data) -> "Mesh | None":
        """Return the mesh of the data, or None unless they are values at such points."""
        if not isinstance(data, Points) or data.x[0] != 0:
            return None
        step = data.x[-1] / (data.x.size - 1)
        if np.ptp(np.diff(data.x)) > STEP_TOLERANCE * step:
            return None
        return cls(float(data.x[-1]), float(step))

    @property
    def next_point(self) -> float:
        """The point after the last, as a round number."""
        x = self.last + self.step
        return float(f"{x:.{self.digits_of(x)}g}")

    def digits_of(self, x: float) -> int:
        """Return the fewest significant digits that still tell this point."""
        for digits in range(1, MAX_DIGITS):
            if abs(float(f"{x:.{digits}g}") - x) < STEP_TOLERANCE * self.step:
                return digits
        return MAX_DIGITS


def is_beta_open(data: Data, has_beta_or_range: bool) -> bool:
    """Return whether the data are on a mesh whose last point is only assumed to be β."""
    mesh = Mesh.of(data)
    if mesh is None or has_beta_or_range:
        return False
    axis = single(axis_of(data))
    is_from_a_solver = bool(axis.statistics)
    return axis.edges[-1] == mesh.last and axis.ends != "cut" and not is_from_a_solver


class SumRule(NamedTuple):
    """How far a fit misses the sum rule."""

    miss: float  # If β is the end of its domain.
    later_miss: float  # If β is one step later, by a linear extrapolation.
    tolerance: float  # What its errors allow.

    @classmethod
    def of(cls, fit: Record, step: float, weight: float = 1.0) -> "SumRule":
        """Test a fit whose spectrum has the total `weight`."""
        details = details_of(fit)
        beta = single(details.curve.axis).edges[-1]
        first, before_last, last = details.curve(np.array([0, beta - step, beta]))
        modes = details.errors_by("total").modes(np.array([0, beta]))
        tolerance = CLEAR_SIGMAS * float(np.linalg.norm(modes.sum(axis=0)))
        if isinstance(fit.histogram, Points) and has_guessed_errors(fit.histogram):
            tolerance *= HIDDEN_NOISE_FACTOR
        extrapolated = 2 * last - before_last
        miss = abs(abs(first + last) - weight)
        return cls(miss, abs(abs(first + extrapolated) - weight), tolerance)

    @property
    def holds(self) -> bool:
        return self.miss <= self.tolerance

    @property
    def needs_another_step(self) -> bool:
        return not self.holds and self.later_miss < self.miss / 2

    @property
    def forbids_another_step(self) -> bool:
        return self.holds and self.later_miss > self.tolerance


def looks_short(fit: Record, mesh: Mesh) -> bool:
    """Return whether G rises to its end as it does to β, and the next point is a rounder number."""
    details = details_of(fit)
    first, inner, last = details.curve(mesh.last * np.array([0, 1 - RISING_SHARE, 1]))
    [error] = details.errors_by("total").at(np.array([mesh.last]))
    is_rising = abs(last) - abs(inner) > CLEAR_SIGMAS * error and first * last > 0
    return bool(is_rising) and mesh.digits_of(mesh.next_point) < mesh.digits_of(mesh.last)


def unknown_beta(mesh: Mesh) -> InputError:
    """Return the refusal of a mesh that may stop short."""
    return InputError(
        f"the mesh seems to stop one step short of β. If so, give beta = {mesh.next_point:.10g}; "
        f"if not, give beta = {mesh.last:.10g}. That is --beta in a command, and needs the "
        f"estimator '{OF_EXPONENTIALS}'"
    )


def require_known_beta(fit: Record) -> None:
    """Refuse a fit whose domain is not [0, β] by the sum rule.

    A sum of exponentials has had its mesh examined before it was fitted.
    """
    mesh = Mesh.of(fit.histogram)
    if mesh is None or fit.options.estimator == OF_EXPONENTIALS:
        return
    is_open = is_beta_open(fit.histogram, bool(fit.options.range))
    if is_open and SumRule.of(fit, mesh.step).needs_another_step:
        raise unknown_beta(mesh)
