"""Each error method against a slow, plain computation of the same."""

import pickle

import numpy as np
import pytest
from scipy import integrate
from scipy.interpolate import BSpline
from support.data import streams, weighted
from support.dense import DenseFit
from support.markov import without_history

import bhm_mpi as bhm
from bhm_mpi.analysis.fitting.fit import fit_one_curve
from bhm_mpi.analysis.fitting.task import CurveTask
from bhm_mpi.analysis.results.observables import PLAIN, Observable
from bhm_mpi.method.errors.bootstrap import replicate_weights
from bhm_mpi.method.options import FitOptions
from bhm_mpi.parallel.team import Team
from bhm_mpi.splines.basis import refine

X = np.linspace(0, 1, 41)


@pytest.fixture(scope="module")
def parts():
    return streams(0, edges=np.linspace(0, 1, 101))


@pytest.fixture(scope="module")
def fit(parts):
    return bhm.fit(parts, replicates=30, seed=5)


def test_propagated_is_the_dense_sandwich(fit):
    h = fit.histogram
    dense, integrals = DenseFit(h, fit.knots), h.counts * h.means / h.total
    squares = (h.m2 + h.counts * h.means**2) / h.total
    sigma = (np.diag(squares) - np.outer(integrals, integrals)) / (h.total - 1)
    rows = dense.basis(X) @ dense.jacobian
    np.testing.assert_allclose(fit.covariance(X, "propagated"), rows @ sigma @ rows.T, atol=1e-13)


@pytest.mark.parametrize("bins", [64, 100, 1000])  # the last level: full, with gaps, not usable
def test_with_a_norm_propagated_is_the_scatter_of_the_streams(bins):
    rng, edges = np.random.default_rng(0), np.linspace(0, 1, bins + 1)
    sizes = rng.integers(200, 1000, 40)
    norms = rng.normal(sizes, 20)
    plain = [weighted(k, size, edges=edges) for k, size in enumerate(sizes)]
    parts = [
        bhm.Histogram.from_moments(edges, h.counts, h.means, h.m2, norm=norm)
        for h, norm in zip(plain, norms, strict=True)
    ]
    fit = bhm.fit(parts, bin_errors="samples", replicates=0)
    dense, sums = DenseFit(sum(plain), fit.knots), np.array([h.counts * h.means for h in parts])
    changes = (sums - np.outer(norms, sums.sum(axis=0) / norms.sum())) / norms.sum()
    pulls = dense.basis(X) @ dense.jacobian @ changes.T
    expected = np.sqrt(pulls**2 @ (sizes.sum() / sizes) / 39)
    np.testing.assert_allclose(fit.error(X, "propagated"), expected, rtol=1e-8)


@pytest.mark.parametrize("order", range(8))
def test_more_knots_leave_a_spline_as_it_was(order):
    rng = np.random.default_rng(order)
    knots, coefficients = np.array([0, 0.01, 0.3, 0.35, 1]), rng.normal(size=4 + order)
    finer = np.union1d(knots, rng.random(9))
    before = BSpline(np.pad(knots, order, "edge"), coefficients, order)
    after = BSpline(np.pad(finer, order, "edge"), refine(knots, coefficients, finer), order)
    np.testing.assert_allclose(after(X), before(X), atol=1e-13)


@pytest.mark.filterwarnings("ignore:the table is far smoother")  # it has no noise
@pytest.mark.study
def test_given_errors_propagate_as_independent():
    rng, edges = np.random.default_rng(0), np.linspace(0, 1, 51)
    errors = rng.uniform(0.5, 2, 50) * 1e-3
    fits = [
        bhm.fit(bhm.Integrals(edges, 1 + step, errors), knots=[0.5], threshold=1e9)
        for step in np.vstack([0 * errors, np.diag(errors)])
    ]
    shifts = np.array([other(X) - fits[0](X) for other in fits[1:]])
    np.testing.assert_allclose(
        fits[0].error(X, "propagated"), np.linalg.norm(shifts, axis=0), rtol=1e-7
    )


