"""A user's chain with an exact autocorrelation time, which the tests copy beside a config."""

import numpy as np
from scipy import signal


def chains(rng, count, steps, memory, start=None):
    """x → memory·x + noise, which settles to the standard normal distribution."""
    first = rng.normal(size=(count, 1)) if start is None else np.reshape(start, (-1, 1))
    noise, before = rng.normal(size=(count, steps)), np.broadcast_to(memory * first, (count, 1))
    return signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], noise, zi=before)[0]


def integrated_time(memory):
    return (1 + memory) / (1 - memory) / 2


class Relaxing:
    """`wells` is how far apart the two places are, of which each stream keeps to one."""

    def __init__(self, rng, memory=0.9, start=None, mean=0.0, wells=0.0, curve=False):
        self.memory, self.curve = memory, curve
        self.x = rng.normal() if start is None else start
        self.well = mean + wells * rng.integers(2)

    def sample(self, rng, n):
        path = chains(rng, 1, n, self.memory, self.x)[0]
        self.x, x = path[-1], path + self.well
        return {"x": x, "noise": rng.normal(size=n)} | ({"density": (x, 1.0)} if self.curve else {})

    def get_state(self):
        return {"x": self.x, "well": self.well}

    def set_state(self, state):
        self.x, self.well = state["x"], state["well"]
