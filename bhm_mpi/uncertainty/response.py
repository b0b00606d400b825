"""How a fit on fixed knots responds to a change of its integrals.

A change of the coefficients is `solution.modes · z`. In z the weighted design has orthonormal
columns, so all that follows is well conditioned, whatever the scale of the data. The design is
never formed: a bin inside a piece is a short local row times that piece's `lift`.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from bhm_mpi.spline import tree
from bhm_mpi.spline.least_squares import Solution, Solver
from bhm_mpi.spline.pieces import BINS_AT_ONCE, level_weights, local_design


@dataclass(frozen=True)
class Response:
    """One row for each bin in the fit: those inside each piece in turn, then the straddlers."""

    nodes: np.ndarray  # the bin of each row
    weights: np.ndarray  # 1/(error · √2ⁿ)
    is_padded: np.ndarray  # see voids
    fitted: np.ndarray  # the spline's integral over the bin
    local: list[np.ndarray]  # for each piece, [row, m]
    lifts: np.ndarray  # [piece, m, z]
    across: np.ndarray  # [straddler, z]
    penalty: np.ndarray  # [row, z]
    penalty_pull: np.ndarray  # the penalty's force on z

    @property
    def parts(self) -> list[slice]:
        """The rows of each piece, and last those of the straddlers."""
        ends = np.cumsum([0, *map(len, self.local), len(self.across)]).tolist()
        return [slice(a, b) for a, b in itertools.pairwise(ends)]

    def pull(self, residuals: np.ndarray) -> np.ndarray:
        """The z that each line of weighted residuals [line, row] causes."""
        *inside, straddling = self.parts
        local = [residuals[:, part] @ rows for part, rows in zip(inside, self.local, strict=True)]
        lifts = self.lifts.reshape(-1, self.lifts.shape[2])
        return np.hstack(local) @ lifts + residuals[:, straddling] @ self.across


def response_of(solver: Solver, solution: Solution) -> Response:
    hierarchy, order = solver.hierarchy, solver.order
    _, singular, axes = np.linalg.svd(np.array([p.triangle[:, :-1] for p in solution.pieces]))
    seen = singular > 1e-15 * singular[:, :1]
    inverse = np.divide(1, singular, out=np.zeros_like(singular), where=seen)
    nearby = np.arange(len(solution.pieces))[:, None] + np.arange(order + 1)
    polynomials = (solution.powers @ solution.coefficients[nearby, None])[..., 0]
    nodes, sizes, weights, design = _inside(solver, solution.knots)
    blocks = np.split(design, sizes.cumsum()[:-1], axis=1)
    fitted = np.concatenate([p @ block for p, block in zip(polynomials, blocks, strict=True)])
    scaled_axes = axes.mT * inverse[:, None]
    precisions = hierarchy.precisions[solution.straddlers]
    factor = level_weights(hierarchy.depth)[tree.level_of(solution.straddlers)]
    penalty = solution.penalty @ solution.modes
    bins = np.concatenate([nodes, solution.straddlers])
    return Response(
        nodes=bins,
        is_padded=hierarchy.expected_chi2(bins) < 1,
        weights=np.concatenate([weights, precisions * factor]),
        fitted=np.concatenate(
            [fitted / weights, solution.straddler_rows @ solution.coefficients / precisions]
        ),
        local=[block.T @ matrix for block, matrix in zip(blocks, scaled_axes, strict=True)],
        lifts=singular[..., None] * axes @ solution.powers @ solution.modes[nearby],
        across=solution.straddler_rows * factor[:, None] @ solution.modes,
        penalty=penalty,
        penalty_pull=-(solution.penalty @ solution.coefficients) @ penalty,
    )


def _inside(solver: Solver, knots: np.ndarray) -> tuple[np.ndarray, ...]:
    """The weighed bins inside each piece in turn, how many each has, their weights and design."""
    hierarchy = solver.hierarchy
    first, runs = hierarchy.inside(knots[:-1], knots[1:])
    nodes = (first.ravel() + runs.ravel() - runs.cumsum()).repeat(runs.ravel())
    nodes += np.arange(nodes.size)
    owners = np.arange(len(runs), dtype=np.int32).repeat(runs.sum(axis=1))
    is_weighed = hierarchy.precisions[nodes] > 0
    nodes, owners = nodes[is_weighed], owners[is_weighed]
    factors = level_weights(hierarchy.depth)[tree.level_of(nodes)]
    design = np.empty((solver.order + 1, nodes.size))
    for start in range(0, nodes.size, 4 * BINS_AT_ONCE):
        part = slice(start, start + 4 * BINS_AT_ONCE)
        ends = knots[owners[part]], knots[owners[part] + 1]
        columns = local_design(hierarchy, nodes[part], *ends, solver.order)
        np.multiply(columns[:-1], factors[part], out=design[:, part])
    sizes = np.bincount(owners, minlength=len(runs))
    return nodes, sizes, hierarchy.precisions[nodes] * factors, design


def modes_of(solution: Solution, covariance: np.ndarray) -> np.ndarray:
    """Modes of the coefficients, from a covariance of z."""
    variances, directions = np.linalg.eigh(covariance)
    # Few streams span few directions, and the root of a rounding error in the rest would show.
    variances[variances < 1e-13 * variances.max(initial=0)] = 0
    return solution.modes @ (directions * np.sqrt(variances)) @ directions.T
