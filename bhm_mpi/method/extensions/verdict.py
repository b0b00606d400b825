"""The paper's test and ours together, for the spline of any estimator."""

from dataclasses import dataclass

import numpy as np

from bhm_mpi.data.measurements import tree
from bhm_mpi.data.measurements.measurements import Deviations
from bhm_mpi.likelihoods.plain import Observation
from bhm_mpi.method.acceptance import Agreement
from bhm_mpi.method.extensions.local_intervals import suspect_intervals
from bhm_mpi.method.extensions.local_test import LargeResiduals, local_test
from bhm_mpi.method.extensions.residuals import LinearFit, Residuals
from bhm_mpi.method.extensions.stream_test import StreamAgreement, stream_agreement
from bhm_mpi.method.hierarchy import Hierarchy
from bhm_mpi.splines.constraints.moments import MissedMoment


@dataclass(frozen=True)
class Level:
    """How well a fit agrees with one level of the hierarchy."""

    level: int
    bins: int  # ñ, the usable ones
    reduced_chi2: float  # χ²/ñ
    limit: float  # The largest χ²/ñ that passes.
    deviation: float  # Of χ²/ñ from 1, in standard deviations.


@dataclass(frozen=True)
class Verdict:
    """Whether a spline is accepted, and what its tests have found."""

    accepted: bool
    threshold: float  # The lowest one that the spline passes, or the highest if it is not accepted.
    levels: tuple[Level, ...]
    hierarchy: Hierarchy  # The bins that it was tested on.
    large_residuals: LargeResiduals | None  # None if the local test was not made.
    unresolved: float | None = None  # The place of a feature that is as narrow as the bins.
    is_too_rough: bool = False  # In several variables: the function needs more terms than it got.
    missed: MissedMoment | None = None  # A given moment that the data contradict.


@dataclass(frozen=True)
class AcceptanceTest:
    """Tests splines against one hierarchy of bins. With the defaults it is the paper's test."""

    observed: Observation
    hierarchy: Hierarchy
    deviations: Deviations | None = None  # If given, the residuals' errors come from the streams.
    is_local: bool = False  # Whether to make the local test too.

    def judge(
        self, fit: LinearFit, thresholds: list[float], earlier: LargeResiduals | None = None
    ) -> Verdict:
        """Make all tests. The local one is stricter where an `earlier` spline has failed it."""
        agreement = self.agreement(fit)
        large_residuals = self.large_residuals(fit, agreement)
        if large_residuals is not None:
            large_residuals = large_residuals.stricter_near(earlier)
        return verdict_of(self.hierarchy, agreement, thresholds, large_residuals)

    def agreement(self, fit: LinearFit) -> Agreement:
        """Return the χ² of each level."""
        hierarchy = self.hierarchy
        residuals = Residuals(self.observed, fit.curve, hierarchy.depth)
        if self.deviations is not None:
            return stream_agreement(residuals, hierarchy, self.deviations, fit)
        pulls = residuals.values * hierarchy.inverse_errors
        return Agreement(tree.level_sums(pulls**2), hierarchy.level_bins)

    def large_residuals(self, fit: LinearFit, agreement: Agreement) -> LargeResiduals | None:
        """Return the result of the local test, or None if that is not to be made."""
        if not self.is_local:
            return None
        if isinstance(agreement, StreamAgreement):
            independent_share = np.minimum(agreement.independent_bins / agreement.bins, 1)
        else:
            independent_share = np.ones(agreement.chi2.size)
        suspects = suspect_intervals(
            self.observed, self.hierarchy, fit, self.deviations, independent_share
        )
        return local_test(suspects)


def verdict_of(
    hierarchy: Hierarchy,
    agreement: Agreement,
    thresholds: list[float],
    large_residuals: LargeResiduals | None = None,
) -> Verdict:
    """Accept a spline if all levels pass one of the `thresholds` and no single residual fails."""
    passed = [threshold for threshold in thresholds if agreement.scores.max() <= threshold]
    fails_locally = large_residuals is not None and large_residuals.fail
    is_accepted = bool(passed) and not fails_locally
    threshold = passed[0] if is_accepted else thresholds[-1]
    limits = agreement.limits(threshold)
    levels = tuple(
        Level(
            level=level,
            bins=int(hierarchy.level_bins[level]),
            reduced_chi2=float(agreement.chi2[level] / agreement.bins[level]),
            limit=float(limits[level]),
            deviation=float(agreement.scores[level]),
        )
        for level in range(hierarchy.depth + 1)
    )
    return Verdict(is_accepted, threshold, levels, hierarchy, large_residuals)
