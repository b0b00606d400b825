"""Sums of exponentials. The truths are closed forms."""

import numpy as np
import pytest
from support.data import outside_data

import bhm_mpi as bhm

pytestmark = pytest.mark.filterwarnings("error::bhm_mpi.FitWarning")


def green(tau, beta, poles):
    return sum(w * np.exp(-e * tau - np.logaddexp(0, -beta * e)) for e, w in poles)


METAL = [(e, 0.1 * np.sqrt(1 - (e / 2.1) ** 2)) for e in np.linspace(-2, 2, 21)]
CASES = {
    "negative": (10, lambda t: -green(t, 10, METAL), 0),
    "off-diagonal": (50, lambda t: green(t, 50, [(-0.7, 0.3), (0.2, -0.2), (1.5, 0.1)]), 0),
    "boson": (10, lambda t: np.cosh(0.8 * (t - 5)) / np.sinh(4), 0),
    "ten decades": (40, lambda t: 0.6 * np.exp(-0.56 * t) + np.exp(-1.6 * t) / (2 + t), 1),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.study
def test_it_beats_smooth_and_its_errors_hold(name):
    beta, truth, is_relative = CASES[name]
    tau = np.linspace(0, beta, 257)
    errors, pulls, misses = 0.003 * (np.abs(truth(tau)) if is_relative else 1), [], []
    for seed in range(10):
        noise = np.random.default_rng(seed).normal(size=tau.size)
        data = bhm.Points(tau, truth(tau) + errors * noise, errors)
        fit, smooth = (bhm.fit(data, estimator=one) for one in ("spectral", "smooth"))
        pulls.append(np.abs(fit(tau) - truth(tau)) / fit.error(tau))
        misses.append([np.mean(((one(tau) - truth(tau)) / errors) ** 2) for one in (fit, smooth)])
    assert 0.55 < np.mean(np.array(pulls) < 1) < 0.85
    assert np.max(pulls) < 4.5
    assert np.less(*np.mean(misses, axis=0))


def test_beta_omega_of_ten_thousand_needs_bins_that_resolve_it():
    def fitted(edges):
        exact = -np.diff(np.exp(-10 * edges)) / 10 + 0.1 * np.diff(edges)
        errors = 1e-3 * np.sqrt(np.diff(edges))
        noise = errors * np.random.default_rng(1).normal(size=errors.size)
        return bhm.fit(bhm.Integrals(edges, exact + noise, errors), estimator="spectral")

    fit, tau = fitted(np.append(0, np.geomspace(0.01, 1000, 256))), np.array([0, 0.1, 1, 500])
    assert (np.abs(fit(tau) - np.exp(-10 * tau) - 0.1) < 3 * fit.error(tau)).all()
    with pytest.warns(bhm.FitWarning, match="near x = 0 .*finer bins"):
        fitted(np.linspace(0, 1000, 1025))


@pytest.mark.study
def test_time_slices_whose_noise_is_smooth():
    tau, pulls = np.linspace(0, 10, 101), []
    truth = green(tau, 10, METAL)
    for seed in range(10):
        rng = np.random.default_rng(seed)
        walks = rng.normal(size=(64, tau.size)).cumsum(axis=1) / 10
        fit = bhm.fit(
            bhm.Points(tau, truth + 0.01 * (walks + rng.normal(size=(64, 1)))), estimator="spectral"
        )
        pulls.append(np.abs(fit(tau) - truth) / fit.error(tau))
    assert 0.5 < np.mean(np.array(pulls) < 1) < 0.9
    assert np.max(pulls) < 4


def test_a_ratio_to_a_sign():
    rng, above, below = np.random.default_rng(2), [], []
    for _ in range(32):
        tau = 10 * rng.random(20_000)
        signs = np.where(rng.random(tau.size) < 0.8, 1.0, -1.0)
        for streams, values in ((above, signs * green(tau, 10, METAL)), (below, signs)):
            streams.append(bhm.Histogram.regular(0, 10, 128))
            streams[-1].fill(tau, values + (streams is above) * 0.2 * rng.normal(size=tau.size))
    fit, tau = bhm.fit(above, over=below, estimator="spectral"), np.linspace(0, 10, 21)
    assert (np.abs(fit(tau) - green(tau, 10, METAL)) < 3.5 * fit.error(tau)).all()
    np.testing.assert_allclose(fit.error(tau, "bootstrap"), fit.error(tau, "propagated"), rtol=0.2)


def test_a_gap_in_which_no_sample_falls():
    rng = np.random.default_rng(3)
    steps = np.where(
        rng.random(100_000) < 0.3, rng.exponential(2, 100_000), 400 - rng.exponential(3, 100_000)
    )
    fit = bhm.fit(steps.repeat(5), range=(0, 400), estimator="spectral")
    tau = np.array([0, 1, 5, 200, 395, 400])
    truth = 0.15 * np.exp(-tau / 2) + 0.7 / 3 * np.exp((tau - 400) / 3)
    assert (np.abs(fit(tau) - truth) < 3.5 * fit.error(tau)).all()


@pytest.mark.parametrize(
    "truth",
    [
        lambda t: np.exp(-((t - 5) ** 2) / 2),
        lambda t: np.exp(-t / 3) * np.cos(2 * t),
        lambda t: np.exp(-t) + 0.02 * np.exp(-2 * (t - 5) ** 2),
    ],
)
def test_other_functions_are_not_accepted(truth):
    tau = np.linspace(0, 10, 401)
    data = bhm.Points(tau, truth(tau) + 0.002 * np.random.default_rng(1).normal(size=401), 0.002)
    with pytest.warns(bhm.FitWarning) as caught:
        assert not bhm.fit(data, estimator="spectral").accepted
    assert "'smooth'" in str(caught[0].message)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [({"periodic": True}, "not periodic"), ({"knots": [0.5]}, "not .spectral.")],
)
def test_what_it_cannot_do_is_refused(keywords, words):
    with pytest.raises(bhm.InputError, match=words):
        bhm.fit(np.random.default_rng(1).random(5000), estimator="spectral", **keywords)


@pytest.mark.parametrize("name", ["hubbard_g_tau", "polaron_nca", "polaron_vertex"])
def test_published_tables(name):
    tau, values, errors = np.loadtxt(outside_data("real", f"{name}.dat")).T
    if name.startswith("polaron"):  # these hold ln G
        values, errors = np.exp(values), np.exp(values) * errors
    fit = bhm.fit(bhm.Points(tau, values, errors), estimator="spectral")
    assert fit.accepted and "smoother than its errors" in str(fit.notes)
    assert np.abs((fit(tau) - values) / errors).max() < 3


@pytest.mark.study
def test_a_run_stores_its_estimator_and_its_conditions(cli, no_picture):
    cli("init", "--example", "polaron")
    settings = [
        "run.samples=1e6",
        "run.fit_every=2.5e5",
        "fit.estimator=spectral",
        'fit.conditions=["f(0) = 1"]',
    ]
    shown = cli("run", "polaron.toml", *(f"--set={one}" for one in settings)).out
    fit = bhm.load("runs/polaron")
    assert "f(0) = 1" in shown
    assert fit.options.estimator == "spectral"
    np.testing.assert_allclose(fit.draws(0.0), 1, rtol=1e-9)
