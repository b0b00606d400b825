"""What is wrong with chains, streams or a G(τ) is cured, is in the error, or denies acceptance."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support.markov import fit_of, has_note, normal_chain, pulls_of, rms
from support.relaxing import chains

import bhm_mpi as bhm

pytestmark = pytest.mark.filterwarnings("ignore::bhm_mpi.FitWarning")
POLES = np.array([-2.0, -0.4, 0.45, 2.5])
RESIDUES = np.array([0.3, 0.2, 0.2, 0.3])


def green(tau, beta):
    return -np.exp(-np.outer(tau, POLES) - np.logaddexp(0, -beta * POLES)) @ RESIDUES


def counted(samples, bins=512):
    counts, edges = np.histogram(samples, bins, (-3, 3))
    return bhm.Histogram.from_moments(edges, counts, outside=samples.size - counts.sum())


# Averages.


def test_every_output_says_whether_the_averages_are_accepted(cli):
    rng = np.random.default_rng(1)
    np.savetxt("series.dat", np.c_[rng.normal(size=500), normal_chain(1, 500, 0.97)], header="a b")
    text = cli("averages", "series.dat", "--discard", 0, code=4).out.splitlines()
    assert text[-2].endswith("settled") and "NOT ACCEPTED" in text[-1]
    words = ("averages", "series.dat", "--discard", 0, "--format")
    table = pd.read_csv(io.StringIO(cli(*words, "csv", code=4).out))
    assert table["accepted"].tolist() == [True, False]
    data = cli(*words, "json", code=4).json()
    assert not data["accepted"] and "too short" in data["averages"]["b"]["warnings"][0]
    assert data["averages"]["a"]["accepted"] and not data["averages"]["a"]["warnings"]


def test_an_average_of_zero_is_no_failure(cli):
    x = np.random.default_rng(2).normal(size=5000)
    np.savetxt("series.dat", x - x.mean())
    assert not cli("averages", "series.dat").err


def test_a_few_samples_that_are_known_to_be_independent_are_accepted():
    x = np.random.default_rng(3).normal(size=30)
    average = bhm.averages({"x": x}, independent=True)["x"]
    assert average.accepted and average.error == pytest.approx(stats.sem(x))


def test_a_derived_value_is_accepted_only_if_all_of_its_parts_are():
    good = bhm.averages({"x": normal_chain(4, 20_000)})["x"]
    stuck = bhm.averages({"x": [normal_chain(5, 5000), 3 + normal_chain(6, 5000)]})["x"]
    assert bhm.derive(np.exp, good).accepted and stuck.disagrees
    pair = bhm.derive(lambda a, b: np.array([a, a + 1j * b]), good, stuck)
    for value in (pair, pair[1], pickle.loads(pickle.dumps(pair[1]))):
        assert not value.accepted and value.warnings == stuck.warnings
    assert not bhm.derive(lambda a: np.log(a - good.value + good.error), good).accepted


@pytest.mark.parametrize("count", [1, 4])
@pytest.mark.study
def test_healthy_chains_with_a_hundred_skewed_columns_are_accepted(count):
    for rng in map(np.random.default_rng, range(3)):
        columns = {f"x{i}": np.exp(chains(rng, count, 8000 // count, 0.7)) for i in range(100)}
        assert all(average.accepted for average in bhm.averages(columns).values())


@pytest.mark.study
def test_short_chains_are_accepted_where_their_errors_hold():
    rng = np.random.default_rng(7)

    def averages(taus):
        columns = {f"x{i}": chains(rng, 1, round(9.5 * taus), 0.9) for i in range(200)}
        return list(bhm.averages(columns, discard=0).values())

    assert np.mean([average.accepted for average in averages(20)]) < 0.1
    pulls = [average / average.error for average in averages(200) if average.accepted]
    assert len(pulls) > 190 and 0.8 < rms(pulls) < 1.2


# Curves.


def test_a_short_chain_gets_a_note_and_a_very_short_one_is_not_accepted():
    short = [fit_of(normal_chain(seed, 1000), range=(-2, 2)) for seed in range(5)]  # 105 τ
    assert all(fit.accepted for fit in short) and rms(list(map(pulls_of, short))) < 1.5
    assert sum(has_note(fit, "errors are widened") for fit in short) >= 3
    very_short = fit_of(normal_chain(8, 1200, 0.99), range=(-2, 2), discard=0)
    assert not very_short.accepted and "too short" in str(very_short.warnings)


def test_a_few_streams_get_the_error_of_students_t():
    x = np.linspace(0, 1, 41)
    rng = np.random.default_rng(9)
    shifts = rng.normal(size=5)
    rows = 20 + shifts[:, None] + 1e-3 * rng.normal(size=(5, x.size))
    fit = fit_of(bhm.Points(x, rows))
    expected = stats.sem(shifts) * stats.t(4).ppf(stats.norm.cdf(2)) / 2
    assert fit.accepted and fit.error(0.5) == pytest.approx(expected, rel=0.15)
    assert not fit_of(bhm.Points(x, rows[:3])).accepted


def test_the_levels_of_whole_numbers_are_no_point_mass():
    counts = np.random.default_rng(10).poisson(0.3, 20_000)
    assert fit_of(counts, estimator="discrete").warnings == ()


@pytest.mark.study
def test_the_bare_counts_of_a_slow_chain_are_not_accepted():
    histograms = [counted(normal_chain(seed, 400_000, 0.9998)) for seed in range(4)]
    fits = list(map(fit_of, histograms))
    doubted = [fit for fit in fits if "all over the domain" in str(fit.warnings)]
    assert len(doubted) >= 2 and not any(fit.accepted for fit in doubted)
    assert fit_of(doubted[0].histogram, independent=True).accepted


def test_the_bins_of_independent_samples_hardly_ever_show_a_chain():
    from bhm_mpi.data.chains.bare_counts import excess_noise

    rng = np.random.default_rng(11)
    edges = np.linspace(0, 1, 513)
    x = (edges[1:] + edges[:-1]) / 2
    shapes = [np.exp(-5 * x), 1 + (x > 0.3), 2 + np.cos(80 * x), 1 + 9 * (abs(x - 0.5) < 0.01)]
    alarms = 0
    for shape in shapes:
        for samples in np.geomspace(1e4, 1e9, 50).astype(int):
            counts = rng.multinomial(samples, shape / shape.sum())
            alarms += bool(excess_noise(bhm.Histogram.from_moments(edges, counts)))
    assert alarms <= 2


# Green's functions.


def test_a_mesh_that_may_stop_short_is_refused_where_no_sum_rule_settles_it():
    tau = np.arange(80) / 8
    rows = np.random.default_rng(12).normal(green(tau, 10), 1e-3, (32, tau.size))
    with pytest.raises(bhm.InputError, match="give beta = 10;"):
        bhm.fit(bhm.Points(tau, 3 * rows), estimator="spectral")
    with pytest.raises(bhm.InputError, match="give beta = 10;"):
        fit_of(bhm.Points(tau, rows), estimator="smooth").matsubara(0, "fermion")


def test_a_whole_mesh_stays_as_it_is_although_one_more_step_would_be_rounder():
    tau = np.linspace(0, 9.9, 100)
    rows = np.random.default_rng(13).normal(green(tau, 9.9), 1e-3, (32, tau.size))
    fit = bhm.fit(bhm.Points(tau, rows), estimator="spectral")
    assert fit.accepted and fit.notes == () and fit.knots[-1] == pytest.approx(9.9)


@pytest.mark.parametrize(("points", "moments"), [(2001, None), (401, None), (2001, [1])])
def test_a_gap_whose_mean_rests_on_rare_values_is_not_determined(points, moments):
    tau = np.linspace(0, 50, points)
    exact = green(tau, 50)
    sigma = 0.3 + 3.9 * np.exp(-(((tau - 25) / 14) ** 4))  # Of the logarithm of one measurement.
    logarithms = np.random.default_rng(0).normal(-(sigma**2) / 2, sigma, (16, points))
    data = bhm.Points(tau, exact * np.exp(logarithms))
    bhm.save("g.h5", bhm.fit(data, estimator="spectral", moments=moments))
    fit = bhm.load("g.h5")
    in_gap = np.abs(tau - 25) < 10
    assert has_note(fit, "not determined") and not fit.sampled(tau[in_gap]).any()
    assert fit.sampled([0, 3, 47, 50]).all()
    assert np.mean((np.abs(fit(tau) - exact) < 2 * fit.error(tau))[in_gap]) > 0.9
    value, error = fit.matsubara(0, "fermion")
    assert abs(value - RESIDUES @ (1 / (1j * np.pi / 50 - POLES))) < 3 * abs(error) < 0.06
