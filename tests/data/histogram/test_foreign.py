import boost_histogram as bh
import hist
import numpy as np
import pytest
import uproot

import bhm_mpi as bhm

RNG = np.random.default_rng(0)
X, VALUES = RNG.normal(size=200_000), RNG.uniform(1, 3, 200_000)
EDGES = np.linspace(-2, 2, 65)
POINTS = np.linspace(-1.9, 1.9, 30)


def ours(values=1.0):
    histogram = bhm.Histogram(EDGES)
    histogram.fill(X, values)
    return histogram


def through_root(histogram):
    with uproot.recreate("data.root") as file:
        file["h"] = histogram
    with uproot.open("data.root") as file:
        return file["h"]


def test_a_numpy_pair_is_a_density_of_the_samples_inside():
    fit = bhm.fit(np.histogram(X, EDGES))
    np.testing.assert_array_equal(fit.histogram.counts, ours().counts)
    assert fit.integral(-2, 2) == pytest.approx(1, abs=1e-3)
    assert "probability density" in str(fit)


@pytest.mark.parametrize("passage", [lambda h: h, hist.Hist, through_root])
def test_counts_keep_their_overflow(passage):
    theirs = bh.Histogram(bh.axis.Regular(64, -2, 2)).fill(X)
    read = bhm.read(passage(theirs))
    np.testing.assert_array_equal(read.counts, ours().counts)
    assert read.outside == ours().outside


@pytest.mark.parametrize("passage", [lambda h: h, through_root])
def test_weights_give_a_fit_in_weights_per_unit_of_x(passage):
    theirs = hist.Hist(hist.axis.Variable(EDGES), storage=hist.storage.Weight())
    fit, expected = bhm.fit(passage(theirs.fill(X, weight=VALUES))), bhm.fit(ours(VALUES))
    assert (np.abs(fit(POINTS) / X.size - expected(POINTS)) < expected.error(POINTS)).all()
    assert "given integrals" in str(fit)


def test_a_profile_keeps_the_variance_of_its_samples():
    theirs = bh.Histogram(bh.axis.Regular(64, -2, 2), storage=bh.storage.Mean())
    read = bhm.read(theirs.fill(X, sample=VALUES))
    np.testing.assert_allclose(read.m2, ours(VALUES).m2, rtol=1e-9)
    assert read.total == X.size


def test_a_root_profile_keeps_it_too():
    cuts = np.concatenate([[-np.inf], EDGES, [np.inf]])
    counts, first, second = (np.histogram(X, cuts, weights=VALUES**k)[0] for k in range(3))
    make = uproot.writing.identify
    axis = make.to_TAxis("xaxis", "", 64, -2.0, 2.0)
    profile = make.to_TProfile(
        "h", "", first, X.size, 0, 0, 0, 0, 0, 0, second, counts, counts, axis
    )
    np.testing.assert_allclose(bhm.read(through_root(profile)).m2, ours(VALUES).m2, rtol=1e-7)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (np.histogram(X, EDGES, density=True), "whole counts"),
        (bh.Histogram(bh.axis.Regular(8, 0, 1)).fill(X, weight=VALUES), "no variances"),
        (bh.Histogram(*[bh.axis.Regular(4, 0, 1)] * 5), "5 axes"),
        (bh.Histogram(bh.axis.Integer(0, 8)), "discrete"),
    ],
)
def test_what_has_no_errors_or_no_axis_is_refused(data, cause):
    with pytest.raises(bhm.InputError, match=cause):
        bhm.fit(data)
