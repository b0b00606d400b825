"""The Ising model on a periodic square lattice: its density of states, and its averages."""

import math

import numpy as np

from bhm_mpi.analysis.guide.kernels import NO_BIAS, Line, bias_at
from bhm_mpi.analysis.guide.table import BiasTable
from bhm_mpi.checks import real, whole
from bhm_mpi.compiled import Kernel, inlined
from bhm_mpi.errors import InputError


@inlined
def _energy(spins: np.ndarray) -> float:
    energy = 0.0
    for i in range(len(spins)):
        for j in range(len(spins)):
            energy -= spins[i, j] * (spins[i - 1, j] + spins[i, j - 1])
    return energy


@inlined
def _rise(spins: np.ndarray, i: int, j: int) -> int:
    """Of the energy, if that spin flips."""
    side = len(spins)
    field = spins[i - 1, j] + spins[i + 1 - side, j] + spins[i, j - 1] + spins[i, j + 1 - side]
    return 2 * spins[i, j] * field


@Kernel
def _flips(rng: np.random.Generator, spins: np.ndarray, bias: Line, n: int) -> np.ndarray:
    """The energy after each of n sweeps."""
    side, energies, energy = len(spins), np.empty(n), _energy(spins)
    u = bias_at(bias, energy)
    for sweep in range(n):
        for _ in range(spins.size + (rng.random() < 0.5)):  # a fixed number would keep a parity
            i, j = divmod(int(rng.random() * spins.size), side)
            trial = energy + _rise(spins, i, j)
            new = bias_at(bias, trial)
            if new <= u or rng.random() < math.exp(u - new):
                spins[i, j], energy, u = -spins[i, j], trial, new
        energies[sweep] = energy
    return energies


class Ising:
    """For a guided walk. A step is one sweep over the side × side spins.

    Without a bias every configuration is equally likely, so the density of the energy is the share
    of the configurations at each level. The levels lie 4 apart.
    """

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


@Kernel
def _metropolis(rng: np.random.Generator, spins: np.ndarray, beta: float, n: int) -> np.ndarray:
    """[energy or magnetisation, sweep]"""
    side, found = len(spins), np.empty((2, n))
    energy, magnetisation = _energy(spins), spins.sum()
    for sweep in range(n):
        for _ in range(spins.size):
            i, j = divmod(int(rng.random() * spins.size), side)
            rise = _rise(spins, i, j)
            if rise <= 0 or rng.random() < math.exp(-beta * rise):
                spins[i, j] = -spins[i, j]
                energy, magnetisation = energy + rise, magnetisation + 2 * spins[i, j]
        found[0, sweep], found[1, sweep] = energy, magnetisation
    return found


class Metropolis:
    """The L × L spins at the temperature T, from an ordered start. A step is one sweep."""

    def __init__(self, rng: np.random.Generator, L: int, T: float) -> None:
        if not real("T", T) > 0:
            raise InputError(f"T must be positive, not {T}")
        self.spins, self.beta = np.full((whole("L", L, 3, 1024),) * 2, rng.choice([-1, 1])), 1 / T

    def sample(self, rng: np.random.Generator, n: int) -> dict[str, np.ndarray]:
        energy, magnetisation = _metropolis(rng, self.spins, self.beta, n)
        m = np.abs(magnetisation) / self.spins.size
        return {"E": energy, "m": m, "m2": m**2, "m4": m**4}

    def get_state(self) -> dict[str, np.ndarray]:
        return {"spins": self.spins}

    def set_state(self, state: dict[str, np.ndarray]) -> None:
        self.spins = state["spins"]
