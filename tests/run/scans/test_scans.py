import io
import json
import os
import random
import re
import signal
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support.data import CONFIGS
from support.jobs import Launcher, stored_status

import bhm_mpi as bhm
from benchmarks.ising import energy_and_heat

SCAN = """
derived.heat = "var(E) / T**2"
run.samples = 32000
[scan]
size = [10, 20]
T = { from = 1.0, to = 1.4, points = 5 }
"""


def assert_same_tables(one, other):
    one, other = (pd.DataFrame(bhm.load(folder).table()) for folder in (one, other))
    pd.testing.assert_frame_equal(one, other, rtol=1e-9)


def test_a_scan_gives_one_table_and_a_run_for_each_point(cli, model):
    printed = cli(*model("Gas", SCAN)).out
    scan, table = bhm.load("out"), pd.read_csv(io.StringIO(cli("export", "out").out))
    assert isinstance(scan, bhm.Scan) and list(table)[:5] == ["size", "T", "E", "E_error", "E_tau"]
    assert table["T"].tolist() == [1.0, 1.1, 1.2, 1.3, 1.4] * 2 and len(printed.splitlines()) == 11
    pulls = np.r_[
        (table.E - table["size"] * table["T"]) / table.E_error,
        (table.heat - table["size"]) / table.heat_error,
    ]
    assert np.abs(pulls).max() < 4.5 and 0.5 < pulls.std() < 1.6
    np.testing.assert_allclose(scan.table()["powers[2]_error"], table["powers[2]_error"])
    one, other = scan.at(size=20, T=1.1), scan.at(size=20, T=0.1 * 12)
    assert tuple(one["heat"]) == tuple(bhm.load("out/T=1.1,size=20")["heat"])
    difference = bhm.derive(np.subtract, one["E"], other["E"])
    assert difference.error == pytest.approx(np.hypot(one["E"].error, other["E"].error), rel=0.1)
    for quantity, exact in (("E", lambda T: 20 * T), ("var(E) / T", lambda T: 20 * T)):
        curve, T = scan.curve(quantity, size=20), np.linspace(1, 1.4, 9)
        assert (np.abs(curve(T) - exact(T)) < 4 * curve.error(T)).all()
    assert len(cli("status", "out", "--json").json()["points"]) == 10
    assert len(re.findall("done +32,000", cli("status", "out").out)) == 10
    cli("plot", "out", "-o", "report.html")
    page = Path("report.html").read_text()
    assert 'href="#point-9"' in page and 'id="point-9"' in page and Path("out/scan.png").exists()
    for wrong, cause in (
        ({"T": 1.05}, "its values are"),
        ({"t": 1}, "no parameter"),
        ({"T": 1}, "size"),
    ):
        with pytest.raises(bhm.InputError, match=cause):
            scan.at(**wrong)


@pytest.mark.study
def test_only_new_points_are_sampled_and_old_ones_keep_their_folders(
    cli, model, monkeypatch, no_picture
):
    words = model("Gas", SCAN)
    cli(*words, "--set", "scan.T=[1, 1.1]")
    before = bhm.load("out").at(size=10, T=1)["E"]
    monkeypatch.setenv("MODEL_FORBIDDEN", "T=1 T=1.1")
    cli(*words, "--set", "scan.T=[1.2, 1.0]", "--set", "derived.twice=2 * heat")
    found = bhm.load("out").at(size=10, T=1)
    assert found["E"] == before and found["twice"] == pytest.approx(2 * found["heat"])
    assert Path("out/T=1.1,size=10/result.h5").exists() and len(bhm.load("out").table()["T"]) == 4
    assert cli(*words, "--set", "run.seed=2", code=2).err.count("holds a different run") == 1
    assert "holds a scan" in cli(*model("gas"), code=2).err
    cli(*model("gas", "run.samples = 1e4"), "--restart")
    assert len(bhm.load("out/old-run-1").table()["T"]) == 4


def test_a_point_that_fails_costs_only_itself(cli, model, monkeypatch, no_picture):
    words = (*model("Gas", SCAN), "--set", "scan.T=[1, 2]")
    monkeypatch.setenv("MODEL_FORBIDDEN", "T=1")
    err = cli(*words, code=1).err
    assert "size = 20, T = 1: failed" in err and 'models.py", line' in err and "2 of 4" in err
    table = bhm.load("out").table()
    assert table["state"].tolist() == ["failed", "done"] * 2 and np.isnan(table["E"][::2]).all()
    assert "T=1 must not sample" in cli("status", "out").out
    monkeypatch.setenv("MODEL_FORBIDDEN", "T=2")
    cli(*words)


@pytest.mark.study
def test_text_stays_text(cli, model):
    names = ["a", "A", "../up", "<b>$x^{$", 'a,"b"\n', "1", "x" * 300, ""]
    tables = f"run.samples = 3200\n[scan]\nflag = [true, false]\nname = {json.dumps(names)}"
    cli(*model("Gas", tables))
    table = pd.read_csv("out/table.csv", keep_default_na=False)
    assert (
        table["name"].tolist() == names * 2 and table["flag"].tolist() == [True] * 8 + [False] * 8
    )
    assert len({path.name.casefold() for path in Path("out").glob("*=*")}) == 16
    assert table["E"].nunique() == 16 and not list(Path().glob("up*"))
    cli("plot", "out", "-o", "report.html")
    assert "<b>" not in Path("report.html").read_text()
    assert bhm.load("out").at(flag=False, name="1")["E"] == table["E"][13]


