"""A user's samplers with exact answers, which the tests copy beside a config."""

import itertools
import os
import time

import numba
import numpy as np
from scipy import signal


def called(what):
    if "MODEL_FORBIDDEN" in os.environ and what in os.environ["MODEL_FORBIDDEN"].split():
        raise AssertionError(f"{what} must not sample")


class Gas:
    """`size` oscillators: E has a gamma distribution, with ⟨E⟩ = size·T and var(E) = size·T²."""

    def __init__(self, rng, T=1.0, size=10, offset=0.0, name="", flag=False, pause=0.0):
        self.T, self.size, self.offset, self.pause = T, size, offset, pause
        self.E = rng.gamma(size, T)

    def sample(self, rng, n):
        called(f"T={self.T:g}")
        time.sleep(self.pause * n + float(os.environ.get("CHAIN_PAUSE", 0)))
        E = rng.gamma(self.size, self.T, n)
        self.E = E[-1]
        powers = E[:, None] ** np.arange(3)
        return {"E": E + self.offset, "powers": powers, "cheat": np.full(n, self.T) + E / 1e3}

    def get_state(self):
        return {"E": self.E}

    def set_state(self, state):
        self.E = state["E"]


def gas(rng, n, T=1.0, size=10, offset=0.0):
    return {"E": rng.gamma(size, T, n) + offset}


class Slow:
    """x → memory·x + noise from `start`. A step takes `pause`, and the state has `mb`."""

    def __init__(self, rng, memory=0.5, start=0.0, pause=0.0, mb=0, compiling=0.0):
        self.memory, self.x, self.pause, self.compiling = memory, start, pause, compiling
        self.field, self.blob = rng.random(int(mb * 125_000)), b"\0\xff"

    def sample(self, rng, n):
        time.sleep(self.pause * n + self.compiling * (not hasattr(Slow, "is_compiled")))
        Slow.is_compiled, m = True, self.memory
        x = signal.lfilter([np.sqrt(1 - m * m)], [1, -m], rng.normal(size=n), zi=[m * self.x])[0]
        self.x, self.blob = x[-1], self.blob[::-1]
        return {"x": 1 + x, "P": (x, 1.0)}

    def get_state(self):
        return {"x": self.x, "field": self.field, "blob": self.blob}

    def set_state(self, state):
        assert type(state["blob"]) is bytes
        self.x, self.field, self.blob = state["x"], state["field"], state["blob"]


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
def _sweeps(s, beta, dice):
    found = np.empty((2, len(dice)))
    for t in range(len(dice)):
        for i in range(SPINS):
            if beta * 2 * s[i] * ((BONDS[i] * s).sum() + FIELDS[i]) < dice[t, i]:
                s[i] = -s[i]
        found[0, t], found[1, t] = (
            -(s * (BONDS * s).sum(axis=1)).sum() / 2 - (s * FIELDS).sum(),
            s[0],
        )
    return found


class Glass:
    """A Sherrington–Kirkpatrick glass in weak fields, with the heat bath."""

    def __init__(self, rng, T, carries=False):
        self.s, self.T, self.carries = np.ones(SPINS), T, carries

    def sample(self, rng, n):
        time.sleep(float(os.environ.get("CHAIN_PAUSE", 0)))
        E, s0 = _sweeps(self.s, 1 / self.T, rng.logistic(size=(n, SPINS)))
        return {"E": E, "s0": s0}

    def get_state(self):
        return {"s": self.s, "T": self.T}

    def set_state(self, state):
        self.s[:] = state["s"]
        self.T = state["T"] if self.carries else self.T
