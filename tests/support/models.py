"""A user's samplers with exact answers, which the tests copy beside a config.

Many processes load this file, so it imports nothing heavier than NumPy.
"""

import itertools
import os
import time

import numpy as np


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
        if seconds := self.pause * n + float(os.environ.get("CHAIN_PAUSE", 0)):
            time.sleep(seconds)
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
        kicks = (np.sqrt(1 - m * m) * rng.normal(size=n)).tolist()
        path = itertools.accumulate(kicks, lambda x, kick: m * x + kick, initial=float(self.x))
        x = np.array(list(path)[1:])
        self.x, self.blob = x[-1], self.blob[::-1]
        return {"x": 1 + x, "P": (x, 1.0)}

    def get_state(self):
        return {"x": self.x, "field": self.field, "blob": self.blob}

    def set_state(self, state):
        assert type(state["blob"]) is bytes
        self.x, self.field, self.blob = state["x"], state["field"], state["blob"]
