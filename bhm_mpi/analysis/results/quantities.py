"""What follows from a fit: integrals, free energies and Matsubara transforms."""

from collections.abc import Iterator
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from bhm_mpi.analysis.results.arguments import limits_of, rows_of
from bhm_mpi.analysis.results.estimate import AnyEstimate, from_modes, warned
from bhm_mpi.analysis.results.records import Details, Errors
from bhm_mpi.checks import floats, real, require, require_memory, vectorised, whole
from bhm_mpi.data.histogram.axes import corners, single
from bhm_mpi.data.histogram.axis import Axis, Binning
from bhm_mpi.data.histogram.transform import forward, inverse
from bhm_mpi.errors import InputError
from bhm_mpi.splines.curve import Curve
from bhm_mpi.splines.fourier import fourier_rows
from bhm_mpi.splines.quadrature import as_columns, unit_weight
from bhm_mpi.splines.spline import Spline

STATISTICS = {"fermion": 1, "boson": 0}
MOST_FREQUENCIES = 10**6


def integrals(
    curve: Spline, modes: list[Spline], a: ArrayLike, b: ArrayLike, weight: object
) -> tuple[np.ndarray, np.ndarray]:
    """The value, and what each mode adds to it along a last axis. Beyond the domain, NaN."""
    limits, domain = limits_of(curve.axis, a, b), corners(curve.axis)
    if (limits < domain[0]).any() or (limits > domain[1]).any():
        return np.array(np.nan), np.full(sum(one.coefficients.shape[1] for one in modes), np.nan)
    lower, upper = np.sort(limits, axis=0)
    shape: tuple[int, ...] = ()
    if weight is None and curve.exponent is None:
        parts = [one.integral(lower, upper) for one in (curve, *modes)]
    else:
        g = vectorised(unit_weight if weight is None else weight, "the weight", may_be_many=True)
        g, shape = as_columns(g, _some_points(curve.axis, lower, upper))
        parts = curve.weighted_integrals(modes, g, lower, upper)
    sign = (-1) ** int((limits[0] > limits[1]).sum())
    return sign * parts[0].reshape(shape), sign * np.hstack(parts[1:]).reshape(*shape, -1)


