"""The pictures of the README and the tutorials, and the README's gain in samples."""

import re
import shutil
import subprocess
from collections.abc import Iterator
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import brentq

import bhm_mpi as bhm
from benchmarks.common import ROOT, over_seeds, power, print_table
from benchmarks.draws import Shape
from benchmarks.estimators import SHAPES, ours
from bhm_mpi.pictures.style import DATA, FIT, TRUTH

SHOWN = "pair correlation"
_SEEDS = 20


def best_histogram(shape: Shape, samples: float) -> tuple[float, int]:
    """The expected rms error of its steps, and the number of bins that gives the least."""
    found = []
    for bins in np.unique(np.geomspace(4, 2**15, 120).astype(int)):
        truth = shape.truth(shape.points(16 * bins)).reshape(bins, 16)
        noise = np.abs(truth).mean() * bins / (samples * (shape.upper - shape.lower))
        found.append(
            (np.sqrt(truth.var(axis=1).mean() + noise - np.mean(truth**2) / samples), bins)
        )
    return min(found)


def our_error(name: str, samples: float) -> float:
    return float(np.sqrt(np.mean([rows[1, 0] for rows in over_seeds(ours, _SEEDS, name, samples)])))


def gain(name: str, samples: float) -> float:
    """How many times the samples the best histogram needs for our error."""
    error = our_error(name, samples)
    return np.exp(
        brentq(
            lambda x: best_histogram(SHAPES[name], samples * np.exp(x))[0] - error,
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


def why() -> None:
    shape, samples, figure = SHAPES[SHOWN], 1e5, Figure(figsize=(11, 3.3), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    middle.sharey(left)
    rng, x, fine = np.random.default_rng(1), shape.points(400), shape.points(10**5)
    blocks = np.interp(
        rng.random((32, int(samples) // 32)),
        shape.truth(fine).cumsum() / shape.truth(fine).sum(),
        fine,
    )
    edges = np.linspace(shape.lower, shape.upper, best_histogram(shape, samples)[1] + 1)
    each = np.array([np.histogram(block, edges, density=True)[0] for block in blocks])
    left.stairs(each.mean(axis=0), edges, color=DATA, baseline=None)
    # For a mean, the jackknife's error is that of the blocks.
    left.errorbar(
        (edges[1:] + edges[:-1]) / 2,
        each.mean(axis=0),
        each.std(axis=0, ddof=1) / np.sqrt(32),
        fmt="none",
        lw=0.8,
        color=DATA,
    )
    fit = bhm.fit(blocks.ravel(), range=(shape.lower, shape.upper), estimator="smooth")
    middle.plot(x, fit(x), color=FIT)
    middle.fill_between(x, fit(x) - fit.error(x), fit(x) + fit.error(x), color=FIT, alpha=0.3, lw=0)
    for ax, title in (
        (left, "Best histogram, jackknife errors"),
        (middle, "bhm-mpi, same 100,000 samples"),
    ):
        ax.plot(x, shape.truth(x), "--", lw=1.2, color=TRUTH, label="true function")
        ax.set(xlabel="x", ylabel="f(x)", title=title)
        ax.legend(frameon=False)
    sizes = 10.0 ** np.arange(4, 9)
    right.loglog(
        sizes,
        [best_histogram(shape, n)[0] for n in sizes],
        "o-",
        color=DATA,
        label="best histogram",
    )
    right.loglog(sizes, [our_error(SHOWN, n) for n in sizes], "o-", color=FIT, label="bhm-mpi")
    right.set(
        xlabel="samples",
        ylabel="rms distance from the truth",
        title="Error against samples",
    )
    right.legend(frameon=False)
    figure.savefig(ROOT / "docs" / "why.png", dpi=100)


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
    why()
    print_table("Gain in samples", ["samples", "least", "geometric mean", "most"], gain_rows())
    for tutorial in sorted((ROOT / "docs" / "tutorials").glob("*.md")):
        run_tutorial(tutorial)
