from itertools import product

import numpy as np
import pytest
from scipy import stats
from support.marks import study_case

import bhm_mpi as bhm
from benchmarks.draws import TRIPLE_GAUSSIAN, VOIDS

CASES = VOIDS | {"triple_gaussian": TRIPLE_GAUSSIAN}


@pytest.mark.parametrize(
    ("name", "samples"),
    [*(study_case(*case) for case in product(VOIDS, [1e4, 1e8])), ("triple_gaussian", 1e4)],
)
def test_empty_stretches_are_fitted_and_covered(name, samples):
    shape, rng = CASES[name], np.random.default_rng(0)
    x = shape.points()
    fits = [bhm.fit(shape.draw(rng, samples, 1)) for _ in range(10)]
    misses = np.abs([fit(x) - shape.truth(x) for fit in fits])
    assert all(fit.accepted for fit in fits)
    assert (misses < 2 * np.array([fit.error(x) for fit in fits])).mean() >= 0.87
    assert np.sqrt(np.mean(misses**2) * samples) < 1  # 64 plain bins have 0.4 to 0.8


@pytest.mark.parametrize("bins", [100, 1024])
def test_a_void_leaves_the_bootstrap_sound_at_any_scale(bins):
    rng, x = np.random.default_rng(0), np.linspace(-2, 2, 41)
    streams = [bhm.Histogram.regular(-10, 10, bins) for _ in range(128)]
    for stream in streams:
        stream.fill(rng.normal(size=1000), np.full(1000, 1e-20))
    fit = bhm.fit(streams)
    assert fit.accepted and (np.abs(fit(x) - 1e-20 * stats.norm.pdf(x)) < 4 * fit.error(x)).all()
    np.testing.assert_allclose(fit.error(x, "bootstrap"), fit.error(x, "propagated"), rtol=0.25)
    assert (np.abs(fit([-9, 9])) < fit.error([-9, 9])).all() and fit.error(9) < 1e-23


@pytest.mark.study
def test_a_void_does_not_excuse_a_misfit_elsewhere():
    smooth = VOIDS["Gaussian on ±10σ"].draw(np.random.default_rng(0), 1e6, 1)[0]
    repeated = bhm.Histogram.from_moments(smooth.edges, 2 * smooth.counts)  # twice the variance
    with pytest.warns(bhm.FitWarning, match="no acceptable fit"):
        bhm.fit(repeated)


def test_noise_with_a_void_is_consistent_with_zero():
    rng, histogram = np.random.default_rng(0), bhm.Histogram.regular(-10, 10)
    histogram.fill(rng.normal(size=10**5), rng.choice([-1.0, 1.0], 10**5))
    with pytest.warns(bhm.FitWarning, match="consistent with zero"):
        assert bhm.fit(histogram).knots.size == 2
