"""Each test provokes a message that gives advice, follows it, and gets a good fit."""

import re

import numpy as np
import pytest
from scipy import stats
from support.data import streams, wave, weighted
from support.markov import without_history

import bhm_mpi as bhm
from benchmarks import pitfalls
from benchmarks.draws import EXPONENTIAL, Shape, double_well, double_well_density, metropolis
from benchmarks.estimators import HARD
from benchmarks.pitfalls import X

pytestmark = pytest.mark.filterwarnings("ignore::bhm_mpi.FitWarning")


def advice(fit, pattern):
    found = re.search(pattern, " ".join(fit.warnings))
    assert found, fit.warnings
    return found


def assert_good(fit, x, truth):
    assert fit.accepted and not fit.warnings
    assert np.abs(pitfalls.pulls(fit, x, truth)).max() < 4.5


def filled(x, lower, upper, bins=1024, values=1.0, transform=None):
    histogram = bhm.Histogram.regular(lower, upper, bins, transform)
    histogram.fill(x, values)
    return histogram


def test_one_chain_as_an_array():
    series = pitfalls.autoregressive(np.random.default_rng(0), 50)
    advice(bhm.fit(without_history(filled(series, -3, 3))), "samples themselves as an array")
    assert_good(bhm.fit(series), 4 * X - 2, stats.norm.pdf(4 * X - 2))


def test_a_longer_series():
    rng = np.random.default_rng(0)
    steps = advice(bhm.fit(pitfalls.autoregressive(rng, 500, 10_000)), r"at least (\S+) steps")[1]
    longer = pitfalls.autoregressive(rng, 500, int(float(steps)))
    assert_good(bhm.fit(bhm.read(longer, range=(-2, 2))), 4 * X - 2, stats.norm.pdf(4 * X - 2))


@pytest.mark.study
def test_chains_apart_with_their_scatter_and_enough_of_them():
    chains, x = metropolis(np.random.default_rng(0), 0.5, [10_000] * 32), EXPONENTIAL.points()
    advice(bhm.fit(without_history(sum(chains))), "as separate histograms")
    advice(bhm.fit(chains, bin_errors="samples"), "Set bin_errors = 'streams'")
    advice(bhm.fit(list(map(without_history, chains[:3]))), "use 16")
    for fit in (bhm.fit(chains, bin_errors="streams"), bhm.fit(chains[:16])):
        assert_good(fit, x, EXPONENTIAL.truth(x))


