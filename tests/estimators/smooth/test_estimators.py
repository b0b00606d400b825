"""The estimators "smooth" and "positive", with every option."""

from itertools import pairwise

import numpy as np
import pytest
from scipy import integrate, stats
from scipy.interpolate import BSpline
from support.data import CONFIGS, assert_same_fit, outside_data, streams, wave, weighted

import bhm_mpi as bhm
from benchmarks import estimators, pitfalls
from bhm_mpi.estimators.smooth.penalties import Penalties, Penalty

X = np.linspace(0, 1, 41)
EDGES = np.linspace(0, 1, 101)
both = pytest.mark.parametrize("estimator", ["smooth", "positive"])


def assert_close(fit, x, truth):
    assert fit.accepted and not fit.warnings
    assert (np.abs(fit(x) - truth) <= 4.5 * fit.error(x) + 1e-9).all()


@pytest.mark.parametrize("name", ["Planck", "peak on a slope", "Bessel J₀", "two decays"])
@pytest.mark.study
def test_smooth_is_more_accurate_than_fewest_and_covered(name):
    fewest, smooth = np.mean([estimators.ours(name, 1e6, seed) for seed in range(15)], axis=0)
    assert smooth[0] < fewest[0] and 0.58 <= smooth[1] <= 0.85 and smooth[2] >= 0.9


@pytest.mark.filterwarnings("ignore::bhm_mpi.FitWarning")
@pytest.mark.parametrize("name", estimators.HARD)
@pytest.mark.study
def test_what_fewest_cannot_resolve_at_1e4_samples_is_accepted(name):
    fewest, smooth = np.mean([estimators.ours(name, 1e4, seed) for seed in range(5)], axis=0)
    assert smooth[0] < fewest[0] / 4 and smooth[3] == 1
    assert min(smooth[2], fewest[2]) >= 0.85  # the error of `fewest` is widened


@pytest.mark.study
def test_chains_are_covered():
    pulls = np.abs([estimators.chains("Langevin, beta", seed)[2] for seed in range(10)])
    assert (pulls < 2).mean() >= 0.85


@both
@pytest.mark.study
def test_a_peak_under_a_slow_mode_is_found(estimator):
    runs = [pitfalls.slow_mode(True, {"estimator": estimator}, seed) for seed in range(5)]
    accepted, ratios, pulls = np.transpose(runs)
    assert accepted.all() and abs(ratios.mean() - 1.4) < 0.05 and np.abs(pulls).max() < 4


@pytest.mark.study
def test_matsubara_transforms_have_the_right_errors():
    assert 0.7 < np.std([estimators.matsubara(1e6, seed) for seed in range(40)]) < 1.4


@pytest.mark.filterwarnings("ignore:no acceptable fit")  # by chance, in about 2%
@pytest.mark.study
def test_a_barrier_has_no_bias():
    misses, errors, accepted = np.transpose([estimators.barrier(False, seed) for seed in range(40)])
    assert accepted.sum() >= 39  # one of these has a bin that is 4σ off the truth by chance
    assert abs(misses.mean()) < errors.mean() / 2 and errors.mean() < 0.05


@pytest.mark.parametrize("m", [2, 3, 4, 5])
def test_the_penalty_of_a_power_is_the_integral_of_its_squared_derivative(m):
    knots = np.linspace(0, 1, 13) ** 2
    rows = BSpline.design_matrix(X**2, np.pad(knots, 5, "edge"), 5).toarray()
    coefficients = np.linalg.lstsq(rows, X ** (2 * m) + X ** (2 * m - 2))[0]
    root = Penalties(knots, 5, *np.zeros((3, 12))).root(Penalty(m, 0, 0))
    assert np.linalg.norm(root @ coefficients) == pytest.approx(np.prod(range(1, m + 1)), rel=1e-3)


@both
def test_the_error_methods_agree_and_the_papers_formula_is_refused(estimator):
    fit = bhm.fit(streams(0, 200), estimator=estimator)
    assert_close(fit, X, wave(X))
    np.testing.assert_allclose(fit.error(X, "bootstrap"), fit.error(X, "propagated"), rtol=0.2)
    np.testing.assert_allclose(fit.replicate_values(X).std(0), fit.error(X, "bootstrap"), rtol=0.03)
    np.testing.assert_allclose(fit.draws(X, 1).std(0), fit.error(X, derivative=1), rtol=0.1)
    with pytest.raises(bhm.InputError, match="needs the estimator 'fewest'"):
        fit.error(0.5, "covariance")


@both
def test_derivatives_and_integrals_are_those_of_the_curve(estimator):
    fit = bhm.fit(weighted(0), estimator=estimator)
    for k in range(3):
        assert np.diff(fit([0.29999, 0.30001], k))[0] / 2e-5 == pytest.approx(
            fit(0.3, k + 1), rel=1e-5
        )
    assert fit.integral(0.1, 0.8) == pytest.approx(integrate.quad(fit, 0.1, 0.8)[0], rel=1e-7)
    assert fit.spline(0.3) == pytest.approx(
        np.log(fit(0.3)) if estimator == "positive" else fit(0.3)
    )


