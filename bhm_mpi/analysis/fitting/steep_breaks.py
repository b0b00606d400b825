"""Adding to the total error of a biased run what a step or a kink in its ln f may change."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from bhm_mpi.analysis.fitting.constraints import map_splines
from bhm_mpi.analysis.results.fit import Fit, with_details
from bhm_mpi.analysis.results.records import details_of
from bhm_mpi.estimators.problem import Solved
from bhm_mpi.estimators.singularities.steep import MissedBreak, find_missed_breaks, modes_of
from bhm_mpi.splines.curve import Curve


def add_error_of_steep_breaks(fit: Fit, solved: Solved) -> Fit:
    """Return the fit with more modes of its bias, and a note, if its residuals show a break."""
    curve = solved.solution.curve
    is_steep_curve = solved.observed.is_steep and isinstance(curve, Curve)
    if not is_steep_curve or curve.exponent is None or solved.options.follows_paper:
        return fit
    breaks = find_missed_breaks(solved)
    if not breaks:
        return fit

    modes = modes_of(breaks, solved)
    fit = map_splines(fit, lambda spline: spline.on_knots_of(modes))
    errors = details_of(fit).errors
    bias = errors["resolution"]
    bias = bias.like(np.column_stack([bias.coefficients, modes.coefficients]))
    fit = replace(fit, notes=(*fit.notes, *_notes_on(breaks, solved)))
    return with_details(fit, errors=errors | {"resolution": bias})


def _notes_on(breaks: Sequence[MissedBreak], solved: Solved) -> Iterator[str]:
    places = [solved.measured.place(feature.place) for feature in breaks if feature.is_clear]
    if places:
        where = " and ".join(dict.fromkeys(places))
        yield (
            f"widened the error for a step, a kink or a narrow barrier near {where}, which the "
            "spline lacks. Sample more there, or give a step or a kink in `breaks`"
        )
