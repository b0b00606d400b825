"""Bins whose variance is itself noisy neither bias a fit nor have it refused."""

import numpy as np
import pytest
from scipy import stats
from support.data import outside_data

import bhm_mpi as bhm

pytestmark = pytest.mark.filterwarnings("ignore::bhm_mpi.FitWarning")


def green(tau):
    return -np.cosh(0.5 * (tau - 5)) / (2 * np.cosh(2.5))


@pytest.mark.study
def test_slices_of_three_hits_have_no_bias():
    tau, pulls, warned = np.linspace(0, 10, 1001), [], 0
    for seed in range(10):
        hits = np.random.default_rng(seed).poisson(3 * green(tau) / green(5), (16, tau.size))
        fit = bhm.fit(bhm.Points(tau, hits * green(5) / 3), estimator="spectral", replicates=0)
        value, error = fit.integral(0, 10)
        pulls.append((value + 2 * np.tanh(2.5)) / error)
        warned += bool(fit.warnings)
    assert abs(np.mean(pulls)) < 1.1 and warned <= 1  # by each slice's own scatter it is 3.5


@pytest.mark.parametrize("is_table", [False, True])
@pytest.mark.study
def test_perfect_slices_are_accepted_on_a_fine_mesh(is_table):
    tau, refused = np.linspace(0, 10, 10_001), 0
    for seed in range(4):
        runs = np.random.default_rng(seed).normal(green(tau), 0.01, (16, tau.size))
        columns = (runs.mean(axis=0), stats.sem(runs)) if is_table else (runs,)
        refused += not bhm.fit(bhm.Points(tau, *columns), estimator="spectral").accepted
    assert refused <= 1


@pytest.mark.parametrize("mesh", ["points", "bins"])
@pytest.mark.study
def test_the_output_of_a_real_solver(mesh):
    solver, tau = np.load(outside_data("engines", "cthyb-beta10.npz")), np.linspace(0, 10, 101)
    poles, residues = solver["poles"], solver["residues"].reshape(-1)
    exact = -np.exp(-np.outer(tau, poles) - np.logaddexp(0, -10 * poles)) @ residues
    if mesh == "points":
        sets = np.split(solver["mesh"][:96].astype(float), 6)
        sets = [bhm.Points(np.linspace(0, 10, 10_001), runs) for runs in sets]
    else:
        sets = np.split(solver["integrals"][..., 0, 0].swapaxes(0, 1).reshape(-1, 200), 16)
        sets = [[bhm.Integrals(solver["edges"], run) for run in runs] for runs in sets]
    fits = [bhm.fit(data, estimator="spectral", replicates=0) for data in sets]
    pulls = np.array([(fit(tau) - exact) / fit.error(tau) for fit in fits])
    assert np.mean([not fit.warnings for fit in fits]) >= 0.9
    assert abs(pulls.mean()) < 0.3 and np.mean(np.abs(pulls) < 2) >= 0.9


@pytest.mark.parametrize("estimator", ["smooth", "positive"])
@pytest.mark.study
def test_weights_with_a_heavy_tail_give_no_bias(estimator):
    x, pulls = np.linspace(-2, 2, 41), []
    for seed in range(10):
        samples, logs = np.random.default_rng(seed).normal(size=(2, 20_000))
        fit = bhm.fit(samples, weights=np.exp(2 * logs), estimator=estimator, replicates=0)
        pulls.append((fit(x) - stats.norm.pdf(x)) / fit.error(x))
    assert abs(np.mean(pulls)) < 0.6 and np.mean(np.abs(pulls) < 2) > 0.85


@pytest.mark.study
def test_nested_sampling_from_a_wide_prior():
    rng, live = np.random.default_rng(0), 500
    count = int(live * (5 * np.log(30 / np.sqrt(5)) + 7))
    radii = 30 * np.exp(np.log(rng.random(count)).cumsum() / live / 5)
    directions, logs = rng.normal(size=(count, 5)), -(radii**2) / 2 - np.arange(count) / live
    samples = radii * directions[:, 0] / np.linalg.norm(directions, axis=1)
    weights, x = np.exp(logs - logs.max()), np.linspace(-2, 2, 9)
    fit = bhm.fit(samples, weights=weights, independent=True, estimator="positive")
    assert fit.accepted and fit.error(0) < 0.03
    assert (np.abs(fit(x) - stats.norm.pdf(x)) < 4 * fit.error(x)).all()


def test_the_errors_of_a_surface_of_both_signs_are_not_too_large():
    def wave(p):
        return np.cos(12 * p[:, 0] * p[:, 1]) * np.exp(-2 * p[:, 0])

    within = []
    for seed in range(3):
        rng, histogram = np.random.default_rng(seed), bhm.Histogram.regular((0, 0), (1, 1))
        points = rng.random((200_000, 2))
        histogram.fill(points, wave(points) + 0.3 * rng.normal(size=len(points)))
        fit, at = bhm.fit(histogram), points[:2000]
        within.append(np.abs(fit(at) - wave(at)) < fit.error(at))
    assert 0.55 < np.mean(within) < 0.8


@pytest.mark.study
def test_the_default_estimator_does_not_warn_where_its_error_covers():
    x, warned = np.linspace(-4, 4, 81), 0
    truth = (stats.norm.pdf(x, -1.5, 0.5) + stats.norm.pdf(x, 1.5, 0.5)) / 2
    for seed in range(12):
        rng = np.random.default_rng(seed)
        samples = rng.normal(rng.choice([-1.5, 1.5], 500), 0.5)
        fit, inside = bhm.fit(samples, replicates=0), np.abs(x) < 2.4
        warned += bool(fit.warnings)
        assert (np.abs(fit(x[inside]) - truth[inside]) < 5 * fit.error(x[inside])).all()
    assert warned <= 1


def test_slices_whose_rare_large_values_carry_the_sum():
    rng, tau = np.random.default_rng(0), np.linspace(0, 10, 2001)
    runs = green(tau) * rng.pareto(1.05, (16, tau.size)) * 0.05  # with the mean 1
    fit = bhm.fit(bhm.Points(tau, runs), estimator="spectral")
    assert "a few samples carry the sum" in str(fit.notes)
