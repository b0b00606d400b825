"""Four-site butane in OpenMM. Without pair forces, the profile of its torsion is its potential."""

import logging
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from scipy import special

import bhm_mpi as bhm
from benchmarks.common import covered, over_seeds

KB, SPRING = 8.314462e-3, 100.0  # kJ/mol for each kelvin, and for each rad²
BOND, ANGLE = (0.154, 8e4), (np.radians(114), 520.0)  # at rest, and their springs
TORSION = "2.952*(1 + cos(theta)) - 0.567*(1 - cos(2*theta)) + 6.579*(1 + cos(3*theta))"  # TraPPE
CENTRES = np.linspace(-np.pi, np.pi, 24, endpoint=False)
PHI, R14 = np.linspace(-3, 3, 41), np.linspace(0.27, 0.40, 27)


def potential(phi: np.ndarray) -> np.ndarray:
    return eval(TORSION, {"cos": np.cos, "theta": phi})


def turn(phi: np.ndarray) -> np.ndarray:
    return (phi + np.pi) % (2 * np.pi) - np.pi


def simulate(seed: int, T: float, samples: int, centre: float = 0, k: float = 0) -> np.ndarray:
    """[torsion, end-to-end distance or energy without the spring, sample], every 0.1 ps."""
    import openmm as mm

    system, bonds, angles = mm.System(), mm.HarmonicBondForce(), mm.HarmonicAngleForce()
    torsion = mm.CustomTorsionForce(
        f"{TORSION} + {k / 2}*min(d, {2 * np.pi} - d)^2; d = abs(theta - ({centre}))"
    )
    for i in range(4):
        system.addParticle(14.5)
        if i > 0:
            bonds.addBond(i - 1, i, *BOND)
        if i > 1:
            angles.addAngle(i - 2, i - 1, i, *ANGLE)
    torsion.addTorsion(0, 1, 2, 3)
    for force in (bonds, angles, torsion):
        system.addForce(force)
    integrator = mm.LangevinMiddleIntegrator(T, 10, 0.004)
    integrator.setRandomNumberSeed(seed)
    context = mm.Context(system, integrator, mm.Platform.getPlatformByName("Reference"))
    context.setPositions([[-0.06, 0.14, 0], [0, 0, 0], [0.154, 0, 0], [0.21, -0.1, 0.1]])
    integrator.step(2000)
    places, energies = np.empty((samples, 4, 3)), np.empty(samples)
    for i in range(samples):
        integrator.step(25)
        state = context.getState(getPositions=True, getEnergy=True)
        places[i] = state.getPositions(asNumpy=True).value_in_unit(mm.unit.nanometer)
        energies[i] = state.getPotentialEnergy().value_in_unit(mm.unit.kilojoule_per_mole)
    a, b, c = np.moveaxis(np.diff(places, axis=1), 1, 0)
    first, second = np.cross(a, b), np.cross(b, c)
    phi = np.arctan2(np.linalg.norm(b, axis=1) * np.vecdot(a, second), np.vecdot(first, second))
    return np.array(
        [phi, np.linalg.norm(a + b + c, axis=1), energies - k / 2 * turn(phi - centre) ** 2]
    )


@cache
def exact_distances() -> np.ndarray:
    """−ln of their density at 300 K, from 2e7 independent draws of the internal coordinates."""
    rng, kT, counts = np.random.default_rng(0), KB * 300, 0
    edges = np.sort(np.r_[R14 - 2e-4, R14 + 2e-4])
    for _ in range(20):
        a, b, c = rng.normal(BOND[0], np.sqrt(kT / BOND[1]), (3, 10**6))
        s, t = rng.normal(ANGLE[0], np.sqrt(kT / ANGLE[1]), (2, 10**6))
        phi = rng.uniform(-np.pi, np.pi, 10**6)
        across = a * np.sin(s) - c * np.sin(t) * np.exp(1j * phi)
        r = np.hypot(b - a * np.cos(s) - c * np.cos(t), np.abs(across))
        weights = (a * b * c) ** 2 * np.sin(s) * np.sin(t) * np.exp(-potential(phi) / kT)
        counts += np.histogram(r, edges, weights=weights)[0][::2]
    return -np.log(counts)


def _scored(fit: bhm.Fit, x: np.ndarray, exact: np.ndarray, *peers: np.ndarray) -> tuple:
    value, error = fit.free_energy(x, zero=x[exact.argmin()])
    pulls = (value - exact + exact.min())[error > 0] / error[error > 0]
    return np.var(value - exact), [np.var(one - exact) for one in peers], pulls, not fit.warnings


