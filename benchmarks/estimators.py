"""The estimators against each other and against their peers. For docs/accuracy.md."""

import argparse
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scipy import special, stats

import bhm_mpi as bhm
from benchmarks import peers, pitfalls
from benchmarks.common import covered, over_seeds, power, print_table
from benchmarks.draws import HELD_OUT, Shape, bump, double_well, double_well_density

# None of these had a part in choosing the constants of the smooth estimators.
SHAPES = HELD_OUT | {
    "Maxwell": Shape(lambda x: x**2 * np.exp(-(x**2) / 2), 0, 4.5),
    "Bessel J₀": Shape(special.j0, 0, 20),
    "two Lorentzians": Shape(
        lambda x: 1 / (1 + ((x - 1) / 0.15) ** 2) + 0.5 / (1 + ((x - 2.2) / 0.4) ** 2), 0, 3
    ),
    "two decays": Shape(lambda x: np.exp(-3 * x) + 0.2 * np.exp(-0.8 * x), 0, 10),
    "band edge": Shape(lambda x: np.sqrt(1 - x) * (1 + x), 0, 1),
    "cosh": Shape(lambda x: np.cosh(1.2 * (x - 2)), 0, 4),
}
HARD = {
    "1.5 + sin(4/(x + 0.15))": Shape(lambda x: 1.5 + np.sin(4 / (x + 0.15)), 0, 1),
    "1 + x with a peak 5 high and 0.01 wide": Shape(
        lambda x: 1 + x + 5 * bump(x, 0.43, 0.01), 0, 1
    ),
}
SIZES = (1e4, 1e6, 1e8)
SMOOTH = {"estimator": "smooth"}


def _drawn(name: str, samples: float, seed: int) -> bhm.Histogram:
    return (SHAPES | HARD)[name].draw(np.random.default_rng([seed, int(samples)]), samples, 1)[0]


def ours(name: str, samples: float, seed: int) -> np.ndarray:
    """For `fewest` and `smooth`: squared error, both coverages, acceptance, seconds."""
    shape, data, rows = (SHAPES | HARD)[name], _drawn(name, samples, seed), []
    x = shape.points(400)
    for estimator in ("fewest", "smooth"):
        start = time.perf_counter()
        fit = bhm.fit(data, estimator=estimator)
        seconds, misses = time.perf_counter() - start, fit(x) - shape.truth(x)
        pulls = np.abs(misses) / fit.error(x)
        rows.append(
            [np.mean(misses**2), np.mean(pulls < 1), np.mean(pulls < 2), fit.accepted, seconds]
        )
    return np.array(rows)


def case_row(case: tuple[str, float, int, int]) -> list[float]:
    """The ratios of rms errors, each over the same seeds; coverage; and the ratios of times."""
    name, samples, seeds, peer_seeds = case
    shape, runs = SHAPES[name], np.array([ours(name, samples, seed) for seed in range(seeds)])
    data = [_drawn(name, samples, seed) for seed in range(peer_seeds)]
    edges, x = data[0].edges, shape.points(400)
    densities = np.array([h.counts * h.means / samples / np.diff(edges) for h in data])
    sizes = np.abs(shape.truth(shape.points(1024 * 8))).reshape(1024, 8).mean(axis=1)
    found = peers.Case(edges, densities, sizes / samples / np.diff(edges), x, shape.truth(x))
    adaptive, seconds = peers.adaptive_smooth(found, 40 if samples < 1e7 else 70)
    kernel = peers.kernel_estimate(found) if densities.min() >= 0 else np.nan
    others = [adaptive, peers.smoothing_spline(found), kernel, peers.histogram(found)]
    fewest, smooth = runs.mean(axis=0)
    ratios = np.sqrt([smooth[0] / fewest[0], *(runs[:peer_seeds, 1, 0].mean() / np.array(others))])
    times = np.median(runs[:, :, 4], axis=0)
    return [*ratios, *smooth[1:4], times[1] / times[0], seconds / times[1]]


def accuracy_rows(seeds: int, peer_seeds: int) -> Iterator[list[str]]:
    cases, rows = [(name, samples, seeds, peer_seeds) for name in SHAPES for samples in SIZES], []
    with ProcessPoolExecutor() as pool:
        for (name, samples, *_), row in zip(cases, pool.map(case_row, cases), strict=True):
            rows.append(row)
            ratios = [f"{ratio:.2f}".replace("nan", "") for ratio in row[:5]]
            note = f" ({row[7]:.0%} accepted)" * bool(row[7] < 1)
            yield [name, power(samples), *ratios, "{:.2f} / {:.2f}".format(*row[5:7]) + note]
    means, times = np.exp(np.nanmean(np.log(np.array(rows)[:, :5]), axis=0)), np.array(rows)[:, 8:]
    yield ["**geometric mean**", "", *(f"**{mean:.2f}**" for mean in means), ""]
    print(f"\nTime over that of `fewest`: median {np.median(times[:, 0]):.1f}")
    print(f"mgcv's over ours: least {times[:, 1].min():.1f}, median {np.median(times[:, 1]):.0f}")


def _filled(path: np.ndarray, lower: float, upper: float) -> list[bhm.Histogram]:
    streams = [bhm.Histogram.regular(lower, upper) for _ in path.T]
    for stream, x in zip(streams, path.T, strict=True):
        stream.fill(x)
    return streams


