"""Draws, and integrals against a weight."""

import math
import pickle

import numpy as np
import pytest
from scipy import integrate
from support.data import streams, wave, weighted

import bhm_mpi as bhm
from benchmarks import pitfalls

X = np.linspace(0, 1, 21)


@pytest.fixture(scope="module")
def fit():
    return bhm.fit(streams(0), replicates=0)


@pytest.mark.parametrize("derivative", [0, 1])
@pytest.mark.parametrize(
    "data",
    [streams(0), weighted(0), bhm.Integrals(np.arange(33) / 32, np.arange(32) / 1024, 1e-4)],
    ids=["streams", "histogram", "table"],
)
def test_draws_scatter_as_the_total_error(data, derivative):
    fit = bhm.fit(data, replicates=0)
    draws, errors = fit.draws(X, derivative), fit.error(X, derivative=derivative)
    np.testing.assert_allclose(draws.std(axis=0), errors, rtol=0.1)
    assert (np.abs(draws.mean(axis=0) - fit(X, derivative)) < 1e-6 * errors).all()


def test_draws_keep_shapes_and_are_the_same_after_saving(fit):
    assert fit.draws(0.5).shape == (1000,) and fit.draws(np.zeros((2, 3))).shape == (1000, 2, 3)
    bhm.save("result.h5", fit)
    np.testing.assert_array_equal(bhm.load("result.h5").draws(X), fit.draws(X))
    assert np.isnan(fit.draws(1.5)).all()


def test_draws_of_unrelated_histograms_are_independent():
    one, other = (bhm.fit(weighted(seed), knots=[0.25, 0.5, 0.75]).draws(0.3) for seed in (1, 2))
    assert abs(np.corrcoef(one, other)[0, 1]) < 0.12


@pytest.mark.study
def test_the_effective_mass_is_covered():
    pulls = np.abs([pitfalls.effective_mass(1, 1e6, seed) for seed in range(100)])
    assert (pulls < 2).mean() >= 0.88


@pytest.mark.parametrize("periods", [0.5, 7, 10_000])
def test_a_fourier_transform_equals_that_by_partial_integration(fit, periods):
    k, ends = 2 * np.pi * periods, np.array([fit.knots[:-1], np.nextafter(fit.knots[1:], 0)])
    primitive = sum((-1) ** n * fit(ends, n) / (1j * k) ** (n + 1) for n in range(4))
    expected = np.diff(primitive * np.exp(1j * k * ends), axis=0).sum()
    found = fit.integral(0, 1, weight=lambda x: np.exp(1j * k * x))
    assert abs(found - expected) < 1e-4 * min(found.error.real, found.error.imag)
    value, error = fit.integral(0, 1, weight=lambda x: np.sin(k * x))
    assert (value, error) == pytest.approx((found.imag, found.error.imag), rel=1e-3, abs=1e-12)
    assert found.draws().imag.std() == pytest.approx(error, rel=0.1)
    assert pickle.loads(pickle.dumps(found)).error == found.error


def test_a_weight_of_one_a_step_and_a_scalar_function_give_the_plain_integrals(fit):
    for method in fit.methods:
        plain = tuple(fit.integral(0.1, 0.7, method))
        assert tuple(fit.integral(0.1, 0.7, method, weight=lambda x: 1)) == pytest.approx(plain)
    cut = fit.integral(1, 0.1, weight=lambda x: x < 0.7)
    assert tuple(cut) == pytest.approx(tuple(fit.integral(0.7, 0.1)))
    moment, error = fit.integral(0, 1, weight=math.sqrt)
    assert abs(moment - integrate.quad(lambda x: np.sqrt(x) * wave(x), 0, 1)[0]) < 4 * error


def test_a_weight_works_with_a_transform_out_to_infinity():
    histogram = bhm.Histogram.regular(0, np.inf, transform=bhm.Transform("arctan", power=0.5))
    histogram.fill(np.random.default_rng(0).standard_cauchy(10**5) ** 2)
    fit = bhm.fit(histogram)
    expected = integrate.quad(lambda u: 2 * u * np.exp(-u * u) * fit(u * u), 0, 9)[0]
    assert fit.integral(0, np.inf, weight=lambda x: np.exp(-x)) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("weight", "cause"),
    [
        (3, "function of x"),
        (lambda x: 1 / x, "diverges"),
        (lambda x: x[:2], "one number"),
        (lambda x: x * np.nan, "not finite"),
    ],
)
def test_an_unfit_weight_is_refused(fit, weight, cause):
    with pytest.raises(bhm.InputError, match=cause):
        fit.integral(0, 1, weight=weight)
