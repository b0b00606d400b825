"""Simulations on which a fit can pass its test and be wrong. Each function is one seed."""

import re
from collections.abc import Callable

import numpy as np
from scipy import signal, stats

import bhm_mpi as bhm

X = (np.arange(200) + 0.5) / 200
_BINS = 1024
_EDGES = np.linspace(0, 1, _BINS + 1)


def pulls(fit: bhm.Fit, x: np.ndarray, truth: np.ndarray) -> np.ndarray:
    return (fit(x) - truth) / fit.error(x)


def names(fit: bhm.Fit, place: float, within: float = 0.02) -> bool:
    """Whether a warning or a note gives an x near `place`."""
    text = " ".join(fit.warnings + fit.notes).replace(". ", " ")
    given = re.findall(r"x = (-?[\d.]+(?:e-?\d+)?)", text)
    return any(abs(float(x) - place) < within for x in given)


def counted(rng: np.random.Generator, masses: np.ndarray, samples: float) -> bhm.Histogram:
    return bhm.Histogram.from_moments(_EDGES, rng.multinomial(int(samples), masses / masses.sum()))


def two_sectors(
    rng: np.random.Generator, has_norm: bool, count: int = 32, height: float = 0.4
) -> list[bhm.Histogram]:
    """Chains that leave for a reference sector about every 2000 steps, and have a peak at 0.5."""
    streams, peak = [], height * 0.01 * np.sqrt(2 * np.pi)
    for _ in range(count):
        is_away = (np.cumsum(rng.random(30_000) < 1 / 2000) + rng.integers(2)) % 2 == 1
        x = rng.random(30_000)
        in_peak = rng.random(x.size) < peak / (1 + peak)
        x[in_peak] = rng.normal(0.5, 0.01, in_peak.sum())
        streams.append(bhm.Histogram(_EDGES))
        streams[-1].fill(np.where(is_away, -1, x), norm=float(is_away.sum()) if has_norm else None)
    return streams


def slow_mode(has_norm: bool, options: dict[str, str], seed: int) -> tuple[bool, float, float]:
    """Whether it is accepted, peak over background, and the pull of that from the draws."""
    fit = bhm.fit(two_sectors(np.random.default_rng(seed), has_norm), replicates=0, **options)
    x = np.append(0.5, X[np.abs(X - 0.5) > 0.1])
    ratio, draws = fit(0.5) / fit(x[1:]).mean(), fit.draws(x)
    return fit.accepted, ratio, (ratio - 1.4) / np.std(draws[:, 0] / draws[:, 1:].mean(axis=1))


def line(
    width: int, sigmas: float, samples: float, options: dict[str, str], seed: int
) -> tuple[bool, bool, bool]:
    """Whether a line is silently missed, is named, and whether there is any warning.

    It has `width` bins at half its height, and a matched filter would see it at `sigmas`.
    """
    rng = np.random.default_rng([seed, width])
    place, scale = rng.uniform(0.1, 0.9), width / _BINS / 2.355
    background = np.diff(-np.exp(-_EDGES)) / (1 - np.exp(-1))
    shape = np.diff(stats.norm.cdf(_EDGES, place, scale))
    mass = sigmas / np.sqrt(samples * (shape**2 / background).sum())
    fit = bhm.fit(counted(rng, background + mass * shape, samples), **options)
    top = np.exp(-place) / (1 - np.exp(-1)) + mass * stats.norm.pdf(0, 0, scale)
    is_off = abs(pulls(fit, place, top / (1 + mass))) > 5
    return is_off and not names(fit, place), names(fit, place), bool(fit.warnings)


def step(height: float, samples: float, options: dict[str, str], seed: int) -> bool:
    """Whether the step is named."""
    rng = np.random.default_rng(seed)
    place = rng.uniform(0.1, 0.9)
    masses = np.diff(
        _EDGES + _EDGES**2 / 4 + height * (1 + place / 2) * np.maximum(_EDGES - place, 0)
    )
    return names(bhm.fit(counted(rng, masses, samples), **options), place)


def autoregressive(rng: np.random.Generator, time: float, size: int = 10**6) -> np.ndarray:
    """A standard normal chain whose correlation decays as exp(−t/time)."""
    memory = np.exp(-1 / time) if time else 0.0
    kicks = rng.normal(size=size) * np.sqrt(1 - memory**2)
    return signal.lfilter([1], [1, -memory], kicks, zi=[memory * rng.normal()])[0]


def one_chain(time: float, seed: int) -> tuple[bool, bool, float, float]:
    """The array's verdict and warning, and the 2σ coverage of the array and of one histogram."""
    series, x = autoregressive(np.random.default_rng(seed), time), 5 * X - 2.5
    histogram = bhm.Histogram.regular(-3, 3)
    histogram.fill(series)
    fit = bhm.fit(bhm.read(series, range=(-3, 3)), replicates=0)
    is_short = any("too short" in message for message in fit.warnings)

    def coverage(result: bhm.Fit) -> float:
        return np.mean(np.abs(pulls(result, x, stats.norm.pdf(x))) < 2)

    return fit.accepted, is_short, coverage(fit), coverage(bhm.fit(histogram, replicates=0))


def effective_mass(streams: int, samples: float, seed: int) -> np.ndarray:
    """Pulls of −G′/G for G = exp(−1.4τ) on [0, 4]."""
    rng, tau = np.random.default_rng(seed), 4 * X[5:-5]
    masses = np.append(np.diff(-np.exp(-1.4 * 4 * _EDGES)), np.exp(-1.4 * 4))
    drawn = rng.multinomial(int(samples) // streams, masses, size=streams)
    data = [bhm.Histogram.from_moments(4 * _EDGES, row[:-1], outside=row[-1]) for row in drawn]
    fit = bhm.fit(data, replicates=0)
    return (-fit(tau, 1) / fit(tau) - 1.4) / np.std(fit.draws(tau, 1) / fit.draws(tau), axis=0)


def weighted(
    rng: np.random.Generator, weights: Callable[[int], np.ndarray], count: int, size: int
) -> list[bhm.Histogram]:
    """Streams for 1 + x, with weights of mean 1."""
    streams = [bhm.Histogram(_EDGES) for _ in range(count)]
    for stream in streams:
        x = rng.random(size)
        stream.fill(x, (1 + x) * weights(size))
    return streams


def lognormal(sigma: float, options: dict[str, str], seed: int) -> tuple[bool, bool, float]:
    """Whether it is accepted, whether it warns of large weights, and the 2σ coverage."""
    rng = np.random.default_rng(seed)
    streams = weighted(rng, lambda n: rng.lognormal(-(sigma**2) / 2, sigma, n), 32, 10_000)
    fit = bhm.fit(streams, replicates=0, **options)
    warns = any("few samples carry" in message for message in fit.warnings)
    return fit.accepted, warns, np.mean(np.abs(pulls(fit, X, 1 + X)) < 2)


def antithetic(count: int, options: dict[str, str], seed: int) -> np.ndarray:
    """Pulls for pairs of samples at one place whose noise partly cancels, as in a sign problem."""
    rng = np.random.default_rng(seed)
    streams = [bhm.Histogram(_EDGES) for _ in range(count)]
    for stream in streams:
        x, common = rng.random(5000).repeat(2), np.outer(rng.normal(size=5000), [3, -3]).ravel()
        stream.fill(x, 1 + x + common + rng.normal(size=x.size))
    return pulls(bhm.fit(streams, replicates=0, **options), X, 1 + X)