def _some_points(binning: Binning, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Points between the limits, of an odd number, so that they are not taken for the weights."""
    shares, columns = np.linspace(0.0127, 0.9931, 97), []
    for axis, ends in zip(binning.axes, np.transpose([lower, upper]), strict=True):
        a, b = forward(axis.transform, ends)
        columns.append(inverse(axis.transform, a + shares * (b - a)))
    return np.transpose(columns).reshape(-1, *binning.point_shape)


def free_energy(details: Details, x: ArrayLike, kT: float, zero: ArrayLike | None) -> AnyEstimate:
    if real("kT", kT) <= 0:
        raise InputError(f"kT must be positive, not {kT}")
    binning = details.curve.axis
    rows, shape = rows_of(binning, x)
    require_memory(16 * len(rows) * details.errors_by("total").size, f"{len(rows)} free energies")
    values, modes = logarithms(details, rows)
    lost = int(np.count_nonzero(details.curve(rows[np.isnan(values)]) <= 0))
    if zero is None:
        is_known = details.is_shown(rows) & ~np.isnan(values)
        known = np.where(is_known if is_known.any() else ~np.isnan(values), values, -np.inf)
        origin = rows[[known.argmax()]] if len(rows) else rows
    elif len(origin := rows_of(binning, zero)[0]) != 1:
        raise InputError("zero must be one point")
    value, of_modes = logarithms(details, origin)
    if zero is not None and np.isnan(value[0]):
        raise InputError(
            f"zero = {zero} must lie in the domain {binning.domain_in_words()}, where f is positive"
        )
    modes = (kT * (of_modes - modes)).reshape(*shape, modes.shape[-1])
    energies = from_modes(kT * (value - values).reshape(shape), modes, details.draw_amplitudes)
    return warned(energies, _about_lost_points(lost))


def _about_lost_points(count: int) -> Iterator[str]:
    if count:
        yield (
            f"the fit is not positive at {count} of the points, so the free energy is NaN there: "
            "use the estimator 'positive'"
        )


@np.errstate(all="ignore")
def logarithms(details: Details, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """ln f, and [point, mode] of its total error. For a fit of ln f, they never underflow."""
    curve, splines = details.curve, details.errors_of_fit.splines
    if curve.exponent is None:
        sizes = np.where((sizes := curve(x)) > 0, sizes, np.nan)
        values = np.log(sizes)
    else:
        sizes = curve.constant(1)(x)  # 1/weight, under a transform
        values = curve.adjusted(x) / sizes + np.log(sizes)
        splines = [one.with_arrays({"exponent": None}) for one in splines]
    modes = Errors(splines).modes(x) / sizes[:, None]
    if details.unsampled:
        modes = np.c_[modes, np.logaddexp(0, np.log(np.abs(details.unsampled(x))) - values)]
    return values, modes


def _statistics(axis: Axis, given: str | None) -> str:
    statistics = given or axis.statistics
    if not isinstance(statistics, str) or statistics not in STATISTICS:
        raise InputError(f"statistics must be 'fermion' or 'boson', not {given!r}")
    if axis.statistics not in ("", statistics):
        raise InputError(f"this G was read as that of a {axis.statistics}, not of a {statistics}")
    return statistics


def matsubara_frequencies(axis: Axis, n: ArrayLike, statistics: str | None) -> np.ndarray:
    statistics = _statistics(axis, statistics)
    numbers = floats("n", n)
    whole("the number of frequencies", numbers.size, 0, MOST_FREQUENCIES)
    is_whole = np.ravel(np.isfinite(numbers) & (numbers == np.rint(numbers)))
    require(is_whole, "n", numbers.ravel(), "it counts the frequencies, and must be a whole number")
    return (2 * numbers + STATISTICS[statistics]) * np.pi / axis.edges[-1]


def matsubara(
    details: Details, n: ArrayLike, statistics: str | None, has_range: bool
) -> AnyEstimate:
    axis = single(details.curve.axis, "a Matsubara transform")
    if axis.ends == "cut" or (has_range and not axis.ends):
        raise InputError("a range has cut this fit, so β is lost: fit the whole of [0, β]")
    is_guessed = axis.ends in ("samples", "pilot")
    if is_guessed or not abs(axis.edges[0]) < 1e-9 * axis.edges[-1] < np.inf:
        raise InputError(
            f"a Matsubara transform needs the domain [0, β], not {axis.domain_in_words()}"
            + ": give the range of the samples" * is_guessed
        )
    omega, errors = matsubara_frequencies(axis, n, statistics), details.errors_by("total")
    require_memory(48 * omega.size * errors.size, f"{omega.size} Matsubara frequencies")
    if details.poles and _statistics(axis, statistics) == "fermion":
        value, modes = details.poles.transform(omega.ravel())
    else:
        finest = errors.splines[1]
        splines = (details.curve, *details.errors_of_fit.splines)
        curve, noise, bias = (cast(Curve, spline.on_knots_of(finest)) for spline in splines)
        rows = fourier_rows(curve, omega.ravel())
        value = _times(rows, curve.coefficients)
        modes = np.hstack([_times(rows, noise.coefficients), _times(rows, bias.coefficients)])
    if details.unsampled:  # It is a plain spline, with no exponential and no poles.
        unsampled = cast(Curve, details.unsampled)
        rows = fourier_rows(unsampled, omega.ravel())
        modes = np.hstack([modes, _times(rows, unsampled.coefficients[:, None])])
    modes = modes.reshape(*omega.shape, errors.size)
    return from_modes(value.reshape(omega.shape), modes, details.draw_amplitudes)


def _times(rows: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """rowsᵀ · coefficients, as one product of real matrices."""
    return (coefficients.T @ rows.view(float)).view(complex).T


def frequency_count(given: float | None) -> int:
    """How many frequencies a table or a picture has."""
    return 100 if given is None else whole("--points", given, 1, MOST_FREQUENCIES)
