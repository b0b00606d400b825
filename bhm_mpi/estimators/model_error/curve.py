"""The second opinion in one variable.

The same data are fitted in another way, and with each kink, step or divergence that they suggest.
Where such a fit lies further from the first than the errors explain, the rest is one more mode of
the bias. So it reaches derivatives, integrals and draws too.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import cast

import numpy as np

from bhm_mpi.data.histogram.transform import inverse
from bhm_mpi.data.measurements import tree
from bhm_mpi.data.noise.pooling import POOLED_SAMPLES, variance_for_tests
from bhm_mpi.data.noise.rules import choose_noise
from bhm_mpi.data.noise.variances import independent_variances
from bhm_mpi.errors import InputError
from bhm_mpi.estimators.model_error import tuning
from bhm_mpi.estimators.model_error.features import LocalFit, Profile, local_fits
from bhm_mpi.estimators.model_error.records import Feature, FirstFit, Review
from bhm_mpi.estimators.problem import Problem, Solved
from bhm_mpi.likelihoods.kinds import observe
from bhm_mpi.likelihoods.plain import Observation
from bhm_mpi.method.extensions.residuals import Residuals
from bhm_mpi.method.options import FitOptions
from bhm_mpi.splines.basis import design_matrix, refine
from bhm_mpi.splines.boundary import FreeCoefficients, boundary_conditions, free_coefficients
from bhm_mpi.splines.curve import Curve
from bhm_mpi.splines.quadrature import gauss_points_between
from bhm_mpi.splines.solution import Solution
from bhm_mpi.splines.spline import Spline

_POINTS = 6  # in a piece
_LARGEST = 2.0  # bias of ln f
_LEVELS, _BINS_IN_A_PIECE = (14, 16), 32  # of the bins for a second fit


Method = Callable[[Problem], Solved]


def review_curve(first: FirstFit, methods: Sequence[Method]) -> Review:
    """The bias of the `first` fit in the light of other `methods`, and clear features."""
    curve = cast(Curve, first.solution.curve)
    problem = _fine_enough(first, curve)
    seconds = [_second_fit(one, problem) for one in methods]
    others = [one.solution for one in seconds if one]
    witness = seconds[0] if first.is_doubtful else None
    if witness and witness.verdict.unresolved is not None:
        witness = None
    # Features are judged against the finest of the splines, which follows the data more closely.
    finer = max(
        [curve, *(cast(Curve, other.curve) for other in others)], key=lambda one: one.pieces
    )
    bias = _on_knots_of(cast(Curve, first.bias), finer)
    breaks = finer.knots[1:][np.diff(finer.knots) == 0]
    fits = local_fits(_profile(first.observed, finer), breaks, bool(first.options.periodic))
    if witness:
        modes = _way_to(witness.solution, first, bias)
        bias = bias.like(np.hstack([bias.coefficients, modes]))
    y = _points(bias, fits)
    values, noise = curve.in_y(y), _variance(first.noise_of(first.solution), y)
    own, needs = noise + _variance(bias, y), [np.zeros(y.size)]
    for other in others:
        # Two fits of the same data differ by about the noise that only one of them has (Hausman).
        # A far noisier one must differ by more to count, as in Schwarz's criterion.
        theirs = _variance(first.noise_of(other), y) + _variance(other.bias, y)
        caution = np.log(np.maximum(theirs / np.maximum(own, 1e-12 * theirs + 1e-300), np.e))
        explained = np.maximum(own, caution * (theirs - noise))
        needs.append(tuning.SHARE * _beyond(cast(Curve, other.curve).in_y(y) - values, explained))
    for fit in fits:
        is_near = np.abs(y - fit.place) < np.ptp(fit.window) / 8
        is_near &= (y >= fit.window[0]) & (y <= fit.window[1])
        # Seen from the whole domain, any peak is like a kink.
        is_doubtful = fit.kind == "kink" and np.ptp(fit.window) > 0.9 * np.ptp(y)
        is_doubtful |= fit.power > 1  # A spline follows such an end about as well.
        needs.append(_beyond((fit.values(y) - values) / (1 + is_doubtful), own) * is_near)
    need = np.array(needs)[np.abs(needs).argmax(axis=0), np.arange(y.size)]
    if curve.exponent is not None:
        need = np.clip(need, -_LARGEST * values, _LARGEST * values) / np.maximum(values, 1e-300)
    mode = _envelope(bias, y, need)
    # Where that crosses zero, the true bias need not: one more mode fills those gaps.
    after, before = np.append(mode[1:], 0), np.append(0, mode[:-1])
    filler = np.minimum(np.abs(after), np.abs(before)) * (after * before < 0) / 2
    more = [_constrained(one, bias, first) for one in (mode, filler)]
    features = (
        Feature(one.kind, inverse(curve.axis.transform, np.array([one.place])), one.power)
        for one in fits
        if one.is_clear
    )
    bias = bias.like(np.column_stack([bias.coefficients, *more]))
    return Review(bias, tuple(features), is_vouched_for=bool(witness))


def _fine_enough(first: FirstFit, curve: Curve) -> Problem:
    """The data, without their finest levels if those are very many: they would only cost time."""
    measured, options = first.measured, first.options
    narrowest = np.diff(np.unique(measured.line.grid.searchsorted(curve.knots))).min()
    level = tree.full_depth(int(_BINS_IN_A_PIECE * measured.line.bins / narrowest))
    level = int(np.clip(level, *_LEVELS))
    if measured.measure or level >= measured.depth:
        return first.problem
    noise = choose_noise(measured.down_to(level), options.bin_errors, options.min_count)
    return Problem(observe(noise), options)


def _second_fit(second: Method, problem: Problem) -> Solved | None:
    """The other estimator's fit, unless that has no acceptable one."""
    with suppress(InputError):
        found = second(problem)
        return found if found.verdict.accepted else None
    return None


