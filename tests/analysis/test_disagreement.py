"""Windows that disagree are told, with the size of the harm."""

import re

import numpy as np
import pytest
from support.umbrella import GRID, pulls, spring, well, window, windows, with_slow_variable

import bhm_mpi as bhm

pytestmark = pytest.mark.filterwarnings("ignore::bhm_mpi.FitWarning")


def size_and_harm(fit):
    x = GRID[1600:6401:200]
    told = re.search(r"about (\S+) kT", str(fit.warnings))
    return float(told[1]), np.std(fit.free_energy(x).value - well(x))


@pytest.mark.parametrize(("coupling", "is_accepted"), [(2, True), (15, False)])
@pytest.mark.study
def test_a_slow_second_variable_has_its_size_in_the_error(coupling, is_accepted):
    sets = (with_slow_variable(seed, coupling, 1e5, 21, samples=10_000) for seed in range(3))
    fits = [bhm.fit(chains, bias=biases, replicates=0) for chains, biases in sets]
    size, harm = np.mean([size_and_harm(fit) for fit in fits], axis=0)
    assert harm / 3 < size < 4 * harm
    assert np.median([pulls(fit).max() for fit in fits]) < 4
    assert np.median([fit.accepted for fit in fits]) == is_accepted


def test_a_wrong_unit_is_not_accepted():
    chains, biases = windows(1, 21)
    fit = bhm.fit(chains, bias=[lambda x, u=u: 4.184 * u(x) for u in biases])
    assert not fit.accepted and "most windows disagree" in str(fit.warnings)


def test_a_window_that_stays_in_one_of_its_wells_is_named():
    def wells(x):
        return 10 * (x**2 - 1) ** 2

    rng, biases = np.random.default_rng(0), [spring(c, 15) for c in np.linspace(-1.4, 1.4, 15)]
    chains = [window(rng, u, 10_000, wells, time=5) for u in biases]
    chains[7] = np.abs(chains[7])
    assert re.search(r"chain 7\b", str(bhm.fit(chains, bias=biases).warnings))


def test_replicas_in_different_hidden_states_disagree():
    rng, centres = np.random.default_rng(0), np.linspace(-3, 3, 9)
    chains = [rng.normal(0.9 * c - shift, 0.1**0.5, 4000) for shift in (0, 0.05) for c in centres]
    fit = bhm.fit(chains, bias=[spring(c, 9) for c in centres] * 2)
    value, error = fit.free_energy(2, zero=-2)  # 0 in one set, and 2 in the other
    assert "the chains disagree" in str(fit.warnings)
    assert max(abs(value), abs(value - 2)) < 2 * error
