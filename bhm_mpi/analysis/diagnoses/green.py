"""Warnings about a G(τ): its moments, and a mesh that is not what it was taken for."""

from collections.abc import Iterator

import numpy as np

from bhm_mpi.analysis.results.fit import Fit
from bhm_mpi.data.histogram.histogram import axis_of
from bhm_mpi.data.histogram.integrals import Points
from bhm_mpi.estimators.problem import Solved
from bhm_mpi.estimators.solve import estimator_of
from bhm_mpi.estimators.table import OF_EXPONENTIALS

_NEAR_AN_END = 32  # points
_CLEAR = 4.0  # σ


def about_moments(solved: Solved) -> Iterator[str]:
    if missed := solved.verdict.missed:
        yield (
            f"the data contradict moment {missed.order} by {missed.sigmas:.3g} errors: they give "
            f"about {missed.value:.4g}, and it is given as "
            f"{solved.options.moments[missed.order][0]:.6g}. Check its sign, the chemical "
            "potential, β and the kind of mesh. If it was measured, give its error"
        )


def about_mesh(fit: Fit, solved: Solved) -> Iterator[str]:
    if solved.measured.has_guessed_errors:
        yield (
            "the errors are lower bounds: one table without errors shows only the scatter of "
            "neighbouring points, and not its slow noise. The values can be used. For errors, "
            "give the G(τ) of 16 or more independent runs"
        )
    points = fit.histogram
    if estimator_of(solved).name != OF_EXPONENTIALS or not isinstance(points, Points):
        return
    steps = np.diff(points.x)
    if points.x[0] or np.ptp(steps) > 0.01 * steps[0]:
        return
    if axis_of(points).axes[0].ends != "cut" and _has_half_bins(points):
        yield (
            "the values at the ends seem to be means over bins of half the width, as a "
            "continuous-time solver gives them, so the curve is wrong there. Say binned=True, or "
            "--binned"
        )
    elif not (fit.options.beta or fit.options.range) and _stops_short(
        fit, points.x[-1], points.x[-1] / steps.size
    ):
        yield (
            f"the mesh seems to stop one step short of β, which is taken as {points.x[-1]:g}. If "
            f"so, give beta = {points.x[-1] / steps.size * points.x.size:.6g}; if not, give beta = "
            f"{points.x[-1]:.10g}"
        )


def _stops_short(fit: Fit, last: float, step: float) -> bool:
    """Whether the sum rule needs one more step, or a G that rises to its end needs a round β."""
    ends = np.array([0, last])
    (start, end), error = fit(ends), np.sqrt(fit.covariance(ends).sum())
    now, then = (abs(abs(start + value) - 1) for value in (end, 2 * end - fit(last - step)))
    if now > _CLEAR * error and then < now / 2:
        return True
    is_rising = abs(end) - abs(fit(0.75 * last)) > _CLEAR * fit.error(last) and start * end > 0
    return bool(is_rising and _digits(last + step) < _digits(last))


def _digits(number: float) -> int:
    return next((n for n in range(6) if abs(float(f"{number:.{n}e}") / number - 1) < 1e-6), 6)


def _has_half_bins(points: Points) -> bool:
    """Whether decays of one sign fit the ends clearly better if the values are means of bins."""
    from scipy.optimize import nnls

    assert points.errors is not None
    steps, gain = np.arange(min(_NEAR_AN_END, points.x.size // 2)), 0.0
    rates = np.geomspace(0.1 / points.x.size, 4, 48)  # for each step
    rates = np.r_[rates, -rates[rates < 4 / steps.size]]
    bounds = np.append(0, steps + 0.5)
    at_points = np.exp(-np.outer(steps, rates))
    in_bins = -np.diff(np.exp(-np.outer(bounds, rates)), axis=0) / np.outer(np.diff(bounds), rates)
    for side in steps, -1 - steps:
        errors = np.maximum(points.errors[side], np.median(points.errors[side]))
        if errors.all():
            pulls = points.values[side] * np.sign(points.values[side].sum()) / errors
            kernels = (one / errors[:, None] for one in (at_points, in_bins))
            as_points, as_bins = (nnls(one, pulls, maxiter=10**4)[1] ** 2 for one in kernels)
            gain += (as_points - as_bins) * (as_bins < 3 * steps.size)
    return gain > _CLEAR**2
