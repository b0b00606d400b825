"""From Measurements to a penalised spline, of f or of ln f.

The paper's fit is the pilot: the widths of its pieces map where f needs resolution.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from bhm_mpi.acceptance.levels import AcceptanceTest, Verdict
from bhm_mpi.errors import InputError, TooLittleData
from bhm_mpi.estimators.fewest.estimator import search_fewest
from bhm_mpi.estimators.options import FitOptions
from bhm_mpi.estimators.smooth.curve import positive, tuning
from bhm_mpi.estimators.smooth.curve.grid import grid_of
from bhm_mpi.estimators.smooth.curve.problem import Problem
from bhm_mpi.estimators.smooth.curve.regression import finest_bins, weighing_variances
from bhm_mpi.estimators.smooth.curve.relaxation import Relaxation
from bhm_mpi.estimators.smooth.penalties import Penalty
from bhm_mpi.estimators.smooth.shared import require_positive
from bhm_mpi.measurements import boxes, tree
from bhm_mpi.measurements.neighbourhoods import ENOUGH
from bhm_mpi.measurements.smoothed import smoothed_variances
from bhm_mpi.measurements.sparse import hierarchies
from bhm_mpi.measurements.weighting import Weighting
from bhm_mpi.spline.boundary import boundary_conditions, free_coefficients
from bhm_mpi.spline.curve import Curve
from bhm_mpi.spline.knots import break_knots, given_knots
from bhm_mpi.spline.solution import Solution

_ORDER = 5
_TRIES = 6
_MOST_PILOT_PIECES = 100  # for biased runs


def estimate(
    weighting: Weighting,
    options: FitOptions,
    is_logarithmic: bool = False,
    only: Penalty | None = None,
) -> tuple[Solution, Verdict]:
    """The penalised fit. While it fails a test, it is made again with a weaker penalty."""
    if is_logarithmic:
        require_positive(weighting.weighted, options)
    is_steep = is_logarithmic and weighting.measured.is_biased
    pilot, test, unresolved = (_even_pilot if is_steep else _pilot_fit)(weighting, options)
    if is_logarithmic:
        options = replace(options, boundary=positive.boundary_of_logarithm(options, pilot.axis))
    relaxation, large_residuals = Relaxation(pilot.knots), None
    for _ in range(_TRIES):
        problem = _problem(weighting, pilot, relaxation, options)
        solution = positive.solve(problem, only) if is_logarithmic else problem.solve(only)
        agreement = test.agreement(solution)
        found = test.large_residuals(solution, agreement)
        large_residuals = found and found.near(large_residuals)
        verdict = test.verdict(agreement, large_residuals, options.ladder)
        if verdict.accepted:
            break
        relaxation = relaxation.after(large_residuals, problem.curve.knots)
    return solution, replace(verdict, unresolved=unresolved)


def _pilot_fit(
    weighting: Weighting, options: FitOptions
) -> tuple[Curve, AcceptanceTest, float | None]:
    """The paper's spline, its test, and the place of a feature that it does not resolve."""
    fewer = replace(options, min_count=max(options.min_count // tuning.FEWER_SAMPLES, 1))
    try:
        search, pilot, verdict = search_fewest(weighting, options)
    except TooLittleData:  # a few hundred samples may fill too few usable bins for a cubic
        if options.knots is not None or weighting.measured.counts[1] < options.min_count:
            raise
        search, pilot, verdict = search_fewest(_with_smoothed_variances(weighting), fewer)
    is_resolved = verdict.accepted and verdict.unresolved is None
    if options.knots is None and not is_resolved and weighting.measured.samples:
        with suppress(TooLittleData):
            _, pilot, verdict = search_fewest(_with_smoothed_variances(weighting), fewer)
    large = verdict.large_residuals
    return pilot.curve, search.test, large.worst[0] if large and large.fail else verdict.unresolved


def _even_pilot(weighting: Weighting, options: FitOptions) -> tuple[Curve, AcceptanceTest, None]:
    """No polynomial follows f over many kT, so the knots just lean to where the samples are."""
    measured, axis = weighting.measured, weighting.measured.line
    windows = len(measured.windows.each) if measured.windows else 1
    pieces = int(np.clip(windows, tuning.LEAST_PIECES, _MOST_PILOT_PIECES))
    counts = boxes.from_leaves(axis, tree.leaves(measured.counts))
    before = np.append(0, counts.cumsum()) / counts.sum() + 2 * np.linspace(0, 1, axis.bins + 1)
    knots = np.interp(np.linspace(0, 3, min(pieces, max(axis.bins // 3, 1)) + 1), before, axis.grid)
    knots[[0, -1]] = axis.grid[[0, -1]]
    knots = knots if options.knots is None else given_knots(axis, options.knots)
    *_, hierarchy = hierarchies(weighting.weighted, options.min_count, options.usable_fraction)
    test = AcceptanceTest(measured, hierarchy, weighting.deviations, is_local=options.is_full)
    return Curve(axis, knots, np.zeros(knots.size + 2)), test, None


def _with_smoothed_variances(weighting: Weighting) -> Weighting:
    """Blend each sparse bin's variance with its neighbours': a dozen samples give a poor one."""
    measured = weighting.measured
    smoothed = tree.sums(smoothed_variances(measured, measured))
    smoothed = np.maximum(smoothed - measured.anticorrelation * measured.values**2, 0)
    blended = (2 * smoothed + measured.variances) / 3
    variances = np.where(measured.counts < ENOUGH, blended, measured.variances)
    return replace(weighting, measured=replace(measured, variances=variances))


def _problem(
    weighting: Weighting, pilot: Curve, relaxation: Relaxation, options: FitOptions
) -> Problem:
    """The data, knots and boundary conditions of one penalised fit."""
    measured, axis, order = weighting.measured, pilot.axis, max(_ORDER, options.order)
    bounds, (values, measure) = measured.bounds(measured.depth), finest_bins(measured, pilot)
    variances = weighing_variances(weighting, measure)
    breaks = break_knots(axis, options.breaks, order)
    knots, log_widths = grid_of(relaxation.pilot_knots, breaks, order, bounds, variances > 0)
    ends = boundary_conditions(axis, order, options.boundary, options.periodic)
    if (allowed := free_coefficients(ends, knots)) is None:
        raise InputError("the boundary conditions leave nothing to fit: use more bins")
    return Problem(
        weighting=weighting,
        values=values,
        variances=variances,
        measure=measure,
        curve=Curve(axis, knots, np.zeros(knots.size - 1 + order)),
        log_widths=log_widths,
        allowed=allowed,
        is_periodic=bool(options.periodic),
        relaxation=relaxation,
    )
