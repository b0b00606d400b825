"""Small seeded versions of benchmarks/coverage.py."""

import numpy as np
import pytest
from support.data import CONFIGS, streams, wave
from support.markov import without_history
from support.marks import study_case

import bhm_mpi as bhm
from benchmarks.coverage import CHAINS
from benchmarks.draws import EXPONENTIAL, HELD_OUT, PAPERS, metropolis

pytestmark = pytest.mark.filterwarnings("ignore::bhm_mpi.FitWarning")
SHAPES = PAPERS | {"damped sine": HELD_OUT["damped sine"]}


def coverage(fits, x, truth, method="total"):
    pulls = np.abs([(fit(x) - truth) / fit.error(x, method) for fit in fits])
    return (pulls < 1).mean(), (pulls < 2).mean()


def fits_of(name, samples, seeds=60):
    rng = np.random.default_rng(0)
    return [bhm.fit(SHAPES[name].draw(rng, samples, 1)) for _ in range(seeds)]


@pytest.mark.parametrize("samples", [1e5, 1e8])
@pytest.mark.parametrize("name", SHAPES)
@pytest.mark.study
def test_the_default_band_covers_the_truth(name, samples):
    x = SHAPES[name].points()
    one, two = coverage(fits_of(name, samples), x, SHAPES[name].truth(x))
    assert 0.58 <= one <= 0.82 and two >= 0.87


@pytest.mark.parametrize(("name", "pieces"), [("cubic", 1), ("quartic", 4), ("exponential", 2)])
@pytest.mark.study
def test_1e4_samples_give_the_papers_pieces(name, pieces):
    assert np.median([fit.knots.size - 1 for fit in fits_of(name, 1e4)]) == pieces


@pytest.mark.study
def test_the_oscillating_function_is_accepted_at_1e4_samples():
    assert sum(fit.accepted for fit in fits_of("oscillating", 1e4)) >= 57


@pytest.mark.study
def test_a_study_sets_each_method_against_the_robust_error(cli):
    words = ["--runs", 60, "--set", "run.streams=64", "--set", "run.fit_every=1e5", "--json"]
    found = cli("study", CONFIGS / "oscillating.toml", *words, "--set", "fit.replicates=200").json()
    ratios = {method: row["ratio"] for method, row in found["methods"].items()}
    assert found["accepted_runs"] == 60 and found["median_pieces"] == 16
    assert ratios["bootstrap"] == pytest.approx(1, abs=0.15)
    assert ratios["propagated"] == pytest.approx(1, abs=0.15)
    assert ratios["evolution"] == pytest.approx(ratios["bootstrap"], rel=0.25)
    assert 2 <= ratios["covariance"] <= 3.5
    assert 0.58 <= found["methods"]["total"]["coverage_1sigma"] <= 0.82


@pytest.mark.parametrize(("kind", "step"), list(zip(CHAINS, (0.2, 1.0, 1.0), strict=True)))
@pytest.mark.study
def test_metropolis_chains_are_accepted_and_covered(kind, step):
    rng, x = np.random.default_rng(0), EXPONENTIAL.points()
    fits = [bhm.fit(metropolis(rng, step, CHAINS[kind]), replicates=0) for _ in range(20)]
    assert sum(fit.accepted for fit in fits) >= 19
    assert np.median([fit.knots.size - 1 for fit in fits]) <= 5
    assert coverage(fits, x, EXPONENTIAL.truth(x))[1] >= 0.87
    assert all(fit.streams.bin_errors == "streams" for fit in fits)


@pytest.mark.study
def test_samples_that_come_nine_times_each_have_a_variance_ratio_of_nine():
    repeated = [sum([part] * 9) for part in streams(0, 200)]
    found = bhm.fit(repeated).streams
    assert found.variance_ratio == pytest.approx(9, rel=0.15)
    assert found.effective_samples == pytest.approx(100_000, rel=0.15)
    assert "too small" in bhm.fit(repeated, bin_errors="samples").warnings[-1]


@pytest.mark.parametrize("step", [0.2, study_case(1.0)])
def test_one_correlated_histogram_without_blocks_fails_and_says_why(step):
    fit = bhm.fit(without_history(sum(metropolis(np.random.default_rng(0), step, [10_000] * 100))))
    assert not fit.accepted
    assert "correlated samples" in fit.warnings[0] and "separate histograms" in fit.warnings[0]


@pytest.mark.study
def test_independent_samples_keep_their_own_errors_and_no_stream_is_named():
    rng = np.random.default_rng(0)
    found = [bhm.fit(EXPONENTIAL.draw(rng, 1e5, 16), replicates=0).streams for _ in range(200)]
    assert sum(one.bin_errors == "samples" for one in found) >= 198
    assert sum(bool(one.disagreeing) for one in found) <= 2


def test_a_stuck_chain_is_named_by_its_place_among_all():
    chains = metropolis(np.random.default_rng(0), 0.2, [7812] * 64)
    chains[3], chains[41] = (bhm.Histogram(chains[0].edges) for _ in range(2))
    chains[41].fill(np.random.default_rng(1).uniform(1.5, 1.6, 7812))
    fit = bhm.fit(chains)
    assert fit.streams.disagreeing == (41,)
    assert any("disagree with the rest: 41" in message for message in fit.warnings)


def normed(seed, noise):
    rng = np.random.default_rng([seed, 99])
    return [
        bhm.Histogram.from_moments(
            h.edges, h.counts, h.means, h.m2, norm=h.total * rng.normal(0.5, 0.5 * noise)
        )
        for h in streams(seed, 100)
    ]


def test_the_noise_of_a_norm_reaches_the_errors():
    fit = bhm.fit(normed(0, noise=0.2))
    for method in ("total", "propagated", "bootstrap"):
        value, error = fit.integral(0, 1, method)
        assert error / value == pytest.approx(0.2 / np.sqrt(100), rel=0.25)
    assert abs(fit(0.5) - 2 * wave(0.5)) < 4 * fit.error(0.5)


@pytest.mark.study
def test_a_pinned_value_does_not_fight_the_noise_of_a_norm():
    x = np.linspace(0.01, 1, 50)
    fits = [
        bhm.fit(normed(seed, 0.2), boundary=[("lower", 0, 3.0)], replicates=0) for seed in range(30)
    ]
    assert sum(fit.accepted for fit in fits) >= 28
    assert coverage(fits, x, 2 * wave(x))[1] >= 0.87
