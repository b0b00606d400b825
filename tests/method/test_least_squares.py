import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.data import wave, weighted
from support.dense import DenseFit

import bhm_mpi as bhm

pytestmark = pytest.mark.filterwarnings("ignore::bhm_mpi.FitWarning")
X = np.linspace(0, 1, 77)
EDGES = {
    "256": np.linspace(0, 1, 257),
    "100": np.linspace(0, 1, 101),
    "37": np.linspace(0, 1, 38),
    "squared": np.linspace(0, 1, 301) ** 2,
}


def assert_equals_dense(fit, dense):
    np.testing.assert_allclose(fit(X), dense(X), rtol=1e-9, atol=1e-12)
    np.testing.assert_allclose(fit.error(X, "covariance"), dense.error(X), rtol=1e-8, atol=1e-12)
    chi2 = [level.reduced_chi2 * level.bins for level in fit.levels]
    np.testing.assert_allclose(chi2, dense.chi2, rtol=1e-6, atol=1e-7)
    assert [level.bins for level in fit.levels] == list(np.bincount(dense.bins[:, 0].astype(int)))


@pytest.mark.parametrize("order", range(8))
@pytest.mark.parametrize("edges", EDGES.values(), ids=EDGES)
def test_the_searched_fit_equals_a_dense_svd(order, edges):
    histogram = weighted(order, 30_000, edges=edges)
    fit = bhm.fit(histogram, order=order)
    assert_equals_dense(fit, DenseFit(histogram, fit.knots, order))
    assert np.isin(fit.knots, edges).all()


@pytest.mark.parametrize("knots", [[0.3, 0.31, 0.77], [0, 0.3, 0.31, 0.77, 1]])
def test_given_knots_may_lie_inside_bins_and_need_no_ends(knots):
    histogram = weighted(0)
    fit = bhm.fit(histogram, knots=knots)
    assert fit.knots.tolist() == [0, 0.3, 0.31, 0.77, 1]
    assert_equals_dense(fit, DenseFit(histogram, fit.knots))


def test_boundary_conditions_equal_a_constrained_dense_svd():
    histogram = weighted(0)
    fit = bhm.fit(histogram, boundary=[("lower", 0, 1.5), ("lower", 1, 0.0), ("upper", 2, -79.0)])
    pins = [(0, 0, 1.5), (0, 1, 0.0), (1, 2, -79.0)]
    assert_equals_dense(fit, DenseFit(histogram, fit.knots, pins=pins))


def test_many_bins_in_long_and_short_pieces_equal_a_dense_svd():
    edges, counts = np.linspace(0, 1, 10_001), np.full(10_000, 400)
    means = np.random.default_rng(0).normal(wave(edges[1:]), 0.05)
    histogram = bhm.Histogram.from_moments(edges, counts, means, m2=counts)
    fit = bhm.fit(histogram, knots=[0.001, 0.002, 0.05, 0.1, 0.9])
    dense = DenseFit(histogram, fit.knots)
    assert_equals_dense(fit, dense)
    integrals = counts * means / histogram.total
    rows = dense.basis(X) @ dense.jacobian
    variances = rows**2 @ (counts * (1 + means**2) / histogram.total) - (rows @ integrals) ** 2
    expected = np.sqrt(variances / (histogram.total - 1))
    np.testing.assert_allclose(fit.error(X, "propagated"), expected, rtol=1e-8)


def test_four_bins_are_enough():
    fit = bhm.fit(bhm.Histogram.from_moments([0, 1, 2, 3, 4], [1000, 3000, 5000, 7000]))
    assert fit.accepted
    np.testing.assert_allclose(fit([0.5, 2, 4]), np.array([0.5, 2, 4]) / 8, rtol=1e-9)


def mapped(histogram, shift=0.0, stretch=1.0, scale=1.0):
    h = histogram
    return bhm.Histogram.from_moments(
        shift + stretch * h.edges, h.counts, scale * h.means, scale**2 * h.m2
    )


@pytest.mark.parametrize(
    ("shift", "stretch", "scale"),
    [(1e6, 1, 1), (0, 1e9, 1), (0, 1e-9, 1), (0, 1, 1e20), (0, 1, -1e-20)],
)
def test_units_change_the_fit_only_as_they_should(shift, stretch, scale):
    histogram, options = weighted(1), {"replicates": 20}
    parts = [histogram, *(weighted(seed, 1000) for seed in range(20))]
    fit = bhm.fit(parts, **options)
    other = bhm.fit([mapped(part, shift, stretch, scale) for part in parts], **options)
    np.testing.assert_allclose(other.knots, shift + stretch * fit.knots, rtol=1e-15)
    x = np.arange(65) / 64
    np.testing.assert_allclose(other(shift + stretch * x), fit(x) * scale / stretch, rtol=1e-8)
    for method in fit.methods:
        expected = fit.error(x, method) * abs(scale) / stretch
        np.testing.assert_allclose(other.error(shift + stretch * x, method), expected, rtol=1e-6)


@settings(max_examples=25)
@given(st.integers(0, 1000), st.floats(-5, 5), st.floats(-5, 5))
@pytest.mark.study
def test_a_fit_is_linear_in_the_values(seed, a, b):
    rng = np.random.default_rng(seed)
    one, other, errors = rng.uniform(0.5, 1.5, (3, 100))

    def fit(values):
        return bhm.fit(bhm.Integrals(EDGES["100"], values, errors), knots=[0.2, 0.5])(X)

    np.testing.assert_allclose(fit(a * one + b * other), a * fit(one) + b * fit(other), atol=1e-9)


def test_1e13_samples_do_not_overflow():
    edges = np.linspace(0, 1, 1025)
    shares = np.diff(edges + np.sin(4 * np.pi * edges) / (8 * np.pi))
    counts = np.random.default_rng(0).multinomial(10**13 // 20, shares, size=20)
    fit = bhm.fit([bhm.Histogram.from_moments(edges, row) for row in counts], replicates=100)
    assert fit.accepted and fit.histogram.total == 10**13
    assert (np.abs(fit(X) - wave(X)) < 5 * fit.error(X)).all()
    assert 1e-6 < np.median(fit.error(X, "bootstrap")) < 1e-5
