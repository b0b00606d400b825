"""Averages of Markov chains: weights, slow modes, constants, transients, and their invariances."""

import warnings

import numpy as np
import pytest
from support.data import outside_data
from support.relaxing import chains, integrated_time

import bhm_mpi as bhm

pytestmark = pytest.mark.filterwarnings("ignore::bhm_mpi.FitWarning")


def averages_of_file(columns, weights=None, **keywords):
    """Write each chain of {name: [chain][step]} to a file, and average those."""
    if weights is not None:
        columns = columns | {"weight": weights}
        keywords["weight"] = "weight"
    paths = []
    for number, chain in enumerate(zip(*columns.values(), strict=True)):
        paths.append(f"chain{number}.dat")
        np.savetxt(paths[-1], np.transpose(chain), "%.17g", header=" ".join(columns))
    return bhm.averages(paths, **keywords)


def verdict(average):
    return average.warnings, average.notes, average.drifts, average.disagrees


@pytest.mark.parametrize("is_weighted", [False, True])
@pytest.mark.parametrize(("count", "steps"), [(1, 600), (1, 20_000), (4, 3000), (20, 1000)])
@pytest.mark.parametrize(("shift", "scale"), [(-76.4, 1), (1e8, 1), (0, 1e-30), (7, -1e3)])
@pytest.mark.study
def test_shifting_or_scaling_a_column_changes_nothing_else(is_weighted, count, steps, shift, scale):
    rng = np.random.default_rng(count)
    x = chains(rng, count, steps, 0.9)
    weights = np.exp(0.5 * chains(rng, count, steps, 0.8)) if is_weighted else None
    plain = averages_of_file({"x": x}, weights)["x"]
    moved = averages_of_file({"x": shift + scale * x}, weights)["x"]
    assert (moved - shift) / scale == pytest.approx(plain, abs=1e-6)
    assert moved.error / abs(scale) == pytest.approx(plain.error, rel=1e-5)
    assert moved.tau == pytest.approx(plain.tau, rel=1e-5)
    assert verdict(moved) == verdict(plain)


@pytest.mark.parametrize("count", [1, 3, 20])
def test_the_order_of_the_columns_does_not_matter(count):
    rng = np.random.default_rng(count)
    columns = {name: chains(rng, count, 2000, 0.95, start=6) for name in "abc"}
    forwards = bhm.averages(columns)
    backwards = bhm.averages(dict(reversed(columns.items())))
    assert list(backwards) == ["c", "b", "a"]
    for name, average in forwards.items():
        assert (*backwards[name], backwards[name].tau) == pytest.approx((*average, average.tau))
        assert backwards[name].draws() == pytest.approx(average.draws())
        assert verdict(backwards[name]) == verdict(average)


def test_the_tau_of_a_weighted_column_is_that_of_its_linearised_series():
    # With independent weights, the autocovariance of w·x is ⟨w⟩²·ρᵗ, but ⟨w²⟩ at the lag 0.
    rng = np.random.default_rng(1)
    x = chains(rng, 4, 20_000, 0.9)
    weights = rng.exponential(size=x.shape)
    tau = 0.5 + (integrated_time(0.9) - 0.5) / 2
    average = averages_of_file({"x": 100 + x}, weights)["x"]
    assert average.tau == pytest.approx(tau, abs=3 * average.tau_error)
    assert average.error == pytest.approx(np.sqrt(2 * tau * 2 / x.size), rel=0.2)


@pytest.mark.parametrize("name", ["short.dat", "shorter.dat"])
def test_two_weighted_energies_that_differ_by_a_constant_agree(name):
    path = outside_data("inputs", "weighted-tau", name)
    energy, shifted = bhm.averages(path, weight="Weight").values()
    assert (energy.error, energy.tau) == pytest.approx((shifted.error, shifted.tau), rel=1e-3)
    assert energy.warnings and energy.warnings == shifted.warnings


@pytest.mark.parametrize(("count", "steps"), [(1, 400), (1, 2000), (3, 500), (1, 50_000)])
def test_columns_keep_their_correlation_however_short_the_chain(count, steps):
    rng = np.random.default_rng(steps)
    common = chains(rng, count, steps, 0.9)
    difference = 0.02 * chains(rng, count, steps, 0.9)
    results = bhm.averages({"up": common + difference, "down": common}, discard=0)
    assert np.corrcoef(results["up"].draws(), results["down"].draws())[0, 1] > 0.99
    exact = 0.02 * np.sqrt(2 * integrated_time(0.9) / common.size)
    assert 0.4 < bhm.derive(lambda a, b: a - b, *results.values()).error / exact < 2.5


