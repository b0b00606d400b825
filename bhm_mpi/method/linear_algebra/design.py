"""The weighted design matrix A of a fit on fixed knots, with the modes as its columns.

They are orthonormal, so all that follows is well conditioned. A is never formed: the row of a bin
inside a piece is a short local row times that piece's `to_modes`. The Jacobian J, which turns a
change of the deepest level's values into amplitudes, follows from it.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from bhm_mpi.data.measurements import tree
from bhm_mpi.method.least_squares import LeastSquaresFit, Solver
from bhm_mpi.method.linear_algebra.pieces import BINS_AT_ONCE, level_weights, local_design
from bhm_mpi.splines.basis import piece_polynomials


@dataclass(frozen=True)
class LevelDesign:
    """One row for each bin in the fit: those inside each piece in turn, then those with a knot."""

    nodes: np.ndarray  # the bin of each row
    weights: np.ndarray  # 1/(error · √2ⁿ)
    is_sparse: np.ndarray  # see `hierarchy`
    fitted: np.ndarray  # the spline's integral over the bin
    local: list[np.ndarray]  # for each piece, [row, m]
    to_modes: np.ndarray  # [piece, m, mode]
    across: np.ndarray  # [straddler, mode]
    penalty: np.ndarray  # [row, mode]
    penalty_gradient: np.ndarray  # of half the penalty, by the amplitudes

    @property
    def parts(self) -> list[slice]:
        """The rows of each piece, and last those of the bins with a knot."""
        ends = np.cumsum([0, *map(len, self.local), len(self.across)]).tolist()
        return [slice(a, b) for a, b in itertools.pairwise(ends)]

    def project(self, residuals: np.ndarray) -> np.ndarray:
        """Aᵀ times each line of weighted residuals [line, row]."""
        *inside, with_a_knot = self.parts
        local = [residuals[:, part] @ rows for part, rows in zip(inside, self.local, strict=True)]
        to_modes = self.to_modes.reshape(-1, self.to_modes.shape[2])
        return np.hstack(local) @ to_modes + residuals[:, with_a_knot] @ self.across


def design_of(solver: Solver, fit: LeastSquaresFit) -> LevelDesign:
    hierarchy, order = solver.hierarchy, solver.order
    _, singular, axes = np.linalg.svd(np.array([p.triangle[:, :-1] for p in fit.pieces]))
    seen = singular > 1e-15 * singular[:, :1]
    inverse = np.divide(1, singular, out=np.zeros_like(singular), where=seen)
    nearby = np.arange(len(fit.pieces))[:, None] + np.arange(order + 1)
    polynomials = piece_polynomials(fit.powers, fit.coefficients)
    nodes, sizes, weights, columns = _inside(solver, fit.knots)
    blocks = np.split(columns, sizes.cumsum()[:-1], axis=1)
    fitted = np.concatenate([p @ block for p, block in zip(polynomials, blocks, strict=True)])
    scaled_axes = axes.mT * inverse[:, None]
    precisions = hierarchy.precisions[fit.knot_bins]
    factor = level_weights(hierarchy.depth)[tree.level_of(fit.knot_bins)]
    penalty = fit.penalty @ fit.modes
    bins = np.concatenate([nodes, fit.knot_bins])
    return LevelDesign(
        nodes=bins,
        is_sparse=hierarchy.expected_chi2(bins) < 1,
        weights=np.concatenate([weights, precisions * factor]),
        fitted=np.concatenate(
            [fitted / weights, fit.knot_bin_rows @ fit.coefficients / precisions]
        ),
        local=[block.T @ matrix for block, matrix in zip(blocks, scaled_axes, strict=True)],
        to_modes=singular[..., None] * axes @ fit.powers @ fit.modes[nearby],
        across=fit.knot_bin_rows * factor[:, None] @ fit.modes,
        penalty=penalty,
        penalty_gradient=(fit.penalty @ fit.coefficients) @ penalty,
    )


def _inside(solver: Solver, knots: np.ndarray) -> tuple[np.ndarray, ...]:
    """The weighted bins inside each piece in turn, how many each has, their weights and design."""
    hierarchy = solver.hierarchy
    first, runs = hierarchy.inside(knots[:-1], knots[1:])
    nodes = (first.ravel() + runs.ravel() - runs.cumsum()).repeat(runs.ravel())
    nodes += np.arange(nodes.size)
    owners = np.arange(len(runs), dtype=np.int32).repeat(runs.sum(axis=1))
    has_weight = hierarchy.precisions[nodes] > 0
    nodes, owners = nodes[has_weight], owners[has_weight]
    factors = level_weights(hierarchy.depth)[tree.level_of(nodes)]
    design = np.empty((solver.order + 1, nodes.size))
    for start in range(0, nodes.size, 4 * BINS_AT_ONCE):
        part = slice(start, start + 4 * BINS_AT_ONCE)
        ends = knots[owners[part]], knots[owners[part] + 1]
        columns = local_design(hierarchy, nodes[part], *ends, solver.order)
        np.multiply(columns[:-1], factors[part], out=design[:, part])
    sizes = np.bincount(owners, minlength=len(runs))
    return nodes, sizes, hierarchy.precisions[nodes] * factors, design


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


def jacobian_of(design: LevelDesign, depth: int) -> Jacobian:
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
