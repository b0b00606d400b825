"""A sum of exponentials by its poles, which give its Matsubara transform at any frequency."""

from typing import NamedTuple

import numpy as np


class Poles(NamedTuple):
    """f(τ) = Σⱼ weightsⱼ·K(τ, ωⱼ). The modes of its error are those of its spline, one by one."""

    frequencies: np.ndarray  # ω, symmetric about 0
    weights: np.ndarray
    noise: np.ndarray  # [frequency, mode]
    bias: np.ndarray  # [frequency, mode]

    def transform(self, matsubara: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """∫ exp(iωₙτ)·f at a row of fermionic ωₙ, and [ωₙ, mode] of its error."""
        kernel = 1 / (self.frequencies - 1j * matsubara[:, None])
        return kernel @ self.weights, kernel @ np.c_[self.noise, self.bias]

    def symmetrised(self, sign: int, bias_factor: float) -> "Poles":
        """About β/2, which takes ω to −ω."""
        weights, noise, bias = ((part + sign * part[::-1]) / 2 for part in self[1:])
        return Poles(self.frequencies, weights, noise, bias * bias_factor)
