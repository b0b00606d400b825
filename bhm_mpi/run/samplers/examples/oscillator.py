"""Path-integral Monte Carlo of the harmonic oscillator, with m = ω = ħ = 1.

A path has P beads, Δτ = β/P apart, and the action Σ (xⱼ₊₁ − xⱼ)²/(2Δτ) + Δτ·xⱼ²/2. That is
Gaussian, so all observables have closed forms at any Δτ.
"""

import math

import numpy as np

from bhm_mpi.checks import real, whole
from bhm_mpi.compiled import Kernel
from bhm_mpi.errors import InputError

_BETA, _BEADS = 4.0, 64


@Kernel
def _sweeps(rng: np.random.Generator, path: np.ndarray, step: float, n: int) -> np.ndarray:
    """[sweep, bead]. A sweep tries a shift and the three longest sines, and then each bead."""
    beads = path.size
    paths, trial = np.empty((n, beads)), np.empty(beads)
    sines = np.sin(2 * np.pi * np.arange(beads) / beads)
    for i in range(n):
        for k in range(4):
            size = rng.uniform(-3, 3) / math.sqrt(
                beads * step * (1 + (2 * np.pi * k / (beads * step)) ** 2)
            )
            shift, rise = int(rng.random() * beads), 0.0
            for j in range(beads):
                trial[j] = path[j] + size * (sines[(k * j + shift) % beads] if k else 1.0)
            for j in range(beads):
                rise += ((trial[j] - trial[j - 1]) ** 2 - (path[j] - path[j - 1]) ** 2) / (2 * step)
                rise += step * (trial[j] ** 2 - path[j] ** 2) / 2
            if rng.random() < math.exp(-rise):
                path[:] = trial
        for j in range(beads):  # from its exact distribution between its neighbours
            stiffness = 2 / step + step
            middle = (path[j - 1] + path[(j + 1) % beads]) / step / stiffness
            path[j] = middle + rng.standard_normal() / math.sqrt(stiffness)
        paths[i] = path
    return paths


class Oscillator:
    """A step is one sweep. It gives the density of all beads, G(τ) = ⟨x(τ)·x(0)⟩ and ⟨x²⟩."""

    chunk = 256
    thermalization = 500

    def __init__(self, rng: np.random.Generator, beta: float = _BETA, beads: int = _BEADS) -> None:
        if real("beta", beta) <= 0:
            raise InputError(f"beta must be positive, not {beta}")
        self.path, self.step = np.zeros(whole("beads", beads, 8, 2**16)), beta / beads

    def sample(self, rng: np.random.Generator, n: int) -> dict[str, object]:
        paths = _sweeps(rng, self.path, self.step, n)
        beads, lags = self.path.size, self.path.size // 2 + 1
        green = np.fft.irfft(np.abs(np.fft.rfft(paths)) ** 2, beads)[:, :lags] / beads
        return {
            "density": (paths, 1 / beads),
            "green": (self.step * np.arange(lags), self.step * green),  # a bin of Δτ for each τ
            "x2": green[:, 0],
        }

    def get_state(self) -> dict[str, np.ndarray]:
        return {"path": self.path}

    def set_state(self, state: dict[str, np.ndarray]) -> None:
        self.path = state["path"]

    @staticmethod
    def truth(x: np.ndarray, beta: float = _BETA, beads: int = _BEADS) -> dict[str, object]:
        step = beta / beads
        half = math.asinh(step / 2)  # ω̃Δτ/2, with the lattice's frequency ω̃
        scale = step / (2 * math.sinh(2 * half) * math.sinh(half * beads))
        variance = scale * math.cosh(half * beads)
        # The fit is the function whose mean over each bin is G at its middle.
        green = scale * np.cosh(2 * half * (beads / 2 - x / step)) * half / math.sinh(half)
        density = np.exp(-(x**2) / (2 * variance)) / math.sqrt(2 * math.pi * variance)
        return {"density": density, "green": green, "x2": variance}
