"""Arrays of raw samples: their bins, weights and burn-in."""

import tracemalloc

import numpy as np
import pytest
from scipy import signal, stats
from support.marks import study_case

import bhm_mpi as bhm

pytestmark = pytest.mark.filterwarnings("error::bhm_mpi.FitWarning")
X = np.array([-1.0, 0, 1])


def assert_normal(fit):
    assert (np.abs(fit(X) - stats.norm.pdf(X)) < 3.5 * fit.error(X)).all()
    assert fit.error(X).max() < 0.05


@pytest.mark.filterwarnings("ignore::bhm_mpi.FitWarning")
@pytest.mark.parametrize(
    "law",
    [
        stats.cauchy(),
        stats.halfcauchy(),
        *map(study_case, [stats.t(3), stats.lognorm(1), stats.invgamma(2)]),
    ],
)
def test_long_tails_give_a_clean_and_accurate_fit(law):
    x = law.ppf(np.linspace(0.01, 0.99, 99))
    draws = (law.rvs(4000, np.random.default_rng(seed)) for seed in range(4))
    fits = [bhm.fit(one, estimator="positive", replicates=0) for one in draws]
    errors = [fit(x) / law.pdf(x) - 1 for fit in fits if not fit.warnings]
    assert len(errors) >= 3 and np.sqrt(np.mean(np.square(errors))) < 0.06


def test_each_axis_gets_its_own_bins():
    """With 32 pieces on one axis and fewer on the other, 0.2.0 gave −f here."""
    rng = np.random.default_rng(1)
    points = np.c_[rng.normal(size=20_000), rng.standard_cauchy(20_000)]
    fit = bhm.fit(points, estimator="positive", replicates=0)
    assert [one.kind for one in fit.histogram.transform] == ["identity", "asinh"]
    truth = stats.norm.pdf(0.5) * stats.cauchy.pdf(10)
    assert abs(fit([0.5, 10]) - truth) < 3.5 * fit.error([0.5, 10]) < truth


def test_samples_with_a_clean_fit_keep_even_bins():
    x = np.random.default_rng(1).lognormal(size=10_000)
    assert np.diff(np.quantile(x, [0.25, 0.75])) < 0.03 * np.ptp(x)
    assert bhm.fit(x, estimator="positive", replicates=0).histogram.transform == bhm.Transform()


def test_the_memory_does_not_grow_with_the_samples():
    peaks = []
    for count in (10, 500_000, 4_000_000):  # the first loads the libraries
        x = np.random.default_rng(1).standard_cauchy(max(count, 4000))
        tracemalloc.start()
        bhm.read(x, bins=64)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.5 * peaks[1]


@pytest.mark.parametrize("count", [2, 4])
def test_a_list_of_arrays_is_chains(count):
    fit = bhm.fit(list(np.random.default_rng(1).normal(size=(count, 1000))))
    assert fit.histogram.total == 1000 * count
    assert_normal(fit)


def test_a_pair_from_numpy_stays_a_histogram():
    pair = np.histogram(np.random.default_rng(1).normal(size=10_000), 64)
    assert bhm.fit(list(pair)).histogram.total == 10_000


def test_an_array_of_chains_gets_a_message_that_shows_how():
    with pytest.raises(bhm.InputError, match=r"list\(a\) for chains × draws"):
        bhm.fit(np.random.default_rng(1).normal(size=(4, 1000)))


def test_weights_give_a_normalised_density():
    chains = list(np.random.default_rng(1).normal(0, 1.5, (2, 5000)))
    weights = [7 * stats.norm.pdf(x) / stats.norm.pdf(x, 0, 1.5) for x in chains]
    assert_normal(bhm.fit(chains, weights=weights))
    assert_normal(bhm.fit(chains[0], weights=weights[0]))
    for wrong, message in ((weights[:1], "each of the 2 chains"), ([-w for w in weights], "neg")):
        with pytest.raises(bhm.InputError, match=message):
            bhm.fit(chains, weights=wrong)


def test_rows_in_the_order_of_their_likelihood_may_be_independent():
    x = np.random.default_rng(1).normal(size=5000)
    assert_normal(bhm.fit(x[np.argsort(np.abs(x))], independent=True))


@pytest.mark.parametrize(("discard", "left"), [(0.2, 32_000), (1000, 36_000), ("auto", None)])
def test_the_start_of_each_chain_is_discarded(discard, left):
    kicks = np.random.default_rng(1).normal(size=(4, 10_000)) * np.sqrt(1 - 0.5**2)
    chains = signal.lfilter([1], [1, -0.5], kicks) + 20 * np.exp(-np.arange(10_000) / 80)
    fit = bhm.fit(list(chains), discard=discard)
    assert fit.histogram.total == left or (left is None and fit.histogram.total > 24_000)
    assert "discarded the first" in str(fit)
    assert_normal(fit)


@pytest.mark.parametrize("discard", [-1, 1.5, "all", 5000])
def test_a_bad_discard_is_refused(discard):
    with pytest.raises(bhm.InputError, match="discard"):
        bhm.fit(np.random.default_rng(1).normal(size=1000), discard=discard)


def test_the_summary_shows_round_points_and_the_estimator_that_suits():
    x = np.random.default_rng(1).normal(size=5000)
    text = str(bhm.fit(x, range=(-8, 8)))
    assert "--estimator positive" in text and "  -0.7  " in text
    assert "--estimator" not in str(bhm.fit(x, range=(-8, 8), estimator="positive"))
