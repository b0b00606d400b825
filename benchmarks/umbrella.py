"""Umbrella windows beside WHAM and pymbar: docs/accuracy.md."""

import argparse
import logging
import resource
import time
from functools import partial

import numba
import numpy as np
from scipy import optimize, special

import bhm_mpi as bhm
from benchmarks import butane
from benchmarks.common import covered, over_seeds, power, print_table
from bhm_mpi.data.histogram.axes import mesh

X = np.linspace(-1.5, 1.5, 6001)
SCORED = np.linspace(-1.2, 1.2, 49)
POTENTIALS = {  # in kT
    "tilted triple well": 4 * np.cos(2 * np.pi * X / 1.1) + 3 * X + 2 * X**2,
    "Morse and a barrier": 9 * (1 - np.exp(-1.4 * (X + 0.9))) ** 2
    + 5 * np.exp(-((X - 0.3) ** 2) / 0.18),
    "steep ramp": 30 * np.tanh(1.5 * X) + 2 * np.sin(4 * X),
}
TUNING = {
    "double well": 12 * (X**2 - 1) ** 2,
    "bumps": 6 * np.exp(-((X + 0.4) ** 2) / 0.1) - 4 * np.exp(-((X - 0.6) ** 2) / 0.2) + 5 * X**2,
}
OVERLAPS = {"good": (25, 300), "poor": (10, 500), "gaps": (8, 900)}  # windows, and their spring


@numba.njit
def chain(
    energy: np.ndarray, width: float, steps: int, is_langevin: bool, rng: np.random.Generator
) -> np.ndarray:
    """In the energy on X. Langevin steps follow its force, and are accepted so as to be exact."""
    force, path = -(energy[1:] - energy[:-1]) / (X[1] - X[0]), np.empty(steps)
    x, step = X[energy.argmin()], width * (0.45 if is_langevin else 0.7)
    drift = is_langevin * step**2 / 2
    for i in range(-300, steps):
        j = int((x - X[0]) / (X[1] - X[0]))
        kick = step * rng.standard_normal()
        new = x + drift * force[j] + kick
        if X[0] < new < X[-1] - 1e-9:
            k = int((new - X[0]) / (X[1] - X[0]))
            rise = energy[k] - force[k] * (new - X[k]) - energy[j] + force[j] * (x - X[j])
            back = x - new - drift * force[k]
            if np.log(rng.random()) < -rise - (back**2 - kick**2) / (2 * step**2):
                x = new
        path[max(i, 0)] = x
    return path


def harmonic(centre: np.ndarray, spring: float, x: np.ndarray) -> np.ndarray:
    return 0.5 * spring * ((x - centre) ** 2).reshape(len(x), -1).sum(axis=1)


def sampled(
    potential: np.ndarray, count: int, spring: float, steps: int, seed: int
) -> tuple[list, list]:
    """Odd seeds run Langevin chains, and even ones Metropolis chains."""
    rng = np.random.default_rng(seed)
    biases = [partial(harmonic, centre, spring) for centre in np.linspace(-1.35, 1.35, count)]
    return [chain(potential + u(X), spring**-0.5, steps, seed % 2, rng) for u in biases], biases


def wham(chains: list, biases: list, bins: int) -> np.ndarray:
    """The free energy at SCORED from the WHAM equations, as a line through the filled bins."""
    edges = np.linspace(X[0], X[-1], bins + 1)
    counts = np.array([np.histogram(x, edges)[0] for x in chains])
    is_filled = counts.any(axis=0)
    x, n, sizes = (
        (edges[1:] + edges[:-1])[is_filled] / 2,
        counts.sum(axis=0)[is_filled],
        counts.sum(axis=1),
    )
    u = np.array([bias(x) for bias in biases])

    def cost(f: np.ndarray) -> tuple[float, np.ndarray]:
        logs = (f + np.log(sizes))[:, None] - u
        return n @ special.logsumexp(logs, 0) - sizes @ f, special.softmax(logs, 0) @ n - sizes

    f = optimize.minimize(cost, np.zeros(len(u)), jac=True, method="BFGS").x
    return np.interp(SCORED, x, special.logsumexp((f + np.log(sizes))[:, None] - u, 0) - np.log(n))


