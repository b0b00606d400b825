"""The pictures of the tutorials; and the gain over a histogram, for accuracy.md."""

import re
import shutil
import subprocess
from collections.abc import Iterator
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from scipy import stats
from scipy.optimize import brentq

import bhm_mpi as bhm
from benchmarks.common import ROOT, over_seeds, power, print_table
from benchmarks.draws import Shape
from benchmarks.estimators import SHAPES, ours
from benchmarks.pitfalls import autoregressive

_SEEDS, _BINS = 20, np.unique(np.geomspace(10, 400, 24).astype(int))


def best_histogram(shape: Shape, samples: float) -> float:
    """The expected rms error of its steps, with the number of bins that gives the least."""
    found = []
    for bins in np.unique(np.geomspace(4, 2**15, 120).astype(int)):
        truth = shape.truth(shape.points(16 * bins)).reshape(bins, 16)
        noise = np.abs(truth).mean() * bins / (samples * (shape.upper - shape.lower))
        found.append(np.sqrt(truth.var(axis=1).mean() + noise - np.mean(truth**2) / samples))
    return min(found)


def our_error(name: str, samples: float) -> float:
    return float(np.sqrt(np.mean([rows[1, 0] for rows in over_seeds(ours, _SEEDS, name, samples)])))


def gain(name: str, samples: float) -> float:
    """How many times the samples the best histogram needs for our error."""
    error = our_error(name, samples)
    return np.exp(
        brentq(
            lambda x: best_histogram(SHAPES[name], samples * np.exp(x)) - error,
            -3,
            12,
            xtol=0.01,
        )
    )


def gain_rows() -> Iterator[list[str]]:
    for samples in (1e4, 1e6):
        gains = np.array([gain(name, samples) for name in SHAPES])
        yield [
            power(samples),
            *(f"{g:.0f}" for g in (gains.min(), np.exp(np.log(gains).mean()), gains.max())),
        ]


def on_chains(time: float, seed: int) -> np.ndarray:
    """Squared errors for a Gaussian: of `smooth`, and of histograms as steps and as lines."""
    rng, x = np.random.default_rng(seed), np.linspace(-3, 3, 600)
    chains = [autoregressive(rng, time, 30_000) for _ in range(32)]
    curves = [bhm.fit(chains, range=(-4, 4), estimator="smooth", replicates=0)(x)]
    for bins in _BINS:
        counts, edges = np.histogram(chains, bins, (-4, 4))
        heights = counts / np.size(chains) / np.diff(edges)
        line = np.interp(x, (edges[1:] + edges[:-1]) / 2, heights)
        curves += [heights[np.searchsorted(edges, x) - 1], line]
    return np.mean((curves - stats.norm.pdf(x)) ** 2, axis=1)


def chain_rows() -> Iterator[list[str]]:
    for time in (0, 50, 500):
        ours, *others = np.sqrt(np.mean(over_seeds(on_chains, 2 * _SEEDS, time), axis=0))
        yield [str(time), *(f"{ours / min(others[kind::2]):.2f}" for kind in (0, 1))]


def run_tutorial(page: Path) -> None:
    text, names = page.read_text(), {}
    with TemporaryDirectory() as folder, chdir(folder):
        for language, code in re.findall(r"^```(python|sh|toml)\n(.*?)^```", text, re.M | re.S):
            if language == "toml":
                Path(code.split()[1]).write_text(code)
            elif language == "python":
                exec(code, names)
            else:
                subprocess.run(["bash", "-ec", code], check=True)
        for picture in re.findall(r"!\[.*\]\((.*)\)", text):
            shutil.copy(picture, page.parent)


if __name__ == "__main__":
    print_table("Over a histogram", ["Autocorrelation time", "Steps", "Line"], chain_rows())
    print_table("Gain in samples", ["samples", "least", "geometric mean", "most"], gain_rows())
    for tutorial in sorted((ROOT / "docs" / "tutorials").glob("*.md")):
        run_tutorial(tutorial)
