"""The χ² test of each level, for bins that move together.

The paper's test takes the bins of a level to be independent. Here the residuals' errors come from G
groups of streams instead, as `residuals` describes. Let C be the covariance of the residuals, each
divided by its error. The level then acts like

    ν = (tr C)² / tr C²

independent bins, and χ²/tr C follows the distribution F(ν, ν·(G − 1)). Its tail probability,
written as a normal deviate, is compared with the threshold T.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from bhm_mpi.data.measurements import tree
from bhm_mpi.data.measurements.measurements import Deviations
from bhm_mpi.method.acceptance import Agreement
from bhm_mpi.method.extensions.residuals import LinearFit, Residuals
from bhm_mpi.method.extensions.sparse_bins import added_variances_of
from bhm_mpi.method.hierarchy import Hierarchy

MIN_TAIL_PROBABILITY = 1e-300  # Smaller ones underflow.
SCORE_AT_UNDERFLOW = 37  # The normal deviate of that probability.
MAX_TAIL_PROBABILITY = 1 - 1e-9  # This keeps the score of a perfect fit finite.
MIN_GROUPS_FOR_CORRELATION = 4  # Fewer cannot tell how the bins are correlated.
ASSUMED_CORRELATED_BINS = 4  # Then this many bins count as one.
MAX_GROUPS_FOR_CORRELATION = 48  # The cost is their square, and many bins make up for few groups.


@dataclass(frozen=True)
class StreamAgreement(Agreement):
    """How well a spline agrees with each level, by the streams' scatter. Here `bins` is tr C."""

    independent_bins: np.ndarray  # [level]: ν
    groups: int  # G
    node_chi2: np.ndarray  # [node]: what it adds to χ²
    node_expected_chi2: np.ndarray  # [node]: what it adds to tr C
    variances: np.ndarray  # [node]: of its residual

    @cached_property
    def scores(self) -> np.ndarray:
        ratio = self.chi2 / self.bins
        tail = special.fdtrc(self.independent_bins, self._error_dof, ratio)
        scores = -special.ndtri(np.minimum(tail, MAX_TAIL_PROBABILITY))
        # Where the tail underflows, the worse of two fits must still be told from the better.
        return np.where(tail > MIN_TAIL_PROBABILITY, scores, SCORE_AT_UNDERFLOW + ratio)

    def limits(self, threshold: float) -> np.ndarray:
        tail = max(special.ndtr(-threshold), MIN_TAIL_PROBABILITY)
        return 1 / special.fdtri(self._error_dof, self.independent_bins, tail)

    @property
    def _error_dof(self) -> np.ndarray:
        return self.independent_bins * (self.groups - 1)


def stream_agreement(
    residuals: Residuals, hierarchy: Hierarchy, deviations: Deviations, fit: LinearFit
) -> StreamAgreement:
    """Test a fit on every level, with the errors of its residuals from the streams."""
    # Levels that are finer than the deviations keep these values of the paper's test.
    has_weight = hierarchy.inverse_errors > 0
    variances = np.ones(has_weight.size)
    np.divide(1, hierarchy.inverse_errors**2, out=variances, where=has_weight)
    expected_chi2 = hierarchy.expected_chi2(slice(None)) * has_weight
    independent_bins = hierarchy.level_bins.astype(float)

    # A sparse bin has too few samples for a scatter of its own, which may only raise its variance.
    is_poolable = has_weight & (added_variances_of(hierarchy) == 0)
    for scatter in residuals.scatter(deviations, fit, is_poolable):
        nodes = tree.level(scatter.level)
        if_sparse = np.maximum(variances[nodes], scatter.variances)
        level_variances = np.where(is_poolable[nodes], scatter.pooled, if_sparse)
        expected_chi2[nodes] = scatter.variances / level_variances * has_weight[nodes]
        scaled_rows = scatter.rows * (has_weight[nodes] / np.sqrt(level_variances))
        count = _count_independent_bins(scaled_rows)
        independent_bins[scatter.level] = min(count, independent_bins[scatter.level])
        variances[nodes] = np.maximum(level_variances, scatter.floor)

    node_chi2 = residuals.values**2 / variances * has_weight
    return StreamAgreement(
        chi2=tree.level_sums(node_chi2),
        bins=np.maximum(tree.level_sums(expected_chi2), 1),
        independent_bins=independent_bins,
        groups=deviations.groups_per_position,
        node_chi2=node_chi2,
        node_expected_chi2=expected_chi2,
        variances=variances,
    )


def _count_independent_bins(rows: np.ndarray) -> float:
    """Return ν = (tr C)²/tr C², for the covariance C that rowsᵀ·rows estimates."""
    groups, bins = rows.shape
    if groups < MIN_GROUPS_FOR_CORRELATION:
        return max(bins / ASSUMED_CORRELATED_BINS, 1)
    if bins > MAX_GROUPS_FOR_CORRELATION:
        rows = rows[:MAX_GROUPS_FOR_CORRELATION]
        groups = len(rows)
    gram = rows @ rows.T if groups < bins else rows.T @ rows  # They have the same traces.
    trace = np.trace(gram)
    dof = groups - 1
    # The trace of the squared estimate is too large. This removes its bias for normal rows.
    trace_of_square = (np.vdot(gram, gram) - trace**2 / dof) * dof**2 / ((dof - 1) * (dof + 2))
    if not trace_of_square > 0:
        return max(bins, 1)
    return float(np.clip(trace**2 / trace_of_square, 1, bins))
