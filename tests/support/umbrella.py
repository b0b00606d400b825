"""Windows on a known free energy, sampled exactly by inverting each one's distribution."""

import numpy as np
from scipy import signal, special

GRID = np.linspace(-2, 2, 8001)


def well(x):
    return 6 * (x**2 - 1) ** 2 + x


def spring(centre, k):
    return lambda x: 0.5 * k * (x - centre) ** 2


def window(rng, u, samples, energy=well, time=0, grid=GRID):
    logs, memory = -energy(grid) - u(grid), np.exp(-1 / time) if time else 0
    cdf = np.exp(logs - logs.max()).cumsum()
    chain = signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.normal(size=samples + 500))
    return np.interp(special.ndtr(chain[500:]) * cdf[-1], cdf, grid + (grid[1] - grid[0]) / 2)


def windows(seed, count=13, k=100, samples=3000, **keywords):
    rng, biases = np.random.default_rng(seed), [spring(c, k) for c in np.linspace(-1.5, 1.5, count)]
    return [window(rng, u, samples, **keywords) for u in biases], biases


def pulls(fit, energy=well, x=GRID[1600:6401:200], zero=-1.05):
    value, error = fit.free_energy(x, zero=zero)
    return np.abs(value - energy(x) + energy(zero)) / error
