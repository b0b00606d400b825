"""`positive` beside getdist's kernel estimate, and on long tails: docs/accuracy.md."""

import logging
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import stats

import bhm_mpi as bhm
from benchmarks import laws
from benchmarks.common import over_seeds, power, print_table, seeds_argument

SIZES = (4e3, 1e5)
TAILS = {
    "Cauchy": stats.cauchy(),
    "half Cauchy": stats.halfcauchy(),
    "t(3)": stats.t(3),
    "lognormal": stats.lognorm(1),
    "inverse gamma(2)": stats.invgamma(2),
}
Shape = Callable[[np.ndarray], np.ndarray]
# x is normal, and y is normal given x, with this mean and this width.
PLANES: dict[str, tuple[Shape, Shape]] = {
    "Gaussian, correlation 0": (np.zeros_like, np.ones_like),
    "Gaussian, correlation 0.95": (lambda x: 0.95 * x, lambda x: 0 * x + np.sqrt(1 - 0.95**2)),
    "Gaussian, correlation 0.99": (lambda x: 0.99 * x, lambda x: 0 * x + np.sqrt(1 - 0.99**2)),
    "banana": (lambda x: 0.5 * (x**2 - 1), lambda x: 0 * x + 0.5),
    "funnel": (np.zeros_like, lambda x: np.exp(x / 2)),
}
reported = cache(laws.reported)


def kernel_estimate(samples: np.ndarray, ranges: dict[str, list[object]]) -> Shape:
    """With getdist's own choice of the width, and its corrections at hard bounds."""
    import getdist

    getdist.chains.print_load_details = False
    logging.disable(logging.WARNING)
    names = ["x", "y"][: samples.ndim]
    chain = getdist.MCSamples(samples=samples, names=names, ranges=ranges, sampler="uncorrelated")
    if samples.ndim == 1:
        return chain.get1DDensity("x").normalize().Prob
    density = chain.get2DDensity("x", "y", normalized=True)
    return lambda points: density.Prob(*points.T, grid=False)


def on_a_line(name: str, samples: float, seed: int) -> tuple[float, float, bool]:
    """The mean squared errors of the two over the law's quantiles, and whether ours is clean."""
    law = reported()[name]
    x = law.draw(np.random.default_rng(seed), samples)
    at = law.ppf(np.linspace(0.005, 0.995, 199))
    bounds = [end if np.isfinite(end) else None for end in law.bounds]
    theirs = kernel_estimate(x, {"x": [*bounds, law.is_periodic]})(at)
    fit = bhm.fit(x, estimator="positive", replicates=0, **law.options())
    errors = (np.nanmean((one - law.pdf(at)) ** 2) for one in (fit(at), theirs))
    return *errors, not fit.warnings


def in_a_plane(name: str, samples: float, seed: int) -> tuple[float, float, bool]:
    mean, width = PLANES[name]
    x, z = np.random.default_rng(seed).normal(size=(2, int(samples) + 2000))
    points, truth = np.c_[x, mean(x) + width(x) * z], stats.norm.pdf([x, z]).prod(0) / width(x)
    fit = bhm.fit(points[2000:], estimator="positive", replicates=0)
    both = fit(points[:2000]), kernel_estimate(points[2000:], {})(points[:2000])
    return *(np.nanmean((one - truth[:2000]) ** 2) for one in both), not fit.warnings


def long_tail(name: str, samples: float, seed: int) -> tuple[float, bool]:
    law = TAILS[name]
    x, at = law.rvs(int(samples), np.random.default_rng(seed)), law.ppf(np.arange(1, 100) / 100)
    fit = bhm.fit(x, estimator="positive", replicates=0)
    return np.mean((fit(at) / law.pdf(at) - 1) ** 2), not fit.warnings


def compare(title: str, trial: Callable, names: list[str], seeds: int) -> None:
    found = np.array([[np.mean(over_seeds(trial, seeds, n, s), 0) for s in SIZES] for n in names])
    ratios = np.sqrt(found[..., 0] / found[..., 1])
    rows = [
        [name, *(f"{ratio:.2f}" + f" ({one:.0%} clean)" * int(one < 1) for ratio, one in pairs)]
        for name, pairs in zip(names, np.stack([ratios, found[..., 2]], -1), strict=True)
    ]
    rows.append(["**geometric mean**", *(f"**{x:.2f}**" for x in stats.gmean(ratios))])
    print_table(title, ["Law", *map(power, SIZES)], rows)


def tail_cell(name: str, samples: float, seeds: int) -> str:
    squares, clean = np.mean(over_seeds(long_tail, seeds, name, samples), axis=0)
    return f"{np.sqrt(squares):.1%}; {clean:.0%} clean"


if __name__ == "__main__":
    seeds = seeds_argument(__doc__, 10)
    rows = ([name, *(tail_cell(name, n, seeds) for n in (4e3, 2e5))] for name in TAILS)
    print_table("Long tails: rms relative error", ["Law", "4e3", "2e5"], rows)
    compare("One variable: rms error over getdist's", on_a_line, list(reported()), seeds)
    compare("Two variables", in_a_plane, list(PLANES), max(seeds // 2, 1))
