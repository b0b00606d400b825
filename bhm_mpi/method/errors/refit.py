"""Many refits at once on fixed knots, each with its own bin errors."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bhm_mpi.method.linear_algebra.design import LevelDesign


@dataclass(frozen=True)
class WeightedRefit:
    design: LevelDesign

    @property
    def nodes(self) -> np.ndarray:
        return self.design.nodes

    def __call__(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        design = self.design
        if design.is_sparse.any():  # such a bin has too few samples to tell a weight of its own
            weights = np.where(design.is_sparse, 1.0, weights)
        residuals = (values - design.fitted) * design.weights
        residuals *= weights
        right_side = design.project(residuals) - design.penalty_gradient
        return _conjugate_gradients(_normal_matrix(design, weights), right_side)


def _normal_matrix(design: LevelDesign, weights: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Multiplication of each line of amplitudes by its own AᵀWA, which is nearly 1."""
    *inside, with_a_knot = design.parts
    pieces, width, size = design.to_modes.shape
    to_modes = design.to_modes.reshape(-1, size)
    grams = np.empty((len(weights), pieces, width, width))
    for j, (part, rows) in enumerate(zip(inside, design.local, strict=True)):
        products = (rows[:, :, None] * rows[:, None, :]).reshape(-1, width * width)
        grams[:, j] = (weights[:, part] @ products).reshape(-1, width, width)

    def multiply(a: np.ndarray) -> np.ndarray:
        local = np.einsum("ljab,ljb->lja", grams, (a @ to_modes.T).reshape(-1, pieces, width))
        across = (a @ design.across.T * weights[:, with_a_knot]) @ design.across
        return local.reshape(len(a), -1) @ to_modes + across + a @ design.penalty.T @ design.penalty

    return multiply


def _conjugate_gradients(multiply: Callable[[np.ndarray], np.ndarray], b: np.ndarray) -> np.ndarray:
    """The x with multiply(x) = b, for each line of b."""

    def ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
        return np.divide(above, below, out=np.zeros_like(above), where=below > 0)[:, None]

    x, residual, direction = np.zeros_like(b), b.copy(), b.copy()
    left = np.vecdot(residual, residual)
    goal = 1e-24 * left
    for _ in range(100 + 10 * b.shape[1]):
        if (left <= goal).all():
            break
        image = multiply(direction)
        step = ratio(left, np.vecdot(direction, image))
        x += step * direction
        residual -= step * image
        before, left = left, np.vecdot(residual, residual)
        direction = residual + ratio(left, before) * direction
    return x