def test_the_bootstrap_equals_merging_and_refitting_each_replicate(parts, fit):
    bins = DenseFit(fit.histogram, fit.knots).bins
    weights = replicate_weights(5, range(30), len(parts)).astype(int)
    assert (weights.sum(axis=1) == len(parts)).all()
    merged = (sum(parts[i] for i in np.repeat(np.arange(len(parts)), row)) for row in weights)
    values = np.array([DenseFit(h, fit.knots, bins=bins)(X) for h in merged])
    np.testing.assert_allclose(fit.replicate_values(X), values, rtol=1e-9)
    np.testing.assert_allclose(fit.error(X, "bootstrap"), values.std(axis=0, ddof=1), rtol=1e-7)


def fit_with_history(parts, options, history):
    snapshots = [{PLAIN: merged} for merged in history]
    task = CurveTask(PLAIN, {PLAIN: Observable(options)}, {PLAIN: parts}, snapshots)
    return fit_one_curve(Team(), task)


def test_evolution_is_the_scatter_of_the_papers_increments(parts):
    history = list(np.cumsum(parts))
    fit = fit_with_history(parts, FitOptions(replicates=0), history)
    bins = DenseFit(fit.histogram, fit.knots).bins
    values = np.array([DenseFit(h, fit.knots, bins=bins)(X) for h in history])
    increments = np.diff(np.arange(1, 33)[:, None] * values, axis=0)[fit.evolution.first - 1 :]
    expected = increments.std(axis=0, ddof=1) / np.sqrt(32)
    np.testing.assert_allclose(fit.error(X, "evolution"), expected, rtol=1e-6)
    assert fit.evolution.stable


def test_evolution_notices_a_drift():
    parts = [weighted(k, 3000, lambda x, k=k: 1 + 0.01 * k + x) for k in range(40)]
    fit = fit_with_history([without_history(sum(parts))], FitOptions(), list(np.cumsum(parts)))
    assert not fit.evolution.stable and "not thermalised" in fit.warnings[-1]


def test_over_1024_streams_are_grouped_without_changing_the_error():
    fit = bhm.fit(streams(0, 2500, edges=np.linspace(0, 1, 33)))
    np.testing.assert_allclose(fit.error(X, "bootstrap"), fit.error(X, "propagated"), rtol=0.12)


def test_integrals_and_derivatives_carry_the_errors_of_the_covariance(fit):
    nodes, weights = np.polynomial.legendre.leggauss(400)
    x, weights = 0.45 + 0.35 * nodes, 0.35 * weights
    assert fit.integral(0.1, 0.8) == pytest.approx(integrate.quad(fit, 0.1, 0.8)[0], rel=1e-7)
    assert fit.integral(0.8, 0.1) == -fit.integral(0.1, 0.8)
    step = np.array([-1, 1]) / 2e-4
    for method in fit.methods:
        _, error = fit.integral(0.1, 0.8, method)
        assert error**2 == pytest.approx(weights @ fit.covariance(x, method) @ weights, rel=1e-5)
        slope = step @ fit.covariance([0.2999, 0.3001], method) @ step
        assert fit.error(0.3, method, derivative=1) ** 2 == pytest.approx(slope, rel=1e-4)
        np.testing.assert_allclose(np.diag(fit.covariance(X, method)), fit.error(X, method) ** 2)


def test_a_fit_keeps_shapes_gives_nan_outside_and_pickles(fit):
    assert fit(np.zeros((2, 3))).shape == fit.error(np.zeros((2, 3))).shape == (2, 3)
    assert isinstance(fit(0.5), float) and fit(0.5) == fit.spline(0.5)
    assert np.isnan([fit(1.01), fit.error(-0.01), fit.integral(0, 2), fit(np.nan)]).all()
    assert pickle.loads(pickle.dumps(fit)).error(0.5) == fit.error(0.5)


@pytest.mark.parametrize(
    ("method", "need"),
    [("bootstrap", "sub-histograms"), ("evolution", "8 rounds"), ("boot", "did you mean")],
)
def test_a_method_that_the_data_cannot_give_says_what_it_needs(method, need):
    with pytest.raises(bhm.InputError, match=need):
        bhm.fit(weighted(0)).error(0.5, method)


def test_a_bootstrap_over_few_streams_warns_and_total_does_not_rest_on_it():
    few = streams(0, 4)
    with pytest.warns(bhm.FitWarning, match="only 4 sub-histograms"):
        fit = bhm.fit(few)
    with pytest.warns(bhm.FitWarning, match="only 4 sub-histograms"):
        fit.error(0.5, "bootstrap")
    np.testing.assert_allclose(fit.error(X), bhm.fit(sum(few)).error(X), rtol=1e-9)
