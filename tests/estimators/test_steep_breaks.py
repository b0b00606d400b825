"""The errors of biased runs cover a step or a kink that their smooth ln f lacks."""

import numpy as np
import pytest
from support.umbrella import pulls, spring, well, window, windows

import bhm_mpi as bhm

NOTE = "widened the error for a step"
X = np.linspace(-1.2, 1.2, 97) + 0.001


def stepped(x):
    return well(x) + 2.0 * (x > 0)


def with_cusp(x):
    return 14 * (np.abs(x) - 1) ** 2 + x


def fit_of_windows(energy, innermost, seed):
    """The two windows in the middle have their centres at ±`innermost`."""
    rng = np.random.default_rng(seed)
    centres = np.linspace(innermost, 1.5, 9)
    biases = [spring(centre, 200) for centre in np.append(-centres, centres)]
    return bhm.fit([window(rng, u, 3000, energy) for u in biases], bias=biases, range=(-1.4, 1.4))


@pytest.mark.filterwarnings("ignore:the window:bhm_mpi.FitWarning")  # A step looks like its fault.
def test_the_error_covers_a_step_between_two_windows():
    fit = fit_of_windows(stepped, 0.2, seed=0)
    assert fit.accepted and NOTE in str(fit.notes)
    assert pulls(fit, stepped, X).max() < 4
    assert fit.free_energy(-0.5, zero=-1.0).error < 0.15  # The error on one side stays small.

    bhm.save("result.h5", fit)
    np.testing.assert_array_equal(bhm.load("result.h5").error(X), fit.error(X))


@pytest.mark.study
def test_the_error_grows_at_the_tip_of_a_cusp():
    fits = [fit_of_windows(with_cusp, 0.08, seed) for seed in range(4)]
    at_tip = [pulls(fit, with_cusp, np.zeros(1)) for fit in fits]
    assert np.sqrt(np.mean(np.square(at_tip))) < 5  # Without the search it is about 10.


def test_the_error_covers_a_step_in_weighted_samples():
    x = window(np.random.default_rng(0), lambda x: -well(x), 20_000, stepped)
    np.savetxt("colvar", np.c_[np.arange(x.size), x, -well(x)], header="! FIELDS time x V")
    fit = bhm.fit(bhm.read("colvar", x="x", bias="V", kT=1.0, range=(-1.5, 1.5)), replicates=0)
    assert pulls(fit, stepped, X + 0.004).max() < 4


def test_a_smooth_profile_gets_no_note():
    chains, biases = windows(0, time=5)
    fit = bhm.fit(chains, bias=biases, range=(-3, 3), replicates=0)
    assert NOTE not in str(fit.notes) and pulls(fit).max() < 4
