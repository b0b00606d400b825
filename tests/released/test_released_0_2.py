"""What version 0.2.0 gave and offered, it still does."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from released.cases_0_2 import CASES, record
from released.interface import interface

import bhm_mpi as bhm

pytestmark = pytest.mark.filterwarnings("ignore::bhm_mpi.FitWarning")
HERE = Path(__file__).parent
FROZEN = json.loads((HERE / "fits_0_2.json").read_text())
OF_THE_TOTAL_ERROR = ("error total", "slope errors", "draws", "integral", "moment", "warnings")


def assert_as_promised(fit, frozen):
    """`fewest` is exact, but its total error may grow. A smooth fit may move within its errors."""
    found = {name: np.array(value) for name, value in record(fit).items()}
    frozen = {name: np.array(value) for name, value in frozen.items()}
    assert found["accepted"] == frozen["accepted"] and found.keys() == frozen.keys()
    is_exact = fit.options.estimator == "fewest"
    moves = [("values", "error total"), ("slopes", "slope errors")]
    pairs = [(found[a], found[b], frozen[a], frozen[b]) for a, b in moves]
    pairs += [(*found[name], *frozen[name]) for name in ("integral", "moment")]
    for value, error, former, former_error in pairs:
        assert np.all(np.abs(value - former) <= former_error * (1e-6 if is_exact else 1))
        assert np.all(error >= former_error * (1 - 1e-6 if is_exact else 0.7))
    for name in frozen.keys() - OF_THE_TOTAL_ERROR if is_exact else ():
        size = np.abs(frozen[name] * 1.0).max(initial=0)
        np.testing.assert_allclose(found[name], frozen[name], 0, 1e-9 * size, err_msg=name)


@pytest.mark.parametrize("name", CASES)
def test_a_fit_by_the_default_rules_keeps_its_frozen_results(name):
    data, options = CASES[name]
    assert_as_promised(bhm.fit(data(), **options), FROZEN[name])


def test_a_run_in_format_2_goes_on_to_its_frozen_result(cli, no_picture):
    shutil.copytree(HERE.parent / "fixtures" / "format-2" / "many", "old")
    cli("run", "old/model.toml", "--set", "run.samples=24000", "-o", "old")
    found, frozen = bhm.load("old"), json.loads((HERE / "resumed_0_2.json").read_text())
    assert tuple(found["x2"]) == pytest.approx(frozen.pop("x2"), rel=1e-9)
    for name, curve in frozen.items():
        assert_as_promised(found[name], curve)


def test_every_name_keyword_flag_and_setting_is_still_there(cli):
    found = set(interface(lambda command: cli(command, "--help").out))
    assert set((HERE / "interface_0_2.txt").read_text().splitlines()) - found == set()
