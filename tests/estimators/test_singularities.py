"""Steps, kinks and divergences are fitted, and their errors hold beside them."""

import re

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats
from support.marks import study_case

import bhm_mpi as bhm
from benchmarks import laws

ESTIMATORS = ["fewest", study_case("smooth"), study_case("positive")]
LAWS = laws.tuning()
X = np.linspace(0.001, 1.999, 1000)
NEAR_ZERO = np.geomspace(1e-6, 0.999, 200)


def stepped(height):
    return laws.of_density(lambda x: np.exp(-x) * (1 + height * (x > 0.83)), 0, 2)


def filled(x, lower, upper, values=1.0, bins=1024):
    histogram = bhm.Histogram.regular(lower, upper, bins)
    histogram.fill(x, values)
    return histogram


def worst_pull(fit, x, truth):
    return np.max(np.abs(fit(x) - truth) / fit.error(x))


def places(fit, kind):
    return [float(x) for x in re.findall(rf"fitted a {kind} at x = (-?[\d.]*\d)", str(fit.notes))]


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_step_is_fitted_as_well_as_if_its_place_were_given(estimator):
    law = stepped(0.4)
    histogram = filled(law.draw(np.random.default_rng(0), 1e6), 0, 2)
    fit = bhm.fit(histogram, estimator=estimator)
    assert fit.accepted and places(fit, "step") == [pytest.approx(0.83, abs=0.001)]
    assert worst_pull(fit, X, law.pdf(X)) < 4
    given, away = (
        bhm.fit(histogram, estimator=estimator, breaks=[(0.83, 0)]),
        X[abs(X - 0.83) > 0.01],
    )
    assert not given.notes and np.median(fit.error(away) / given.error(away)) < 1.3
    assert fit.integral(0.5, 1).error < 1.3 * given.integral(0.5, 1).error


def test_the_error_covers_the_uncertain_place_of_a_step():
    law, beside = stepped(0.4), 0.83 + np.array([-1e-6, 1e-6])
    for seed in range(6):  # One of these two points lies on the wrong side of any fitted step.
        fit = bhm.fit(filled(law.draw(np.random.default_rng(seed), 1e5), 0, 2))
        assert worst_pull(fit, beside, law.pdf(beside)) < 4
        np.testing.assert_allclose(fit.draws(beside).std(axis=0), fit.error(beside), rtol=0.1)


def test_a_second_fit_of_a_result_finds_its_step_anew():
    fit = bhm.fit(filled(stepped(0.4).draw(np.random.default_rng(0), 1e5), 0, 2))
    bhm.save("result.h5", fit)
    loaded = bhm.load("result.h5")
    assert loaded.options.breaks == () and loaded.notes == fit.notes
    np.testing.assert_array_equal(loaded.error(X), fit.error(X))
    np.testing.assert_allclose(bhm.fit(loaded.histogram).error(X), fit.error(X))


@pytest.mark.filterwarnings("ignore::bhm_mpi.FitWarning")
def test_the_papers_method_fits_no_singularity():
    rng = np.random.default_rng(0)
    for histogram in filled(stepped(1).draw(rng, 1e6), 0, 2), filled(rng.random(10**6) ** 2, 0, 1):
        fit = bhm.fit(histogram, acceptance="paper")
        assert not fit.notes and np.isin(fit.knots, histogram.edges).all()


@pytest.mark.study
@pytest.mark.parametrize("estimator", ["fewest", "smooth"])
def test_a_weak_step_is_seldom_missed(estimator):
    law, pulls = stepped(0.1), []
    for seed in range(100, 130):
        histogram = filled(law.draw(np.random.default_rng(seed), 1e5), 0, 2)
        pulls.append(worst_pull(bhm.fit(histogram, estimator=estimator), X, law.pdf(X)))
    assert np.mean(np.greater(pulls, 5)) <= 0.1


def test_both_edges_of_a_box_are_fitted():
    fit = bhm.fit(filled(np.random.default_rng(0).uniform(0.23, 0.71, 100_000), 0, 1))
    assert places(fit, "step") == pytest.approx([0.23, 0.71], abs=2e-4)
    assert worst_pull(fit, X / 2, stats.uniform(0.23, 0.48).pdf(X / 2)) < 4


