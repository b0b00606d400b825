"""Warnings about places where an accepted curve may be wrong."""

from collections.abc import Iterator

import numpy as np

from bhm_mpi.acceptance.levels import StreamAgreement
from bhm_mpi.acceptance.steps import Step, steps_in
from bhm_mpi.analysis.diagnoses.causes import other_estimator, sharp_remedies
from bhm_mpi.analysis.result.fit import Fit, details_of
from bhm_mpi.estimators.solve import Solved
from bhm_mpi.histogram.axes import in_words
from bhm_mpi.measurements.build import sampled
from bhm_mpi.spline.curve import Curve

# Errors, by the number of variables. In several, an empty corner has many chances.
_NEGATIVE = {1: 3.0, 2: 4.5, 3: 4.5, 4: 4.5}


def about_negative_density(fit: Fit, solved: Solved) -> Iterator[str]:
    histogram, details = sampled(fit.histogram), details_of(fit)
    if (
        not histogram
        or fit.options.over
        or (histogram.m2 > 1e-12 * histogram.counts * histogram.means**2).any()
    ):
        return
    if (histogram.means < 0).any() or (histogram.norm or 1) < 0:
        return
    curve, total = details.curve, details.errors_by("total")
    x = curve.fine_points()
    if (values := curve(x)).min() >= 0:
        return
    errors = total.at(x)
    sigmas = np.divide(-values, errors, out=np.zeros(len(x)), where=errors > 1e-9 * errors.max())
    if sigmas.max() > _NEGATIVE[curve.axis.variables]:
        yield (
            f"the curve is negative by {sigmas.max():.1f}σ near "
            f"{in_words(curve.axis, x[sigmas.argmax()])}, which a density cannot be"
            + other_estimator(solved, lambda one: one.is_logarithmic)
        )


def about_sharp_features(fit: Fit, solved: Solved) -> Iterator[str]:
    if fit.accepted and solved.verdict.is_too_rough:
        yield (
            "the function has more detail than a fit in several variables can hold, so it may be "
            "off by more than its error where it changes fastest. Fit a smaller `range` at a time. "
            + sharp_remedies(solved)
        )
    steps = _steps_of(solved) if fit.options.knots is None and fit.options.order > 0 else []
    if fit.accepted and not steps and (unresolved := solved.verdict.unresolved) is not None:
        yield (
            f"a feature near {solved.measured.place(unresolved)} is about as narrow "
            "as the usable bins, so the curve may be off there by more than its error. "
            f"{sharp_remedies(solved)}"
        )
    for step in steps:
        place = solved.measured.place(step.place)
        yield (
            f"the function seems to have a step near {place}. A smooth curve is wrong beside a "
            f"step by many times its error: give breaks=[({place[4:]}, 0)], or its exact place"
        )


def _steps_of(solved: Solved) -> list[Step]:
    hierarchy, curve = solved.verdict.hierarchy, solved.solution.curve
    if not isinstance(curve, Curve):
        return []
    variances = np.divide(
        1,
        hierarchy.precisions**2,
        out=np.zeros(hierarchy.values.size),
        where=hierarchy.precisions > 0,
    )
    if isinstance(agreement := solved.verdict.agreement, StreamAgreement):
        variances = agreement.variances * (variances > 0)
    return steps_in(solved.measured, curve, variances, hierarchy.depth)