def trial(name: str, overlap: str, seed: int) -> tuple[list[float], np.ndarray, list[bool]]:
    potential = (POTENTIALS | TUNING)[name]
    chains, biases = sampled(potential, *OVERLAPS[overlap], 10_000, seed)
    fit, truth = bhm.fit(chains, bias=biases, replicates=0), np.interp(SCORED, X, potential)
    profiles = [
        fit.free_energy(SCORED).value,
        *(wham(chains, biases, n) for n in (50, 100, 200, 400)),
    ]
    pulls = []
    for zero in SCORED[[4, 24, 44]]:  # so that both short and long differences count
        value, error = fit.free_energy(SCORED, zero=zero)
        pulls.append((value - truth + np.interp(zero, X, potential))[error > 0] / error[error > 0])
    others = [text for text in fit.warnings if "is a gap" not in text]
    return (
        [np.var(one - truth) for one in profiles],
        np.ravel(pulls),
        [len(others) < len(fit.warnings), bool(others)],
    )


def row(name: str, overlap: str, seeds: int) -> list[str]:
    squares, pulls, flags = map(
        np.array, zip(*over_seeds(trial, seeds, name, overlap), strict=True)
    )
    ours, theirs = np.sqrt(squares[:, 0].mean()), np.sqrt(squares[:, 1:].mean(axis=0).min())
    figures = f"{ours:.2f}", f"{theirs:.2f}", f"{ours / theirs:.2f}", covered(pulls)
    return [name, overlap, *figures, *(f"{share:.0%}" for share in flags.mean(axis=0))]


def beside_pymbar() -> str:
    logging.disable(logging.WARNING)
    import pymbar

    chains, biases = sampled(POTENTIALS["tilted triple well"], 50, 600, 100_000, 0)
    start = time.perf_counter()
    bhm.fit(chains, bias=biases)
    ours, x = time.perf_counter() - start, np.concatenate([one[::10] for one in chains])
    start = time.perf_counter()
    pymbar.MBAR(np.array([u(x) for u in biases]), [10_000] * 50)
    return (
        f"50 windows of 1e5 samples: {ours:.1f} s. pymbar, on a tenth of them: "
        f"{time.perf_counter() - start:.1f} s."
    )


def plane(side: int, samples: int, seed: int) -> str:
    """A surface that is a sum of two potentials, so that two chains make a window."""
    parts = [0.4 * POTENTIALS["tilted triple well"], 0.5 * POTENTIALS["Morse and a barrier"]]
    rng, spring = np.random.default_rng(seed), 200 * (side / 25) ** 2
    centres = mesh([np.linspace(-1.3, 1.3, side)] * 2)
    chains = [
        np.transpose(
            [
                chain(p + harmonic(c, spring, X), spring**-0.5, samples, 0, rng)
                for p, c in zip(parts, centre, strict=True)
            ]
        )
        for centre in centres
    ]
    start = time.perf_counter()
    fit = bhm.fit(chains, bias=[partial(harmonic, centre, spring) for centre in centres])
    seconds, at = time.perf_counter() - start, mesh([SCORED[::2]] * 2)
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    value, error = fit.free_energy(at, zero=[0, 0])
    misses = value - sum(
        np.interp(x, X, p) - np.interp(0, X, p) for x, p in zip(at.T, parts, strict=True)
    )
    return (
        f"{side**2} windows of {power(samples)} samples in two variables: {seconds:.0f} s, "
        f"{memory:.1f} GB with the samples; rms error {misses.std():.3f} kT, coverage "
        f"{covered(misses[error > 1e-9] / error[error > 1e-9])}, warnings {list(fit.warnings)}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=30)
    parser.add_argument("--tuning", action="store_true", help="the potentials that were tuned on")
    parser.add_argument("--butane", action="store_true", help="only that, which needs OpenMM")
    given = parser.parse_args()
    if not given.tuning:
        header = ["Butane", "Ours", "MBAR", "Ratio", "Coverage", "No warning"]
        print_table("OpenMM: rms error in kT", header, butane.rows(given.seeds))
    if given.butane:
        raise SystemExit
    header = [
        "Potential",
        "Overlap",
        "Ours",
        "WHAM",
        "Ratio",
        "Coverage",
        "Gap named",
        "Other warnings",
    ]
    names = TUNING if given.tuning else POTENTIALS
    print_table(
        "rms error in kT", header, (row(n, o, given.seeds) for n in names for o in OVERLAPS)
    )
    if not given.tuning:
        print("", plane(25, 10_000, 0), plane(25, 100_000, 1), beside_pymbar(), sep="\n")
