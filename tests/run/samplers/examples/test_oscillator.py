import numpy as np
import pytest

from benchmarks.observables import oscillator
from bhm_mpi.run.samplers.examples.oscillator import Oscillator


def test_the_closed_forms_are_those_of_the_inverse_of_the_action():
    step, shift = 3 / 16, np.roll(np.eye(16), 1, axis=0)
    green = np.linalg.inv((2 * np.eye(16) - shift - shift.T) / step + step * np.eye(16))[0]
    nodes, weights = np.polynomial.legendre.leggauss(8)
    bins = step * (np.arange(9)[:, None] + nodes / 2)
    truth = Oscillator.truth(bins, beta=3, beads=16)
    np.testing.assert_allclose(truth["green"] @ weights / 2, green[:9], rtol=1e-12)
    np.testing.assert_allclose(truth["x2"], green[0], rtol=1e-12)


@pytest.mark.study
def test_a_run_agrees_with_them():
    pulls = oscillator(1e5, seed=0)
    assert list(pulls) == ["density", "green", "x2"]
    assert all((np.abs(one) < 4.5).all() for one in pulls.values())
