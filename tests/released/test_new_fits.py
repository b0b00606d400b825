"""New fits agree with those of the last release within their errors."""

import json
from pathlib import Path

import numpy as np
import pytest
from released.cases import CASES, assert_within_errors, record

import bhm_mpi as bhm

RELEASED = json.loads(Path(__file__).with_name("fits.json").read_text())
# The release accepted these, with a warning that they are noise or that their errors do not hold.
NO_LONGER_ACCEPTED = ("zero", "norm, one histogram", "chains, samples", "chains, stuck")


@pytest.mark.filterwarnings("ignore::bhm_mpi.FitWarning")
@pytest.mark.parametrize("name", [name for name in CASES if "step" not in name])
def test_a_fit_agrees_with_the_released_one(name):
    make_data, options = CASES[name]
    if name == "chains, few":  # Their blocks in time now give the errors; see docs/upgrading.md.
        options = options | {"independent": True}
    released = RELEASED[name]
    if name in NO_LONGER_ACCEPTED:
        released = released | {"accepted": False}
    assert_within_errors(bhm.fit(make_data(), **options | {"replicates": 0}), released)


@pytest.mark.parametrize("name", ["step", "smooth, step"])
def test_a_step_that_is_now_fitted_moves_the_values_within_their_errors(name):
    make_data, options = CASES[name]
    fit, released = bhm.fit(make_data(), **options), RELEASED[name]
    new = record(fit)
    assert fit.accepted and "fitted a step" in fit.notes[0]
    errors = np.hypot(new["error total"], released["error total"])
    assert np.all(np.abs(np.subtract(new["values"], released["values"])) < 2 * errors)
