"""emcee's chains beside ArviZ and getdist, on a known posterior: docs/accuracy.md."""

import logging
import time
import warnings

import arviz
import emcee
import getdist
import numpy as np
from scipy import stats

import bhm_mpi as bhm
from benchmarks.common import covered, over_seeds, print_table, seeds_argument

LAWS = stats.norm(), stats.gamma(4), stats.logistic(), stats.gumbel_r(), stats.expon()
LEVELS = np.array([0.025, 0.5, 0.975])


def log_posterior(p: np.ndarray) -> np.ndarray:
    a, b, c, d, e = p.T
    found = (
        -(a**2) / 2 + 3 * np.log(np.abs(b)) - b - 2 * np.log(np.cosh(c / 2)) - d - np.exp(-d) - e
    )
    return np.where((b > 0) & (e > 0), found, -np.inf)


def trial(seed: int) -> dict[str, np.ndarray]:
    """32 walkers of 5,500 steps, after 1,000."""
    np.random.seed(seed)
    logging.disable(logging.WARNING)
    getdist.chains.print_load_details = False
    sampler = emcee.EnsembleSampler(32, 5, log_posterior, vectorize=True)
    sampler.run_mcmc(np.transpose([law.rvs(32) for law in LAWS]), 6500)
    chain = sampler.get_chain(discard=1000)
    start = time.perf_counter()
    means = list(bhm.averages(chain).values())
    found = {"seconds": [time.perf_counter() - start], "warned": [bool(means[0].warnings)]}
    for law, mean, x in zip(LAWS, means, chain.T, strict=True):
        bound = law.support()[0]
        fit = bhm.fit(
            list(x), estimator="positive", replicates=0, range=(0, x.max()) if bound == 0 else None
        )
        quantiles, at = fit.quantile(LEVELS), law.ppf(np.linspace(0.005, 0.995, 199))
        samples = getdist.MCSamples(
            samples=list(x[..., None]), names=["x"], ranges={"x": [0, None]} if bound == 0 else {}
        )
        theirs = samples.get1DDensity("x").normalize().Prob(at)
        ends = fit.interval(0.95)
        new = {
            "mean": (mean - law.mean()) / mean.error,
            "mean ratio": mean.error / arviz.mcse(x).item(),
            "quantile": (quantiles.value - law.ppf(LEVELS)) / quantiles.error,
            "quantile ratio": quantiles.error
            / [arviz.mcse(x, method="quantile", prob=p).item() for p in LEVELS],
            "interval": (ends.value[-1, 1] - _upper_end(law)) / ends.error[-1, 1],
            "density": (fit(at) - law.pdf(at)) / fit.error(at),
            "squares": np.mean((np.array([fit(at), theirs]) - law.pdf(at)) ** 2, axis=1)
            * law.var(),
            "clean": not fit.warnings,
        }
        for name, value in new.items():
            found.setdefault(name, []).append(value)
    return found


def _upper_end(law: stats.rv_continuous) -> float:
    """Of the shortest interval with 95%."""
    below = np.linspace(0, 0.0499, 5000)
    return law.ppf(0.95 + below[np.argmin(law.ppf(0.95 + below) - law.ppf(below))])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    each = over_seeds(trial, seeds_argument(__doc__, 30))
    found = {name: np.array([one[name] for one in each]) for name in each[0]}
    ratios = {
        name: np.quantile(found[f"{name} ratio"], [0.1, 0.5, 0.9]).round(2)
        for name in ("mean", "quantile")
    }
    squares = found["squares"].mean(axis=0)
    rows = [
        *(
            [name, covered(found[name]), f"errors over ArviZ's, deciles 1, 5, 9: {ratios[name]}"]
            for name in ratios
        ),
        ["interval", covered(found["interval"]), ""],
        [
            "density",
            covered(found["density"]),
            f"rms over getdist's: {stats.gmean(np.sqrt(squares[:, 0] / squares[:, 1])):.2f}",
        ],
    ]
    print_table("Five parameters of 176,000 samples", ["Quantity", "Coverage", "Beside"], rows)
    print(
        f"\nThe averages take {np.median(found['seconds']):.2f} s, and "
        f"{found['warned'].mean():.0%} warn."
    )
    print(f"{found['clean'].mean():.0%} of the densities have no warning.")
