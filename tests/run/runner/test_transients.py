"""What a run discards by default, and the τ of its ratios."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import support
from support.relaxing import Relaxing, integrated_time

import bhm_mpi as bhm
from bhm_mpi.io.storage.latest import latest_outcomes

pytestmark = pytest.mark.usefixtures("no_picture")

RATIOS = """
import numpy as np

def draw(rng, n):
    sign = np.where(rng.random(n) < 0.7, 1.0, -1.0)
    x = 0.1 * rng.normal(size=(n, 2))
    kT = np.full(n, 0.1)
    return {"sign": sign, "x": sign[:, None] * (x + [0, 50]), "one": 0.3 * sign, "T": kT}
"""

TILTED = """
import numpy as np

class Tilted:
    domain = (0.0, 1.0)

    def __init__(self, rng):
        self.grid = (np.arange(1000) + 0.5) / 1000
        self.bias = np.zeros_like

    def set_bias(self, bias):
        self.bias = bias

    def sample(self, rng, n):
        p = np.exp(-4 * self.grid - self.bias(self.grid))
        x = rng.choice(self.grid, n, p=p / p.sum())
        return {"P": (x + (rng.random(n) - 0.5) / 1000, 1.0), "x": x, "shifted": x + 100}

    def get_state(self):
        return {}

    def set_state(self, state):
        pass
"""


HIDDEN = """
import numpy as np

class Hidden:
    def __init__(self, rng):
        self.steps = 0

    def sample(self, rng, n):
        times = self.steps + np.arange(n)
        self.steps += n
        return {"x": rng.normal(size=n) + 0.1 * np.exp(-times / 700)}

    def get_state(self):
        return {"steps": self.steps}

    def set_state(self, state):
        self.steps = state["steps"]
