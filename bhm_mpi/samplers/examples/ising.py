"""The density of states of the Ising model on a periodic square lattice, by a guided walk.

Without a bias every configuration is equally likely, so the density of the energy is the share of
the configurations at each level. The levels lie 4 apart.
"""

import math

import numpy as np

from bhm_mpi.checks import whole
from bhm_mpi.compiled import Kernel
from bhm_mpi.guide.kernels import NO_BIAS, Line, bias_at
from bhm_mpi.guide.table import BiasTable


@Kernel
def _flips(rng: np.random.Generator, spins: np.ndarray, bias: Line, n: int) -> np.ndarray:
    """The energy after each of n sweeps."""
    side, energies, energy = len(spins), np.empty(n), 0.0
    for i in range(side):
        for j in range(side):
            energy -= spins[i, j] * (spins[i - 1, j] + spins[i, j - 1])
    u = bias_at(bias, energy)
    for sweep in range(n):
        for _ in range(spins.size + (rng.random() < 0.5)):  # a fixed number would keep a parity
            i, j = divmod(int(rng.random() * spins.size), side)
            field = (
                spins[i - 1, j] + spins[i + 1 - side, j] + spins[i, j - 1] + spins[i, j + 1 - side]
            )
            trial = energy + 2 * spins[i, j] * field
            new = bias_at(bias, trial)
            if new <= u or rng.random() < math.exp(u - new):
                spins[i, j], energy, u = -spins[i, j], trial, new
        energies[sweep] = energy
    return energies


class Ising:
    """A step is one sweep over the side × side spins."""

    def __init__(self, rng: np.random.Generator, side: int = 8) -> None:
        self.spins = rng.choice([-1, 1], (whole("side", side, 3, 1024),) * 2)
        self.bias = NO_BIAS

    def set_bias(self, bias: BiasTable) -> None:
        self.bias = bias.line

    def sample(self, rng: np.random.Generator, n: int) -> tuple[np.ndarray, float]:
        return _flips(rng, self.spins, self.bias, n), 1.0

    def get_state(self) -> dict[str, np.ndarray]:
        return {"spins": self.spins}

    def set_state(self, state: dict[str, np.ndarray]) -> None:
        self.spins = state["spins"]
