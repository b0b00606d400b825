"""Halving pieces, as far as their bins allow."""

import numpy as np

from bhm_mpi.estimators.fewest.least_squares import Solver

_ALL = slice(None)


def halve(
    solver: Solver,
    knots: np.ndarray,
    chosen: np.ndarray | slice = _ALL,
    min_level: int = 0,
    spare: int = 1,
) -> np.ndarray:
    """Halve the chosen pieces, where each half keeps more than order + `spare` usable bins."""
    bounds = solver.hierarchy.bounds
    # A piece of several bins ends at even indices; an empty bin gives such an end an odd twin.
    indices = (bounds.searchsorted(knots) + 1) // 2 * 2
    middles = bounds[(indices[:-1] + indices[1:])[chosen] // 2]
    cuts = np.array([knots[:-1][chosen], middles, knots[1:][chosen]])
    cuts = cuts[:, (cuts[0] < middles) & (middles < cuts[2])]
    if not cuts.size:
        return knots
    halves = solver.pieces(cuts[:2].ravel(), cuts[1:].ravel())
    usable = np.sum([half.usable for half in halves], axis=1)
    levels = np.count_nonzero([half.bins for half in halves], axis=1)
    suffices = (usable > max(solver.order + spare, 0)) & (levels > min_level)
    return np.sort(np.concatenate([knots, cuts[1, suffices.reshape(2, -1).all(axis=0)]]))
