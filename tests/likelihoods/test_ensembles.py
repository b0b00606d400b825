"""What a stream ran under stays with it, whatever is done with the streams."""

import numpy as np
import pytest
from support.markov import without_history
from support.marks import study_case
from support.umbrella import pulls, windows

import bhm_mpi as bhm

pytestmark = pytest.mark.filterwarnings("ignore::bhm_mpi.FitWarning")


def reweighted(seed=0, kT=2.494):
    """A standard normal, sampled twice as wide."""
    x = 2 * np.random.default_rng(seed).normal(size=40_000)
    np.savetxt("chain.dat", np.c_[x, -kT * 3 / 8 * x**2], header="x V")
    return bhm.read("chain.dat", x="x", bias="V", kT=kT, range=(-3, 3))


@pytest.mark.parametrize(
    "part", [lambda s: s[1:], lambda s: s[::-1], lambda s: [s[1] + s[2], *s[3:]]]
)
def test_any_part_of_the_streams_knows_its_kt(cli, part):
    bhm.save("fit.h5", fit := bhm.fit(part(reweighted()), range=(-2.5, 2.5)))
    table = cli("export", "fit.h5", "--quantity", "free-energy", "--at", 0, 2).out.splitlines()
    (_, low, _, _), (_, high, error, _) = np.loadtxt(table[1:], delimiter=",")
    assert fit.options.estimator == "positive"
    assert abs(high - low - 2 * 2.494) < 4 * error < 0.5


@pytest.mark.parametrize(("kT", "is_the_same"), [(3.0, False), (2.49, True), (0.5962, True)])
def test_streams_of_two_temperatures_are_not_accepted(kT, is_the_same):
    fit = bhm.fit(reweighted(0) + reweighted(1, kT), replicates=0)
    assert fit.accepted == is_the_same == ("different kT" not in str(fit.warnings))


def test_a_window_with_one_histogram_leaves_the_others_their_scatter():
    chains, biases = windows(0, time=10, samples=8000)

    def fitted(counts):
        streams, each = [], []
        for chain, u, count in zip(chains, biases, counts, strict=True):
            for samples in np.split(chain, count):
                histogram = bhm.Histogram.regular(-1.6, 1.6, 100)
                histogram.fill(samples)
                streams.append(without_history(histogram) if count == 1 else histogram)
                each.append(u)
        return bhm.fit(streams, bias=each)

    whole, lacking = fitted([16] * 13), fitted([16] * 6 + [1] + [16] * 6)
    errors = [one.free_energy(1, zero=-1).error for one in (whole, lacking)]
    assert errors[1] == pytest.approx(errors[0], rel=0.25)
    assert not lacking.accepted and "only one stream" in str(lacking.warnings)
    assert pulls(lacking).max() < 4.5 and "bootstrap" in lacking.methods


@pytest.mark.parametrize(
    "known", [{"conditions": ["f(0) = 0.6"]}, study_case({"boundary": [("lower", 0, 0.01)]})]
)
def test_what_is_known_of_f_has_no_say_in_the_bins(known):
    rng = np.random.default_rng(0)
    x = rng.normal(size=20_000) * 3
    weights = np.exp(-4 / 9 * x**2)
    plain, told = (bhm.fit(x, weights=weights, estimator="smooth", **one) for one in ({}, known))
    np.testing.assert_array_equal(told.histogram.edges, plain.histogram.edges)


def test_a_condition_leaves_long_tails_their_bins():
    x = np.random.default_rng(0).lognormal(0, 0.9, 20_000)
    plain, told = (bhm.fit(x, estimator="positive", conditions=one) for one in ([], ["f(1) = 0.6"]))
    assert "contradict" in str(told.warnings)
    np.testing.assert_array_equal(told.histogram.edges, plain.histogram.edges)


@pytest.mark.study
def test_runs_with_other_seeds_have_independent_draws(cli, many, no_picture):
    for seed in (1, 2):
        cli(*many, "--set", f"run.seed={seed}", "--set", "run.fit_every=2e5", "-o", f"run{seed}")
    one, other = bhm.load("run1"), bhm.load("run2")
    again = {name: bhm.fit(bhm.read("run1")[name]) for name in ["density"]}
    for name, result in one.items():
        x = result.knots[[0, -1]].mean() if isinstance(result, bhm.Fit) else None
        rows = [run[name].draws() if x is None else run[name].draws(x) for run in (one, other)]
        assert abs(np.corrcoef(rows)[0, 1]) < 4 / np.sqrt(1000)
    rows = [fits["density"].draws(0.5) for fits in (one, again)]
    assert np.corrcoef(rows)[0, 1] > 0.99
