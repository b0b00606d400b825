"""Quantiles and intervals, beside those of known laws."""

import numpy as np
import pytest
from scipy import stats

import bhm_mpi as bhm

pytestmark = pytest.mark.filterwarnings("error::bhm_mpi.FitWarning")
N = 40_000


def fitted(x, **keywords):
    return bhm.fit(x, **{"estimator": "positive", "replicates": 0} | keywords)


def assert_near(found, exact):
    assert np.shape(found.value) == np.shape(exact)
    assert (np.abs(found.value - exact) <= 4 * found.error + 1e-9).all()


@pytest.mark.parametrize(
    "law", [stats.norm(3, 2), stats.gamma(3), stats.cauchy()], ids=lambda law: law.dist.name
)
def test_quantiles_have_the_errors_of_order_statistics(law):
    fit, p = fitted(law.rvs(N, random_state=1)), np.array([0.025, 0.5, 0.975])
    found = fit.quantile(p)
    assert_near(found, law.ppf(p))
    ratios = found.error * law.pdf(law.ppf(p)) / np.sqrt(p * (1 - p) / N)
    assert ((ratios > 0.6) & (ratios < 1.8)).all() and found.draws().shape == (1000, 3)
    below = fit.integral(fit.histogram.edges[0], median := fit.quantile(0.5))
    assert np.corrcoef(below.draws(), median.draws())[0, 1] < -0.9


@pytest.mark.study
def test_an_interval_has_a_piece_for_each_mode_and_ends_at_a_bound():
    rng = np.random.default_rng(2)
    two = fitted(rng.normal(rng.choice([-4, 4], N))).interval(0.95)
    assert_near(two, np.add.outer([-4, 4], [-1.96, 1.96]))
    assert np.median(two.error) < 0.03 and two.draws().shape == (1000, 2, 2)
    limit = fitted(rng.exponential(size=N), range=(0, 15)).interval(0.9)
    assert_near(limit, [[0, np.log(10)]])
    assert limit.error[0, 0] == 0 < limit.error[0, 1] < 0.04


@pytest.mark.parametrize("centre", [0.5, 2.5, -3.0])
def test_an_angle_has_one_piece_across_its_ends(centre):
    fit = fitted(
        np.random.default_rng(3).vonmises(centre, 4, N), range=(-np.pi, np.pi), periodic=True
    )
    assert_near(fit.interval(0.9), [centre + stats.vonmises.ppf([0.05, 0.95], 4)])
    assert_near(fit.quantile([0.1, 0.5]), centre + stats.vonmises.ppf([0.1, 0.5], 4))


def filled(x, lower, upper):
    histogram = bhm.Histogram.regular(lower, upper)
    histogram.fill(x)
    return histogram


def weighted_to_a_normal(x):
    return fitted(2 * x, weights=np.exp(-1.5 * x**2), range=(-1.5, 2.5))


@pytest.mark.parametrize(
    "fit_of",
    [
        lambda x: fitted(x, range=(-1.5, 2.5)),
        lambda x: fitted(filled(x, -1.5, 2.5)),
        lambda x: fitted(filled(x, -2, 3), range=(-1.5, 2.5)),
        weighted_to_a_normal,
    ],
    ids=["samples", "filled", "cut", "weighted"],
)
def test_quantiles_count_the_samples_outside_the_range(fit_of):
    x = np.random.default_rng(6).normal(size=N)
    bhm.save("fit.h5", fit_of(x))
    p = np.array([0.1, 0.5, 0.975])
    found = bhm.load("fit.h5").quantile(p)
    assert_near(found, stats.norm.ppf(p))
    variances = p * (1 - p)
    if fit_of is weighted_to_a_normal:  # By the delta method.
        weights = 2 * np.exp(-1.5 * x**2)
        variances = np.mean((weights * ((2 * x < stats.norm.ppf(p)[:, None]) - p[:, None])) ** 2, 1)
    ratios = found.error * stats.norm.pdf(stats.norm.ppf(p)) / np.sqrt(variances / N)
    assert found.accepted and ((ratios > 0.6) & (ratios < 1.8)).all()


def test_outside_samples_whose_side_is_unknown_widen_the_error():
    x = np.random.default_rng(7).exponential(size=N)
    counts, edges = np.histogram(x, 64, (0, 3))
    histogram = bhm.Histogram.from_moments(edges, counts, outside=N - counts.sum())
    median = fitted(histogram).quantile(0.5)
    assert median.accepted and abs(median - np.log(2)) < 2 * median.error < 0.1


def test_an_interval_counts_them_too_and_must_not_reach_them():
    fit = fitted(np.random.default_rng(8).normal(size=N), range=(-2.2, 2.6))
    assert_near(fit.interval(0.95), [[-1.96, 1.96]])
    with pytest.warns(bhm.FitWarning, match="interval may reach beyond"):
        assert not fit.interval(0.978).accepted
    with pytest.warns(bhm.FitWarning, match="quantile may reach beyond"):
        lowest = fit.quantile(0.005)
    assert np.isnan(lowest) and not lowest.accepted


def test_what_is_cut_off_or_no_density_is_told():
    x = np.random.default_rng(4).normal(size=N)
    counts, edges = np.histogram(x, 64, (-3, 3))
    table = bhm.Integrals(edges, counts, np.sqrt(counts))
    with pytest.warns(bhm.FitWarning, match="of the rest"):
        assert not fitted(table, range=(-1, 3)).quantile(0.5).accepted
    with pytest.raises(bhm.InputError, match="above 0 and below 1"):
        fitted(x).quantile(95)
    signed = bhm.Histogram.regular(-3, 3)
    signed.fill(x, x)
    with pytest.raises(bhm.InputError, match="this fit is none"):
        bhm.fit(signed).interval()


def test_a_picture_in_two_variables_has_the_regions():
    from matplotlib.contour import ContourSet

    figure = bhm.plot(fitted(np.random.default_rng(5).normal(size=(N, 2)))).figure
    (lines,) = (one for ax in figure.axes for one in ax.findobj(ContourSet))
    assert lines.levels * 2 * np.pi == pytest.approx([0.05, 0.32], rel=0.1)
