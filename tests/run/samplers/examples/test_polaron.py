import numpy as np
import pytest
from scipy import integrate
from support.data import CONFIGS

import bhm_mpi as bhm
from bhm_mpi.run.samplers.examples.polaron import Polaron

TAUS = np.array([0.5, 1, 2, 4, 8])


def run(cli, *settings):
    words = [word for setting in settings for word in ("--set", setting)]
    cli("run", CONFIGS / "polaron.toml", "--set", "run.fit_every=1e9", *words)
    return bhm.load("runs/polaron")


@pytest.mark.study
def test_all_orders_agree_with_a_path_integral(cli, no_picture):
    fit = run(cli, "run.samples=1e7")
    values, errors = [0.57748, 0.4491, 0.3654, 0.337, 0.337], [2e-5, 1e-4, 2e-4, 1e-3, 2e-3]
    assert (np.abs(fit(TAUS) - values) < 3 * np.hypot(fit.error(TAUS), errors)).all()
    assert (fit.error(TAUS) < 0.02 * fit(TAUS)).all() and not fit.streams.disagreeing
    tau = np.linspace(5, 10, 21)
    energies = -2.07 - np.polyfit(tau, np.log(fit.replicate_values(tau)).T, 1)[0]
    assert abs(energies.mean() + 2.07) < 3 * energies.std() < 0.01


@pytest.mark.parametrize(("alpha", "mu", "lower"), [(2.0, -0.5, 0.0), (0.5, 0.1, 0.25)])
@pytest.mark.study
def test_the_first_order_has_its_closed_form(cli, no_picture, alpha, mu, lower):
    params = f"sampler.params={{alpha={alpha}, mu={mu}, max_order=1}}"
    fit = run(cli, "run.samples=2e6", params, f"histogram.lower={lower}")
    lines = [
        integrate.quad(lambda u, t: (t - u) * np.exp(-u) / np.sqrt(np.pi * u), 0, tau, (tau,))[0]
        for tau in TAUS
    ]
    exact = np.exp(mu * TAUS) * (1 + alpha * np.array(lines))
    assert (np.abs(fit(TAUS) - exact) < 3.5 * fit.error(TAUS)).all()
    assert (fit.error(TAUS) < 0.02 * exact).all()


def test_two_lines_whose_large_momenta_cancel_do_not_trap_the_chain():
    rng = np.random.default_rng(0)
    chain = Polaron(rng)
    chain.set_state({"tau": 2.0, "lines": [[0.5, 1.5, 9.0, 0, 0], [0.501, 1.501, -9.0, 0, 0]]})
    assert chain.sample(rng, 5000)[2] > 0


def test_the_state_is_the_whole_diagram():
    one, other = (Polaron(np.random.default_rng(0), alpha=5.0, mu=-5.6) for _ in range(2))
    one.sample(np.random.default_rng(1), 1000)
    other.set_state(one.get_state())
    np.testing.assert_array_equal(
        *(c.sample(np.random.default_rng(2), 999)[0] for c in (one, other))
    )