def chains(kind: str, seed: int) -> list[np.ndarray]:
    """For 32 chains: the misses of `fewest` and `smooth`, and the pulls of `smooth`."""
    rng = np.random.default_rng(seed)
    if kind == "Metropolis, double well":
        x, path = (
            np.linspace(-1.6, 1.6, 200),
            double_well(rng, 2, 0.6, rng.choice([-1.0, 1], 32), 10_200)[200:],
        )
        truth = double_well_density(2, x)
    else:  # a Gaussian chain, mapped onto another distribution
        law = stats.gamma(3) if "gamma" in kind else stats.beta(2, 4)
        normal = np.transpose([pitfalls.autoregressive(rng, 50, 20_000) for _ in range(32)])
        grid = np.linspace(-6, 6, 20_001)
        path, x = (
            np.interp(normal, grid, law.ppf(stats.norm.cdf(grid))),
            np.linspace(0, law.ppf(0.995), 200),
        )
        truth = law.pdf(x)
    streams, inside = _filled(path, x[0], x[-1]), slice(1, -1)
    fewest, smooth = (
        bhm.fit(streams, estimator=name, replicates=0) for name in ("fewest", "smooth")
    )
    return [fewest(x) - truth, smooth(x) - truth, ((smooth(x) - truth) / smooth.error(x))[inside]]


def matsubara(samples: float, seed: int) -> np.ndarray:
    """Pulls of the real and imaginary parts for exp(−τ) on [0, 5], up to n = 40."""
    shape = Shape(lambda x: np.exp(-x), 0, 5)
    fit, pulls = bhm.fit(shape.draw(np.random.default_rng(seed), samples, 1), **SMOOTH), []
    for frequency in (2 * np.arange(0, 41, 4) + 1) * np.pi / 5:
        value, error = fit.integral(0, 5, weight=lambda x, w=frequency: np.exp(1j * w * x))
        miss = value - (1 + np.exp(-5)) / (1 - np.exp(-5)) / (1 - 1j * frequency)
        pulls.append([miss.real / error.real, miss.imag / error.imag])
    return np.array(pulls)


def barrier(is_chain: bool, seed: int) -> tuple[float, float, bool]:
    """The miss and the error of a barrier of 8 kT from 1e6 samples, and whether it is accepted."""
    rng = np.random.default_rng(seed)
    if is_chain:
        path = double_well(rng, 8, 2.5, rng.choice([-1.0, 1], 32), 31_450)[200:]
        data = _filled(path, -1.6, 1.6)
    else:
        data = Shape(lambda x: np.exp(-8 * (x**2 - 1) ** 2), -1.6, 1.6).draw(rng, 1e6, 1)
    fit = bhm.fit(data, estimator="positive", replicates=0)
    draws = np.log(fit.draws([1.0, 0.0]))
    return np.log(fit(1.0) / fit(0.0)) - 8, np.std(draws[:, 0] - draws[:, 1]), fit.accepted


def other_rows(seeds: int) -> Iterator[list[str]]:
    for kind in ("Metropolis, double well", "Langevin, gamma", "Langevin, beta"):
        fewest, smooth, pulls = zip(*over_seeds(chains, seeds, kind), strict=True)
        ratio = np.linalg.norm(smooth) / np.linalg.norm(fewest)
        yield [
            f"32 chains: {kind}",
            f"rms error {ratio:.2f} of `fewest`'s; coverage {covered(pulls)}",
        ]
    for name in HARD:
        fewest, smooth = np.mean(over_seeds(ours, seeds, name, 1e4), axis=0)
        result = f"{smooth[3]:.0%} accepted, against {fewest[3]:.0%}"
        yield [f"{name}, 1e4 samples", result + "; coverage {:.2f} / {:.2f}".format(*smooth[1:3])]
    missed = [
        np.mean(over_seeds(pitfalls.line, seeds, w, 10, 1e6, SMOOTH), axis=0)[0] for w in (1, 3, 10)
    ]
    yield [
        "Lines of 10σ, 1, 3 and 10 bins wide",
        ", ".join(f"{m:.0%}" for m in missed) + " missed silently",
    ]
    for samples in (1e5, 1e7):
        rms = np.sqrt(np.mean(np.square(over_seeds(matsubara, seeds, samples)), axis=0))
        yield [
            f"Matsubara transforms of exp(−τ) to n = 40, {power(samples)} samples",
            f"rms pull {rms.min():.2f} to {rms.max():.2f}",
        ]
    for is_chain in (False, True):
        misses, errors, accepted = np.transpose(over_seeds(barrier, seeds, is_chain))
        result = f"bias {misses.mean():.3f} kT, error {errors.mean():.3f} kT; "
        result += f"coverage {covered(misses / errors)}"
        kind = "32 Metropolis chains" if is_chain else "independent samples"
        yield [
            f"`positive`: a barrier of 8 kT, {kind}",
            f"{result}; {accepted.mean():.0%} accepted",
        ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=60)
    parser.add_argument("--peer-seeds", type=int, default=6, help="0 leaves out the first table")
    given = parser.parse_args()
    if given.peer_seeds:
        header = [
            "Function",
            "Samples",
            "`fewest`",
            "mgcv",
            "SciPy",
            "getdist",
            "Histogram",
            "Coverage",
        ]
        print_table(
            "rms error of `smooth` over that of",
            header,
            accuracy_rows(given.seeds, given.peer_seeds),
        )
    print_table("Harder cases", ["Case", "Result"], other_rows(given.seeds))
