"""Matsubara transforms and free energies, against quadrature and closed forms."""

import io

import numpy as np
import pytest
from scipy.integrate import quad

import bhm_mpi as bhm

BETA = 10


def table(**keywords):
    tau = np.linspace(0, BETA, 201)
    values = np.exp(-0.4 * tau) / (1 + np.exp(-0.4 * BETA))
    noise = 1e-3 * np.random.default_rng(1).normal(size=(32, tau.size))
    return bhm.fit(bhm.Points(tau, values + noise), **keywords)


@pytest.mark.parametrize("estimator", ["fewest", "positive", "spectral"])
@pytest.mark.parametrize("statistics", ["fermion", "boson"])
def test_the_transform_is_that_of_the_curve(estimator, statistics):
    fit, n = table(estimator=estimator), np.array([0, 1, -3, 40, 5000])
    found = fit.matsubara(n, statistics)
    for value, omega in zip(
        found.value, (2 * n + (statistics == "fermion")) * np.pi / BETA, strict=True
    ):
        pieces = list(zip(fit.knots[:-1], fit.knots[1:], strict=True))
        expected = (
            sum(
                unit
                * quad(lambda t: fit(min(t, BETA)), a, b, weight=wave, wvar=omega, epsabs=1e-11)[0]
                for a, b in pieces
                for unit, wave in ((1, "cos"), (1j, "sin"))
            )
            if estimator == "fewest"
            else fit.integral(0, BETA, weight=lambda t, w=omega: np.exp(1j * w * t))
        )
        assert value == pytest.approx(expected, rel=1e-8)
    np.testing.assert_allclose(found.draws().real.std(axis=0), found.error.real, rtol=0.1)


def test_the_sum_rule_fixes_the_tail_and_the_self_energy():
    n, fit = (
        np.array([0, 5, 200, 10**7]),
        table(estimator="spectral", conditions=["f(0) + f(10) = 1"]),
    )
    omega = (2 * n + 1) * np.pi / BETA
    assert fit.matsubara(n, "fermion").value[-1] * omega[-1] == pytest.approx(1j, abs=1e-5)
    level = bhm.derive(lambda g: 1 / g.matsubara(n[:3], "fermion").value + 1j * omega[:3], fit)
    assert (np.abs(level.real - 0.4) < 3.5 * level.error.real).all()
    assert level.error.real[2] < 0.02


def test_a_transform_needs_the_whole_domain():
    x = BETA * np.random.default_rng(1).random(5000)
    assert bhm.fit(x, range=(0, BETA), estimator="smooth").matsubara(0, "boson") == pytest.approx(1)
    assert table(range=(0, BETA)).matsubara(0, "boson").real > 0
    bhm.save("cut.h5", table(range=(0, 5)))
    for fit, words in (
        (bhm.load("cut.h5"), "β is lost"),
        (bhm.fit(x, range=(0, 5)), "β is lost"),
        (bhm.fit(x), "range"),
    ):
        with pytest.raises(bhm.InputError, match=words):
            fit.matsubara(0, "fermion")
    for n, statistics, words in ((0.5, "boson", "whole number"), (0, "F", "'fermion' or 'boson'")):
        with pytest.raises(bhm.InputError, match=words):
            table().matsubara(n, statistics)


@pytest.mark.parametrize("estimator", ["smooth", "positive"])
def test_the_free_energy_of_a_gaussian_is_a_parabola(estimator):
    samples, x = np.random.default_rng(1).normal(size=100_000), np.linspace(-2, 2, 9)
    fit = bhm.fit(samples, range=(-3, 3), estimator=estimator)
    found = fit.free_energy(x, kT=2.5)
    assert (found.value[4], found.error[4]) == (0, 0)
    assert (np.abs(found.value - 2.5 * x**2 / 2) <= 3.5 * found.error).all()
    drawn = -2.5 * np.log(fit.draws(x) / fit.draws([0]))
    np.testing.assert_allclose(found.draws(), drawn, atol=0.2 * found.error.max())
    assert fit.free_energy(0, zero=2).value == pytest.approx(-found.value[-1] / 2.5)
    with pytest.raises(bhm.InputError, match="in the domain"):
        fit.free_energy(x, zero=9)


def test_a_negative_fit_has_no_free_energy():
    x = np.linspace(0, 1, 50)
    fit = bhm.fit(bhm.Points(x, x - 0.5 + 0.01 * np.random.default_rng(1).normal(size=50), 0.01))
    with pytest.warns(bhm.FitWarning, match="'positive'"):
        assert np.isnan(fit.free_energy([0.1, 0.9]).value).tolist() == [True, False]


def test_the_commands_give_both(cli, tmp_path):
    bhm.save("result.h5", fit := table(estimator="spectral"))
    words = ["result.h5", "--quantity", "matsubara", "--statistics", "fermion", "--points", 7]
    rows = np.genfromtxt(io.StringIO(cli("export", *words).out), delimiter=",", names=True)
    np.testing.assert_allclose(rows["imag_error"], fit.matsubara(range(7), "fermion").error.imag)
    out = cli(
        "export", "result.h5", "--quantity", "free-energy", "--kT", 2, "--at", 0, 5, "--band"
    ).out
    rows = np.genfromtxt(io.StringIO(out), delimiter=",", names=True)
    assert rows["lower"][1] < 2 * 0.4 * 5 < rows["upper"][1]
    cli("plot", *words), cli("plot", "result.h5", "--quantity", "free-energy")
    assert {"matsubara.png", "free-energy.png"} < {path.name for path in tmp_path.iterdir()}
    assert "--statistics" in cli("export", *words[:3], code=2).err
    assert "does not apply" in cli("export", "result.h5", "--kT", 2, code=2).err
