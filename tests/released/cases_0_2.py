"""Fits by the default rules, whose results with version 0.2.0 (commit 61639c0) are frozen in
fits_0_2.json. Neither file may be changed."""

import numpy as np
from released import cases
from scipy import signal

import bhm_mpi as bhm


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


SMOOTH, POSITIVE = {"estimator": "smooth"}, {"estimator": "positive"}
PLANE = {"range": [(-3, 3), (-3, 3)]}
STEP = cases.CASES["step"][0]
CASES = {
    name: cases.CASES[name]
    for name in (
        *("one histogram", "boundary", "periodic", "jumps", "step", "norm", "chains"),
        *("chains, few", "empty tails", "arctan", "table"),
    )
} | {
    "series": (lambda: series(memory=0.8), {}),
    "range": (lambda: cases.streams(20), {"range": (0.2, 0.9)}),
    "breaks": (STEP, {"breaks": [(0.3, 0)]}),
    "over counts": (lambda: signed()[0], {"over": "counts"}),
    "over a sign": (lambda: signed()[0], {"over": signed()[1]}),
    "over a function": (lambda: cases.streams(20), {"over": np.exp}),
    "slices": (slices, {}),
    "correlated table": (smooth_table, {}),
    "smooth": (lambda: cases.streams(20), SMOOTH),
    "smooth, periodic": (lambda: cases.weighted(1), SMOOTH | {"periodic": True}),
    "smooth, step": (STEP, SMOOTH),
    "smooth, chains": (lambda: cases.chains(32), SMOOTH),
    "smooth, over a sign": (lambda: signed()[0], SMOOTH | {"over": signed()[1]}),
    "positive": (series, POSITIVE | {"range": (-3, 3)}),
    "positive, slices": (slices, POSITIVE | {"boundary": [("lower", 0, 1.0)]}),
    "positive, log": (cases.CASES["log"][0], POSITIVE),
    "surface": (lambda: field(spot), {}),
    "surface, periodic": (
        lambda: field(lambda x, y: np.cos(2 * np.pi * x) + y, streams=16),
        {"periodic": [True, False]},
    ),
    "surface, chains": (lambda: series(60_000, [2], 0.7), PLANE),
    "surface, positive": (lambda: series(60_000, [2]), PLANE | POSITIVE),
    "surface, over a sign": (lambda: signed(2)[0], {"over": signed(2)[1]}),
    "volume": (lambda: field(lambda x, y, z: x + y * z, 3, 16), {}),
}


def record(fit):
    """What a user can ask of a fit, in any number of variables."""
    edges = fit.histogram.edges
    rows = [edges] if isinstance(edges, np.ndarray) else edges
    x = np.transpose([row[np.linspace(1, row.size - 2, 9).astype(int)] for row in rows]).squeeze()
    slope = 1 if x.ndim == 1 else np.eye(len(rows), dtype=int)[0].tolist()
    found = {
        "accepted": fit.accepted,
        "values": fit(x),
        "slopes": fit(x, slope),
        "slope errors": fit.error(x, derivative=slope),
        "integral": list(fit.integral(x[1], x[6])),
        "moment": list(fit.integral(x[1], x[6], weight=lambda x: np.reshape(x.T, (-1, len(x)))[0])),
        "draws": fit.draws(x[4])[:8],
        "knots": np.hstack(fit.knots)[1:-1],
        "warnings": fit.warnings,
    }
    found |= {f"error {method}": fit.error(x, method) for method in fit.methods}
    return {name: np.asarray(value).tolist() for name, value in found.items()}