def raised_to(floor: Sequence[Curve], bias: Curve, noise: Curve, options: FitOptions) -> Curve:
    """Return a `bias` that, with the `noise`, is nowhere below the error with the modes `floor`.

    It gains those modes, with the least factor that does this.
    """
    bias = _on_knots_of(bias, max(floor, key=lambda modes: modes.pieces))
    y = _points(bias, [])
    wanted = sum(_variance(modes, y) for modes in floor)
    lacking = wanted - _variance(noise, y) - _variance(bias, y)
    share = np.max(lacking / np.maximum(wanted, 1e-300))
    if share <= 0:
        return bias
    added = _projected(lambda y: np.hstack([modes.in_y(y) for modes in floor]), bias, options)
    return bias.like(np.hstack([bias.coefficients, np.sqrt(share) * added]))


def _way_to(other: Solution, first: FirstFit, basis: Curve) -> np.ndarray:
    """Modes on the knots of `basis`: the distance to the other fit, and that one's own bias."""

    def modes_at(y: np.ndarray) -> np.ndarray:
        theirs, mine, bias = (
            cast(Curve, one).in_y(y) for one in (other.curve, first.solution.curve, other.bias)
        )
        return np.c_[theirs - mine, bias]

    return _projected(modes_at, basis, first.options)


def _projected(
    modes_at: Callable[[np.ndarray], np.ndarray], basis: Curve, options: FitOptions
) -> np.ndarray:
    """Return the coefficients of the nearest splines on `basis` that keep the conditions."""
    y, weights = gauss_points_between(np.unique(basis.knots), _POINTS)
    if (allowed := _free(basis, options)) is None:
        return np.zeros((len(basis.coefficients), 0))
    roots = np.sqrt(weights)[:, None]
    design = design_matrix(basis.knots, basis.order, y) @ allowed.free
    return allowed.free @ np.linalg.lstsq(design * roots, modes_at(y) * roots)[0]


def _free(basis: Curve, options: FitOptions) -> FreeCoefficients | None:
    """The changes that keep the boundary conditions."""
    ends = tuple((side, k, 0.0) for side, k, _ in options.boundary)
    conditions = boundary_conditions(basis.axis, basis.order, ends, options.periodic)
    return free_coefficients(conditions, basis.knots)


