"""What version 0.2.0 gave and offered, it still does."""

import json
import shutil
from pathlib import Path

import pytest
from released.cases_0_2 import CASES
from released.interface import interface
from released.promise import assert_as_promised

import bhm_mpi as bhm

pytestmark = pytest.mark.filterwarnings("ignore::bhm_mpi.FitWarning")
HERE = Path(__file__).parent
FROZEN = json.loads((HERE / "fits_0_2.json").read_text())


@pytest.mark.parametrize("name", CASES)
def test_a_fit_by_the_default_rules_keeps_its_frozen_results(name):
    data, options = CASES[name]
    # Slices are no longer weighed by their own scatter, which biased them.
    assert_as_promised(bhm.fit(data(), **options), FROZEN[name], has_own_errors=name != "slices")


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