def test_a_step_between_two_points_may_lie_anywhere_between_them():
    x, noise = np.linspace(0, 1, 201), np.random.default_rng(0).normal(0, 0.002, 201)
    fit = bhm.fit(bhm.Points(x, np.cos(x) + 0.3 * (x > 0.4321) + noise, np.full(201, 0.002)))
    assert places(fit, "step") and (fit.error([0.4305, 0.4345]) > 0.1).all()
    assert fit.error(0.5) < 0.002


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_kink_is_fitted(estimator):
    law = laws.of_density(lambda x: np.exp(-3 * np.abs(x - 0.83)), 0, 2)
    fit = bhm.fit(filled(law.draw(np.random.default_rng(0), 1e6), 0, 2), estimator=estimator)
    assert fit.accepted and places(fit, "kink") == [pytest.approx(0.83, abs=0.005)]
    assert worst_pull(fit, X, law.pdf(X)) < 4


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("power", [-0.3, -0.8])
def test_a_divergence_of_a_histogram_is_fitted_with_its_power(power, estimator):
    x = np.random.default_rng(0).random((16, 20_000)) ** (1 / (1 + power))
    fit = bhm.fit([filled(1 - part, 0, 1, bins=1000) for part in x], estimator=estimator)
    found = re.search(r"divergence at x = 1, as the power (\S+)", fit.notes[0])
    assert fit.accepted and float(found[1]) == pytest.approx(power, abs=0.03)
    assert worst_pull(fit, 1 - NEAR_ZERO, (1 + power) * NEAR_ZERO**power) < 4
    value, error = fit.integral(0.99, 1)
    share = 0.01 ** (1 + power)
    assert abs(value - share) < 4 * error and error < 2 * np.sqrt(share * (1 - share) / x.size)
    np.testing.assert_allclose(fit.error(0.5, "bootstrap"), fit.error(0.5, "propagated"), rtol=0.6)


@pytest.mark.parametrize(
    ("draw", "density"),
    [
        (lambda u, v: u * v, lambda x: -np.log(x)),
        (lambda u, v: np.where(v < 0.1, u**2, u), lambda x: 0.9 + 0.05 / np.sqrt(x)),
        (lambda u, v: np.sin(np.pi * u / 2) ** 2, stats.arcsine.pdf),
    ],
    ids=["logarithm", "on a background", "at both ends"],
)
def test_the_error_covers_other_divergences(draw, density):
    fit = bhm.fit(filled(draw(*np.random.default_rng(0).random((2, 200_000))), 0, 1))
    assert fit.accepted and worst_pull(fit, NEAR_ZERO, density(NEAR_ZERO)) < 4


def test_raw_samples_that_diverge_get_their_density_and_a_picture_that_shows_it():
    fit = bhm.fit(np.random.default_rng(0).normal(size=100_000) ** 2)
    x = np.geomspace(1e-4, 4, 200)
    assert places(fit, "divergence") == [0] and worst_pull(fit, x, stats.chi2(1).pdf(x)) < 4
    assert (fit.error(x) / fit(x))[x > 0.01].max() < 0.05
    assert bhm.plot(fit, Figure().subplots()).get_ylim()[1] < 30


@pytest.mark.study
@pytest.mark.parametrize("name", ["three scales", "spike", "sech", "torsion", "exponential"])
def test_a_smooth_function_gets_no_singularity(name):
    law = LAWS[name]
    for seed, samples in enumerate([500, 5000, 30_000, 300_000]):
        fit = bhm.fit(law.draw(np.random.default_rng(seed), samples), replicates=0, **law.options())
        assert "fitted a" not in str(fit.notes)


def test_raw_samples_with_a_narrow_peak_get_finer_bins():
    rng = np.random.default_rng(0)
    background, x = rng.normal(size=500_000), np.linspace(0.3, 0.5, 41)
    assert bhm.fit(background, replicates=0).histogram.counts.size == 1024
    samples = rng.permutation(np.append(background, rng.normal(0.4, 0.012, 20_000)))
    fit = bhm.fit(samples, replicates=0)
    truth = (25 * stats.norm.pdf(x) + stats.norm.pdf(x, 0.4, 0.012)) / 26
    assert fit.histogram.counts.size == 4096 and worst_pull(fit, x, truth) < 4