@pytest.mark.parametrize(
    ("tables", "cause"),
    [
        ("scan.T = []", "scan.T must be a list"),
        ("scan.T = [1, 1.0]", "twice"),
        ("scan.T = [[1]]", "a number, a string or a boolean"),
        ("scan.T = { from = 1, to = 2 }", "from, to and points"),
        ("scan.t = [1, 2]", "do not suit"),
        ("scan.T = [1, 2]\nderived.a = 'b'", "derived.a"),
        (
            "[scan]\nT = { from = 1, to = 2, points = 1000 }\nsize = { from = 1, to = 2, points = "
            "101 }",
            "101,000 points",
        ),
    ],
)
def test_a_wrong_scan_is_refused_once_and_at_once(cli, model, tables, cause):
    err = cli(*model("Gas", tables), code=2).err
    assert cause in err and err.count("error") == 1 and not Path("out").exists()


@pytest.mark.study
def test_parameters_reach_a_compiled_sampler(cli, no_picture):
    from support.jobs import Job

    cli("init", "--language", "c")
    Job("make").finish().expect(0)
    cli("run", "config.toml", "--set", "scan.beta=[1, 4]", "--set", "run.samples=4e5", "-o", "out")
    cold, hot = (bhm.load("out").at(beta=beta)["energy"] for beta in (4, 1))
    assert hot - cold > 20 * hot.error


def test_scans_of_other_seeds_are_fitted_together(cli, model, no_picture):
    words = model(
        "gas",
        "run.samples = 32000\nreweight = { parameter = 'T', energy = 'E', coupling = '1/T' "
        "}\nscan.T = [1, 1.2]",
    )
    for seed in "12":
        cli(*words[:3], seed, "--set", f"run.seed={seed}")
    cli("fit", "1", "2", "-o", "all")
    both, *each = (bhm.load(folder) for folder in ("all", "1", "2"))
    assert both.at(T=1)["E"] == pytest.approx(np.mean([one.at(T=1)["E"] for one in each]))
    assert 0.5 < both.curve("E").error(1.1) / each[0].curve("E").error(1.1) < 0.95


@pytest.mark.cluster
def test_ranks_join_the_last_point_and_change_no_result(cli, model, three_ranks, no_picture):
    words = model(
        "Gas", "run = { samples = 3200, chunk = 10 }\nscan.pause = [0.0, 1e-5, 2e-5, 2e-3]"
    )
    three_ranks.run(*words)
    assert json.loads(Path("out/pause=0.002/summary.json").read_text())["ranks"] == 3
    cli(*words[:3], "alone")
    assert_same_tables("out", "alone")


@pytest.mark.cluster
def test_a_signal_to_one_rank_stops_all_points(cli, model, mpi, no_picture):
    words = model("Gas", SCAN)
    words = (*words, "--set", "run.chunk=200")
    job = mpi.start(3, *words, env={"CHAIN_PAUSE": "0.05"})
    job.until(lambda: stored_status("out/T=1.2,size=10")["samples"] > 0)
    assert cli("status", "out", "--json").json()["state"] == "running"
    os.kill(job.family()[-1], signal.SIGUSR1)
    assert job.finish(20).expect(75).err.count("Stopped by SIGUSR1") == 1
    cli(*words)
    cli(*words[:3], "unbroken", *words[4:])
    assert_same_tables("out", "unbroken")


@pytest.mark.cluster
def test_kills_on_changing_ranks_lose_nothing(cli, model, no_picture):
    mpi, dice = Launcher.named("mpich"), random.Random(0)
    words = (*model("Gas", SCAN), "--set", "run.chunk=200", "--set", "run.checkpoint_interval=0.05")

    def saved():
        return sum(stored_status(path)["checkpoint_samples"] for path in Path("out").glob("*=*"))

    for _ in range(6):
        before, job = (
            saved(),
            mpi.start(dice.choice([1, 2, 3]), *words, env={"CHAIN_PAUSE": "0.01"}),
        )
        job.until(lambda: saved() > before)  # noqa: B023
        time.sleep(dice.uniform(0, 0.5))
        job.kill()
    assert saved() < 320_000
    cli(*words)
    cli(*words[:3], "unbroken", *words[4:])
    assert_same_tables("out", "unbroken")


@pytest.mark.study
def test_the_ising_study_agrees_with_kaufman(cli, no_picture):
    cli("run", CONFIGS / "ising_scan.toml", "--set", "scan.L=[6]", "--set", "run.samples=1e5")
    scan = bhm.load("runs/ising_scan")
    table, T = scan.table(), np.linspace(2.1, 2.5, 21)
    for name, exact, between in zip(
        ("energy", "heat"), energy_and_heat(6, table["T"]), energy_and_heat(6, T), strict=True
    ):
        assert (np.abs(table[name] - exact) < 4.5 * table[f"{name}_error"]).all()
        curve = scan.curve(name)
        assert (np.abs(curve(T) - between) < 4.5 * curve.error(T)).all()