def test_a_ratio_of_short_columns_has_the_error_of_its_residual():
    results = bhm.averages(outside_data("inputs", "derive-short-columns", "series.dat"))
    ratio = bhm.derive(lambda a, b: a / b, results["num"], results["den"])
    assert 0.5 < ratio.error / (results["rest"].error / results["den"]) < 2
    assert np.corrcoef(results["up"].draws(), results["down"].draws())[0, 1] > 0.98


def test_a_slow_mode_under_fast_noise_widens_the_error():
    (energy,) = bhm.averages(outside_data("inputs", "slow-mode-under-noise", "series.dat")).values()
    assert abs(energy) < 2.5 * energy.error  # The true mean is 0.


def test_chains_whose_means_happen_to_agree_keep_the_error_of_independent_samples():
    x = np.random.default_rng(2).normal(size=(2, 5000))
    x -= x.mean(axis=1, keepdims=True)
    assert bhm.averages({"x": x})["x"].error >= x.std() / np.sqrt(x.size)


def test_anticorrelated_samples_beat_independent_ones():
    x = chains(np.random.default_rng(3), 2, 20_000, -0.6)
    exact = np.sqrt(2 * integrated_time(-0.6) / x.size)
    assert bhm.averages({"x": x})["x"].error == pytest.approx(exact, rel=0.2)


@pytest.mark.parametrize(("stubs", "length"), [(1, 3), (1, 12), (20, 5)])
def test_short_chains_leave_the_tests_and_the_error_of_long_ones_alone(stubs, length):
    rng = np.random.default_rng(4)
    long = chains(rng, 3, 20_000, 0.9)
    short = list(chains(rng, stubs, length, 0.9))
    average = bhm.averages({"x": [*long, *short]}, discard=0)["x"]
    assert average.error == pytest.approx(np.sqrt(2 * integrated_time(0.9) / long.size), rel=0.25)
    drifting = long + 3 * np.exp(-np.arange(20_000) / 1000)
    assert bhm.averages({"x": [*drifting, *short]}, discard=0)["x"].drifts


@pytest.mark.parametrize("is_weighted", [False, True])
@pytest.mark.parametrize("count", [1, 20])
def test_a_constant_column_is_exact_and_gets_no_warning(is_weighted, count):
    rng = np.random.default_rng(5)
    x = chains(rng, count, 3000, 0.2)
    weights = rng.random(x.shape) if is_weighted else None
    with warnings.catch_warnings(action="error"):
        results = averages_of_file({"x": x, "T": np.full(x.shape, 298.15)}, weights)
    assert tuple(results["T"]) == (298.15, 0) and results["T"].tau is None
    assert results["T"].is_constant and not results["x"].is_constant


def test_the_command_marks_a_constant_column(cli):
    x = np.random.default_rng(6).normal(size=2000)
    np.savetxt("series.dat", np.c_[x, np.full(x.size, 298.15)], header="E T")
    done = cli("averages", "series.dat")
    assert done.out.splitlines()[-1].endswith("constant") and "warning" not in done.err
    assert cli("averages", "series.dat", "--json").json()["averages"]["T"]["is_constant"]


def test_a_transient_is_discarded_by_default_and_a_note_says_so():
    squares = chains(np.random.default_rng(7), 32, 2000, 0.95, start=5) ** 2
    cut = bhm.averages({"x2": squares})["x2"]
    assert abs(cut - 1) < 3 * cut.error and not cut.warnings
    assert cut.notes[0].endswith("as a transient")
    for keywords in ({"discard": 0}, {"independent": True}):
        kept = bhm.averages({"x2": squares}, **keywords)["x2"]
        assert kept == pytest.approx(squares.mean()) and kept.notes == ()


def test_reweighting_discards_a_transient_by_default():
    # For a Gaussian density of states with the variance 1, the energy is normal about −beta.
    rng = np.random.default_rng(8)
    betas = [0.0, 0.5, 1.0]
    energies = [chains(rng, 1, 20_000, 0.9, start=300)[0] - beta for beta in betas]
    scan = bhm.reweight(betas, energy=energies)
    curve = scan.curve("energy")
    assert abs(curve(0.7) + 0.7) < 3 * curve.error(0.7) < 0.1
    assert "as a transient" in scan.at(beta=0.5)["energy"].notes[0]
    assert "as a transient" in curve.notes[0]
    kept = bhm.reweight([0, 1e-3], energy=energies[:2], discard=0).at(beta=0)["energy"]
    assert kept == pytest.approx(energies[0].mean())