@pytest.mark.parametrize("count", [1, 32])
@pytest.mark.parametrize("spacing", [0.05, 0.004, 0.001])
@pytest.mark.study
def test_the_bins_that_suit_a_lattice(spacing, count):
    parts = (
        np.rint(np.random.default_rng(0).normal(size=(count, 3 * 10**6 // count)) / spacing)
        * spacing
    )
    fit = bhm.fit([filled(x, -2.1, 2.2) for x in parts])
    bins, *ends = advice(fit, r"coarser bins that suit it: (\d+) bins from (\S+) to (\S+)").groups()
    fit = bhm.fit([filled(x, *map(float, ends), int(bins)) for x in parts])
    assert_good(fit, 3 * X - 1.5, stats.norm.pdf(3 * X - 1.5))


def test_a_search_instead_of_given_knots():
    advice(bhm.fit(weighted(0), knots=[0.4]), "leave them out")
    assert_good(bhm.fit(weighted(0)), X, wave(X))


def test_finer_bins_for_a_peak():
    rng = np.random.default_rng(0)
    x = np.where(rng.random(10**6) < 0.02, rng.normal(0.37, 0.002, 10**6), rng.random(10**6))
    advice(bhm.fit(filled(x, 0, 1, 128)), r"near x = 0\.3[67].*A peak needs finer bins")
    at = np.append(X, 0.37)
    assert_good(bhm.fit(filled(x, 0, 1, 8192)), at, 0.98 + 0.02 * stats.norm.pdf(at, 0.37, 0.002))


def test_a_transform_for_a_divergence():
    x = np.random.default_rng(0).random(10**6) ** 2
    ends = [("upper", 0, 0.5)]  # With a boundary condition, the divergence cannot be fitted.
    refused = bhm.fit(filled(x, 0, 1), boundary=ends)
    power = float(advice(refused, r"Transform\(power=(.*?), origin=0\)")[1])
    fit = bhm.fit(filled(x, 0, 1, transform=bhm.Transform(power=power)), boundary=ends)
    assert not refused.accepted
    assert_good(fit, X, 0.5 / np.sqrt(X))


def test_more_samples_for_what_is_consistent_with_zero():
    advice(bhm.fit(weighted(0, 5000, noise=100)), "sample more")
    assert_good(bhm.fit(weighted(0, 5 * 10**6, noise=100)), X, wave(X))


def test_larger_given_errors():
    edges, noise = np.linspace(0, 1, 201), np.random.default_rng(0).normal(size=200) * 1e-4
    advice(bhm.fit(bhm.Integrals(edges, (1 + X) / 200 + noise, 3e-5)), "errors may be too small")
    assert_good(bhm.fit(bhm.Integrals(edges, (1 + X) / 200 + noise, 1e-4)), X, 1 + X)


def test_other_seeds_for_identical_streams():
    with pytest.raises(bhm.InputError, match="copies of one another.* its own seed"):
        bhm.fit([weighted(0, 5000)] * 20)
    assert_good(bhm.fit(streams(0, 20)), X, wave(X))


@pytest.mark.study
def test_larger_moves_for_chains_that_disagree():
    def chains(step):
        rng = np.random.default_rng(0)
        path = double_well(rng, 8, step, np.full(64, -1.0), 8000)[1000:]
        return [filled(x, -1.3, 1.3) for x in path.T]

    advice(bhm.fit(chains(0.2)), "larger moves")
    x = np.linspace(-1.3, 1.3, 27)
    assert_good(bhm.fit(chains(2.5)), x, double_well_density(8, x))


def test_sampling_large_weights_more_often():
    """The weight is e^(4z − 8) for a normal z. Drawn about 3.5, z is mostly where that is large."""
    rng = np.random.default_rng(0)
    plain = pitfalls.weighted(rng, lambda n: np.exp(4 * rng.normal(size=n) - 8), 32, 10_000)
    advice(bhm.fit(plain), "large weights more often")

    def shifted(n):
        z = rng.normal(3.5, 1, n)
        return np.exp(4 * z - 8) * stats.norm.pdf(z) / stats.norm.pdf(z, 3.5)

    assert_good(bhm.fit(pitfalls.weighted(rng, shifted, 32, 10_000)), X, 1 + X)


def test_the_estimator_that_would_do():
    shape = HARD["1.5 + sin(4/(x + 0.15))"]
    data = shape.draw(np.random.default_rng(0), 1e4, 1)
    assert_good(widened := bhm.fit(data), X, shape.truth(X))
    hinted = re.search(r"--estimator (\w+) gives", " ".join(str(widened).split()))[1]
    assert np.median(bhm.fit(data, estimator=hinted).error(X) / widened.error(X)) < 1
    assert_good(bhm.fit(data, estimator=hinted), X, shape.truth(X))


def test_the_positive_estimator_for_a_negative_density():
    """A lenient search for straight pieces now and then ends below zero, at the thin end."""
    shape, options = Shape(lambda x: np.exp(-x), 0, 6), {"order": 1, "threshold": 50}
    drawn = (shape.draw(np.random.default_rng(seed), 1e4, 1) for seed in range(100))
    data = next(d for d in drawn if bhm.fit(d, acceptance="paper", **options)(6) < -0.003)
    searched = bhm.fit(data, **options)
    assert "--estimator positive" in " ".join(str(searched).split())
    assert_good(searched, 6 * X, shape.truth(6 * X))  # its error covers the dip
    on_its_knots = bhm.fit(data, knots=searched.knots[1:-1], **options)
    assert "dips below zero" in on_its_knots.notes[0]
    assert -on_its_knots(6) < 2 * on_its_knots.error(6)
    assert_good(bhm.fit(data, estimator="positive", **options), 6 * X, shape.truth(6 * X))


def test_a_range_without_the_zero_of_a_denominator():
    above, below = (
        streams(0, function=f, noise=0) for f in (lambda x: (x - 0.3) * wave(x), lambda x: x - 0.3)
    )
    end = float(
        advice(bhm.fit(above, over=below), r"and x = ([\d.]*\d).*fit a range without it")[1]
    )
    assert_good(bhm.fit(above, over=below, range=(end, 1)), X[80:], wave(X[80:]))
