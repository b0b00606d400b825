"""A Metropolis chain in the double well barrier·(x² − 1)², in kT. It can take a guide's bias."""

import math

import numpy as np

from bhm_mpi.analysis.guide.kernels import NO_BIAS, Line, bias_at
from bhm_mpi.analysis.guide.table import BiasTable
from bhm_mpi.checks import real
from bhm_mpi.compiled import Kernel

_BARRIER = 25.0


@Kernel
def _walk(
    rng: np.random.Generator, x: float, barrier: float, step: float, bias: Line, n: int
) -> np.ndarray:
    path, energy = np.empty(n), barrier * (x * x - 1) ** 2 + bias_at(bias, x)
    for i in range(n):
        trial = x + step * (2 * rng.random() - 1)
        new = barrier * (trial * trial - 1) ** 2 + bias_at(bias, trial)
        if rng.random() < math.exp(energy - new):
            x, energy = trial, new
        path[i] = x
    return path


class DoubleWell:
    """All chains begin in the left well."""

    domain = (-1.4, 1.4)
    thermalization = 200

    def __init__(
        self, rng: np.random.Generator, barrier: float = _BARRIER, step: float = 0.25
    ) -> None:
        self.barrier, self.step = real("barrier", barrier), real("step", step)
        self.x, self.bias = -1.0, NO_BIAS

    def set_bias(self, bias: BiasTable) -> None:
        self.bias = bias.line

    def sample(self, rng: np.random.Generator, n: int) -> tuple[np.ndarray, float]:
        path = _walk(rng, self.x, self.barrier, self.step, self.bias, n)
        self.x = float(path[-1])
        return path, 1.0

    def get_state(self) -> dict[str, float]:
        return {"x": self.x}

    def set_state(self, state: dict[str, float]) -> None:
        self.x = state["x"]

    @staticmethod
    def truth(x: np.ndarray, barrier: float = _BARRIER) -> np.ndarray:
        from scipy.special import ive

        total = np.pi / 2 * (ive(-0.25, barrier / 2) + ive(0.25, barrier / 2))
        return np.exp(-barrier * (x * x - 1) ** 2) / total