def _binned(x: np.ndarray, logs: np.ndarray, at: np.ndarray) -> Iterator[np.ndarray]:
    """The free energy of weighted samples, as a line through 25 to 200 bins."""
    for bins in (25, 50, 100, 200):
        sums, edges = np.histogram(x, bins, weights=special.softmax(logs))
        yield np.interp(at, (edges[1:] + edges[:-1])[sums > 0] / 2, -np.log(sums[sums > 0]))


def _log_weights(u: np.ndarray) -> np.ndarray:
    logging.disable(logging.WARNING)
    import pymbar

    mbar = pymbar.MBAR(u, [u.shape[1] // len(u)] * len(u))
    return -special.logsumexp(mbar.f_k[:, None] - u, axis=0)


def _spring(centre: float, phi: np.ndarray) -> np.ndarray:
    return SPRING / 2 * turn(phi - centre) ** 2 / (KB * 300)


def windows(seed: int) -> list[tuple]:
    runs = np.array([simulate(100 * seed + i, 300, 1500, c, SPRING) for i, c in enumerate(CENTRES)])
    (phi, r, _), biases = runs.swapaxes(0, 1), [partial(_spring, c) for c in CENTRES]
    logs, exact = (
        _log_weights(np.array([u(phi.ravel()) for u in biases])),
        potential(PHI) / (KB * 300),
    )
    profile = bhm.fit(list(phi), bias=biases, periodic=True, range=(-np.pi, np.pi), replicates=0)
    other = bhm.fit(list(phi), bias=biases, of=list(r), replicates=0)
    found = [
        _scored(profile, PHI, exact, *_binned(phi.ravel(), logs, PHI)),
        _scored(other, R14, exact_distances(), *_binned(r.ravel(), logs, R14)),
    ]
    temperatures = np.resize([300, 360], len(CENTRES))
    runs[1::2] = [
        simulate(100 * seed + 50 + i, 360, 1500, c, SPRING) for i, c in enumerate(CENTRES[1::2])
    ]
    with TemporaryDirectory() as folder, open(meta := Path(folder, "metadata"), "w", 1) as file:
        for i, (run, c, T) in enumerate(zip(runs, CENTRES, temperatures, strict=True)):
            np.savetxt(Path(folder, f"w{i}"), np.c_[np.arange(1500), run[0], run[2]])
            print(f"w{i} {c} {SPRING} 1 {T}", file=file)
        streams = bhm.read(meta, x=2, kT=KB * 300, periodic=True, range=(-np.pi, np.pi))
    phi, _, energy = np.hstack(runs)
    u = [
        u(phi) * 300 / T + energy * (1 / T - 1 / 300) / KB
        for u, T in zip(biases, temperatures, strict=True)
    ]
    fit = bhm.fit(streams, periodic=True, replicates=0)
    return [*found, _scored(fit, PHI, exact, *_binned(phi, _log_weights(np.array(u)), PHI))]


def series(seed: int) -> tuple[np.ndarray, float]:
    """⟨cos φ⟩ from five temperatures: its pulls, and how far MBAR's is from it, in errors."""
    betas = 1 / (KB * np.linspace(500, 900, 5))
    phi, _, energy = np.swapaxes(
        [simulate(100 * seed + i, 1 / (KB * b), 8000) for i, b in enumerate(betas)], 0, 1
    )
    curve = bhm.reweight(betas, energy=list(energy), cos=list(np.cos(phi))).curve("cos")
    at, grid = np.linspace(betas[-1], betas[0], 9), np.linspace(-np.pi, np.pi, 2000, endpoint=False)
    exact = special.softmax(-np.outer(at, potential(grid)), axis=1) @ np.cos(grid)
    logs = _log_weights(np.outer(betas, energy)) - np.outer(at, energy)
    theirs = special.softmax(logs, axis=1) @ np.cos(phi).ravel()
    return (curve(at) - exact) / curve.error(at), np.abs(
        (curve(at) - theirs) / curve.error(at)
    ).max()


def rows(seeds: int) -> Iterator[list[str]]:
    exact_distances()
    titles = "The torsion", "The end-to-end distance, by `of`", "The torsion, from 300 and 360 K"
    for title, found in zip(titles, zip(*over_seeds(windows, seeds), strict=True), strict=True):
        ours, peers, pulls, clean = map(np.array, zip(*found, strict=True))
        ours, theirs = np.sqrt(ours.mean()), np.sqrt(peers.mean(axis=0).min())
        yield [
            title,
            f"{ours:.3f}",
            f"{theirs:.3f}",
            f"{ours / theirs:.2f}",
            covered(pulls),
            f"{clean.mean():.0%}",
        ]
    pulls, apart = zip(*over_seeds(series, seeds), strict=True)
    yield [
        "⟨cos φ⟩ from 500 to 900 K",
        "",
        f"within {max(apart):.3f} errors",
        "",
        covered(pulls),
        "",
    ]
