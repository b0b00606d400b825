import numpy as np
import pytest
from scipy import integrate, stats
from support.data import CONFIGS

import bhm_mpi as bhm
from bhm_mpi.run.samplers.loading import load_sampler

pdf = stats.norm.pdf
FUNCTIONS = {
    "cubic": (lambda x: 1 - 3 * x / 2 + 2 * x**2 - x**3 / 2, 1, 2.8),
    "quartic": (lambda x: x**4 - 0.8 * x**2, -1, 1),
    "exponential": (lambda x: np.exp(-3 * x), 1, 2.8),
    "oscillating": (lambda x: 10 + np.cos(10 * x), 1, np.pi + 0.6),
    "triple_gaussian": (lambda x: 0.2 * pdf(x, 0, 0.2) + 0.4 * (pdf(x, 2) + pdf(x, -2)), -5, 5),
    "divergent": (lambda x: 1 / (np.pi * np.sqrt(x) * (1 + x)), 0, np.inf),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_an_example_samples_its_function_over_the_integral_of_its_size(name):
    function, lower, upper = FUNCTIONS[name]
    sampler, count = load_sampler(name, {}, CONFIGS), 2 * 10**6
    mass = integrate.quad(lambda x: abs(function(x)), lower, upper, limit=200)[0]
    x, values = sampler.target(np.random.default_rng(0), count)
    edges = np.linspace(lower, min(upper, 20), 101)
    expected = [
        count * integrate.quad(lambda x: abs(function(x)), a, b)[0] / mass
        for a, b in zip(edges, edges[1:], strict=False)  # noqa: RUF007
    ]
    chi2 = ((np.histogram(x, edges)[0] - expected) ** 2 / expected).sum()
    assert 1e-3 < stats.chi2.sf(chi2, 100) < 1 - 1e-3
    np.testing.assert_array_equal(values, np.sign(function(x)))
    np.testing.assert_allclose(sampler.truth(x[:99]), function(x[:99]) / mass, rtol=1e-6)


@pytest.mark.study
def test_the_sign_problem_is_noise_at_first_and_then_its_function(cli, no_picture):
    words = ["run", CONFIGS / "sign_problem.toml", "-o", "run", "--set", "run.fit_every=5e6"]
    early = cli(*words, "--set", "run.samples=1e5", "--json", code=3)
    assert early.json()["consistent_with_zero"] and "consistent with zero" in early.err
    cli(*words, "--set", "run.samples=1e7")
    fit, x = bhm.load("run"), np.linspace(0, 3, 31)
    mass = integrate.quad(lambda x: np.exp(-0.99 * x) + np.exp(-x), 0, 3)[0]
    assert (np.abs(fit(x) - (np.exp(-0.99 * x) - np.exp(-x)) / mass) < 3.5 * fit.error(x)).all()


def test_the_divergent_example_is_evaluated_in_x(cli, no_picture):
    cli("run", CONFIGS / "divergent.toml")
    fit, x = bhm.load("runs/divergent"), np.geomspace(0.01, 20, 50)
    assert (np.abs(fit(x) - FUNCTIONS["divergent"][0](x)) < 3.5 * fit.error(x)).all()
