"""The figures of the paper's numerical tests, each from seed 1."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

import bhm_mpi as bhm
from benchmarks import baselines
from benchmarks.common import OUT, fit_of, over_seeds, papers_example, power
from benchmarks.comparison import CASES, compare
from bhm_mpi.analysis.results.observables import PLAIN

_PROBES = np.array([1.0, 1.5, 2.0, 2.5])


def draw_all(seeds: int) -> None:
    OUT.mkdir(exist_ok=True)
    for name, samples in CASES:
        _comparison(name, samples)
    _errors(seeds)
    for p in (0.5, 0.8, 0.2):
        _against_truth(
            "divergent", f"x^{p}", np.geomspace(0.01, 20, 400), f"histogram.transform.power={p}"
        )
    for samples in (1e5, 1e7):
        _against_truth(
            "sign_problem", power(samples), np.linspace(0, 3, 400), f"run.samples={samples}"
        )
    _polaron()
    print(f"\nThe figures are in {OUT}")


def _save(figure: Figure, name: str) -> None:
    figure.savefig(OUT / f"{name}.png", dpi=110)


def _fit_and_difference(
    fit: bhm.Fit, x: np.ndarray, truth: np.ndarray, label: str
) -> tuple[Figure, Any]:
    """The fit, and below it the axes with its difference from the truth."""
    figure = Figure((9, 7), layout="constrained")
    above, below = figure.subplots(2, sharex=True)
    bhm.plot(fit, above)
    above.plot(x, truth, "k--", lw=1)
    unit = truth if above.get_yscale() == "log" else 1.0
    difference, error = (fit(x) - truth) / unit, fit.error(x) / unit
    below.fill_between(x, difference - error, difference + error, alpha=0.25, lw=0)
    below.plot(x, difference, lw=2, label="BHM ± total error")
    below.axhline(0, color="black", ls="--", lw=1, label=label)
    below.set(xlabel="x", ylabel=f"{'relative ' * (np.ndim(unit) > 0)}difference from the {label}")
    below.legend()
    return figure, below


def _comparison(name: str, samples: float) -> None:
    found = compare(name, samples, 1)
    figure, ax = _fit_and_difference(found.fit, found.x, found.truth, "true function")
    for method, rows in list(found.estimates.items())[1:]:
        differences = np.atleast_2d(rows) - found.truth
        ax.plot(found.x, min(differences, key=np.linalg.norm), lw=0.8, label=method)
    ax.legend(ncols=3, fontsize="small", loc="upper center", bbox_to_anchor=(0.5, -0.15))
    _save(figure, f"{name}-{power(samples)}")


def _against_truth(name: str, tag: str, x: np.ndarray, setting: str) -> None:
    plan = papers_example(name, setting)
    assert plan.sampler.truth
    figure, _ = _fit_and_difference(fit_of(plan), x, plan.sampler.truth(x), "true function")
    _save(figure, f"{name}-{tag}")


def _oscillating_values(x: np.ndarray, seed: int) -> np.ndarray:
    return compare("oscillating", 1e6, seed, with_baselines=False).fit(x)


def _errors(seeds: int) -> None:
    """Each method against the robust error, and the scatter of the fit at a few points."""
    fit = fit_of(papers_example("oscillating"))
    x = np.concatenate([_PROBES, np.linspace(fit.knots[0], fit.knots[-1], 300)])
    values = np.array(over_seeds(_oscillating_values, seeds, x))
    robust = np.quantile(np.abs(values - values.mean(axis=0)), 0.6827, axis=0)
    figure = Figure((10, 7), layout="constrained")
    axes = figure.subplot_mosaic("AAAA;0123", height_ratios=[2, 1])
    curve = slice(_PROBES.size, None)
    for method in fit.methods:
        axes["A"].semilogy(x[curve], fit.error(x[curve], method), label=method)
    axes["A"].plot(x[curve], robust[curve], "k.", ms=3, label=f"robust, {seeds} runs")
    axes["A"].set(xlabel="x", ylabel="error", title="oscillating, 1e6 samples")
    axes["A"].legend(ncols=3)
    for i, probe in enumerate(_PROBES):
        axes[str(i)].hist(values[:, i], 12, color="silver")
        for height, method in ((2, "bootstrap"), (4, "covariance")):
            error = fit.error(probe, method)
            axes[str(i)].errorbar(values[:, i].mean(), height, xerr=error, capsize=3, label=method)
        axes[str(i)].set(xlabel=f"fit at x = {probe}", yticks=[])
    axes["0"].legend(fontsize="small")
    _save(figure, "oscillating-errors")


def _polaron() -> None:
    """2e6 samples, against a run that is 25 times as long."""
    reference = fit_of(papers_example("polaron", "run.samples=5e7", "run.seed=2"))
    plan = papers_example("polaron", "run.samples=2e6")
    x = np.linspace(0, 10, 500)
    streams, chains = [], []
    for seed in range(plan.streams):
        rng = np.random.default_rng(seed)
        chain = plan.sampler.target(rng, **plan.sampler.params)
        chain.sample(rng, plan.thermalization)
        chains.append(chain.sample(rng, plan.samples // plan.streams))
        streams.append(bhm.Histogram(plan.layout.axis_for(PLAIN).edges))
        streams[-1].fill(*chains[-1])
    fit, taus = bhm.fit(streams, acceptance="paper"), np.concatenate([chain[0] for chain in chains])
    weights = np.full(taus.size, taus.size / sum(chain[2] for chain in chains))
    figure, ax = _fit_and_difference(fit, x, reference(x), "long run")
    projected = baselines.basis_projection(taus, weights, fit.knots, x)
    ax.plot(x, projected - reference(x), lw=0.8, label="Projection")
    ax.legend()
    _save(figure, "polaron")
