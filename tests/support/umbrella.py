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


def with_slow_variable(seed, coupling, time, count=13, k=100, samples=4000):
    """The energy has y²/2 + coupling·x·y too, less what keeps the profile `well`.

    y follows x in this `time`, so in a short run each window has a tilt of its own.
    """
    rng, centres = np.random.default_rng(seed), np.linspace(-1.5, 1.5, count)
    x, path = np.clip(centres, -1.3, 1.3), np.empty((samples + 200, count))
    y, memory = rng.normal(size=count) - coupling * x, np.exp(-1 / time)

    def energy(x):
        return well(x) + 0.5 * k * (x - centres) ** 2 + 0.5 * (y + coupling * x) ** 2

    for row in path:
        trial = x + 0.2 * rng.normal(size=count)
        row[:] = x = np.where(rng.exponential(size=count) > energy(trial) - energy(x), trial, x)
        y = (
            memory * y
            - (1 - memory) * coupling * x
            + np.sqrt(1 - memory**2) * rng.normal(size=count)
        )
    return list(path[200:].T), [spring(c, k) for c in centres]
