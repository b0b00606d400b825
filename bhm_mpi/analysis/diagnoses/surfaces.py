"""Warnings about fits in several variables."""

from collections.abc import Iterator

from bhm_mpi.analysis.diagnoses.causes import sharp_remedies
from bhm_mpi.analysis.results.fit import Fit
from bhm_mpi.analysis.results.records import details_of
from bhm_mpi.data.histogram.axes import in_words
from bhm_mpi.estimators.model_error.records import Feature
from bhm_mpi.estimators.problem import Solved


def about_surface(fit: Fit, solved: Solved) -> Iterator[str]:
    """Yield a warning for each kind of detail that a smooth surface cannot follow."""
    axes = solved.measured.axis
    if axes.variables == 1:
        return
    if fit.accepted and solved.verdict.is_too_rough:
        yield (
            "the function has more detail than a fit in several variables can hold, so it may be "
            "off by more than its error where it changes fastest. Fit a smaller `range` at a time. "
            + sharp_remedies(solved)
        )
    for feature in details_of(fit).features:
        start, end = (in_words(axes, x) for x in feature.place)
        yield _along_a_line(feature, start, end)


def _along_a_line(feature: Feature, start: str, end: str) -> str:
    return (
        f"the function seems to have a {feature.kind}, an edge or a divergence along the line "
        f"between {start} and {end}. A smooth surface is wrong beside it by many times its error: "
        "fit each side in a `range` of its own, in variables in which the line is a boundary. At a "
        "boundary, use a transform with a power"
    )
