"""Warnings about places where an accepted curve may be wrong."""

from collections.abc import Iterator

import numpy as np

from bhm_mpi.analysis.diagnoses.causes import sharp_remedies
from bhm_mpi.analysis.results.fit import Fit
from bhm_mpi.analysis.results.records import Errors, details_of, is_density
from bhm_mpi.data.histogram.axes import in_words
from bhm_mpi.estimators.model_error.records import Feature
from bhm_mpi.estimators.problem import Solved

# Errors, by the number of variables. In several, an empty corner has many chances.
_NEGATIVE = {1: 3.0, 2: 4.5, 3: 4.5, 4: 4.5}


def negative_dip(fit: Fit, solved: Solved) -> tuple[float, np.ndarray] | None:
    """By how many errors a density is clearly below zero, and where."""
    details = details_of(fit)
    if details.is_vouched_for or not is_density(fit):
        return None
    # The second opinion would excuse a dip by the very fact that other fits do not have it.
    curve, total = details.curve, Errors([details.errors["propagated"], solved.solution.bias])
    x = curve.fine_points()
    if (values := curve(x)).min() >= 0:
        return None
    errors = total.at(x)
    sigmas = np.divide(-values, errors, out=np.zeros(len(x)), where=errors > 1e-9 * errors.max())
    is_clear = sigmas.max() > _NEGATIVE[curve.axis.variables]
    return (sigmas.max(), x[sigmas.argmax()]) if is_clear else None


def about_negative_density(fit: Fit, solved: Solved) -> Iterator[str]:
    if dip := negative_dip(fit, solved):
        yield (
            f"the curve is negative by {dip[0]:.1f}σ near "
            f"{in_words(solved.measured.axis, dip[1])}, which a density cannot be"
        )


def about_sharp_features(fit: Fit, solved: Solved) -> Iterator[str]:
    features = details_of(fit).features
    unresolved = None if details_of(fit).is_vouched_for else solved.verdict.unresolved
    if fit.accepted and not features and unresolved is not None:
        yield (
            f"a feature near {solved.measured.place(unresolved)} is about as narrow "
            "as the usable bins, so the curve may be off there by more than its error. "
            f"{sharp_remedies(solved)}"
        )
    if solved.measured.axis.variables > 1:
        return
    for feature in features:
        (place,) = _rounded(feature, solved)
        yield _at_a_point(feature, in_words(solved.measured.axis, place))


def _rounded(feature: Feature, solved: Solved) -> np.ndarray:
    """Its place. Samples of a divergence at 0 only begin very near it."""
    edges = solved.measured.axis.axes[0].edges
    is_zero = feature.kind == "divergence" and abs(edges[0]) < 0.05 * (edges[1] - edges[0])
    return np.where(is_zero & (feature.place == edges[0]), 0.0, feature.place)


def _at_a_point(feature: Feature, place: str) -> str:
    if feature.kind == "divergence":
        return (
            f"the function seems to diverge near {place}, about as the power {feature.power:g} of "
            "the distance. A smooth curve is wrong there by many times its error: bin the samples "
            f"with transform=Transform(power={-feature.power:g}, origin={place[4:]}), which is "
            f"--power {-feature.power:g} --origin {place[4:]}; or better with the exact numbers"
        )
    return (
        f"the function seems to have a {feature.kind} near {place}. A smooth curve is wrong beside "
        f"a {feature.kind} by many times its error: give breaks=[({place[4:]}, "
        f"{feature.power:g})], or its exact place"
    )
