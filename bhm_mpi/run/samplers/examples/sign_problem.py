"""The paper's toy sign problem: exp(−0.99x) − exp(−x), from a Markov chain with two sectors."""

import math

import numpy as np

from bhm_mpi.compiled import Kernel
from bhm_mpi.run.samplers.examples.functions import CHUNK

_LENGTH = 3.0
_PLUS, _MINUS = 0.99, 1.0  # the decay rates of the two sectors
_MASSES = tuple(-math.expm1(-rate * _LENGTH) / rate for rate in (_PLUS, _MINUS))


@Kernel
def _walk(rng: np.random.Generator, n: int, x: float, sign: float) -> tuple[np.ndarray, np.ndarray]:
    positions, signs = np.empty(n), np.empty(n)
    for i in range(n):
        if rng.random() < 0.5:
            if rng.random() < math.exp(sign * (_PLUS - _MINUS) * x):
                sign = -sign
        else:
            proposal = _LENGTH * rng.random()
            if rng.random() < math.exp((_PLUS if sign > 0 else _MINUS) * (x - proposal)):
                x = proposal
        positions[i], signs[i] = x, sign
    return positions, signs


class SignProblem:
    """Each step either tries the other sector or tries a new x."""

    chunk = CHUNK
    domain = (0.0, _LENGTH)
    thermalization = 0  # The chain begins with an exact draw.

    def __init__(self, rng: np.random.Generator) -> None:
        self.sign = 1.0 if rng.random() * sum(_MASSES) < _MASSES[0] else -1.0
        rate = _PLUS if self.sign > 0 else _MINUS
        self.x = -math.log1p(rng.random() * math.expm1(-rate * _LENGTH)) / rate

    def sample(self, rng: np.random.Generator, n: int) -> tuple[np.ndarray, np.ndarray]:
        positions, signs = _walk(rng, n, self.x, self.sign)
        if n:
            self.x, self.sign = float(positions[-1]), float(signs[-1])
        return positions, signs

    def get_state(self) -> dict[str, float]:
        return {"x": self.x, "sign": self.sign}

    def set_state(self, state: dict[str, float]) -> None:
        self.x, self.sign = state["x"], state["sign"]

    @staticmethod
    def truth(x: np.ndarray) -> np.ndarray:
        difference = (np.exp(-_PLUS * x) - np.exp(-_MINUS * x)) / sum(_MASSES)
        return np.where((x >= 0) & (x <= _LENGTH), difference, 0.0)
