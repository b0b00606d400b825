"""Small seeded versions of the benchmark of pitfalls: what passes must be right, or warn."""

import numpy as np
import pytest
from support.markov import without_history
from support.marks import study_case

import bhm_mpi as bhm
from benchmarks import pitfalls
from benchmarks.pitfalls import X

pytestmark = pytest.mark.filterwarnings("ignore::bhm_mpi.FitWarning")
PAPER = {"acceptance": "paper"}


def over(seeds, work, *arguments):
    return np.array([work(*arguments, seed) for seed in range(seeds)], float)


@pytest.mark.parametrize("has_norm", [False, study_case(True)])
@pytest.mark.study
def test_a_peak_under_a_slow_mode_is_found(has_norm):
    accepted, ratios, pulls = over(10, pitfalls.slow_mode, has_norm, {}).T
    assert accepted.all() and abs(ratios.mean() - 1.4) < 0.05 and np.abs(pulls).max() < 4


def test_the_papers_rules_miss_that_peak():
    accepted, ratio, _ = pitfalls.slow_mode(False, PAPER, 0)
    assert accepted and ratio < 1.1


@pytest.mark.parametrize("width", [1, 3, 10])
@pytest.mark.study
def test_a_narrow_line_is_fitted_or_named(width):
    assert over(20, pitfalls.line, width, 10, 1e6, {})[:, 0].sum() <= 1


@pytest.mark.parametrize("samples", [1e4, 1e6])
@pytest.mark.study
def test_a_smooth_function_raises_no_alarm(samples):
    assert over(100, pitfalls.line, 1, 0, samples, {})[:, 2].sum() <= 1


@pytest.mark.parametrize("height", [0.2, 1])
@pytest.mark.study
def test_a_step_is_named_with_its_place(height):
    assert over(10, pitfalls.step, height, 1e6, {}).sum() >= 9


@pytest.mark.parametrize("time", [10, 1000])
@pytest.mark.study
def test_one_chain_is_covered_as_a_histogram_and_as_an_array(time):
    accepted, is_short, *coverages = over(8, pitfalls.one_chain, time).T
    assert accepted.all() and not is_short.any()
    assert np.mean(coverages, axis=1).min() >= 0.88


@pytest.mark.parametrize("walkers", [1, 100])
def test_a_chain_is_noticed_however_it_is_filled(walkers):
    rng, histogram = np.random.default_rng(0), bhm.Histogram.regular(-3, 3, 32)
    for step in np.transpose(
        [pitfalls.autoregressive(rng, 20, 4000 // walkers) for _ in range(walkers)]
    ):
        histogram.fill(step)
    assert bhm.fit(histogram).streams.bin_errors == "streams"
    assert "samples are correlated" in str(bhm.fit(without_history(histogram)).warnings)


@pytest.mark.study
def test_independent_sorted_and_quasi_random_samples_are_not_called_correlated():
    rng = np.random.default_rng(0)
    series = [rng.random(4096) for _ in range(100)]
    for x in (*series, np.sort(series[0]), np.arange(4096) * 0.618033988 % 1):
        histogram = bhm.Histogram.regular(0, 1, 16)
        histogram.fill(x, rng.normal(5 + 4 * x, 1))
        assert not any("correlated" in text for text in bhm.fit(histogram).warnings)


def test_a_series_that_is_too_short_warns_from_an_array_and_from_a_file(cli):
    series = pitfalls.autoregressive(np.random.default_rng(0), 2000, 30_000)
    assert len(bhm.read(series)) == 16
    assert any("too short" in text for text in bhm.fit(series).warnings)
    np.save("chain.npy", series)
    done = cli("fit", "chain.npy", "--range", -1, 1, "--json", code=4)
    assert done.err.count("series is too short") == 1
    assert "series is too short" in str(done.json()["warnings"])


def test_the_errors_of_one_chain_survive_saving_and_resuming(cli, chain, no_picture):
    words = (*chain, "--set", "run.streams=1", "--set", "histogram.bins=8")
    for done in (cli(*words), cli(*words), cli("fit", "runs/chain")):
        assert "from the scatter between streams" in " ".join(done.out.split())


@pytest.mark.parametrize(
    "series", [np.ones((5, 5, 5, 5)), np.array([1, np.nan]), np.ones(9), np.ones(0)]
)
def test_an_unfit_series_is_refused(series):
    with pytest.raises(bhm.InputError, match="one row|finite|every sample"):
        bhm.fit(series)


@pytest.mark.study
def test_lognormal_weights_are_judged_by_their_effective_number():
    accepted, warns, covered = over(20, pitfalls.lognormal, 2, {}).T
    assert accepted.sum() >= 18 and covered.mean() >= 0.88 and warns.sum() <= 1


def test_a_few_samples_that_carry_the_sum_give_a_warning():
    assert over(5, pitfalls.lognormal, 4, {})[:, 1].all()


@pytest.mark.parametrize("bins", [16, 100, 4096])
def test_one_huge_weight_is_named_with_its_place(bins):
    histogram = bhm.Histogram.regular(0, 1, bins)
    histogram.fill(np.random.default_rng(0).random(10**5))
    histogram.fill(0.72, 1e5)
    assert any("carry the sum: one near x = 0.7" in text for text in bhm.fit(histogram).warnings)


@pytest.mark.study
def test_errors_follow_a_scatter_below_that_of_independent_samples():
    ours, papers = (np.abs(over(30, pitfalls.antithetic, 32, rules)) for rules in ({}, PAPER))
    assert 0.58 <= (ours < 1).mean() <= 0.82 < (papers < 1).mean()


def test_chains_that_crossed_a_barrier_are_not_called_stuck():
    rng = np.random.default_rng(0)
    streams = [bhm.Histogram.regular(-4, 4, 256) for _ in range(32)]
    for number, stream in enumerate(streams):
        stream.fill(rng.normal(np.where((np.arange(9000) > 3000) & (number < 2), 1.5, -1.5), 0.6))
    (text,) = (text for text in bhm.fit(streams).warnings if "disagree" in text)
    assert "0, 1" in text and "no cure" in text and "stuck" not in text


def test_few_chains_without_blocks_get_a_wider_error():
    streams = pitfalls.two_sectors(np.random.default_rng(0), False, count=6)
    fit = bhm.fit(list(map(without_history, streams)), replicates=0)
    assert any("scatter of 6 streams" in text for text in fit.notes)
    assert fit(0.5) / fit(X[:60]).mean() == pytest.approx(1.4, abs=0.2)
