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


def test_what_is_cut_off_or_no_density_is_told():
    x = np.random.default_rng(4).normal(size=N)
    with pytest.warns(bhm.FitWarning, match="of the rest"):
        fitted(x, range=(-1, 3)).quantile(0.5)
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
