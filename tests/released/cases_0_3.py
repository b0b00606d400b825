"""Windows, spectral fits and weighted chains, whose results with version 0.3.0 (commit 1110b2b)
are frozen in fits_0_3.json. Neither file may be changed."""

from pathlib import Path

import numpy as np
from released.cases_0_2 import series, slices

import bhm_mpi as bhm

CENTRES = np.linspace(-2, 2, 7)


def springs(centres):
    return [lambda x, c=c: 4.5 * ((x.reshape(len(x), -1) - c) ** 2).sum(axis=1) for c in centres]


def umbrellas(centres, samples=3000):
    """Chains under `springs`, of a standard normal."""
    noise = series(samples * len(centres), np.shape(centres[0]), memory=0.5)
    parts = np.split(noise, len(centres))
    return [0.9 * c + 0.1**0.5 * part for c, part in zip(centres, parts, strict=True)]


def binned_umbrellas():
    streams = [bhm.Histogram.regular(-2.5, 2.5, 100) for _ in CENTRES]
    for stream, chain in zip(streams, umbrellas(CENTRES), strict=True):
        stream.fill(chain)
    return streams


def metadata():
    rows = [f"{k}.dat {centre} {9 * 2.494}" for k, centre in enumerate(CENTRES)]
    Path("metadata.dat").write_text("\n".join(rows) + "\n")
    for k, chain in enumerate(umbrellas(CENTRES)):
        np.savetxt(f"{k}.dat", np.c_[np.arange(chain.size), chain])
    return bhm.read("metadata.dat", kT=2.494, range=(-2.5, 2.5))


def bias_in_time():
    """A chain of a normal that is twice as wide, with the bias that made it so."""
    x = 2 * series(40_000, memory=0.6)
    np.savetxt("chain.dat", np.c_[x, -2.494 * 3 / 8 * x**2], header="x V")
    return bhm.read("chain.dat", x="x", bias="V", kT=2.494, range=(-3, 3))


def decays():
    rng, streams = np.random.RandomState(3), [bhm.Histogram.regular(0, 6, 128) for _ in range(24)]
    for stream in streams:
        stream.fill(rng.exponential(np.where(rng.rand(4000) < 0.4, 0.3, 1.5)))
    return streams


def green_table():
    tau = np.linspace(0, 8, 161)
    exact = -np.cosh(0.7 * (tau - 4)) / (2 * np.cosh(2.8))
    return bhm.Points(tau, exact + 0.002 * np.random.RandomState(6).randn(161), 0.002)


def tilted(columns=()):
    """Four chains, and the weights that shift them."""
    chains = np.split(series(40_000, columns, memory=0.6), 4)
    return chains, [np.exp(0.5 * chain.reshape(len(chain), -1)[:, 0]) for chain in chains]


PLANE = [np.array([a, b]) for a in CENTRES[1:-1] for b in CENTRES[1:-1]]
SPECTRAL = {"estimator": "spectral"}
WEIGHTED = {"weights": tilted()[1], "range": (-2.5, 3)}
CASES = {
    "windows": (lambda: umbrellas(CENTRES), {"bias": springs(CENTRES), "range": (-2.5, 2.5)}),
    "windows, binned": (binned_umbrellas, {"bias": springs(CENTRES)}),
    "windows, even": (
        lambda: umbrellas(CENTRES),
        {"bias": springs(CENTRES), "range": (-2.5, 2.5), "symmetry": "even"},
    ),
    "windows, metadata": (metadata, {}),
    "windows, surface": (
        lambda: umbrellas(PLANE, 1500),
        {"bias": springs(PLANE), "range": [(-1.5, 1.5)] * 2},
    ),
    "bias in time": (bias_in_time, {}),
    "spectral, slices": (slices, SPECTRAL),
    "spectral, histograms": (decays, SPECTRAL),
    "spectral, table": (green_table, SPECTRAL | {"conditions": ["f(0) + f(8) = -1"]}),
    "weighted": (lambda: tilted()[0], WEIGHTED),
    "weighted, smooth": (lambda: tilted()[0], WEIGHTED | {"estimator": "smooth"}),
    "weighted, positive": (lambda: tilted()[0], WEIGHTED | {"estimator": "positive"}),
    "weighted, surface": (
        lambda: tilted([2])[0],
        {"weights": tilted([2])[1], "range": [(-2, 2)] * 2, "estimator": "positive"},
    ),
    "discrete": (
        lambda: bhm.Histogram.from_moments(np.arange(13) - 0.5, np.arange(12, 0, -1) ** 3),
        {"estimator": "discrete"},
    ),
}
