"""A spin glass with exact answers. Runs import it as `support.glass`, so it is compiled once."""

import itertools

import numba
import numpy as np

SPINS = 14
BONDS = np.triu(np.random.default_rng(3).normal(size=(SPINS, SPINS)), 1) / np.sqrt(SPINS)
BONDS = BONDS + BONDS.T
FIELDS = 0.05 * np.random.default_rng(4).normal(size=SPINS)


def glass_exactly(T):
    """⟨E⟩ and ⟨s₀⟩, from all states."""
    s = np.array(list(itertools.product([-1.0, 1.0], repeat=SPINS)))
    E = -np.vecdot(s @ BONDS, s) / 2 - s @ FIELDS
    weights = np.exp(-(E - E.min()) / T)
    return np.average(E, weights=weights), np.average(s[:, 0], weights=weights)


@numba.njit
def _dot(a, b):
    """A plain loop compiles several times faster than an expression of arrays."""
    total = 0.0
    for i in range(SPINS):
        total += a[i] * b[i]
    return total


@numba.njit
def _sweep(s, beta, dice, energies, first_spins):
    for t in range(len(dice)):
        for i in range(SPINS):
            if beta * 2 * s[i] * (_dot(BONDS[i], s) + FIELDS[i]) < dice[t, i]:
                s[i] = -s[i]
        pairs = 0.0
        for i in range(SPINS):
            pairs += s[i] * _dot(BONDS[i], s)
        energies[t] = -pairs / 2 - _dot(s, FIELDS)
        first_spins[t] = s[0]


class Glass:
    """A Sherrington–Kirkpatrick glass in weak fields, with the heat bath."""

    def __init__(self, rng, T, carries=False):
        self.s, self.T, self.carries = np.ones(SPINS), T, carries

    def sample(self, rng, n):
        E, s0 = np.empty(n), np.empty(n)
        _sweep(self.s, 1 / self.T, rng.logistic(size=(n, SPINS)), E, s0)
        return {"E": E, "s0": s0}

    def get_state(self):
        return {"s": self.s, "T": self.T}

    def set_state(self, state):
        self.s[:] = state["s"]
        self.T = state["T"] if self.carries else self.T
