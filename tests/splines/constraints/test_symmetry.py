import numpy as np
import pytest
from scipy import stats
from support.data import streams
from support.marks import study_case

import bhm_mpi as bhm

pytestmark = pytest.mark.filterwarnings("error:the data break:bhm_mpi.FitWarning")
X = np.linspace(-2.5, 2.5, 51)


@pytest.mark.filterwarnings("ignore:no acceptable fit")
@pytest.mark.parametrize("estimator", ["fewest", study_case("smooth"), study_case("positive")])
@pytest.mark.study
def test_it_halves_the_variance_and_the_errors_hold(estimator):
    truth, pulls, ratios = (stats.norm.pdf(X - 1.2) + stats.norm.pdf(X + 1.2)) / 2, [], []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        data = bhm.read(rng.normal(size=30_000) + rng.choice([-1.2, 1.2], 30_000), range=(-4, 4))
        free, fit = (
            bhm.fit(data, estimator=estimator, symmetry=one, replicates=50)
            for one in (None, "even")
        )
        pulls.append(np.abs(fit(X) - truth) / fit.error(X))
        ratios.append(np.median(fit.error(X, "propagated") / free.error(X, "propagated")))
    for values in (fit(X), fit.draws(X), fit.replicate_values(X)):
        np.testing.assert_allclose(values, values[..., ::-1], rtol=1e-9)
    # Below √½, since a sample on one side is missing from the other.
    assert 0.55 < np.mean(ratios) < np.sqrt(0.5)
    assert 0.55 < np.mean(np.array(pulls) < 1) < 0.85
    assert np.max(pulls) < 4.5


def test_an_odd_function_on_uneven_bins():
    data = streams(1, function=lambda x: np.sin(2 * np.pi * x), edges=np.linspace(0, 1, 200) ** 1.3)
    fit, x = bhm.fit(data, symmetry="odd"), np.linspace(0, 0.49, 20)
    np.testing.assert_allclose(fit(x), -fit(1 - x), atol=1e-12)
    assert (np.abs(fit(x) - np.sin(2 * np.pi * x)) < 4 * fit.error(x)).all()
    with pytest.warns(bhm.FitWarning, match="break the symmetry"):
        bhm.fit(data, symmetry="even")


def test_wells_of_unequal_weight_are_warned_of():
    rng = np.random.default_rng(1)
    x = rng.normal(size=100_000) + rng.choice([-2, 2], 100_000, p=[0.49, 0.51])
    with pytest.warns(bhm.FitWarning, match="break the symmetry"):
        bhm.fit(x, range=(-5, 5), symmetry="even", estimator="positive")


@pytest.mark.parametrize("estimator", ["smooth", "positive"])
def test_one_axis_of_two(estimator):
    points = np.random.default_rng(1).normal(size=(30_000, 2)) + np.array([0, 0.5])
    bhm.save(
        "result.h5",
        bhm.fit(points, range=[(-3, 3)] * 2, estimator=estimator, symmetry=["even", None]),
    )
    fit, at = bhm.load("result.h5"), np.c_[X, X / 2]
    np.testing.assert_allclose(fit(at), fit(at * [-1, 1]), rtol=1e-9)
    truth = stats.norm.pdf(at - [0, 0.5]).prod(axis=1)
    assert (np.abs(fit(at) - truth) < 4 * fit.error(at)).all()
    with pytest.warns(bhm.FitWarning, match="break the symmetry"):
        bhm.fit(points, range=[(-3, 3)] * 2, estimator=estimator, symmetry="even")


def test_long_tails_are_mapped_about_the_middle():
    x = np.random.default_rng(1).standard_cauchy(20_000)
    fit = bhm.fit(x, range=(-1000, 1000), symmetry="even", estimator="positive")
    assert fit(3) == pytest.approx(fit(-3)) == pytest.approx(0.1 / np.pi, rel=0.1)


def test_what_has_no_mirror_image_is_refused():
    x = np.random.default_rng(1).random(5000)
    even, mapped = (
        bhm.Histogram.regular(0, 1, 16),
        bhm.Histogram.regular(0, 1, 16, bhm.Transform("exp")),
    )
    even.fill(x), mapped.fill(x)
    for data, keywords, words in [
        (x, {}, "needs a range"),
        (bhm.read(x), {}, "needs a range"),
        (mapped, {}, "transform"),
        (even, {"range": (0.1, 0.75)}, "another middle"),
        (even, {"symmetry": "odd", "estimator": "positive"}, "not positive"),
        (even, {"symmetry": "mirror"}, "'even' or 'odd'"),
    ]:
        with pytest.raises(bhm.InputError, match=words):
            bhm.fit(data, **{"symmetry": "even"} | keywords)
