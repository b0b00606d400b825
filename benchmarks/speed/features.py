"""Raw samples, Green's functions and windows, at a usual size and at ten times that."""

import time
import tracemalloc
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

import bhm_mpi as bhm
from benchmarks.common import print_table
from benchmarks.speed.measure import duration
from benchmarks.umbrella import TUNING, sampled


def _green(points: int) -> bhm.Points:
    tau = np.linspace(0, 10, points)
    noise = 1e-3 * np.random.default_rng(0).normal(size=points)
    return bhm.Points(tau, np.cosh(tau - 5) / np.cosh(5) + noise, 1e-3)


def _conditions(count: int) -> Callable[[], object]:
    texts = [f"f({x}) = {np.cosh(x - 5) / np.cosh(5)} ± 0.001" for x in np.linspace(0, 10, count)]
    return partial(bhm.fit, _green(1024), estimator="spectral", conditions=texts)


def _windows(count: int, samples: int) -> Callable[[], object]:
    chains, biases = sampled(TUNING["bumps"], count, count**2 / 2, samples, 0)
    return partial(bhm.fit, chains, bias=biases)


WORKS: dict[str, tuple[int, Callable[[int], Callable[[], object]]]] = {
    "Raw samples, `positive`": (
        10**6,
        lambda n: partial(bhm.fit, np.random.default_rng(0).normal(size=n), estimator="positive"),
    ),
    "Points, `spectral`": (1024, lambda n: partial(bhm.fit, _green(n), estimator="spectral")),
    "Conditions": (10, _conditions),
    "Matsubara frequencies": (
        10**4,
        lambda n: partial(
            bhm.fit(_green(1024), estimator="spectral").matsubara, range(n), "fermion"
        ),
    ),
    "Windows of 1e4 samples": (25, lambda n: _windows(n, 10**4)),
    "Samples in each of 25 windows": (10**5, lambda n: _windows(25, n)),
}


def _cell(work: Callable[[], object]) -> str:
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    start = time.perf_counter()
    work()
    return f"{duration(time.perf_counter() - start)}, {peak / 1e6:.0f} MB"


def _rows() -> Iterator[Sequence[str]]:
    for name, (size, make) in WORKS.items():
        yield [name, f"{size:,}", _cell(make(size)), _cell(make(10 * size))]


def main() -> None:
    print_table(
        "Time, and the memory of the work itself",
        ["Work", "Size", "At that size", "At ten times it"],
        _rows(),
    )
