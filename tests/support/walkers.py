"""Users' samplers for a guide, which the tests copy beside a config."""

import math
import os
import time

import numpy as np


class Walker:
    """In 10·(x² − 1)², with a sign, a second variable y ~ N(x, 1), and the left well as norm."""

    domain = (-1.5, 1.5)

    def __init__(self, rng, factor=1.0, form="good"):
        self.x, self.factor, self.form, self.bias = -1.0, factor, form, lambda x: 0.0

    def set_bias(self, bias):
        self.bias = bias

    def energy(self, x):
        return 10 * (x * x - 1) ** 2 + self.factor * self.bias(x)

    def sample(self, rng, n):
        time.sleep(float(os.environ.get("WALKER_PAUSE", 0)))
        x, energy = np.empty(n), self.energy(self.x)
        for i, (move, dice) in enumerate(rng.random((n, 2)).tolist()):
            new = self.energy(trial := self.x + 2 * move - 1)
            if dice < math.exp(min(energy - new, 0)):
                self.x, energy = trial, new
            x[i] = self.x
        y, signs = x + rng.normal(size=n), np.where(rng.random(n) < 0.75, 1.0, -1.0)
        if self.form == "plain":
            return x, 1.0
        found = {"x": (x, 1.0), "y": (y, 1.0), "x2": x**2, "sign": signs, "mean": (y, x)}
        found |= {
            "signed": (x, signs),
            "normed": (x, 1.0, 1.0 * (x < 0)),
            "pairs": (np.c_[x, -x], 0.5),
        }
        return found | {
            "good": {}, "summed": {"normed": (x, 1.0, float(n))}, "ragged": {"y": (y[y > 0], 1.0)},
        }[self.form]  # fmt: skip

    def get_state(self):
        return {"x": self.x}

    def set_state(self, state):
        self.x = state["x"]


class Plane:
    """f = exp(−8x − 6y) on the unit square, by proposals from all over it."""

    domain = ((0, 0), (1, 1))

    def __init__(self, rng):
        self.point, self.bias = rng.random(2), lambda points: 0.0

    def set_bias(self, bias):
        self.bias = bias

    def sample(self, rng, n):
        points = np.vstack([self.point, rng.random((n, 2))])
        energies, chosen = (points @ [8, 6] + self.bias(points)).tolist(), [0]
        for i, slack in enumerate(rng.exponential(size=n).tolist(), 1):
            chosen.append(i if energies[i] - energies[chosen[-1]] < slack else chosen[-1])
        self.point = points[chosen[-1]]
        return points[chosen[1:]], 1.0

    def get_state(self):
        return {"point": self.point}

    def set_state(self, state):
        self.point = state["point"]
