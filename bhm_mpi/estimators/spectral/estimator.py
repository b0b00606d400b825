"""From Measurements to the posterior of G(τ) = ∫ K(τ, ω)·A(ω) dω, averaged over priors on A.

The weights A are only a means: noisy data determine G well, but not A.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from bhm_mpi.acceptance.levels import AcceptanceTest, Verdict
from bhm_mpi.errors import InputError
from bhm_mpi.estimators.options import FitOptions
from bhm_mpi.estimators.review.records import FirstFit, Review
from bhm_mpi.estimators.review.rival import review_by_rival
from bhm_mpi.estimators.smooth.curve.regression import Regression, finest_bins, weighing_variances
from bhm_mpi.estimators.smooth.curve.shrinkage import mode_variances
from bhm_mpi.estimators.smooth.shared import LinearRefit, total_weight
from bhm_mpi.estimators.spectral import priors, tuning
from bhm_mpi.estimators.spectral.kernel import Kernel
from bhm_mpi.estimators.spectral.priors import Posterior
from bhm_mpi.measurements import tree
from bhm_mpi.measurements.measure import PointMasses
from bhm_mpi.measurements.sparse import hierarchies
from bhm_mpi.measurements.weighting import Weighting
from bhm_mpi.spline.boundary import FreeCoefficients
from bhm_mpi.spline.curve import Curve
from bhm_mpi.spline.solution import Solution
from bhm_mpi.uncertainty.correlated_rows import correlated_rows

_TOLERANCE = 0.01  # of an error, by which the spline may differ from the sum of exponentials
_DETERMINED = 1e-8  # share of the information, below which the bins do not see a shape


def estimate(weighting: Weighting, options: FitOptions) -> tuple[Solution, Verdict]:
    axis = weighting.measured.line
    if options.periodic or axis.transform.power or not np.isfinite(axis.edges).all():
        raise InputError(
            "a sum of exponentials is not periodic, and needs a finite domain and a transform "
            "without a power: use the estimator 'smooth'"
        )
    problem = _settled_problem(weighting)
    verdict = _verdict(problem, options)
    if not verdict.accepted and problem.is_plausible:
        # The test does not allow for what the prior has shrunk away, so shrink less.
        wider = replace(problem, size_factor=tuning.SIZE_FACTOR * tuning.RELAXATION)
        if (second := _verdict(wider, options)).accepted:
            problem, verdict = wider, second
    weighting.memo[_Problem] = problem
    return problem.solution, verdict


def _verdict(problem: "_Problem", options: FitOptions) -> Verdict:
    weighting, solution, is_plausible = problem.weighting, problem.solution, problem.is_plausible
    measured, tested = weighting.measured, weighting.weighted
    has_given_errors = measured.samples is None and not weighting.uses_streams
    if has_given_errors and correlated_rows(measured, solution, options.min_count):
        # A spline would follow their noise, but this fit does not. So they may all move together.
        variances = tree.sums(np.sqrt(tree.leaves(measured.variances))) ** 2
        measured = tested = replace(measured, variances=variances)
        is_plausible = True
    *_, hierarchy = hierarchies(tested, options.min_count, options.usable_fraction)
    deviations = weighting.deviations if options.is_full else None
    test = AcceptanceTest(measured, hierarchy, deviations, is_local=options.is_full)
    agreement = test.agreement(solution)
    verdict = test.verdict(agreement, test.large_residuals(solution, agreement), options.ladder)
    return replace(
        verdict, accepted=verdict.accepted and is_plausible, unresolved=_steep_end(solution)
    )


def review(first: FirstFit) -> Review:
    """One more mode of the bias: the way to the fit by the other kind of prior, if that is far."""
    problem: _Problem = first.weighting.memo[_Problem]
    best = problem.posteriors[0]
    others = [one for one in problem.posteriors if one.has_seen_data != best.has_seen_data]
    is_viable = others and others[0].cost < best.cost + 50
    return review_by_rival(first, problem.average(others)) if is_viable else Review(first.bias)


def _settled_problem(weighting: Weighting) -> "_Problem":
    """On knots that are fine enough for the precision of these data."""
    measured = weighting.measured
    values, measure = tree.leaves(measured.values), measured.line_measure
    problem = _Problem(weighting, Kernel(measured.line), values, measure)
    if measured.denominator:
        values, measure = finest_bins(measured, cast(Curve, problem.solution.curve))
        problem = replace(problem, values=values, measure=measure)
    while problem.kernel.fineness < 4 and problem.spline_error() > _TOLERANCE:
        problem = replace(problem, kernel=Kernel(measured.line, 2 * problem.kernel.fineness))
    return problem


@dataclass(frozen=True)
class _Problem:
    weighting: Weighting
    kernel: Kernel
    values: np.ndarray  # of the finest bins
    measure: PointMasses | None
    size_factor: float = tuning.SIZE_FACTOR

    @property
    def is_plausible(self) -> bool:
        return bool(self.posteriors[0].surprise < tuning.SURPRISE)

    @cached_property
    def regression(self) -> Regression:
        """Of the splines that the bins determine. Only the prior says what lies within a bin."""
        measured = self.weighting.measured
        bounds = measured.bounds(measured.depth)
        variances = weighing_variances(self.weighting, self.measure)
        weights = np.divide(1, variances, out=np.zeros(variances.size), where=variances > 0)
        design = self.kernel.splines.bin_matrix(bounds, self.measure).tocsr()
        gram = (design.T @ (design * weights[:, None])).toarray()
        scales = np.divide(1, np.sqrt(gram.diagonal()), out=0 * gram[0], where=gram.diagonal() > 0)
        information, shapes = np.linalg.eigh(gram * np.outer(scales, scales))
        free = scales[:, None] * shapes[:, information > _DETERMINED]
        of_total = total_weight(self.weighting.weighted, variances)
        return Regression(design, weights, of_total, FreeCoefficients(0 * scales, free))

    @cached_property
    def response(self) -> np.ndarray:
        """[amplitude, frequency]"""
        return self.regression.response @ self.kernel.splines.coefficients

    @cached_property
    def whitening(self) -> np.ndarray:
        """Turns the regression's amplitudes into data z, whose noise has the variance 1."""
        if (deviations := self.weighting.deviations) is None:
            return np.eye(len(self.response))
        sizes = np.maximum(np.linalg.norm(self.response, axis=0), 1e-300)
        modes = np.linalg.svd(self.response / sizes)[0][:, ::-1]  # the roughest first
        # Where no sample fell the streams agree, but that is no precision.
        least = 0.5 if self.weighting.measured.is_sum else 1e-6
        variances = mode_variances(deviations.mapped(self.regression) @ modes, len(modes), least)
        return (modes / np.sqrt(variances)).T

    @cached_property
    def z(self) -> np.ndarray:
        return self.whitening @ self.regression(self.values[None])[0]

    @cached_property
    def posteriors(self) -> list[Posterior]:
        """One for each prior, the likeliest first."""
        response, scaled = self.whitening @ self.response, self.kernel.scaled
        masses = np.abs(self.regression.design.sum(axis=1)) * (self.regression.weights > 0)
        sizes = np.abs(self.values) + np.maximum(self.regression.weights, 1e-300) ** -0.5
        largest = tuning.LARGEST * np.max(sizes[masses > 0] / masses[masses > 0])
        each = [(widths, False) for widths in priors.flat_widths(scaled)]
        if (own := priors.widths_from_data(self.z, response, scaled)) is not None:
            each.append((own, True))
        found = (
            priors.posterior(self.z, response, widths, largest, self.size_factor, has_seen_data)
            for widths, has_seen_data in each
        )
        return sorted(found, key=lambda one: one.cost)

    @cached_property
    def solution(self) -> Solution:
        return self.average(self.posteriors)

    def average(self, posteriors: Sequence[Posterior]) -> Solution:
        """Weighted by their evidence. The bias has that of each, and their spread."""
        shares = np.exp(-0.5 * np.array([one.cost - posteriors[0].cost for one in posteriors]))
        shares = shares[shares > 1e-4] / shares[shares > 1e-4].sum()
        pairs, splines = list(zip(shares, posteriors, strict=False)), self.kernel.splines
        gain = np.sum([share * one.gain for share, one in pairs], axis=0)
        parts = [
            np.sqrt(share) * np.c_[one.bias, (one.gain - gain) @ self.z] for share, one in pairs
        ]
        bias = np.transpose(np.linalg.qr((splines.coefficients @ np.hstack(parts)).T, "r"))
        return Solution(
            curve=splines.like(splines.coefficients @ (gain @ self.z)),
            modes=splines.coefficients @ gain @ self.whitening,
            jacobian=self.regression,
            refit=LinearRefit(self.regression, tree.leaves(self.weighting.measured.values)),
            bias=splines.like(bias * np.sign(bias.diagonal())),
        )

    def spline_error(self) -> float:
        """The largest distance of the spline from the sum of exponentials, in errors."""
        splines, x = self.kernel.splines, self.kernel.splines.fine_points()[::4]
        distances = (self.kernel(x) - splines(x)) @ (self.posteriors[0].gain @ self.z)
        modes = splines.like(np.hstack([self.solution.modes, self.solution.bias.coefficients]))
        return float(np.max(np.abs(distances) / (np.linalg.norm(modes(x), axis=1) + 1e-300)))


def _steep_end(solution: Solution) -> float | None:
    """An end, in y, from which a part of the function clearly decays within the first bin."""
    axis = cast(Curve, solution.curve).axis
    columns = [solution.curve.coefficients, solution.modes, solution.bias.coefficients]
    for end, inner in ((0, 1), (-1, -2)):
        x = axis.edges[end] + (axis.edges[inner] - axis.edges[end]) * (np.arange(48) + 0.5) / 16
        means = solution.curve.like(np.column_stack(columns))(x).reshape(3, 16, -1).mean(axis=1)
        first, second = np.diff(means, axis=0)
        is_clear = abs(first[0] - second[0]) > 5 * np.linalg.norm((first - second)[1:])
        if is_clear and abs(first[0]) > np.e**2 * abs(second[0]):
            return float(axis.grid[end])
    return None
