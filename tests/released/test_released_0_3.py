"""What version 0.3.0 gave and offered, it still does."""

import json
import shutil
from pathlib import Path

import pytest
from released.cases_0_3 import CASES
from released.interface import interface
from released.promise import assert_as_promised

import bhm_mpi as bhm

pytestmark = pytest.mark.filterwarnings("ignore::bhm_mpi.FitWarning")
HERE = Path(__file__).parent
FROZEN = json.loads((HERE / "fits_0_3.json").read_text())


@pytest.mark.parametrize("name", CASES)
def test_a_fit_keeps_its_frozen_results(name):
    data, options = CASES[name]
    assert_as_promised(bhm.fit(data(), **options), FROZEN[name])


@pytest.mark.parametrize("start", ["stored", "new"])
def test_a_guided_run_ends_at_its_frozen_result(cli, no_picture, start):
    shutil.copytree(HERE.parent / "fixtures" / "format-3" / "guided", "stored")
    cli("run", "stored/slope.toml", "--set", "run.samples=150000", "-o", start)
    found, frozen = bhm.load(start), FROZEN[f"guided, {start}"]
    assert [one.counts.tolist() for one in bhm.read(start)["density"]] == frozen["counts"]
    assert tuple(found["mean"]) == pytest.approx(frozen["mean"], rel=1e-9)
    assert_as_promised(found["density"], frozen["density"])


def test_every_name_keyword_flag_and_setting_is_still_there(cli):
    found = set(interface(lambda command: cli(command, "--help").out))
    assert set((HERE / "interface_0_3.txt").read_text().splitlines()) - found == set()