"""


@pytest.fixture
def relaxing(model):
    shutil.copy(Path(support.__file__).with_name("relaxing.py"), "relaxing.py")
    return lambda tables: model("relaxing.py:Relaxing", tables)


def test_a_run_discards_a_transient_by_default_and_says_so(cli, relaxing):
    done = cli(*relaxing("sampler.params = { memory = 0.99, start = 30.0 }\nrun.streams = 32"))
    x = bhm.load("out")["x"]
    assert abs(x) < 3 * x.error and not x.warnings
    assert x.notes[0].endswith("as a transient") and x.notes[0] in done.out


def test_a_transient_that_hides_from_the_pilot_is_cut_from_the_averages(cli, model):
    # It shifts the mean of 7,812 steps by 0.009, which is 9 errors.
    Path("hidden.py").write_text(HIDDEN)
    words = model("hidden.py:Hidden", 'derived.spread = "var(x)"')
    cli(*words)
    x, spread = bhm.load("out").values()
    assert abs(x) < 3 * x.error and "more steps" in x.notes[-1] and not x.warnings
    assert abs(spread - 1) < 3 * spread.error
    refitted = latest_outcomes(Path("out/checkpoint.h5"))["x"].average
    assert refitted.estimate == pytest.approx(x)
    kept = cli(*words, "--restart", "--set", "run.thermalization=0", code=4)
    assert "have not settled" in kept.err


def test_chains_in_equilibrium_spend_little_on_the_pilot(cli, relaxing):
    summary = cli(*relaxing("sampler.params.memory = 0.99"), "--json").json()
    assert summary["thermalization"] * summary["streams"] < 0.02 * summary["samples"]
    assert "in case they hold a transient" in summary["notes"][0]


def test_a_stored_run_keeps_its_thermalization(cli, relaxing):
    words = relaxing("run = { samples = 2e4, streams = 16 }")
    cli(*words, "--set", "run.thermalization=0")
    assert cli(*words, "--set", "run.samples=4e4", "--json").json()["thermalization"] == 0


def test_new_points_of_a_stored_scan_keep_its_thermalization(cli, relaxing, monkeypatch):
    words = relaxing("run = { samples = 2e4, streams = 16 }\nscan.mean = [0.0]")
    with monkeypatch.context() as released:
        released.setattr("bhm_mpi.run.runner.plan._default_thermalization", lambda *_, **__: 0)
        cli(*words)
    assert "1 are done already" in cli(*words, "--set", "scan.mean=[0.0, 1.0]").err
    summaries = [json.loads(path.read_text()) for path in Path("out").glob("*=*/summary.json")]
    assert [summary["thermalization"] for summary in summaries] == [0, 0]


@pytest.mark.parametrize("streams", [1, 32])
def test_a_ratio_of_independent_samples_has_a_tau_of_one_half(cli, model, streams):
    Path("ratios.py").write_text(RATIOS)
    tables = f"run = {{ samples = 1e5, streams = {streams} }}\n"
    tables += 'observables.x.fit.over = "sign"\nobservables.one.fit.over = "sign"'
    cli(*model("ratios.py:draw", tables))
    results = bhm.load("out")
    x = results["x"]
    assert x[0].tau == pytest.approx(0.5, abs=3 * x[0].tau_error)
    assert x[1].tau == pytest.approx(0.5, abs=3 * x[1].tau_error)
    assert x.error == pytest.approx(0.1 / 0.4 / np.sqrt(1e5), rel=0.35)
    for name in ("one", "T"):
        assert results[name].is_constant and results[name].error == 0 and not results[name].warnings


def test_tau_is_unknown_after_over_has_changed(cli, model):
    Path("ratios.py").write_text(RATIOS)
    words = model("ratios.py:draw", "run = { samples = 2e4, streams = 16 }")
    cli(*words, "--set", "observables.one.fit.over=sign")
    cli(*words, "--set", "observables.x.fit.over=sign", "--set", "run.samples=4e4")
    results = bhm.load("out")
    assert results["x"].tau is None and results["sign"].tau
    assert results["x"].value == pytest.approx([0, 50], abs=0.01)


@pytest.mark.study
def test_tau_under_a_guide_does_not_depend_on_the_zero(cli, model):
    Path("tilted.py").write_text(TILTED)
    cli(*model("tilted.py:Tilted", "run = { samples = 1e5, streams = 16 }\n[guide]"))
    results = bhm.load("out")
    assert results["x"].tau == pytest.approx(0.5, abs=3 * results["x"].tau_error)
    assert results["shifted"].tau == pytest.approx(results["x"].tau, rel=1e-4)


@pytest.mark.parametrize("streams", [2, 16])
def test_a_run_agrees_with_its_samples_from_python_and_from_files(cli, relaxing, streams):
    steps = 8192
    settings = f"samples = {streams * steps}, fit_every = {streams * steps}, chunk = {steps}"
    cli(*relaxing(f"run = {{ {settings}, streams = {streams}, thermalization = 0 }}"))
    samples = []
    for number in range(streams):
        rng = np.random.default_rng(np.random.SeedSequence(1, spawn_key=(number,)))
        samples.append(Relaxing(rng).sample(rng, steps)["x"])
        np.savetxt(f"chain{number}.dat", samples[-1], header="x")
    run = bhm.load("out")["x"]
    from_python = bhm.averages({"x": samples}, discard=0)["x"]
    from_files = bhm.averages([f"chain{n}.dat" for n in range(streams)], discard=0)["x"]
    assert (*from_files, from_files.tau) == pytest.approx((*from_python, from_python.tau))
    assert run == pytest.approx(from_python, abs=1e-12)
    assert run.tau == pytest.approx(from_python.tau, abs=2 * run.tau_error)
    assert run.tau == pytest.approx(integrated_time(0.9), abs=3 * run.tau_error)
    assert run.error == pytest.approx(from_python.error, rel=run.tau_error / run.tau)


def test_the_note_on_a_transient_reaches_a_curve(cli, relaxing):
    tables = "sampler.params = { start = 30.0, curve = true }\nfit.replicates = 0\n"
    cli(*relaxing(tables + "run = { samples = 1e5, streams = 16 }"))
    results = bhm.load("out")
    assert "transient" in results["x"].notes[0]
    assert results["x"].notes[0] in results["density"].notes
