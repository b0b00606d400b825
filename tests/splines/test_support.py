"""No answer is ruled by places where nothing was sampled."""

import numpy as np
import pytest
from scipy import integrate, stats
from support.relaxing import chains
from support.umbrella import spring

import bhm_mpi as bhm

pytestmark = pytest.mark.filterwarnings("error")
CENTRES = np.linspace(-3, 3, 13)


@pytest.fixture(scope="module")
def two_islands():
    rng = np.random.default_rng(0)
    samples = rng.normal(rng.choice([-6.0, 6.0], 20_000), 0.5)
    return bhm.fit(samples, range=(-12, 12), estimator="positive", replicates=20)


def test_the_support_is_where_the_samples_are_and_is_stored(two_islands):
    x = np.array([-13, -11, -6, 0, 7, 11])
    bhm.save("result.h5", two_islands)
    for fit in two_islands, bhm.load("result.h5"):
        assert fit.sampled(x).tolist() == [False, False, True, False, True, False]
        assert fit.sampled(6.0) and fit.sampled(x.reshape(2, 3)).shape == (2, 3)


def test_an_export_masks_the_rest(two_islands, cli):
    bhm.save("result.h5", two_islands)
    done = cli("export", "result.h5", "--at", -6, 0, 6)
    table = np.genfromtxt(done.out.splitlines(), delimiter=",", names=True)
    np.testing.assert_array_equal(table["value"], two_islands([-6, 0, 6]) * [1, np.nan, 1])
    assert "where nothing was sampled" in done.err


@pytest.mark.study
def test_windows_are_normalised_where_they_have_been():
    rng = np.random.default_rng(0)
    along = [rng.normal(0.9 * centre, np.sqrt(0.1), 2000) for centre in CENTRES]
    paths = [np.c_[x, np.cos(x) + rng.normal(0, 0.15, x.size)] for x in along]
    fit = bhm.fit(paths, bias=[lambda p, c=c: spring(c, 9)(p[..., 0]) for c in CENTRES])
    lower, upper = np.vstack(paths).min(axis=0), np.vstack(paths).max(axis=0)
    value, error = fit.integral(lower, (upper[0], 0))
    exact = integrate.quad(lambda x: stats.norm.pdf(x) * stats.norm.cdf(-np.cos(x) / 0.15), -6, 6)
    assert abs(value - exact[0]) < 4 * error < 0.03
    assert fit.sampled([[0, 1], [0, -1]]).tolist() == [True, False]


def test_a_range_may_leave_a_window_out():
    rng, x = np.random.default_rng(1), np.linspace(-1, 1, 5)
    paths = [rng.normal(0.9 * centre, np.sqrt(0.1), 5000) for centre in CENTRES]
    fit = bhm.fit(paths, bias=[spring(centre, 9) for centre in CENTRES], range=(-1, 1))
    value, error = fit.free_energy(x, zero=0.25)
    assert (np.abs(value - (x**2 - 0.25**2) / 2) < 4 * error).all()


@pytest.mark.parametrize("seed", range(3))
def test_draws_in_a_tail_give_the_error_of_its_integral(seed):
    paths = chains(np.random.default_rng(seed), 32, 1600, 0.97)
    fit, x = bhm.fit(list(paths), estimator="positive"), np.linspace(1.96, paths.max(), 200)
    derived = bhm.derive(lambda density: np.trapezoid(density(x), x), fit)
    assert derived.error == pytest.approx(fit.integral(x[0], x[-1]).error, rel=0.3)


def test_a_level_that_nobody_visited_has_an_upper_limit():
    histogram = bhm.Histogram.regular(-0.5, 7.5, 8)
    histogram.fill(np.random.default_rng(0).integers(7, size=10_000))
    fit = bhm.fit(histogram, estimator="discrete")
    # No count at all rules out a mean of 3 at 95%.
    assert fit(7) == 0 and 2 * fit.error(7) * 10_000 == pytest.approx(3, rel=0.01)
    assert fit.sampled([6, 7]).tolist() == [True, False]


def test_samples_on_a_curve_have_no_density_in_two_variables():
    x = np.random.default_rng(0).normal(0, 2, 20_000)
    with pytest.raises(bhm.InputError, match="function of"):
        bhm.fit(np.c_[x, np.exp(-3 * x**2 / 8)], estimator="positive")
