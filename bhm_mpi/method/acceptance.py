"""The test that a spline must pass (sections III B and III D).

A spline is accepted at the threshold T if every level n, with its ñ usable bins, has

    χ²ₙ/ñ ≤ 1 + T·√(2/ñ).

So T is the number of standard deviations by which χ² may exceed its mean. A single piece is tested
in the same way, on the bins that lie fully inside it.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bhm_mpi.method.hierarchy import as_bin_count
from bhm_mpi.method.least_squares import LeastSquaresFit

# The test of a piece ends at the first level on which less than this share of its bins is usable.
MIN_USABLE_SHARE_OF_PIECE = 0.5


def acceptance_limit(bins: np.ndarray, threshold: float) -> np.ndarray:
    """Return the largest χ²/ñ that passes, for ñ = `bins`."""
    return 1 + threshold * np.sqrt(2 / bins)


def standard_scores(chi2: np.ndarray, bins: np.ndarray) -> np.ndarray:
    """Return by how many standard deviations χ²/ñ exceeds 1, which is the lowest T that passes."""
    return (chi2 / bins - 1) / np.sqrt(2 / bins)


@dataclass(frozen=True)
class Agreement:
    """How well a spline agrees with each level, if the bins of a level are independent."""

    chi2: np.ndarray  # [level]
    bins: np.ndarray  # [level]: ñ, which is the mean of χ²

    @cached_property
    def scores(self) -> np.ndarray:
        """The lowest threshold at which each level passes."""
        return standard_scores(self.chi2, self.bins)

    def limits(self, threshold: float) -> np.ndarray:
        """Return the largest χ²/ñ that passes on each level."""
        return acceptance_limit(self.bins, threshold)


@dataclass(frozen=True)
class Candidate:
    """A spline on some knots, with the tests of the whole and of each piece."""

    fit: LeastSquaresFit

    @property
    def knots(self) -> np.ndarray:
        return self.fit.knots

    @cached_property
    def agreement(self) -> Agreement:
        return Agreement(self.fit.level_chi2, self.fit.hierarchy.level_bins)

    @property
    def score(self) -> float:
        """The lowest threshold at which every level passes."""
        return float(self.agreement.scores.max())

    def is_accepted(self, threshold: float) -> bool:
        return self.score <= threshold

    def failing_pieces(self, threshold: float) -> np.ndarray:
        """Return the numbers of the pieces that fail on some level."""
        return np.flatnonzero(self.piece_slack(threshold) < 0)

    def suspected_pieces(self) -> np.ndarray:
        """Return the pieces to halve if the whole fails and no piece does. The paper has none."""
        return np.empty(0, int)

    def piece_slack(self, threshold: float) -> np.ndarray:
        """Return how far each piece's χ²/ñ is below its limit, on the level where that is least."""
        slack = self.level_slack(threshold)
        return np.where(self.tested_levels(), slack, np.inf).min(axis=1)

    def level_slack(self, threshold: float) -> np.ndarray:
        """Return the limit minus χ²/ñ, as [piece, level]."""
        bins = as_bin_count(np.array([piece.expected_chi2 for piece in self.fit.pieces]))
        return acceptance_limit(bins, threshold) - self.fit.piece_chi2 / bins

    def tested_levels(self) -> np.ndarray:
        """Return on which levels each piece is tested, as [piece, level]."""
        bins = np.array([piece.bins for piece in self.fit.pieces])
        usable_bins = np.array([piece.usable_bins for piece in self.fit.pieces])
        is_sparse = usable_bins < MIN_USABLE_SHARE_OF_PIECE * bins
        is_sparse_or_below = np.logical_or.accumulate(is_sparse, axis=1)
        return (usable_bins > 0) & ~is_sparse_or_below
