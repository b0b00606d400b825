"""A user's Markov chain, which the tests copy beside a config.

Its speed comes from the environment, so that a slow run and a fast one are the same run.
"""

import os
import time

import numpy as np


class Chain:
    """x → 0.8x + noise, whose distribution is the standard normal one."""

    def __init__(self, rng, memory=0.8):
        self.memory, self.x, self.steps = memory, rng.normal(size=1), 0

    def sample(self, rng, n):
        if "CHAIN_PAUSE" in os.environ and "SLURM_RESTART_COUNT" not in os.environ:
            time.sleep(float(os.environ["CHAIN_PAUSE"]))
        if "CHAIN_FORBIDDEN" in os.environ:
            raise AssertionError("this run must not sample")
        path, x = rng.normal(size=n) * np.sqrt(1 - self.memory**2), float(self.x[0])
        for i, kick in enumerate(path.tolist()):
            path[i] = x = self.memory * x + kick
        self.x, self.steps = path[-1:], self.steps + n
        return path, rng.uniform(0.5, 1.5, n), n * rng.uniform(0.9, 1.1)

    def get_state(self):
        return {"x": self.x, "steps": self.steps}

    def set_state(self, state):
        self.x, self.steps = state["x"], state["steps"]
