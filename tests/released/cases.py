"""Varied fits by the public interface. fits.json has what the last release made of them.

The data come from RandomState, whose numbers NumPy keeps fixed.
"""

from pathlib import Path

import numpy as np
from scipy import signal

import bhm_mpi as bhm


def wave(x):
    return 1 + 0.5 * np.cos(4 * np.pi * x)


def weighted(seed, samples=100_000, bins=256, function=wave, norm=False):
    rng = np.random.RandomState(seed)
    histogram, x = bhm.Histogram.regular(0, 1, bins), rng.rand(samples)
    values = function(x) + 0.5 * rng.randn(samples)
    histogram.fill(x, values, samples * rng.normal(0.5, 0.05) if norm else None)
    return histogram


def streams(count, samples=4000, **keywords):
    return [weighted(100 + i, samples + 37 * (i % 5), **keywords) for i in range(count)]


def chains(count, bins=200, norm=False, reach=2.5):
    rng, found = np.random.RandomState(count), []
    for _ in range(count):
        x = signal.lfilter([np.sqrt(1 - 0.9**2)], [1, -0.9], rng.randn(8100))[100:]
        found.append(bhm.Histogram.regular(-reach, reach, bins))
        found[-1].fill(x, norm=float((np.abs(x) < 0.5).sum()) if norm else None)
    return found


def counted(draw, lower, upper, transform=None, count=1, bins=512):
    rng = np.random.RandomState(7)
    found = [bhm.Histogram.regular(lower, upper, bins, transform) for _ in range(count)]
    for histogram in found:
        histogram.fill(draw(rng, 200_000 // count))
    return found


def table(counts=np.inf):
    rng, edges = np.random.RandomState(3), np.linspace(0, 1, 101) ** 1.5
    errors = rng.uniform(0.5, 2, 100) * 1e-4
    return bhm.Integrals(
        edges, np.diff(np.sin(5 * edges)) + errors * rng.randn(100), errors, counts
    )


def stuck():
    found = chains(24)
    found[3], found[7] = (bhm.Histogram(found[0].edges) for _ in range(2))
    found[7].fill(np.random.RandomState(0).uniform(1, 1.2, 8000))
    return found


def normal(rng, n):
    return rng.randn(n)


def exponential(rng, n):
    return rng.exponential(size=n)


def series(count=20_000, columns=(), memory=0.0):
    noise = np.random.RandomState(11).randn(count, *columns)
    return signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], noise, axis=0)


def signed(axes=1):
    """The streams of a numerator, and those of its sign."""
    rng, above, below = np.random.RandomState(5), [], []
    for _ in range(24):
        x, signs = rng.rand(3000, axes), np.where(rng.rand(3000) < 0.8, 1.0, -1.0)
        for found, values in (
            (above, signs * (np.sin(3 * x[:, 0]) + rng.randn(3000))),
            (below, signs),
        ):
            found.append(bhm.Histogram.regular([0] * axes, [1] * axes, 256 if axes == 1 else 32))
            found[-1].fill(x.squeeze(), values)
    return above, below


def slices():
    tau = np.linspace(0, 4, 81)
    return bhm.Points(tau, np.exp(-tau) + 0.01 * np.random.RandomState(2).randn(32, 81))


def smooth_table():
    tau = np.linspace(0, 4, 401)
    return bhm.Points(tau, np.exp(-tau) + 0.002 * series(401, memory=0.9), 0.002)


