"""Many refits at once on fixed knots, each with its own bins and bin errors (section III F).

A refit has the weighted residuals r from the original spline, and weights W relative to those of
the original fit. Its amplitudes solve the normal equations

    (Aᵀ·W·A)·a = Aᵀ·W·r.

The columns of A are orthonormal and W is near 1, so conjugate gradients need only a few steps.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bhm_mpi.method.errors.design import LevelDesign

SQUARED_TOLERANCE = 1e-24  # Of the conjugate gradients' residual, relative to the first one.


@dataclass(frozen=True)
class WeightedRefit:
    """The `Refit` of a least-squares spline."""

    design: LevelDesign

    @property
    def nodes(self) -> np.ndarray:
        return self.design.nodes

    def __call__(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the amplitudes [refit, mode], for `values` and `weights` of [refit, node]."""
        design = self.design
        if design.is_sparse.any():  # Such a bin has too few samples for a weight of its own.
            weights = np.where(design.is_sparse, 1.0, weights)
        residuals = (values - design.fitted) * design.weights
        residuals *= weights
        right_sides = design.project(residuals) - design.penalty_gradient
        return _conjugate_gradients(_NormalMatrices(design, weights), right_sides)


class _NormalMatrices:
    """The matrix Aᵀ·W·A of each refit, with that of any penalty added."""

    def __init__(self, design: LevelDesign, weights: np.ndarray) -> None:
        pieces, local_size, modes = design.to_modes.shape
        self._design = design
        self._to_modes = design.to_modes.reshape(-1, modes)
        self._straddling_weights = weights[:, design.straddling_slice]
        self._grams = np.empty((len(weights), pieces, local_size, local_size))
        for piece, rows in enumerate(design.piece_slices):
            local_rows = design.local_rows[piece]
            outer_products = local_rows[:, :, None] * local_rows[:, None, :]
            grams = weights[:, rows] @ outer_products.reshape(-1, local_size**2)
            self._grams[:, piece] = grams.reshape(-1, local_size, local_size)

    def __call__(self, amplitudes: np.ndarray) -> np.ndarray:
        """Multiply each row of `amplitudes` by the matrix of its refit."""
        straddling_rows = self._design.straddling_rows
        penalty_rows = self._design.penalty_rows
        local = (amplitudes @ self._to_modes.T).reshape(self._grams.shape[:3])
        local = np.einsum("rpab,rpb->rpa", self._grams, local)  # [refit, piece, local]
        inside = local.reshape(len(amplitudes), -1) @ self._to_modes
        straddling = (amplitudes @ straddling_rows.T * self._straddling_weights) @ straddling_rows
        penalty = amplitudes @ penalty_rows.T @ penalty_rows
        return inside + straddling + penalty


def _conjugate_gradients(multiply: Callable[[np.ndarray], np.ndarray], b: np.ndarray) -> np.ndarray:
    """Return the x with multiply(x) = b, for each row of b."""
    x = np.zeros_like(b)
    residual = b.copy()
    direction = b.copy()
    squared_norm = np.vecdot(residual, residual)
    goal = SQUARED_TOLERANCE * squared_norm
    max_steps = 100 + 10 * b.shape[1]  # Without rounding, one step for each unknown would do.
    for _ in range(max_steps):
        if (squared_norm <= goal).all():
            break
        image = multiply(direction)
        step = _quotients(squared_norm, np.vecdot(direction, image))
        x += step * direction
        residual -= step * image
        previous_squared_norm = squared_norm
        squared_norm = np.vecdot(residual, residual)
        direction = residual + _quotients(squared_norm, previous_squared_norm) * direction
    return x


def _quotients(numerators: np.ndarray, denominators: np.ndarray) -> np.ndarray:
    """Return a column of quotients, with 0 for the rows that have converged exactly."""
    quotients = np.zeros_like(numerators)
    np.divide(numerators, denominators, out=quotients, where=denominators > 0)
    return quotients[:, None]
