"""Bands, derived quantities, and many weights in one integral."""

import io
from pathlib import Path

import numpy as np
import pytest
from support.data import streams, wave

import bhm_mpi as bhm
from benchmarks.draws import EXPONENTIAL


@pytest.fixture(scope="module", params=["fewest", "positive"])
def decay(request):
    drawn = np.random.default_rng(1).exponential(size=100_000)
    return bhm.fit(drawn, range=(0, 4), estimator=request.param)


@pytest.mark.filterwarnings("ignore::bhm_mpi.FitWarning")
@pytest.mark.study
def test_a_band_holds_the_whole_curve_as_often_as_it_says():
    x, held = EXPONENTIAL.points(), []
    for seed in range(100):
        fit = bhm.fit(EXPONENTIAL.draw(np.random.default_rng(seed), 1e5, 1), estimator="smooth")
        bands = (fit.band(x, level) for level in (0.5, 0.95))
        held.append(
            [((a < EXPONENTIAL.truth(x)) & (EXPONENTIAL.truth(x) < b)).all() for a, b in bands]
        )
    half, most = np.mean(held, axis=0)
    assert 0.35 < half < 0.75 and most >= 0.88  # 3σ of 100 trials, and the errors are a bit wide


def test_a_band_holds_its_share_of_the_draws_and_at_one_point_is_the_normal_interval(decay):
    x = np.linspace(0, 4, 50)
    (lower, upper), rows = decay.band(x, 0.9), decay.draws(x)
    assert ((lower < rows) & (rows < upper)).all(axis=1).mean() == pytest.approx(0.9, abs=0.01)
    assert np.ptp(decay.band(1.0)) / 2 / decay.error(1.0) == pytest.approx(1.96, abs=0.1)
    assert np.isnan(decay.band([1, 5])).tolist() == [[False, True]] * 2
    with pytest.raises(bhm.InputError, match="level must be"):
        decay.band(x, 95)


def test_many_weights_give_what_each_gives(decay):
    k = np.array([0.0, 1.5, 40.0])
    found = decay.integral(0, 4, weight=lambda x: np.exp(1j * np.multiply.outer(x, k)))
    for i, one in enumerate(k):
        alone = decay.integral(0, 4, weight=lambda x, one=one: np.exp(1j * one * x))
        assert (found.value[i], found.error[i]) == pytest.approx(tuple(alone), abs=1e-12)
        np.testing.assert_allclose(found.draws()[:, i], alone.draws(), atol=1e-12)
    value, error = found
    miss = value - np.expm1((1j * k - 1) * 4) / (1j * k - 1)
    assert (np.abs(miss.real) < 4 * error.real).all() and (2 * found == 2 * value).all()


def test_many_weights_and_a_band_in_two_variables():
    fit = bhm.fit(np.random.default_rng(0).random((50_000, 2)), range=[(0, 1), (0, 1)])
    means, errors = fit.integral((0, 0), (1, 1), weight=lambda x: x)
    assert (np.abs(means - 0.5) < 4 * errors).all() and means.shape == (2,)
    lower, upper = fit.band(np.random.default_rng(1).random((40, 2)))
    assert (lower < 1).all() and (upper > 1).all()


def test_derive_agrees_with_the_draws_and_with_linear_propagation(decay):
    mass = bhm.derive(lambda g: np.log(g(1.0) / g(3.0)) / 2, decay)
    np.testing.assert_allclose(mass.draws(), np.log(decay.draws(1.0) / decay.draws(3.0)) / 2)
    gradient = np.array([1, -1]) / decay([1.0, 3.0]) / 2
    linear = np.sqrt(gradient @ decay.covariance([1.0, 3.0]) @ gradient)
    assert mass.error == pytest.approx(linear, rel=0.1) and abs(mass - 1) < 4 * mass.error
    both = bhm.derive(lambda g, m: [g.integral(0, 1) - g.integral(0, 1).value, 1j * m], decay, mass)
    np.testing.assert_allclose(both.error, [0, 1j * mass.error], atol=1e-12)
    part = bhm.derive(lambda g: g.integral(0, 1), decay)
    np.testing.assert_allclose(part.draws(), decay.integral(0, 1).draws())


def test_derive_knows_that_fits_of_the_same_streams_move_together():
    data = streams(3)
    one, other = bhm.fit(data, estimator="smooth"), bhm.fit(data[:], estimator="positive")
    difference = bhm.derive(lambda f, g: f.integral(0, 0.4) - g.integral(0, 0.4), one, other)
    assert difference.error < 0.5 * one.integral(0, 0.4).error


def test_derive_says_what_is_wrong(decay):
    with pytest.raises(bhm.InputError, match="a function, and then Fits"):
        bhm.derive(decay, np.log)
    with pytest.warns(bhm.FitWarning, match="not finite for .* draws"):
        assert np.isnan(bhm.derive(lambda g: np.sqrt(g(1.0) - decay(1.0)), decay).error)


def test_the_commands_give_the_band(cli):
    bhm.save("fit.h5", fit := bhm.fit(streams(0)))
    table = np.genfromtxt(
        io.StringIO(cli("export", "fit.h5", "--band").out), delimiter=",", names=True
    )
    np.testing.assert_array_equal([table["lower"], table["upper"]], fit.band(table["x"]))
    assert (table["lower"] < wave(table["x"])).all() and (wave(table["x"]) < table["upper"]).all()
    cli("plot", "fit.h5", "--band", "0.9", "-o", "band.svg")
    assert "90% band" in Path("band.svg").read_text()
    assert "invalid level" in cli("export", "fit.h5", "--band", "95", code=2).err