def _profile(observed: Observation, curve: Curve) -> Profile:
    measured = observed.measured
    usual = tree.sums(independent_variances(measured, measured))
    bounds, masses = measured.bounds(measured.depth), measured.masses(measured.depth)
    residuals, values = Residuals(observed, curve, measured.depth).values, measured.values
    if measured.measure:  # as if it were even within each bin, which a point is not
        means = curve.bin_integrals(bounds, None) / np.maximum(np.diff(bounds), 1e-300)
        values = residuals + tree.sums(means * masses)
    ratios = np.broadcast_to(observed.noise.weighted.ratios, usual.shape)
    if measured.is_sum and (is_filled := tree.leaves(measured.counts) >= POOLED_SAMPLES).any():
        # The noise of a bin is at most that of its finest parts, all moving together. Streams may
        # scatter by more if only some of them have the feature.
        finest = np.mean(tree.leaves(residuals)[is_filled] ** 2 / tree.leaves(usual)[is_filled])
        ratios = np.minimum(ratios, 2 * max(finest, 1) * tree.sums(np.ones(masses.size)))
    return Profile(
        bounds=bounds,
        values=values,
        residuals=residuals,
        masses=tree.sums(masses),
        variances=np.maximum(usual, variance_for_tests(usual, measured.variances)),
        ratios=ratios,
        deviations=observed.noise.chain_deviations,
    )


def _on_knots_of(bias: Curve, finer: Curve) -> Curve:
    """The same modes, with the knots of `finer` too if that has more."""
    if finer.pieces <= bias.pieces or bias.exponent is not None:
        return bias
    nearest = np.abs(finer.knots[:, None] - bias.knots).min(axis=1)
    fresh = np.unique(finer.knots[nearest > 1e-6 * np.ptp(finer.knots)])
    knots = np.sort(np.append(bias.knots, fresh))
    return Curve(bias.axis, knots, refine(bias.knots, bias.coefficients.T, knots).T)


def _points(bias: Curve, fits: list[LocalFit]) -> np.ndarray:
    """Some y in each piece, and one on either side of each feature."""
    knots = np.unique(bias.knots)
    beside = [one.place + side * 2e-3 * np.ptp(one.window) for one in fits for side in (-1, 1)]
    y = np.append(gauss_points_between(knots, _POINTS)[0], beside)
    return np.sort(np.clip(y, knots[0], knots[-1]))


def _variance(modes: Spline, y: np.ndarray) -> np.ndarray:
    return (cast(Curve, modes).in_y(y) ** 2).sum(axis=1)


def _beyond(distance: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """What must be added to the variance, as a signed error, to reach the distance."""
    return np.sign(distance) * np.sqrt(np.maximum(distance**2 - variance, 0))


def _envelope(basis: Curve, y: np.ndarray, need: np.ndarray) -> np.ndarray:
    """Coefficients for a spline about as large as `need`: each B-spline takes the largest near its
    top.
    """
    design = design_matrix(basis.knots, basis.order, y).tocoo()
    tops = np.zeros(design.shape[1])
    np.maximum.at(tops, design.col, design.data)
    offers = need[design.row] * (design.data >= 0.6 * tops[design.col])
    coefficients, order = np.zeros(tops.size), np.argsort(np.abs(offers), kind="stable")
    coefficients[design.col[order]] = offers[order]  # of several, the last one stays
    return coefficients


def _constrained(mode: np.ndarray, basis: Curve, first: FirstFit) -> np.ndarray:
    """The mode, changed to keep the boundary conditions and the total, on which all fits agree."""
    curve = cast(Curve, first.solution.curve)
    if not mode.any() or (allowed := _free(basis, first.options)) is None:
        return 0 * mode
    totals = basis.level_matrix(first.measured, 0).toarray()[0]
    sizes = np.abs(refine(curve.knots, curve.coefficients, basis.knots)) * np.sign(totals)
    mode, sizes = (allowed.free @ (one @ allowed.free) for one in (mode, sizes))
    return mode - sizes * (totals @ mode) / (totals @ sizes) if totals @ sizes > 0 else mode
