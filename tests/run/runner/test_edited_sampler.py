"""The samples of a sampler are not joined with those of its corrected version."""

import json
import shutil
import sys
from pathlib import Path

import pytest
from support.data import ROOT
from support.jobs import Job, alone, missing

import bhm_mpi as bhm

pytestmark = pytest.mark.usefixtures("no_picture")
RUN = ("run", "m.toml", "-o", "out")
LONGER = (*RUN, "--set", "run.samples=8000")
DRAW = "    return {'E': rng.normal(MEAN * T, 0.01, n)}\n"
SAMPLERS = {
    "own": "MEAN = 1\ndef draw(rng, n, T=1):\n" + DRAW,
    "imported": "from physics import MEAN\ndef draw(rng, n, T=1):\n" + DRAW,
    "imported in the call": "def draw(rng, n, T=1):\n    from physics import MEAN\n" + DRAW,
    "imported by another": "from between import MEAN\ndef draw(rng, n, T=1):\n" + DRAW,
}


@pytest.fixture
def command(cli, monkeypatch):
    """The command, which imports the user's modules anew, as a new process would."""
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def call(*words, code=0):
        try:
            return cli(*words, code=code)
        finally:
            for name in ("edited", "physics", "between", "envelope"):
                sys.modules.pop(name, None)

    return call


def write_sampler(kind, tables=""):
    """Write a sampler whose mean is 1, and return the file that says so."""
    config = 'sampler.name = "edited.py:draw"\nrun = { samples = 4000, streams = 16 }\n'
    Path("m.toml").write_text(config + tables)
    Path("edited.py").write_text(SAMPLERS[kind])
    Path("physics.py").write_text("MEAN = 1\n")
    Path("between.py").write_text("from physics import MEAN\n")
    return Path("edited.py" if kind == "own" else "physics.py")


def correct(path):
    path.write_text(path.read_text().replace("MEAN = 1", "MEAN = 2.0"))


def stored():
    return {path: path.read_bytes() for path in Path("out").rglob("*") if path.is_file()}


@pytest.mark.parametrize("tables", ["", "scan.T = [1, 2]"])
@pytest.mark.parametrize("kind", SAMPLERS)
def test_a_corrected_sampler_is_refused_until_the_run_begins_anew(command, kind, tables):
    source = write_sampler(kind, tables)
    command(*RUN)
    before = stored()
    correct(source)
    for words in (RUN, LONGER):
        message = command(*words, code=2).err
        assert "--restart" in message and f": {source}." in message
    assert stored() == before
    command(*RUN, "--restart")
    results = bhm.load("out").at(T=1) if tables else bhm.load("out")
    assert results["E"] == pytest.approx(2, abs=1e-3)


@pytest.mark.parametrize("tables", ["", "scan.T = [1, 2]"])
@pytest.mark.parametrize("kind", ["own", "imported in the call"])
def test_an_edit_is_declared_harmless_once(command, kind, tables):
    source = write_sampler(kind, tables)
    command(*RUN)
    source.write_text(source.read_text() + "# A comment\n")
    command(*RUN, "--same-sampler")
    command(*LONGER)
    summary = json.loads(Path("out", "T=2" if tables else "", "summary.json").read_text())
    assert summary["samples"] == 8000
    assert any("first 4,000 samples are kept" in note for note in summary["chosen"])
    correct(source)
    command(*LONGER, code=2)


def test_a_project_that_was_moved_resumes(command):
    write_sampler("imported in the call")
    command(*RUN)
    Path("moved").mkdir()
    for name in ("m.toml", "edited.py", "physics.py"):
        shutil.move(name, "moved")
    assert "Resuming" in command("run", "moved/m.toml", *LONGER[2:]).err


def test_the_function_of_over_is_no_part_of_the_sampler(command):
    write_sampler("own", "histogram = { lower = 0, upper = 1 }\nfit.over = 'envelope.py:f'")
    Path("edited.py").write_text("def draw(rng, n):\n    return rng.random(n), 1.0\n")
    for value in (1, 0.5):
        Path("envelope.py").write_text(f"def f(x):\n    return {value} + 0 * x\n")
        command(*RUN, "--set", "fit.replicates=0", "--set", "run.fit_every=4000")
        assert bhm.load("out")(0.5) == pytest.approx(1 / value, rel=0.1)


@pytest.mark.parametrize("change", ["code", "parameter"])
def test_a_point_that_was_left_out_does_not_return_with_another_sampler(command, change):
    source = write_sampler("imported", "scan.T = [1]")
    words = RUN
    command(*words)
    if change == "code":
        correct(source)
    else:
        words += ("--set", "run.seed=2")
    command(*words, "--set", "scan.T=[2]")
    assert "--restart" in command(*words, "--set", "scan.T=[2, 1]", code=2).err


@pytest.mark.parametrize("change", ["own", "imported", "parameter"])
def test_runs_of_different_samplers_are_not_fitted_together(command, change):
    source = write_sampler("own" if change == "own" else "imported")
    command("run", "m.toml", "-o", "a")
    words = ("run", "m.toml", "-o", "b", "--set", "run.seed=2")
    if change == "parameter":
        words += ("--set", "sampler.params.T=1.0")
    else:
        source.write_text(source.read_text() + "# A comment\n")
    command(*words)
    assert "--same-sampler" in command("fit", "a", "b", "-o", "all", code=2).err
    with pytest.raises(bhm.InputError, match="different samplers"):
        bhm.read(["a", "b"])
    assert not Path("all").exists()
    command("fit", "a", "b", "-o", "all", "--same-sampler")
    means = [bhm.load(folder)["E"] for folder in ("a", "b", "all")]
    assert means[2] == pytest.approx((means[0] + means[1]) / 2)


def test_an_edit_is_found_in_a_run_of_a_released_version(cli):
    shutil.copytree(ROOT / "tests/fixtures/format-4/scan", "old")
    with open("old/gas.py", "a") as file:
        file.write("# A comment\n")
    words = ("run", "old/scan.toml", "-o", "old")
    assert "--restart" in cli(*words, code=2).err
    cli(*words, "--same-sampler")


@pytest.mark.cluster
def test_a_library_that_the_compiled_sampler_links_is_a_part_of_it(cli):
    if not shutil.which("cc"):
        missing("cc", "cc is not installed")

    def build(*words):
        Job("cc", "-shared", "-fPIC", *words).finish().expect(0)

    def build_physics(value):
        Path("physics.c").write_text(f"double coupling(void) {{ return {value}; }}\n")
        build("physics.c", "-o", "libphysics.so")

    cli("init", "--language", "c")
    build_physics(1)
    linking = ("-Wl,--no-as-needed,-rpath,$ORIGIN", "-L.", "-lphysics", "-lm")
    build("model.c", "-o", "libmodel.so", *linking)
    words = ("run", "config.toml", "--set", "run.samples=2e4", "--set", "run.fit_every=2e4")
    assert alone(*words).finish().code in (0, 4)  # So few samples may not be accepted.
    build_physics(2)
    build("model.c", "-O2", "-o", "libmodel.so", *linking)
    assert "libmodel.so, libphysics.so" in alone(*words).finish().expect(2).err
