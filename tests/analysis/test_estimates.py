import numpy as np
import pytest
from support.data import streams

import bhm_mpi as bhm


@pytest.fixture(scope="module")
def fit():
    return bhm.fit(streams(0, 16, 20_000), replicates=0)


def test_an_index_picks_entries_of_an_array_with_their_errors_and_draws(fit):
    x = np.array([0.2, 0.5, 0.7])
    values = bhm.derive(lambda f: f(x), fit)
    assert values[1] == pytest.approx(fit(0.5))
    assert values[1].error == pytest.approx(fit.error(0.5), rel=0.05)
    np.testing.assert_allclose(values[1:].draws(), fit.draws(x[1:]))


def test_a_single_estimate_unpacks_but_has_no_index(fit):
    integral = fit.integral(0, 1)
    assert tuple(integral) == (integral.value, integral.error)
    with pytest.raises(TypeError):
        integral[1]
