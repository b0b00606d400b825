"""J, the matrix that turns a change of the deepest level's values into amplitudes."""

import itertools
from dataclasses import dataclass

import numpy as np

from bhm_mpi.estimators.fewest.design import Design
from bhm_mpi.measurements import tree


@dataclass(frozen=True)
class Jacobian:
    """Along a run of bins under the same piece and bins with a knot, J is (local · to_modes)ᵀ.

    So it takes a few numbers for each bin, however many pieces there are.
    """

    local: np.ndarray  # [m, bin]
    runs: list[slice]
    to_modes: np.ndarray  # [run, m, mode]

    @property
    def depth(self) -> int:
        return self.local.shape[1].bit_length() - 1

    def __call__(self, changes: np.ndarray) -> np.ndarray:
        local = [changes[:, run] @ self.local[:, run].T for run in self.runs]
        return np.concatenate(local, axis=1) @ self.to_modes.reshape(-1, self.to_modes.shape[2])

    def covariance(self, variances: np.ndarray) -> np.ndarray:
        scaled, size = self.local * variances, self.to_modes.shape[2]
        grams = np.array([scaled[:, run] @ self.local[:, run].T for run in self.runs])
        return self.to_modes.reshape(-1, size).T @ (grams @ self.to_modes).reshape(-1, size)


def jacobian_of(design: Design, depth: int) -> Jacobian:
    """The column of a deepest bin is the sum of the rows of all bins above it."""
    *inside, with_a_knot = design.parts
    width = design.to_modes.shape[1]
    local = np.zeros((width + 1, 2 << depth))
    owner = np.zeros(2 << depth, np.int32)
    for j, (part, rows) in enumerate(zip(inside, design.local, strict=True)):
        local[:width, design.nodes[part]] = rows.T * design.weights[part]
        owner[design.nodes[part]] = j + 1
    for n in range(depth):
        for side in (0, 1):
            halves = slice((2 << n) + side, 4 << n, 2)
            local[:, halves] += local[:, tree.level(n)]
            np.maximum(owner[halves], owner[tree.level(n)], out=owner[halves])
    local, owner = local[:, tree.level(depth)].copy(), owner[tree.level(depth)]
    local[width] = 1

    first, last = tree.span(design.nodes[with_a_knot], depth)
    across = design.across * design.weights[with_a_knot, None]
    cuts = np.unique(
        np.concatenate([[0, owner.size], first, last, np.flatnonzero(np.diff(owner)) + 1])
    )
    shared = ((first <= cuts[:-1, None]) & (cuts[:-1, None] < last)) @ across
    to_modes = np.concatenate([design.to_modes[owner[cuts[:-1]] - 1], shared[:, None]], axis=1)
    return Jacobian(local, [slice(a, b) for a, b in itertools.pairwise(cuts.tolist())], to_modes)
