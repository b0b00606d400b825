import numpy as np
import pytest
from support.data import streams, wave

import bhm_mpi as bhm

pytestmark = pytest.mark.filterwarnings("error::bhm_mpi.FitWarning")
X = np.linspace(0, 1, 41)


def decay(x):
    return np.exp(-2 * x) + 0.5 * np.exp(x - 1)


@pytest.fixture(scope="module")
def data():
    return streams(1, function=decay)


@pytest.mark.parametrize("estimator", ["fewest", "smooth", "positive", "spectral"])
def test_the_fit_its_draws_and_its_replicates_obey(data, estimator):
    ends, slope, area = (
        decay(0) + decay(1),
        -2 + 0.5 / np.e,
        (1 - np.exp(-2)) / 2 + 0.5 - 0.5 / np.e,
    )
    conditions = [f"f(0) + f(1) = {ends}", f"f'(0) = {slope}", f"integral(0, 1) = {area}"]
    bhm.save("result.h5", bhm.fit(data, estimator=estimator, conditions=conditions))
    fit = bhm.load("result.h5")
    for values in (fit, fit.draws, fit.replicate_values):
        np.testing.assert_allclose(values([0, 1]).sum(axis=-1), ends, rtol=1e-9)
        np.testing.assert_allclose(values(0, 1), slope, rtol=1e-8)
    np.testing.assert_allclose(fit.integral(0, 1).draws(), area, rtol=1e-9)
    assert (np.abs(fit(X) - decay(X)) < 4 * fit.error(X)).all()
    assert all(text in str(fit).replace("\n" + " " * 12, " ") for text in conditions)


def test_a_condition_with_an_error_is_averaged_with_the_fit(data):
    free = bhm.fit(data, estimator="smooth")
    value, error = free(0.3), free.error(0.3)
    fit = bhm.fit(data, estimator="smooth", conditions=[f"f(0.3) = {value + error} ± {error / 2}"])
    assert fit(0.3) == pytest.approx(value + 0.8 * error, rel=1e-10)
    assert fit.error(0.3) == pytest.approx(error / np.sqrt(5))


@pytest.mark.parametrize(
    "text",
    [
        "2 f(0) − f(1) = 1.75",
        "2*(f(0) - f(1)/2) == 7/4",
        "f(1) = 2·f(0) - 1.75 +/- 0",
        "-f(pi/pi) + 2f(0.) = 1.75 +- 0",
    ],
)
def test_the_ways_to_write_one(text):
    fit = bhm.fit(streams(1, function=lambda x: 1.5 - x / 4), conditions=text)
    assert 2 * fit(0) - fit(1) == pytest.approx(1.75)


def test_a_wrong_normalisation_is_told_with_both_values(data):
    with pytest.warns(bhm.FitWarning, match=r"they give 0\.7\d+ ± .*asks for 1\. .*leaves it out"):
        fit = bhm.fit(data, conditions=["integral(0, 1) = 1"])
    np.testing.assert_allclose(fit(X), bhm.fit(data)(X), rtol=1e-9)


@pytest.mark.parametrize("estimator", ["fewest", "smooth", "positive"])
def test_what_the_samples_fix_already_does_no_harm(estimator):
    x, at = np.random.default_rng(1).normal(size=20_000), np.linspace(-3, 3, 13)
    free, fit = (
        bhm.fit(x, range=(-6, 6), estimator=estimator, conditions=one)
        for one in ([], ["integral(-6, 6) = 1"] * 2)
    )
    assert (np.abs(fit(at) - free(at)) < 0.5 * free.error(at)).all()
    assert fit.integral(-6, 6).value == pytest.approx(1, rel=1e-9)


@pytest.mark.parametrize("estimator", ["smooth", "positive"])
def test_an_integral_in_two_variables(estimator):
    points = np.random.default_rng(1).random((20_000, 2))
    conditions = ["integral((0, 0), (0.5, 1)) = 0.5"]
    fit = bhm.fit(points, range=[(0, 1)] * 2, estimator=estimator, conditions=conditions)
    np.testing.assert_allclose(fit.integral((0, 0), (0.5, 1)).draws(), 0.5, rtol=1e-7)
    with pytest.raises(bhm.InputError, match="only integrals"):
        bhm.fit(points, conditions=["f(0) = 1"])


@pytest.mark.parametrize(
    ("conditions", "words"),
    [
        (["f(0)"], "one equation"),
        (["f(0) * f(1) = 1"], "linear"),
        (["f(0 = 1"], "cannot be read"),
        (["g(0) = 1"], "not understood"),
        (["open('made', 'w') = 1"], "not understood"),
        (["f(0) = 9**9**9"], "finite"),
        (["f(0) = 1/0"], "finite"),
        (["1 = 1"], "nothing about f"),
        (["f(0) = 1 ± -1"], "not negative"),
        (["f(2) = 1"], "outside the domain"),
        (["f(0) = 1", "f(1) = 1", "f(0) + f(1) = 3"], "contradict each other"),
        (["integral(0, 1) = 1", "integral(0, .5) = .3", "integral(.5, 1) = .3"], "each other"),
        (["f(0) = 1"] * 201, "at most 200"),
        ([1], "list of texts"),
    ],
)
def test_bad_conditions_are_refused(data, conditions, words):
    with pytest.raises(bhm.InputError, match=words):
        bhm.fit(data, conditions=conditions)


def test_the_command_takes_them_and_a_refit_keeps_them(cli, no_picture):
    np.savetxt(
        "table.dat",
        np.c_[X, wave(X) + 0.01 * np.random.default_rng(1).normal(size=41), 0 * X + 0.01],
    )
    cli(
        "fit",
        "table.dat",
        "--condition",
        "-f(0)=-1.5",
        "--condition",
        "f'(1)=0",
        "--symmetry",
        "even",
        "-o",
        "out",
    )
    options = cli("fit", "out", "--json").json()["options"]
    assert (options["conditions"], options["symmetry"]) == (["-f(0)=-1.5", "f'(1)=0"], "even")
    assert bhm.load("out")(1) == pytest.approx(1.5)