def field(function, axes=2, bins=64, streams=1):
    rng = np.random.RandomState(4)
    found = [bhm.Histogram.regular([0] * axes, [1] * axes, bins) for _ in range(streams)]
    for histogram in found:
        x = rng.rand(200_000 // streams, axes)
        histogram.fill(x, function(*x.T) + 0.5 * rng.randn(len(x)))
    return found


def spot(x, y):
    return 1 + x * y + 2 * np.exp(-((x - 0.3) ** 2 + (y - 0.6) ** 2) / 0.001)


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


SMOOTH = {"estimator": "smooth"}
POSITIVE = {"estimator": "positive"}
SPECTRAL = {"estimator": "spectral"}
SQUARE = {"range": [(-3, 3), (-3, 3)]}
CENTRES = np.linspace(-2, 2, 7)
PLANE = [np.array([a, b]) for a in CENTRES[1:-1] for b in CENTRES[1:-1]]
WEIGHTED = {"weights": tilted()[1], "range": (-2.5, 3)}


def step():
    return weighted(8, 10**6, function=lambda x: 1.0 + 3 * (x > 0.3))


def decades():
    return counted(exponential, 1e-3, 8, bhm.Transform("log", 1), 16)


CASES = {
    "one histogram": (lambda: weighted(1), {}),
    "order 0": (lambda: weighted(2, 20_000), {"order": 0}),
    "order 1": (lambda: weighted(3), {"order": 1, "min_level": 2}),
    "order 5": (lambda: weighted(4, bins=1000), {"order": 5, "threshold": 3}),
    "ladder": (lambda: weighted(5), {"threshold": (0, 6), "threshold_steps": 12}),
    "min_count": (lambda: weighted(6), {"min_count": 1500, "usable_fraction": 0.5}),
    "knots": (lambda: streams(20), {"knots": [0.1, 0.33, 0.5, 0.71, 0.9]}),
    "boundary": (lambda: streams(20), {"boundary": [("lower", 0, 1.5), ("upper", 1, 0.0)]}),
    "periodic": (lambda: streams(17), {"periodic": True, "replicates": 40, "seed": 9}),
    "jumps": (lambda: streams(20), {"suppress_jumps": True, "jump_iterations": 2}),
    "step": (step, {}),
    "zero": (lambda: streams(16, function=np.zeros_like), {}),
    "two streams": (lambda: streams(2, 50_000), {}),
    "256 streams": (lambda: streams(256, 400, bins=100), {"bin_errors": "streams"}),
    "norm": (lambda: streams(40, norm=True), {}),
    "norm, one histogram": (lambda: weighted(9, norm=True), {}),
    "norm, few streams": (lambda: streams(5, 20_000, norm=True), {"replicates": 0}),
    "chains": (lambda: chains(32), {}),
    "chains, few": (lambda: chains(6), {}),
    "chains, norm": (lambda: chains(48, 256, norm=True), {}),
    "chains, samples": (lambda: chains(32), {"bin_errors": "samples"}),
    "chains, empty tails": (lambda: chains(20, reach=7), {}),
    "chains, stuck": (stuck, {}),
    "empty tails": (lambda: counted(normal, -8, 8, count=16), {}),
    "thin tails": (lambda: counted(normal, -4, 4), {}),
    "arctan": (
        lambda: counted(
            lambda rng, n: rng.standard_cauchy(n) ** 2, 0, np.inf, bhm.Transform("arctan", 0.5), 16
        ),
        {},
    ),
    "exp": (lambda: counted(exponential, 0, np.inf, bhm.Transform("exp", scale=2)), {}),
    "log": (decades, {}),
    "numpy pair": (lambda: np.histogram(np.random.RandomState(1).randn(10**5), 77, (-2, 2)), {}),
    "table": (table, {}),
    "table with counts": (lambda: table(np.arange(20, 220, 2)), {"order": 4}),
    "400 streams": (lambda: chains(400, 64), {"knots": [-1.25, -0.625, 0, 0.625, 1.25]}),
    "series": (lambda: series(memory=0.8), {}),
    "range": (lambda: streams(20), {"range": (0.2, 0.9)}),
    "breaks": (step, {"breaks": [(0.3, 0)]}),
    "over counts": (lambda: signed()[0], {"over": "counts"}),
    "over a sign": (lambda: signed()[0], {"over": signed()[1]}),
    "over a function": (lambda: streams(20), {"over": np.exp}),
    "slices": (slices, {}),
    "correlated table": (smooth_table, {}),
    "smooth": (lambda: streams(20), SMOOTH),
    "smooth, periodic": (lambda: weighted(1), SMOOTH | {"periodic": True}),
    "smooth, step": (step, SMOOTH),
    "smooth, chains": (lambda: chains(32), SMOOTH),
    "smooth, over a sign": (lambda: signed()[0], SMOOTH | {"over": signed()[1]}),
    "positive": (series, POSITIVE | {"range": (-3, 3)}),
    "positive, slices": (slices, POSITIVE | {"boundary": [("lower", 0, 1.0)]}),
    "positive, log": (decades, POSITIVE),
    "surface": (lambda: field(spot), {}),
    "surface, periodic": (
        lambda: field(lambda x, y: np.cos(2 * np.pi * x) + y, streams=16),
        {"periodic": [True, False]},
    ),
    "surface, chains": (lambda: series(60_000, [2], 0.7), SQUARE),
    "surface, positive": (lambda: series(60_000, [2]), SQUARE | POSITIVE),
    "surface, over a sign": (lambda: signed(2)[0], {"over": signed(2)[1]}),
    "volume": (lambda: field(lambda x, y, z: x + y * z, 3, 16), {}),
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


def record(fit):
    """Return the values and the total errors of a fit, in any number of variables."""
    edges = fit.histogram.edges
    rows = [edges] if isinstance(edges, np.ndarray) else edges
    x = np.transpose([row[np.linspace(1, row.size - 2, 9).astype(int)] for row in rows]).squeeze()
    slope = 1 if x.ndim == 1 else np.eye(len(rows), dtype=int)[0].tolist()
    return {
        "accepted": fit.accepted,
        "values": fit(x).tolist(),
        "error total": fit.error(x).tolist(),
        "slopes": fit(x, slope).tolist(),
        "slope errors": fit.error(x, derivative=slope).tolist(),
        "integral": list(fit.integral(x[1], x[6])),
    }


def assert_within_errors(fit, released):
    """A new fit may move within the released error, and its own error may not fall far below it."""
    new = record(fit)
    assert new["accepted"] == released["accepted"]
    quantities = [(new["integral"], released["integral"])]
    for values, errors in (("values", "error total"), ("slopes", "slope errors")):
        if errors in released:
            quantities.append(((new[values], new[errors]), (released[values], released[errors])))
    for (value, error), (released_value, released_error) in quantities:
        rounding = 1e-12 * np.abs(released_value).max()  # where a symmetry leaves no error
        assert np.all(np.abs(np.subtract(value, released_value)) <= released_error + rounding)
        assert np.all(error + rounding >= 0.7 * np.asarray(released_error))
