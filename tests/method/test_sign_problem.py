import numpy as np
import pytest
from scipy import stats
from support.data import weighted
from support.dense import usable_bins

import bhm_mpi as bhm

pytestmark = pytest.mark.filterwarnings("ignore:no acceptable fit")


def test_noise_is_flagged_and_its_p_value_is_the_least_tail_times_the_levels():
    histogram = weighted(3, function=lambda x: 0.01 * np.sin(6 * x), noise=1)
    with pytest.warns(bhm.FitWarning, match="consistent with zero"):
        fit = bhm.fit(histogram)
    levels, _, _, integrals, errors = usable_bins(histogram).T
    chi2, bins = (np.bincount(levels.astype(int), w) for w in ((integrals / errors) ** 2, None))
    assert fit.consistent_with_zero
    assert fit.zero_test.p_value == pytest.approx(
        min(1, stats.chi2.sf(chi2, bins).min() * bins.size)
    )


def test_a_signal_with_no_integral_is_seen():
    fit = bhm.fit(weighted(0, function=lambda x: 0.05 * np.sin(2 * np.pi * x), noise=1))
    assert not fit.consistent_with_zero and not fit.zero_test.consistent_by_paper


@pytest.mark.filterwarnings("ignore::bhm_mpi.FitWarning")
@pytest.mark.study
def test_the_papers_conditions_raise_false_alarms_and_the_p_value_hardly_ever():
    rng, edges = np.random.default_rng(0), np.arange(257)
    fits = [bhm.fit(bhm.Integrals(edges, rng.normal(size=256), 1), knots=[]) for _ in range(1000)]
    assert sum(not fit.consistent_with_zero for fit in fits) <= 1
    assert 15 < sum(not fit.zero_test.consistent_by_paper for fit in fits) < 60


def test_values_that_are_all_zero_give_the_zero_function():
    with pytest.warns(bhm.FitWarning, match="consistent with zero"):
        fit = bhm.fit(weighted(0, function=np.zeros_like, noise=0))
    assert (fit(0.5), fit.error(0.5)) == (0, 0)


def test_converged_compares_the_integrals_of_the_moduli():
    def constant(height, upper=1):
        return bhm.fit(bhm.Integrals(np.linspace(0, upper, 9), height / 8, 1e-3))

    assert bhm.converged(constant(0.7), constant(1), alpha=0.31)
    assert not bhm.converged(constant(0.7), constant(1), alpha=0.29)
    with pytest.raises(bhm.InputError, match="different domains"):
        bhm.converged(constant(1), constant(1, upper=2))
