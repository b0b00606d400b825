"""A folder that is written again keeps nothing of the result that it held before."""

from pathlib import Path

import pytest

import bhm_mpi as bhm

pytestmark = pytest.mark.usefixtures("no_picture")
SAMPLER = "def draw(rng, n, T, modes):\n    return {'E': rng.gamma(modes / 2, T, n)}\n"
CONFIG = """\
sampler.name = "modes.py:draw"
run = { samples = 8000, streams = 16 }
scan.T = [1.0, 1.5]
reweight = { parameter = "T", energy = "E", coupling = "1 / T" }
"""
COMBINE = ("fit", "seed-1", "seed-2", "-o", "all")


@pytest.fixture
def sample(cli):
    """Begin scans of harmonic modes anew. Their mean energy is modes · T / 2."""
    Path("modes.py").write_text(SAMPLER)
    Path("scan.toml").write_text(CONFIG)

    def call(modes, *flags, seeds=(1, 2)):
        for seed in seeds:
            settings = ("--set", f"run.seed={seed}", "--set", f"sampler.params.modes={modes}")
            cli("run", "scan.toml", "-o", f"seed-{seed}", "--restart", *settings, *flags)

    return call


def assert_energy(modes):
    curve = bhm.load("all").curve("E")
    assert abs(curve(1.25) - modes * 1.25 / 2) < 4 * curve.error(1.25) < 0.2


def test_corrected_scans_give_a_new_reweighted_curve(cli, sample):
    sample(10)
    cli(*COMBINE)
    assert_energy(10)
    sample(20)
    with pytest.raises(bhm.InputError, match="combine them again"):
        bhm.load("all").curve("E")
    cli(*COMBINE)
    assert_energy(20)


def test_points_that_are_gone_leave_the_combination(cli, sample):
    sample(10)
    cli(*COMBINE)
    sample(10, "--set", "scan.T=[1.0, 1.4]")
    cli(*COMBINE)
    assert sorted(path.name for path in Path("all").glob("T=*")) == ["T=1", "T=1.4"]


def test_a_refused_combination_leaves_the_earlier_one(cli, sample):
    sample(10)
    cli(*COMBINE)
    sample(20, seeds=[2])
    before = {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}
    assert "sampler.params.modes" in cli(*COMBINE, code=2).err
    assert "holds a run" in cli("fit", "seed-1", "-o", "seed-2", code=2).err
    assert "holds a scan" in cli("fit", "seed-1/T=1", "-o", "all", code=2).err
    assert "a part of" in cli("fit", "seed-2/T=1", "-o", "all/T=1", code=2).err
    assert {path: path.read_bytes() for path in before} == before


def test_the_folder_of_a_curve_that_is_gone_goes_too(cli):
    Path("two.py").write_text(
        "def draw(rng, n):\n    return {name: (rng.random(n), 1.0) for name in 'ab'}\n"
    )
    Path("two.toml").write_text(
        'sampler.name = "two.py:draw"\nhistogram = { lower = 0, upper = 1, bins = 16 }\n'
        "run = { samples = 16000, streams = 16, fit_every = 16000 }\nfit.replicates = 0\n"
    )
    cli("run", "two.toml", "-o", "run")
    cli("fit", "run", "-o", "out")
    Path("out/b/notes.txt").write_text("mine")
    assert "is an input" in cli("fit", "out/a", "-o", "out", code=2).err
    cli("fit", "run", "--observable", "a", "-o", "out")
    left = sorted(str(path.relative_to("out")) for path in Path("out").rglob("*"))
    assert left == ["b", "b/notes.txt", "fit.csv", "result.h5", "summary.json"]
