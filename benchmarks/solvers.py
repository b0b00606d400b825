"""G(τ) and Σ from the output of real solvers, beside Legendre, IR and TRIQS's tail fit."""

import json
import os
import re
import subprocess
import time
from concurrent.futures import ProcessPoolExecutor
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Legendre

import bhm_mpi as bhm
from benchmarks.common import OUT, ROOT, print_table
from benchmarks.impurities import MODELS, Impurity, green, hirsch_fye

RUNS, FREQUENCIES = 16, np.arange(1025)
TRIQS = ROOT / ".venv-triqs" / "bin" / "python"


class Basis(NamedTuple):
    """A column for each function."""

    at_mesh: np.ndarray
    at_tau: np.ndarray
    at_z: np.ndarray
    moments: np.ndarray


class Case:
    """A model with its exact answers, and G on a mesh from many runs."""

    def __init__(self, model: Impurity, mesh: np.ndarray, rows: np.ndarray) -> None:
        self.model, self.mesh, self.sets = model, mesh, rows.reshape(-1, RUNS, mesh.size)
        poles, residues = model.poles()
        self.tau, self.z = (
            np.linspace(0, model.beta, 501),
            1j * (2 * FREQUENCIES + 1) * np.pi / model.beta,
        )
        self.is_scored = (self.z.imag > 4) & (self.z.imag < 20)
        self.in_tau = green(model.beta, poles, self.tau) @ residues
        self.in_z = 1 / (self.z[:, None] - poles) @ residues
        self.moments = poles ** np.arange(3)[:, None] @ residues

    def self_energy(self, g: np.ndarray) -> np.ndarray:
        return self.z - self.model.level - self.model.hybridisation(self.z) - 1 / g

    @cached_property
    def legendre(self) -> Basis:
        beta, (x, weights) = self.model.beta, np.polynomial.legendre.leggauss(1500)
        each = [Legendre.basis(order, (0, beta)) for order in range(min(80, self.mesh.size // 2))]
        nodes, ends = beta * (x + 1) / 2, np.array([0, beta])
        at_mesh, at_tau, at_nodes = (
            np.transpose([p(tau) for p in each]) for tau in (self.mesh, self.tau, nodes)
        )
        fourier = np.exp(np.outer(self.z[self.is_scored], nodes)) * weights * beta / 2
        moments = [[-((-1) ** k) * p.deriv(k)(ends).sum() for p in each] for k in range(3)]
        return Basis(at_mesh, at_tau, fourier @ at_nodes, np.array(moments))

    @cached_property
    def ir(self) -> Basis:
        """The singular functions of the kernel, for |ω| < 10."""
        scaled = np.linspace(-1, 1, 801) * np.arcsinh(10 * self.model.beta)
        poles, widths = np.sinh(scaled) / self.model.beta, np.sqrt(np.cosh(scaled))
        at_mesh, at_tau = (green(self.model.beta, poles, tau) for tau in (self.mesh, self.tau))
        _, singular, right = np.linalg.svd(at_tau * widths, full_matrices=False)
        residues = (right * widths / singular[:, None])[singular > 1e-9 * singular[0]].T
        parts = at_mesh, at_tau, 1 / (self.z[self.is_scored, None] - poles), poles ** np.c_[0:3]
        return Basis(*(part @ residues for part in parts))

    def projected(self, basis: Basis, moments: int) -> np.ndarray:
        """The rms errors of G(τ) and Σ, at the cut-off that is best for G(τ)."""
        q, r = np.linalg.qr(basis.at_mesh)
        at_tau, at_z, rows = (part @ np.linalg.inv(r) for part in basis[1:])
        free, found = q.T @ self.sets.mean(axis=1).T, []
        for size in range(5, len(free) + 1):
            known = rows[:moments, :size]
            misses = self.moments[:moments, None] - known @ free[:size]
            c = free[:size] + np.linalg.pinv(known) @ misses
            found.append(self.rms((at_tau[:, :size] @ c).T, (at_z[:, :size] @ c).T))
        return min(found, key=lambda errors: errors[0])

    def rms(self, in_tau: np.ndarray, in_z: np.ndarray) -> np.ndarray:
        misses = in_tau - self.in_tau, 1 / in_z - 1 / self.in_z[self.is_scored]
        return np.sqrt([np.mean(np.abs(one) ** 2) for one in misses])

    def ours(self, moments: int) -> tuple[np.ndarray, list[str]]:
        """The rms errors; and the coverages at 2σ, causal and clean fits, and the time."""
        start, beta, known = time.process_time(), self.model.beta, self.moments[:moments].tolist()
        data = (bhm.Points(self.mesh, rows, binned=not self.model.slices) for rows in self.sets)
        fits = [bhm.fit(one, estimator="spectral", beta=beta, moments=known) for one in data]
        seconds = (time.process_time() - start) / len(fits)
        transforms = [fit.matsubara(FREQUENCIES, "fermion") for fit in fits]
        in_tau, in_z = (
            np.array([fit(self.tau) for fit in fits]),
            np.array([g.value for g in transforms]),
        )
        sigmas, is_low = self.self_energy(in_z), self.z.imag < 20
        drawn = np.array([self.self_energy(g.draws()) for g in transforms])
        pairs = (
            (in_z - self.in_z, np.array([g.error for g in transforms])),
            (sigmas - self.self_energy(self.in_z), drawn.real.std(1) + 1j * drawn.imag.std(1)),
        )
        within = [np.abs(in_tau - self.in_tau) <= [2 * fit.error(self.tau) for fit in fits]]
        for misses, errors in pairs:
            within.append(
                [(abs(part(misses)) <= 2 * part(errors))[:, is_low] for part in (np.real, np.imag)]
            )
        counts = (sigmas.imag <= 0).all(axis=1).sum(), sum(not fit.warnings for fit in fits)
        return self.rms(in_tau, in_z[:, self.is_scored]), [
            ", ".join(f"{np.mean(one):.2f}" for one in within),
            *(f"{count} of {len(fits)}" for count in counts),
            f"{seconds:.2f}",
        ]


def sampled(name: str, fits: int) -> tuple[Case, np.ndarray | None]:
    """And for cthyb, Σ [window, fit, frequency] by its tail fit. The runs are kept in `OUT`."""
    model = MODELS[name]
    if model.slices:
        rows = np.array([hirsch_fye(model, seed) for seed in range(RUNS * fits)])
        return Case(model, np.arange(model.slices) * model.beta / model.slices, rows), None
    file = OUT / f"{re.sub(r'[^a-zA-Z0-9]+', '-', name)}-{fits}.npz"
    if not file.exists():
        if not TRIQS.exists():
            raise SystemExit("cthyb is not installed: say `make triqs`")
        OUT.mkdir(exist_ok=True)
        first, second = model.poles()[0] ** np.c_[1:3] @ model.poles()[1]
        of_sigma = first - model.level, second - first**2 - np.sum(np.square(model.hoppings))
        job = {"model": model, "runs": RUNS * fits, "moments": of_sigma, "file": str(file)}
        words = [TRIQS, ROOT / "benchmarks" / "cthyb.py", json.dumps(job)]
        alone = os.environ | {"PYTHONSAFEPATH": "1", "OMP_NUM_THREADS": "1"}
        subprocess.run(words, check=True, stdout=subprocess.DEVNULL, env=alone)
    runs = np.load(file)
    return Case(model, np.linspace(0, model.beta, runs["rows"].shape[1]), runs["rows"]), runs[
        "tails"
    ]


def rows_of(name: str, fits: int) -> tuple[list[list[str]], list[str]]:
    case, tails = sampled(name, fits)
    legendre = case.projected(case.legendre, 1)

    def shares(errors: np.ndarray) -> str:
        return "{:.2f}; {:.2f}".format(*errors / legendre)

    ours = [(count, *case.ours(count)) for count in (0, 1, 3)]
    peers = [shares(case.projected(basis, 3)) for basis in (case.legendre, case.ir)]
    if tails is not None:
        misses = np.abs(tails - case.self_energy(case.in_z))[..., case.is_scored]
        peers.append(f"{np.sqrt(np.mean(misses**2, axis=(1, 2)).min()) / legendre[1]:.2f}")
    return [[name, count, shares(errors), *rest] for count, errors, rest in ours], [
        name,
        *peers,
        "",
    ][:4]


def report(fits: int) -> None:
    with ProcessPoolExecutor() as pool:
        ours, peers = zip(*pool.map(rows_of, MODELS, [fits] * len(MODELS)), strict=True)
    header = ["Data", "Moments", "G(τ); Σ", "2σ: G(τ), G(iωₙ), Σ", "Causal", "Clean", "Seconds"]
    print_table("Over Legendre with the sum rule", header, (row for rows in ours for row in rows))
    print_table("Others, with three moments", ["Data", "Legendre", "IR", "Tail fit: Σ"], peers)
