"""The test that a fit must pass on every level."""

from dataclasses import dataclass

import numpy as np

from bhm_mpi.spline.hierarchy import rounded_up
from bhm_mpi.spline.least_squares import Solution


@dataclass(frozen=True)
class Level:
    """How well a fit agrees with one level of the hierarchy."""

    level: int
    bins: int  # ñ, the usable ones
    reduced_chi2: float  # χ²/ñ
    limit: float  # the largest χ²/ñ that passes
    deviation: float  # of χ²/ñ from 1, in standard deviations


def acceptance_limit(bins: np.ndarray, threshold: float) -> np.ndarray:
    """Largest χ²/ñ that a level of `bins` usable bins may have."""
    return 1 + threshold * np.sqrt(2 / bins)


def deviations(chi2: np.ndarray, bins: np.ndarray) -> np.ndarray:
    """For each level, the lowest threshold that it passes."""
    return (chi2 / bins - 1) / np.sqrt(2 / bins)


def level_table(chi2: np.ndarray, bins: np.ndarray, threshold: float) -> tuple[Level, ...]:
    """One row for each level."""
    columns = bins, chi2 / bins, acceptance_limit(bins, threshold), deviations(chi2, bins)
    rows = zip(*(column.tolist() for column in columns), strict=True)
    return tuple(Level(n, *row) for n, row in enumerate(rows))


def piece_slack(solution: Solution, threshold: float, usable_fraction: float) -> np.ndarray:
    """For each piece, the least distance of its χ²/ñ below the limit; negative if it fails.

    A piece is tested from its own level down, until a level has too few usable bins in it.
    """
    bins = np.array([piece.bins for piece in solution.pieces])
    usable = np.array([piece.usable for piece in solution.pieces])
    tested = (usable > 0) & ~np.logical_or.accumulate(usable < usable_fraction * bins, axis=1)
    usable = rounded_up(np.array([piece.expected_chi2 for piece in solution.pieces]))
    slack = acceptance_limit(usable, threshold) - solution.piece_chi2 / usable
    return np.where(tested, slack, np.inf).min(axis=1)
