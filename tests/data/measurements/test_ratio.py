"""`over`: means against x, ratios with a sign, and known factors."""

from pathlib import Path

import numpy as np
import pytest
from scipy import special
from support.data import assert_same_fit, streams, weighted

import bhm_mpi as bhm
from benchmarks import observables
from bhm_mpi.io.storage.cpp_files import histogram_lines

X = np.linspace(0.02, 0.98, 25)


def assert_covered(pulls):
    pulls = np.abs(pulls)
    assert 0.55 <= (pulls < 1).mean() <= 0.85 and (pulls < 2).mean() >= 0.88


@pytest.mark.parametrize("has_signs", [False, True])
@pytest.mark.study
def test_a_mean_from_slow_chains_is_covered_and_beats_the_quotient_of_two_fits(has_signs):
    runs = [observables.conditional_mean(has_signs, 0.3, seed) for seed in range(12)]
    pulls, ours, theirs = zip(*runs, strict=True)
    assert_covered(pulls)
    assert np.mean(ours) < np.mean(theirs) / 25


@pytest.mark.study
def test_the_pair_correlation_of_an_ideal_gas_is_covered():
    assert_covered([observables.ideal_gas(seed) for seed in range(20)])


@pytest.mark.study
def test_the_difference_of_correlated_curves_is_covered():
    assert_covered([observables.difference(True, seed) for seed in range(20)])


@pytest.mark.parametrize("transform", [None, bhm.Transform("exp", power=0.5, origin=-1)])
def test_a_mean_over_one_histogram_has_the_error_of_a_regression(transform):
    rng, histogram = np.random.default_rng(0), bhm.Histogram.regular(0, 1, 1000, transform)
    x = rng.random(10**5) ** 0.7
    values = 50 + x + 0.5 * rng.normal(size=x.size)
    histogram.fill(x, values)
    fit = bhm.fit(histogram, over="counts", order=3 if transform else 1)
    assert fit.accepted and (np.abs(fit(X) - 50 - X) < 4 * fit.error(X)).all()
    if not transform:
        covariance, rows = np.polyfit(x, values, 1, cov=True)[1], np.vander(X, 2)
        expected = np.sqrt(np.vecdot(rows @ covariance, rows))
        np.testing.assert_allclose(fit.error(X, "propagated"), expected, rtol=0.15)


def test_coarse_bins_under_a_steep_density_do_not_shift_a_mean():
    rng, histogram = np.random.default_rng(0), bhm.Histogram.regular(0, 1, 16)
    x = rng.exponential(0.2, 10**6)
    histogram.fill(x, x + 0.01 * rng.normal(size=x.size))
    fit = bhm.fit(histogram, over="counts")
    assert (np.abs(fit(X) - X) < 4 * fit.error(X)).all()


def test_a_known_function_is_integrated_exactly_over_coarse_bins():
    edges = np.linspace(0, 1, 9)
    integrals = np.diff(-np.exp(-9 * edges) * (edges / 9 + 1 / 81))  # of x·exp(−9x)
    fit = bhm.fit(bhm.Integrals(edges, integrals, 1e-9), over=lambda x: np.exp(-9 * x))
    np.testing.assert_allclose(fit(X), X, atol=1e-9)


def test_a_denominator_that_may_be_zero_is_named():
    def parts(function):
        return streams(0, function=function, noise=0.01)

    above, below = parts(lambda x: (x - 0.3) * (1 + x)), parts(lambda x: x - 0.3)
    with pytest.warns(
        bhm.FitWarning, match=r"consistent with zero between x = 0\.2\d* and x = 0\.3"
    ):
        bhm.fit(above, over=below)
    with pytest.raises(bhm.InputError, match="zero all over"):
        bhm.fit(above, over=parts(np.zeros_like))


@pytest.mark.study
def test_the_command_takes_counts_a_function_or_files(cli, no_picture):
    above, below = streams(0, 16), streams(0, 16, function=lambda x: 1 + x)
    for name, parts in (("a", above), ("b", below)):
        for i, part in enumerate(parts):
            Path(f"{name}{i:02}.dat").write_text("\n".join(histogram_lines(part)) + "\n")
    files, others = (sorted(Path().glob(f"{name}*.dat")) for name in "ab")
    Path("model.py").write_text("def slope(x):\n    return 1 + x\n")
    for words, over in (
        (["counts"], "counts"),
        (others, below),
        (["model.py:slope"], lambda x: 1 + x),
    ):
        cli("fit", *files, "--over", *words, "-o", "out")
        assert_same_fit(bhm.load("out"), bhm.fit(above, over=over))
    Path("model.py").unlink()
    assert "ratio to model.py:slope" in cli("fit", "out").out
    assert "mean of the values" in cli("fit", "--over", "counts", *files).out


@pytest.mark.parametrize(
    ("data", "over", "cause"),
    [
        (weighted(0), weighted(1), "at least 2 streams"),
        (streams(0, 4), streams(0, 5), "same streams"),
        (streams(0, 4), streams(0, 4, edges=np.arange(9) / 8), "same edges"),
        (weighted(0), "count", "must be 'counts'"),
        (weighted(0), lambda x: 0 * x, "zero everywhere"),
        (weighted(0), lambda x: x * np.nan, "not finite"),
        (bhm.Integrals(np.arange(9), 1, 1), "counts", "only be over a function"),
    ],
)
def test_an_unfit_denominator_is_refused(data, over, cause):
    with pytest.raises(bhm.InputError, match=cause):
        bhm.fit(data, over=over)


@pytest.mark.parametrize("estimator", ["fewest", "smooth"])
def test_a_probability_is_fitted_where_it_saturates_too(estimator):
    rng, histogram = np.random.default_rng(0), bhm.Histogram.regular(0, 1)
    x = rng.random(3 * 10**5)
    histogram.fill(x, rng.random(x.size) < special.expit(30 * (x - 0.4)))
    fit = bhm.fit(histogram, over="counts", estimator=estimator)
    misses = np.abs(fit(X) - special.expit(30 * (X - 0.4)))
    assert fit.accepted and misses.max() < 0.015 and (misses < 4.5 * fit.error(X)).all()
