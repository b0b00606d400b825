"""The error from not knowing where a singularity lies, how strong it is, or whether it is rounded.

An alternative that fits worse than the best by Δχ² = k² should lie within k errors. So

    error(y) = max over the alternatives of |f_alternative(y) − f(y)| / max(k, 1).

Beside a step, that is of the size of the step as far as its place is uncertain.
"""

from dataclasses import replace
from typing import cast

import numpy as np

from bhm_mpi.estimators.model_error.modes import envelope, free_changes
from bhm_mpi.estimators.singularities import tuning
from bhm_mpi.estimators.singularities.family import Finding
from bhm_mpi.estimators.singularity import with_more_knots
from bhm_mpi.method.options import FitOptions
from bhm_mpi.splines.curve import Curve
from bhm_mpi.splines.quadrature import gauss_points_between
from bhm_mpi.splines.solution import Solution

POINTS_PER_PIECE = 4
MAX_RELATIVE_ERROR = 30.0  # For a fit of ln f, which may be next to zero on one side of a step.


def with_error_of(
    finding: Finding, solution: Solution, is_fitted: bool, options: FitOptions
) -> Solution:
    """Return the solution with two more modes of the bias, which cover the finding."""
    lower, upper = finding.window
    new_knots = finding.knots[(finding.knots > lower) & (finding.knots < upper)]
    solution = with_more_knots(solution, new_knots)
    curve = cast(Curve, solution.curve)
    bias = cast(Curve, solution.bias)
    y, _ = gauss_points_between(np.unique(bias.knots), POINTS_PER_PIECE)
    y = y[(y > lower) & (y < upper)]

    # The local models share their noise, so a fitted singularity is compared with its own model.
    reference = finding.model.values(y)[finding.model.best] if is_fitted else curve.in_y(y)
    errors = _errors_that_cover(finding, y, reference)
    if not finding.is_clear:
        errors *= tuning.SHARE_IF_UNCLEAR
    if curve.exponent is not None:
        errors /= np.maximum(curve.in_y(y), errors / MAX_RELATIVE_ERROR + np.finfo(float).tiny)
    modes = _modes_without_integral(bias, envelope(bias, y, errors))
    allowed = free_changes(bias, options)
    if allowed is None:
        return solution
    modes = allowed.free @ (allowed.free.T @ modes)
    return replace(solution, bias=bias.like(np.hstack([bias.coefficients, modes])))


def _errors_that_cover(finding: Finding, y: np.ndarray, reference: np.ndarray) -> np.ndarray:
    errors = np.zeros(y.size)
    max_excess = tuning.MAX_EXCESS if finding.is_clear else tuning.MAX_EXCESS_IF_UNCLEAR
    for family in finding.alternatives:
        excess = family.chi2 - finding.model.least_chi2
        is_allowed = excess < max_excess
        distances = np.abs(family.values(y)[is_allowed] - reference)
        sigmas = np.sqrt(np.maximum(excess[is_allowed], 1))
        errors = np.maximum(errors, (distances / sigmas[:, None]).max(axis=0, initial=0))
    return errors


def _modes_without_integral(basis: Curve, sizes: np.ndarray) -> np.ndarray:
    """Return sizes·cos φ and sizes·sin φ, with φ rising by 2π in step with the sizes' integral.

    Their squares add up to those of the sizes. But they leave the integral over the window alone,
    which the bins have measured whatever the singularity is like.
    """
    integrals = sizes * basis.bin_matrix(basis.knots[[0, -1]], None).toarray()[0]
    shares = integrals / max(integrals.sum(), np.finfo(float).tiny)
    phases = 2 * np.pi * (shares.cumsum() - shares / 2)
    waves = np.column_stack([np.cos(phases), np.sin(phases)])
    return sizes[:, None] * (waves - shares @ waves)  # A few large shares leave a remainder.
