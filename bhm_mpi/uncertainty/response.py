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
from bhm_mpi.spline.pieces import level_weights, piece_rows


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
    factors = level_weights(hierarchy.depth)
    _, singular, axes = np.linalg.svd(np.array([p.triangle[:, :-1] for p in solution.pieces]))
    seen = singular > 1e-15 * singular[:, :1]
    inverse = np.divide(1, singular, out=np.zeros_like(singular), where=seen)
    nodes, weights, fitted, local, lifts = [], [], [], [], []
    for j, powers in enumerate(solution.powers):
        parts, columns = piece_rows(hierarchy, solution.knots[j], solution.knots[j + 1], order)
        inside = np.concatenate([np.arange(part.start, part.stop) for part in parts])
        factor = np.repeat(factors, [part.stop - part.start for part in parts])
        keep = np.flatnonzero(hierarchy.precisions[inside])
        rows = columns[:-1].take(keep, axis=1) * factor[keep]
        nodes.append(inside[keep])
        weights.append(hierarchy.precisions[nodes[-1]] * factor[keep])
        fitted.append(powers @ solution.coefficients[j : j + order + 1] @ rows / weights[-1])
        local.append(rows.T @ (axes[j].T * inverse[j]))
        lifts.append(singular[j, :, None] * axes[j] @ powers @ solution.modes[j : j + order + 1])
    precisions = hierarchy.precisions[solution.straddlers]
    factor = factors[tree.level_of(solution.straddlers)]
    penalty = solution.penalty @ solution.modes
    bins = np.concatenate([*nodes, solution.straddlers])
    return Response(
        nodes=bins,
        is_padded=hierarchy.expected_chi2(bins) < 1,
        weights=np.concatenate([*weights, precisions * factor]),
        fitted=np.concatenate(
            [*fitted, solution.straddler_rows @ solution.coefficients / precisions]
        ),
        local=local,
        lifts=np.array(lifts),
        across=solution.straddler_rows * factor[:, None] @ solution.modes,
        penalty=penalty,
        penalty_pull=-(solution.penalty @ solution.coefficients) @ penalty,
    )


def modes_of(solution: Solution, covariance: np.ndarray) -> np.ndarray:
    """Modes of the coefficients, from a covariance of z."""
    variances, directions = np.linalg.eigh(covariance)
    # Few streams span few directions, and the root of a rounding error in the rest would show.
    variances[variances < 1e-13 * variances.max(initial=0)] = 0
    return solution.modes @ (directions * np.sqrt(variances)) @ directions.T
