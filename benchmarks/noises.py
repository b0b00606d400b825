"""Sparse, skewed and heavy-tailed noise, under which a fit may be biased. A part of `honesty`."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import stats

import bhm_mpi as bhm
from benchmarks.common import covered, over_seeds, print_table

TAU, RUNS = np.linspace(0, 10, 1001), 16
Data = dict[str, object]  # the keywords of bhm.fit


def green(tau: np.ndarray) -> np.ndarray:
    return np.cosh(0.5 * (tau - 5)) / (2 * np.cosh(2.5))


def counted(rng: np.random.Generator, hits: float) -> np.ndarray:
    """[run, slice], with so many hits in the lowest slice."""
    return rng.poisson(hits * green(TAU) / green(5), (RUNS, TAU.size)) * green(5) / hits


def slices(runs: np.ndarray) -> Data:
    return {"data": bhm.Points(TAU, runs)}


def table(runs: np.ndarray) -> Data:
    return {"data": bhm.Points(TAU, runs.mean(axis=0), stats.sem(runs))}


def weighted(rng: np.random.Generator, spread: float) -> Data:
    x, logs = rng.normal(size=(2, 20_000))
    return {"data": x, "weights": np.exp(spread * logs)}


SLICED = ("spectral",), green, np.linspace(0, 10, 41)
SAMPLED = ("fewest", "smooth", "positive"), stats.norm.pdf, np.linspace(-2, 2, 41)
SHAPE = RUNS, TAU.size
NOISES: dict[str, tuple[Callable[[np.random.Generator], Data], tuple]] = {
    "Slices, normal": (lambda rng: slices(rng.normal(green(TAU), 0.01, SHAPE)), SLICED),
    "Slices of 3 hits": (lambda rng: slices(counted(rng, 3)), SLICED),
    "Slices of 0.3 hits": (lambda rng: slices(counted(rng, 0.3)), SLICED),
    "A table of 3 hits a run": (lambda rng: table(counted(rng, 3)), SLICED),
    "Slices, exponential": (lambda rng: slices(rng.exponential(green(TAU), SHAPE)), SLICED),
    "Slices, Student's t(3)": (
        lambda rng: slices(green(TAU) + 0.01 * rng.standard_t(3, SHAPE)),
        SLICED,
    ),
    "Lognormal weights, σ = 2": (lambda rng: weighted(rng, 2), SAMPLED),
}


def trial(name: str, estimator: str, seed: int) -> tuple[bool, bool, np.ndarray]:
    make, (_, truth, x) = NOISES[name]
    fit = bhm.fit(**make(np.random.default_rng(seed)), estimator=estimator, replicates=0)
    return not fit.accepted, bool(fit.warnings), (fit(x) - truth(x)) / fit.error(x)


def rows(seeds: int) -> Iterator[list[str]]:
    for name, (_, (estimators, *_)) in NOISES.items():
        for estimator in estimators:
            refused, warned, pulls = zip(*over_seeds(trial, seeds, name, estimator), strict=True)
            shares = (f"{np.mean(flags):.0%}" for flags in (refused, warned))
            yield [name, estimator, *shares, covered(pulls), f"{np.mean(pulls):+.2f}"]


def report(seeds: int) -> None:
    header = ["Noise", "Estimator", "Not accepted", "Warned", "Coverage", "Mean pull"]
    print_table("By the kind of noise", header, rows(seeds))
