"""The polaron against independent values: for docs/paper.md."""

import numpy as np

import bhm_mpi as bhm
from benchmarks.common import (
    example,
    fit_of,
    over_seeds,
    papers_example,
    print_table,
    seeds_argument,
)
from bhm_mpi.analysis.results.estimate import Estimate

TAUS = np.array([0.5, 1, 2, 4, 8])
PATH_INTEGRAL = ("0.57748(2)", "0.4491(1)", "0.3654(2)", "0.337(1)", "0.337(2)")
MOMENTA, MOVING_MU = np.linspace(0, 1, 5), -0.95
MU, SHORT_RUN = -2.07, 1.28e7


def energy(fit: bhm.Fit, mu: float = MU) -> Estimate:
    """From G ∝ exp(−(E − μ)τ) at large τ."""
    tau = np.linspace(5, 10, 51)
    slopes = np.polyfit(tau, np.log([fit(tau), *fit.replicate_values(tau)]).T, 1)[0]
    return Estimate(mu - slopes[0], slopes[1:].std(ddof=1))


def short_run(seed: int) -> np.ndarray:
    """Rows of values, total errors and statistical errors: G at TAUS, then the energy."""
    fit = fit_of(papers_example("polaron", f"run.samples={SHORT_RUN}", f"run.seed={seed}"))
    value, error = energy(fit)
    at_taus = [fit(TAUS), fit.error(TAUS), fit.error(TAUS, "propagated")]
    return np.column_stack([at_taus, [value, error, error]])


def coupling_row(alpha: float) -> list[object]:
    """Against the weak-coupling series, to third order."""
    series = -alpha - 0.0159196 * alpha**2 - 0.000806 * alpha**3
    mu = round(series, 2)
    params = f"sampler.params={{alpha={alpha}, mu={mu}}}"
    fit = fit_of(papers_example("polaron", f"run.samples={SHORT_RUN}", params))
    return [alpha, mu, energy(fit, mu), f"{series:.4f}", Estimate(fit(0.0), fit.error(0.0))]


def dispersion(seed: int) -> np.ndarray:
    """Rows of values and errors: E at MOMENTA, the mass, and G(0, τ) at TAUS."""
    fit = fit_of(example("polaron_k", f"run.seed={seed}"))
    k, tau = np.linspace(0, 1, 21), np.linspace(5, 10, 21)
    points = np.stack(np.meshgrid(k, tau, indexing="ij"), axis=-1)
    logarithms = np.log([fit(points), *fit.draws(points)])
    energies = MOVING_MU - logarithms @ (tau - tau.mean()) / (tau.var() * tau.size)
    masses = 1 / (2 * np.polyfit(k**2, energies.T, 2)[1])
    derived, at_rest = (
        np.column_stack([energies[:, ::5], masses]),
        np.column_stack([0 * TAUS, TAUS]),
    )
    return np.hstack([[derived[0], derived[1:].std(axis=0)], [fit(at_rest), fit.error(at_rest)]])


def moving_tables(seeds: int) -> None:
    values, errors = np.array(over_seeds(dispersion, seeds)).transpose(1, 0, 2)
    scatter = values.std(axis=0, ddof=1)
    line = fit_of(
        example("polaron", f"sampler.params={{alpha=1.0, mu={MOVING_MU}}}", "run.samples=4e7")
    )
    rows = [
        ["`configs/polaron_k.toml`", *map(Estimate, values[0], errors[0])],
        [f"Mean of {seeds} seeds", *map(Estimate, values.mean(axis=0), scatter / seeds**0.5)],
        ["Their scatter / `total`", *(f"{r:.2f}" for r in scatter / errors.mean(axis=0))],
    ]
    series = ["Series", "-1.0167", *[""] * 4, f"{1 + 1 / 6 + 0.0236:.4f}"]
    print_table(
        "α = 1", ["", *(f"E({k:g})" for k in MOMENTA), "m*"], [*(row[:7] for row in rows), series]
    )
    rows = [row[:1] + row[7:] for row in rows] + [
        ["A run at k = 0", *map(Estimate, line(TAUS), line.error(TAUS))]
    ]
    print_table("At rest", ["", *(f"G(0, {tau:g})" for tau in TAUS)], rows)


def main() -> None:
    seeds = seeds_argument(__doc__, 30)
    fit = fit_of(papers_example("polaron"))
    values, errors, statistical = np.array(over_seeds(short_run, seeds)).transpose(1, 0, 2)
    scatter = values.std(axis=0, ddof=1)
    widening = fit.error(TAUS) / fit.error(TAUS, "propagated")
    rows = [
        ["Path integral", *PATH_INTEGRAL, ""],
        ["`configs/polaron.toml`", *map(Estimate, fit(TAUS), fit.error(TAUS)), energy(fit)],
        ["Its `total` / `propagated`", *(f"{r:.1f}" for r in widening), ""],
        [f"Mean of {seeds} short runs", *map(Estimate, values.mean(axis=0), scatter / seeds**0.5)],
        ["Their scatter / `total`", *(f"{r:.2f}" for r in scatter / errors.mean(axis=0))],
        ["Their scatter / `propagated`", *(f"{r:.2f}" for r in scatter / statistical.mean(axis=0))],
    ]
    print_table("α = 2, μ = −2.07", ["", *(f"G({tau:g})" for tau in TAUS), "Energy"], rows)
    header = ["α", "μ", "Energy", "Series", "G(0), which is 1"]
    print_table("Other couplings, one short run each", header, map(coupling_row, (0.5, 1.0, 3.0)))
    moving_tables(min(seeds, 4))


if __name__ == "__main__":
    main()
