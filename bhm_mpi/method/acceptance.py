"""The test that a fit must pass: χ² on every level, and no large residual anywhere."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from bhm_mpi.data.measurements import tree
from bhm_mpi.data.measurements.measurements import Deviations
from bhm_mpi.likelihoods.plain import Observation
from bhm_mpi.method.extensions.local_intervals import line_windows
from bhm_mpi.method.extensions.local_test import LargeResiduals, local_test
from bhm_mpi.method.extensions.residuals import LinearFit, Residuals, independent_bins
from bhm_mpi.method.hierarchy import Hierarchy
from bhm_mpi.splines.constraints.moments import MissedMoment


@dataclass(frozen=True)
class Level:
    """How well a fit agrees with one level of the hierarchy."""

    level: int
    bins: int  # ñ, the usable ones
    reduced_chi2: float  # χ²/ñ
    limit: float  # the largest χ²/ñ that passes
    deviation: float  # of χ²/ñ from 1, in standard deviations


@dataclass(frozen=True)
class Verdict:
    accepted: bool
    threshold: float  # the lowest of the ladder that the fit passes; the highest if none
    levels: tuple[Level, ...]
    hierarchy: Hierarchy  # the bins that it was tested on
    agreement: "Agreement"
    large_residuals: LargeResiduals | None  # None if the local test was not made
    unresolved: float | None = None  # the place of a feature that is as narrow as the bins
    is_too_rough: bool = False  # in several variables: the function needs more terms than it got
    missed: MissedMoment | None = None  # a given moment that the data contradict


def acceptance_limit(bins: np.ndarray, threshold: float) -> np.ndarray:
    """Largest χ²/ñ that a level of `bins` usable bins may have."""
    return 1 + threshold * np.sqrt(2 / bins)


def standard_scores(chi2: np.ndarray, bins: np.ndarray) -> np.ndarray:
    """For each level, the lowest threshold that it passes."""
    return (chi2 / bins - 1) / np.sqrt(2 / bins)


@dataclass(frozen=True)
class Agreement:
    """The paper's test, which takes the bins of a level to be independent."""

    chi2: np.ndarray  # of each level
    bins: np.ndarray  # its expectation

    @cached_property
    def score(self) -> np.ndarray:
        return standard_scores(self.chi2, self.bins)

    def limits(self, threshold: float) -> np.ndarray:
        return acceptance_limit(self.bins, threshold)


@dataclass(frozen=True)
class StreamAgreement(Agreement):
    """With the residuals' errors from G groups of streams, χ²/ñ follows F(ν, ν·(G − 1))."""

    independent: np.ndarray  # ν of each level
    groups: int
    squares: np.ndarray  # what each node adds to χ²
    expected: np.ndarray  # and to its expectation
    variances: np.ndarray  # of each node's residual

    @cached_property
    def score(self) -> np.ndarray:
        ratio = self.chi2 / self.bins
        tail = special.fdtrc(self.independent, self.independent * (self.groups - 1), ratio)
        # Where the tail underflows, the worse of two fits must still be told from the better.
        return np.where(tail > 1e-300, -special.ndtri(np.minimum(tail, 1 - 1e-9)), 37 + ratio)

    def limits(self, threshold: float) -> np.ndarray:
        tail = max(special.ndtr(-threshold), 1e-300)
        return 1 / special.fdtri(self.independent * (self.groups - 1), self.independent, tail)


@dataclass(frozen=True)
class AcceptanceTest:
    """Tests splines against one hierarchy of bins."""

    observed: Observation
    hierarchy: Hierarchy
    deviations: Deviations | None  # if the errors of the residuals are to come from them
    is_local: bool  # whether to make the local test

    def agreement(self, fit: LinearFit) -> Agreement:
        hierarchy = self.hierarchy
        residuals = Residuals(self.observed, fit.curve, hierarchy.depth)
        if self.deviations is None:
            chi2 = tree.level_sums((residuals.values * hierarchy.precisions) ** 2)
            return Agreement(chi2, hierarchy.level_bins)
        return _stream_agreement(residuals, hierarchy, self.deviations, fit)

    def large_residuals(self, fit: LinearFit, agreement: Agreement) -> LargeResiduals | None:
        if not self.is_local:
            return None
        share = np.ones(agreement.chi2.size)  # of a level's bins that count as independent
        if isinstance(agreement, StreamAgreement):
            share = np.minimum(agreement.independent / agreement.bins, 1)
        return local_test(line_windows(self.observed, self.hierarchy, fit, self.deviations, share))

    def judged(
        self, fit: LinearFit, ladder: list[float], earlier: LargeResiduals | None = None
    ) -> Verdict:
        """By both tests. Near a window where an `earlier` fit failed, the local one is stricter."""
        agreement = self.agreement(fit)
        large = self.large_residuals(fit, agreement)
        return self.verdict(agreement, large and large.near(earlier), ladder)

    def verdict(
        self, agreement: Agreement, large_residuals: LargeResiduals | None, ladder: list[float]
    ) -> Verdict:
        passed = [rung for rung in ladder if agreement.score.max() <= rung]
        accepted = bool(passed) and not (large_residuals and large_residuals.fail)
        threshold = passed[0] if accepted else ladder[-1]
        reduced, limits = agreement.chi2 / agreement.bins, agreement.limits(threshold)
        columns = self.hierarchy.level_bins, reduced, limits, agreement.score
        rows = zip(*(column.tolist() for column in columns), strict=True)
        levels = tuple(Level(n, *row) for n, row in enumerate(rows))
        return Verdict(accepted, threshold, levels, self.hierarchy, agreement, large_residuals)


def _stream_agreement(
    residuals: Residuals, hierarchy: Hierarchy, deviations: Deviations, fit: LinearFit
) -> StreamAgreement:
    has_weight, added_variance = hierarchy.precisions > 0, hierarchy.added_variances
    # Levels that are finer than the deviations keep the errors of their bins.
    variances = np.divide(
        1, hierarchy.precisions**2, out=np.ones(has_weight.size), where=has_weight
    )
    expected = hierarchy.expected_chi2(slice(None)) * has_weight
    independent = hierarchy.level_bins * 1.0
    known = has_weight & (added_variance == 0)
    for n, scatter in residuals.scatter(deviations, fit, known):
        part, weighted = tree.level(n), has_weight[tree.level(n)]
        # A sparse bin has too few samples for a scatter of its own.
        variances[part] = np.where(
            known[part], scatter.pooled, np.maximum(variances[part], scatter.own)
        )
        expected[part] = scatter.own / variances[part] * weighted
        scaled = scatter.rows * (weighted / np.sqrt(variances[part]))
        variances[part] = np.maximum(variances[part], scatter.floor)
        independent[n] = min(independent_bins(scaled), independent[n])
    squares = residuals.values**2 / variances * has_weight
    bins = np.maximum(tree.level_sums(expected), 1)
    return StreamAgreement(
        tree.level_sums(squares),
        bins,
        independent,
        deviations.groups_at_a_place,
        squares,
        expected,
        variances,
    )
