import numpy as np
import pytest
from scipy import integrate

import bhm_mpi as bhm

# A draw, its density, the domain and the transform.
CASES = {
    "arctan": (
        lambda rng, n: np.tan(rng.random(n) * np.pi / 2) ** 2,
        lambda x: 1 / (np.pi * np.sqrt(x) * (1 + x)),
        (0, np.inf),
        bhm.Transform("arctan", power=0.5),
    ),
    "arctan, both ends": (
        lambda rng, n: 3 + 2 * rng.standard_cauchy(n),
        lambda x: 2 / np.pi / (4 + (x - 3) ** 2),
        (-np.inf, np.inf),
        bhm.Transform("arctan", origin=3, scale=2),
    ),
    "exp": (
        lambda rng, n: 0.2 + rng.exponential(2, n),
        lambda x: np.exp(-(x - 0.2) / 2) / 2,
        (0.2, np.inf),
        bhm.Transform("exp", origin=0.2, scale=2),
    ),
    "log": (
        lambda rng, n: 10 ** rng.uniform(-4, 4, n),
        lambda x: 1 / (8 * np.log(10) * x),
        (1e-4, 1e4),
        bhm.Transform("log", power=1),
    ),
    "weight only": (
        lambda rng, n: 9 * rng.random(n) ** 2,
        lambda x: 1 / (6 * np.sqrt(x)),
        (0, 9),
        bhm.Transform(power=0.5),
    ),
}


def fitted(name, **options):
    draw, _, domain, transform = CASES[name]
    rng = np.random.default_rng(0)
    streams = [bhm.Histogram.regular(*domain, 256, transform) for _ in range(32)]
    for stream in streams:
        stream.fill(draw(rng, 10_000))
    return bhm.fit(streams, replicates=200, **options)


@pytest.mark.parametrize("name", CASES)
def test_the_user_works_in_x_throughout(name):
    fit, (_, density, domain, _) = fitted(name), CASES[name]
    x = np.geomspace(0.3, 8, 40)
    assert fit.accepted and tuple(fit.knots[[0, -1]]) == domain
    assert (np.abs(fit(x) - density(x)) < 4 * fit.error(x)).all()
    assert np.median(fit.error(x) / density(x)) < 0.01
    assert np.median(fit.error(x, "bootstrap") / fit.error(x, "propagated")) == pytest.approx(
        1, abs=0.3
    )
    assert fit.integral(0.3, 8) == pytest.approx(integrate.quad(fit, 0.3, 8)[0], rel=1e-6)
    for order in (1, 2):
        slope = (fit(x + 1e-6, order - 1) - fit(x - 1e-6, order - 1)) / 2e-6
        np.testing.assert_allclose(fit(x, order), slope, rtol=1e-5, atol=1e-9)


def test_an_integral_through_the_divergence_is_finite():
    value, error = fitted("arctan").integral(0, 1)
    assert abs(value - 0.5) < 4 * error < 0.01


def test_an_integral_to_infinity_needs_that_end_pinned():
    with pytest.raises(bhm.InputError, match="diverges"):
        fitted("exp").integral(1, np.inf)
    value, error = fitted("exp", boundary=[("upper", 0, 0.0)]).integral(2.2, np.inf)
    assert abs(value - np.exp(-1)) < 4 * error < 0.02


def test_a_boundary_condition_is_meant_in_x():
    fit = fitted("log", boundary=[("upper", 1, -5e-10)])
    assert fit(1e4, 1) == pytest.approx(-5e-10, rel=1e-9)


@pytest.mark.parametrize(
    ("action", "cause"),
    [
        (lambda: bhm.Transform("atan"), "did you mean 'arctan'"),
        (lambda: bhm.Transform("exp", scale=0), "positive"),
        (lambda: bhm.Histogram.regular(0, 1, 8, bhm.Transform("log")), "not defined at the edge 0"),
        (
            lambda: (
                bhm.Histogram.regular(0, 1, 8, bhm.Transform(power=1))
                + bhm.Histogram.regular(0, 1, 8)
            ),
            "different transforms",
        ),
    ],
)
def test_a_wrong_transform_names_its_cause(action, cause):
    with pytest.raises(bhm.InputError, match=cause):
        action()
