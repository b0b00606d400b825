"""A few streams never give a smaller error than independent samples would.

Their scatter is so noisy that it may let a spline with too few knots pass, whose error is then far
too small. So the data are also fitted as independent samples, and that fit's error is the floor.
"""

from dataclasses import replace
from typing import cast

from bhm_mpi.analysis.fitting.assemble import assemble
from bhm_mpi.analysis.fitting.model_error import add_model_error
from bhm_mpi.analysis.fitting.sampling_error import SamplingError
from bhm_mpi.analysis.results.fit import Fit, with_details
from bhm_mpi.analysis.results.records import details_of
from bhm_mpi.data.measurements.measurements import Measurements
from bhm_mpi.errors import InputError
from bhm_mpi.estimators.model_error.curve import raised_to
from bhm_mpi.estimators.solve import solve
from bhm_mpi.method.options import FitOptions
from bhm_mpi.splines.curve import Curve

MAX_VARIANCE_RATIO = 4  # Beyond this, a fit as independent samples would only follow the noise.


def add_floor_for_few_streams(fit: Fit, measured: Measurements, options: FitOptions) -> Fit:
    """Return a fit that rests on a few streams with the floor, if it is a plain spline."""
    details = details_of(fit)
    is_plain = isinstance(details.curve, Curve) and details.curve.exponent is None
    if not (measured.samples and is_plain) or details.poles or options.bin_errors != "auto":
        return fit
    if (fit.streams.variance_ratio or 0) > MAX_VARIANCE_RATIO:
        return fit
    try:
        sampling = SamplingError(solve(measured, replace(options, bin_errors="samples")))
        other = add_model_error(assemble(fit.histogram, sampling), sampling)
    except InputError:  # Then there is no such fit to compare with.
        return fit
    if not other.accepted:
        return fit
    errors = cast(dict[str, Curve], details.errors)
    other_errors = cast(dict[str, Curve], details_of(other).errors)
    floor = [other_errors["propagated"], other_errors["resolution"]]
    bias = raised_to(floor, errors["resolution"], errors["propagated"], fit.options)
    return with_details(fit, errors=details.errors | {"resolution": bias})