@both
def test_plain_counts_keep_their_normalisation(estimator):
    histogram = bhm.Histogram.regular(-8, 8)
    histogram.fill(np.random.default_rng(0).normal(size=10**5))
    fit = bhm.fit(histogram, estimator=estimator)
    assert_close(fit, 7 * X - 3.5, stats.norm.pdf(7 * X - 3.5))
    assert fit.integral(-8, 8) == pytest.approx(1, abs=1e-4)


@both
def test_conditions_hold_exactly(estimator):
    fit = bhm.fit(streams(0), estimator=estimator, boundary=[("lower", 0, 1.5), ("upper", 1, 0)])
    assert_close(fit, X, wave(X))
    assert (fit(0.0), fit(1.0, 1), fit.error(0.0)) == pytest.approx((1.5, 0, 0), abs=1e-7)
    fit = bhm.fit(streams(0), estimator=estimator, periodic=True)
    assert_close(fit, X, wave(X))
    for k in range(3):
        assert fit(0.0, k) == pytest.approx(fit(1.0, k), rel=1e-6, abs=1e-7)


@both
def test_tables_transforms_and_ratios(estimator):
    rng = np.random.default_rng(0)
    exact = np.diff(-np.exp(-20 * EDGES))
    table = bhm.Integrals(EDGES, exact * rng.normal(1, 0.01, 100), 0.01 * exact)
    assert_close(bhm.fit(table, estimator=estimator), X, 20 * np.exp(-20 * X))
    histogram = bhm.Histogram.regular(0, np.inf, transform=bhm.Transform("arctan", power=0.5))
    histogram.fill(rng.standard_cauchy(10**5) ** 2)
    x = 0.01 + 5 * X
    assert_close(bhm.fit(histogram, estimator=estimator), x, 1 / (np.pi * np.sqrt(x) * (1 + x)))
    for over, truth in (("counts", wave(X)), (lambda x: 1 + x, wave(X) / (1 + X))):
        assert_close(bhm.fit(streams(0), estimator=estimator, over=over), X, truth)


@both
@pytest.mark.parametrize("bins", [4, 7, 16])
def test_few_bins_are_fitted(estimator, bins):
    data = weighted(0, function=lambda x: 1 + x, edges=np.linspace(0, 1, bins + 1))
    assert_close(bhm.fit(data, estimator=estimator), X, 1 + X)


@both
@pytest.mark.parametrize("scale", [1e-60, 1e60])
def test_the_scales_of_x_and_f_do_not_matter(estimator, scale):
    h = weighted(0)
    scaled = bhm.Histogram.from_moments(
        (h.edges + 100) * 1e-9, h.counts, h.means * scale, h.m2 * scale**2
    )
    one, other = (bhm.fit(data, estimator=estimator) for data in (h, scaled))
    assert (
        np.abs(other((X[1:-1] + 100) * 1e-9) * 1e-9 / scale - one(X[1:-1]))
        < 0.1 * one.error(X[1:-1])
    ).all()


@both
@pytest.mark.cluster
def test_a_run_saves_exports_and_does_not_depend_on_the_ranks(estimator, cli, mpi):
    words = ["run", CONFIGS / "exponential.toml", "--set", f"fit.estimator={estimator}"]
    words += ["--set", "run.samples=1e5", "--set", "run.streams=20", "--set", "run.fit_every=1e4"]
    mpi.run(3, *words, "-o", "three").expect(0)
    cli(*words, "-o", "one")
    fit, x = bhm.load("one"), 1 + 1.8 * X
    assert_same_fit(bhm.load("three"), fit, 1e-5)
    assert np.median(fit.error(x, "evolution") / fit.error(x, "propagated")) == pytest.approx(
        1, abs=0.6
    )
    data = cli("export", "one", "--format", "json").json()
    values = BSpline(data["knot_vector"], data["coefficients"], data["order"])(x)
    np.testing.assert_allclose(np.exp(values) if data["logarithmic"] else values, fit(x))
    cli("export", "one", "--format", "spline", code=2 * data["logarithmic"])


@pytest.mark.filterwarnings("ignore::bhm_mpi.FitWarning")
def test_a_published_series_gives_a_positive_density():
    series = np.loadtxt(outside_data("real", "COLVAR"), usecols=1)
    fit = bhm.fit(series, estimator="positive")
    counts, edges = np.histogram(series, 6)
    found = [fit.integral(a, b) for a, b in pairwise(edges)]
    assert fit.accepted and (fit(np.linspace(edges[0], edges[-1], 999)) > 0).all()
    np.testing.assert_allclose(found, counts / series.size, atol=0.03)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"estimator": "positive"}, r"negative by .* between x = 0(\.\d*)? and x = 0\.\d"),
        ({"estimator": "smoth"}, "did you mean 'smooth'"),
        ({"estimator": "smooth", "suppress_jumps": True}, "is for the estimator 'fewest'"),
        ({"estimator": "positive", "range": (0.5, 1), "boundary": [("lower", 0, 0)]}, "fits ln f"),
    ],
)
def test_what_cannot_be_done_is_refused(options, cause):
    with pytest.raises(bhm.InputError, match=cause):
        bhm.fit(weighted(0, function=lambda x: x - 0.3), **options)


@pytest.mark.parametrize("over", [None, "counts"])
def test_values_that_are_all_zero_give_zero(over):
    with pytest.warns(bhm.FitWarning, match="consistent with zero"):
        fit = bhm.fit(weighted(0, function=np.zeros_like, noise=0), estimator="smooth", over=over)
    assert not fit(X).any()
