"""Do the errors hold for 1, 2, 4 and 16 Markov chains? See "Few chains" in docs/coverage.md."""

import argparse
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np
from scipy import signal, stats

import bhm_mpi as bhm
from benchmarks.common import print_table

TAU = 20  # The integrated autocorrelation time of the underlying Gaussian chain, in steps.
BLOCKS = 30  # Of each chain, where it is given as blocks.
LAW = stats.beta(2.5, 4)  # The chain is mapped onto this law.
X = LAW.ppf(np.linspace(0.02, 0.98, 25))
QUANTILES = LAW.ppf(stats.norm.cdf(np.linspace(-6, 6, 4001)))


def chain(rng: np.random.Generator, steps: int, start: float | None) -> np.ndarray:
    """Return a chain that begins in equilibrium, or else `start` standard deviations from it."""
    memory = (2 * TAU - 1) / (2 * TAU + 1)
    kicks = rng.normal(size=steps) * np.sqrt(1 - memory**2)
    path, _ = signal.lfilter([1], [1, -memory], kicks, zi=[memory * rng.normal()])
    if start is not None:  # This relaxes ten times more slowly than the chain's own noise.
        path += start * np.exp(-np.arange(steps) / (10 * TAU))
    return np.interp(path, np.linspace(-6, 6, QUANTILES.size), QUANTILES)


def histogram_of(samples: np.ndarray) -> bhm.Histogram:
    histogram = bhm.Histogram.regular(0, 1, 256)
    histogram.fill(samples)
    return histogram


def counts_of(samples: np.ndarray) -> bhm.Histogram:
    """Return a histogram that has no order in time, as a user's own array has none."""
    counts, edges = np.histogram(samples, 256, (0, 1))
    return bhm.Histogram.from_moments(edges, counts)


FORMS: dict[str, Callable[[np.ndarray], object]] = {
    "samples": lambda samples: samples,
    "30 blocks": lambda samples: [counts_of(part) for part in np.array_split(samples, BLOCKS)],
    "one filled histogram": histogram_of,
    "counts alone": counts_of,
}


class Case(NamedTuple):
    form: str
    chains: int
    times: int  # The length of all chains together, in τ.
    start: float | None = None


class Trial(NamedTuple):
    pulls: np.ndarray
    is_warned: bool
    lost_share: float


def run_trial(case: Case, seed: int) -> Trial:
    rng = np.random.default_rng([seed, case.chains, case.times])
    steps = case.times * TAU // case.chains
    data = [FORMS[case.form](chain(rng, steps, case.start)) for _ in range(case.chains)]
    keywords = {"range": (0, 1), "bins": 256} if case.form == "samples" else {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bhm.FitWarning)
        fit = bhm.fit(data, replicates=0, **keywords)
    pulls = (fit(X) - LAW.pdf(X)) / fit.error(X)
    return Trial(pulls, bool(fit.warnings), 1 - fit.histogram.total / (steps * case.chains))


def rows_of(cases: Sequence[Case], seeds: range) -> Iterator[list[str]]:
    with ProcessPoolExecutor() as pool:
        for case in cases:
            trials = list(pool.map(run_trial, [case] * len(seeds), seeds))
            pulls = np.abs([trial.pulls for trial in trials])
            yield [
                case.form,
                str(case.chains),
                f"{case.times:,}",
                f"{np.mean(pulls < 1):.2f} / {np.mean(pulls < 2):.2f}",
                f"{np.mean([trial.is_warned for trial in trials]):.0%}",
                f"{np.mean([trial.lost_share for trial in trials]):.1%}",
            ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=1000)
    arguments = parser.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.seeds)
    header = ["Given as", "Chains", "Length in τ", "Coverage", "Warned", "Discarded"]
    healthy = [Case(form, chains, 7500) for form in FORMS for chains in (1, 2, 4, 16)]
    short = [Case(form, 1, times) for form in list(FORMS)[:3] for times in (400, 100, 20)]
    print_table("From equilibrium", header, rows_of(healthy + short, seeds))
    started = [Case(form, chains, 7500, start=4) for form in list(FORMS)[:3] for chains in (1, 16)]
    print_table("From 4σ away", header, rows_of(started, seeds))


if __name__ == "__main__":
    main()
