"""The spline on given knots that minimises Σ χ²ₙ/2ⁿ."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from bhm_mpi.data.measurements import tree
from bhm_mpi.errors import InputError, TooLittleData
from bhm_mpi.method.hierarchy import Hierarchy
from bhm_mpi.method.linear_algebra.pieces import Piece, compress, level_weights
from bhm_mpi.splines.basis import interval_integrals, local_powers, piece_polynomials, spread
from bhm_mpi.splines.boundary import BoundaryConditions, FreeCoefficients, free_coefficients

_SINGULAR = 1e-14


@dataclass(frozen=True)
class LeastSquaresFit:
    """The spline on one set of knots, with the parts of its design that its errors come from."""

    knots: np.ndarray
    coefficients: np.ndarray  # of the B-splines
    modes: np.ndarray  # modes · modesᵀ is the paper's covariance (AᵀA)⁻¹
    chi2: np.ndarray  # of each level
    piece_chi2: np.ndarray  # [piece, level], from the bins inside the piece
    pieces: list[Piece]
    powers: np.ndarray  # see local_powers
    knot_bins: np.ndarray  # the bins that have a knot inside
    knot_bin_rows: np.ndarray  # their integrals of the B-splines, divided by their errors
    penalty: np.ndarray  # rows whose squares were minimised along with the χ²


class Solver:
    """Fits one hierarchy on any knots, and remembers each piece that it has compressed."""

    def __init__(self, hierarchy: Hierarchy, order: int, conditions: BoundaryConditions) -> None:
        self.hierarchy, self.order, self.conditions = hierarchy, order, conditions
        self._pieces: dict[tuple[float, float], Piece] = {}

    def pieces(self, lower: np.ndarray, upper: np.ndarray) -> list[Piece]:
        keys = list(zip(lower.tolist(), upper.tolist(), strict=True))
        if new := [j for j, key in enumerate(keys) if key not in self._pieces]:
            compressed = compress(self.hierarchy, lower[new], upper[new], self.order)
            self._pieces.update(zip((keys[j] for j in new), compressed, strict=True))
        return [self._pieces[key] for key in keys]

    def solve(self, knots: np.ndarray, penalty: np.ndarray | None = None) -> LeastSquaresFit:
        hierarchy, order = self.hierarchy, self.order
        allowed = free_coefficients(self.conditions, knots)
        if allowed is None:
            raise InputError(
                f"the boundary conditions contradict each other on {knots.size - 1} piece(s) "
                f"of order {order}, or leave nothing to fit: give more knots or fewer conditions"
            )
        if penalty is None:
            penalty = np.zeros((0, allowed.fixed.size))
        pieces = self.pieces(knots[:-1], knots[1:])
        powers = local_powers(knots, order)
        triangles = np.array([piece.triangle for piece in pieces])

        knot_bins = _bins_with_a_knot(hierarchy, knots)
        levels, precisions = tree.level_of(knot_bins), hierarchy.precisions[knot_bins]
        rows = (
            interval_integrals(knots, powers, *hierarchy.extent(knot_bins), hierarchy.measure)
            * precisions[:, None]
        )
        targets = hierarchy.values[knot_bins] * precisions
        weights = level_weights(hierarchy.depth)[levels]

        # The heaviest rows come first, which keeps Householder's QR accurate.
        design = np.vstack([rows * weights[:, None], spread(triangles[..., :-1] @ powers), penalty])
        data = np.concatenate(
            [targets * weights, triangles[..., -1].ravel(), np.zeros(len(penalty))]
        )
        coefficients, modes = _constrained(design, data, allowed)
        piece_chi2 = _piece_chi2(pieces, powers, coefficients)
        across = np.bincount(levels, (rows @ coefficients - targets) ** 2, hierarchy.depth + 1)
        chi2 = piece_chi2.sum(axis=0) + across
        return LeastSquaresFit(
            knots, coefficients, modes, chi2, piece_chi2, pieces, powers, knot_bins, rows, penalty
        )


def _constrained(
    design: np.ndarray, data: np.ndarray, allowed: FreeCoefficients
) -> tuple[np.ndarray, np.ndarray]:
    if allowed.free.shape[1] == allowed.fixed.size:
        return _least_squares(design, data)
    step, modes = _least_squares(design @ allowed.free, data - design @ allowed.fixed)
    return allowed.fixed + allowed.free @ step, allowed.free @ modes


def _piece_chi2(pieces: list[Piece], powers: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    polynomials = np.full((len(pieces), powers.shape[1] + 1), -1.0)
    polynomials[:, :-1] = piece_polynomials(powers, coefficients)
    residuals = np.einsum("jnrm,jm->jnr", np.array([p.levels for p in pieces]), polynomials)
    return (residuals**2).sum(axis=2)


def _bins_with_a_knot(hierarchy: Hierarchy, knots: np.ndarray) -> np.ndarray:
    inner = knots[1:-1, None]
    leaves = (1 << hierarchy.depth) + hierarchy.bounds.searchsorted(inner, "right") - 1
    ancestors = leaves >> np.arange(hierarchy.depth + 1)
    nodes = np.unique(ancestors[hierarchy.extent(ancestors)[0] < inner])
    return nodes[hierarchy.precisions[nodes] > 0]


def _least_squares(design: np.ndarray, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The x that minimises |design · x − data|, and M with M Mᵀ = (designᵀ design)⁻¹."""
    rows, size = design.shape
    scale = np.abs(design).max(axis=0)
    if scale.all():
        system = np.zeros((max(rows, size + 1), size + 1), order="F")
        system[:rows, :size], system[:rows, size] = design / scale, data
        triangle = np.triu(lapack.dgeqrf(system, lwork=64 * (size + 1), overwrite_a=True)[0][:size])
        inverse, singular = lapack.dtrtri(triangle[:, :size])
        if not singular and np.abs(inverse).max() * _SINGULAR < 1:
            solution = lapack.dtrtrs(triangle[:, :size], triangle[:, size])[0]
            return solution / scale, inverse / scale[:, None]
    raise TooLittleData(
        f"too few samples: the usable bins do not determine the spline's {size} coefficients. "
        "Sample more, narrow the domain to where the samples are, or lower min_count, "
        "usable_fraction, the order or the number of knots"
    )
