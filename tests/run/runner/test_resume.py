import errno
import os
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from support.data import ROOT, assert_same_fit, assert_same_streams, contents

import bhm_mpi as bhm
from bhm_mpi.io.storage import fence

pytestmark = pytest.mark.usefixtures("no_picture")
RUN = Path("runs/chain")
ROUNDS = ("--set", "run.fit_every=12000")
HALF = (*ROUNDS, "--set", "run.samples=60000")


def damage(path):
    data = path.read_bytes()
    path.write_bytes(data[: len(data) // 2])


def test_an_extended_run_equals_one_that_was_long_from_the_start(cli, chain):
    cli(*chain, *HALF)
    assert "at 60,000 samples" in cli(*chain).err
    cli(*chain, *ROUNDS, "-o", "unbroken")
    assert_same_streams(bhm.read(RUN), bhm.read("unbroken"))
    assert_same_fit(bhm.load(RUN), bhm.load("unbroken"))
    assert "evolution" in bhm.load(RUN).methods


def test_new_fit_settings_refit_without_sampling(cli, chain, monkeypatch):
    cli(*chain, *HALF)
    before = bhm.read(RUN)
    monkeypatch.setenv("CHAIN_FORBIDDEN", "1")
    assert "without sampling" in cli(*chain, *HALF, "--set", "fit.order=2").err
    assert bhm.load(RUN).spline.k == 2
    cli(*chain, "--set", "run.samples=1000")
    assert_same_streams(bhm.read(RUN), before)


@pytest.mark.parametrize(
    "change",
    [
        "run.seed=2",
        "run.streams=12",
        "run.thermalization=0",
        "histogram.bins=32",
        "histogram.upper=3",
        "sampler.params.memory=0.5",
        "sampler.name=quartic",
    ],
)
def test_another_problem_is_refused_by_name_and_changes_nothing(cli, chain, change):
    cli(*chain, *HALF)
    before = contents(RUN)
    message = cli(*chain, "--set", change, code=2).err
    assert f"{change.partition('=')[0]} was" in message and "--restart" in message
    assert contents(RUN) == before


def test_restart_moves_only_the_old_run_aside(cli, chain):
    cli(*chain, *HALF)
    before = contents(RUN)
    (RUN / "notes.txt").write_text("mine")
    cli(*chain, *HALF, "--set", "run.seed=2", "--restart")
    assert contents(RUN / "old-run-1") == before and (RUN / "notes.txt").exists()
    assert bhm.load(RUN)(0.0) != bhm.load(RUN / "old-run-1")(0.0)


def flip_a_count(path):
    with h5py.File(path) as file:
        place = file["streams/counts"].id.get_chunk_info(0).byte_offset
    data = bytearray(path.read_bytes())
    data[place + 80] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize("harm", [damage, flip_a_count, Path.unlink])
def test_a_damaged_checkpoint_falls_back_to_the_previous_one(cli, chain, harm):
    cli(*chain, *HALF)
    cli(*chain)
    whole = bhm.read(RUN)
    harm(RUN / "checkpoint.h5")
    message = cli(*chain).err
    assert "Falling back to the previous checkpoint" in message and "at 60,000" in message
    assert_same_streams(bhm.read(RUN), whole)
    assert sum(bhm.read(RUN / "checkpoint.previous.h5")).total == 60_000


def test_with_no_readable_checkpoint_nothing_is_overwritten(cli, chain):
    cli(*chain, *HALF)
    cli(*chain)
    for path in RUN.glob("checkpoint*"):
        damage(path)
    before = contents(RUN)
    assert "no checkpoint can be read" in cli(*chain, code=2).err
    assert contents(RUN) == before


def test_a_checkpoint_of_a_later_format_is_left_alone(cli, chain):
    cli(*chain, *HALF)
    cli(*chain)
    with h5py.File(RUN / "checkpoint.h5", "r+") as file:
        file.attrs["format_version"] = 99
    before = contents(RUN)
    assert "upgrade" in cli(*chain, code=2).err
    assert contents(RUN) == before


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="there is no /dev/full")
@pytest.mark.parametrize("name", ["checkpoint.h5", "result.h5", "fit.csv"])
def test_a_full_disk_is_named_and_leaves_the_last_file_whole(cli, chain, name, monkeypatch):
    cli(*chain, *HALF)
    before = (RUN / name).read_bytes()
    job_folder_of = fence.job_folder_of

    def with_a_full_disk(path):
        job_folder = job_folder_of(path)
        if job_folder and not (partial := job_folder / f".{name}.partial").is_symlink():
            partial.symlink_to("/dev/full")
        return job_folder

    with monkeypatch.context() as patch:
        patch.setattr(fence, "job_folder_of", with_a_full_disk)
        message = cli(*chain, code=1).err
    assert name in message and os.strerror(errno.ENOSPC) in message
    assert (RUN / name).read_bytes() == before
    assert cli(*chain, "--json").json()["samples"] == 120_000


def test_an_unwritable_folder_is_named_before_any_sampling(cli, chain, monkeypatch):
    monkeypatch.setenv("CHAIN_FORBIDDEN", "1")
    assert "cannot write in chain.py/out" in cli(*chain, "-o", "chain.py/out", code=1).err


def test_runs_are_fitted_together_unless_they_share_a_seed(cli, chain):
    for folder, seed in (("a", 1), ("b", 2), ("c", 1)):
        cli(*chain, *HALF, "--set", f"run.seed={seed}", "-o", folder)
    found = cli("fit", "a", "b", "--json").json()
    assert (found["samples"], found["streams"]) == (120_000, 48)
    assert "share the seed 1" in cli("fit", "a", "b", "c", code=2).err


def test_a_run_stored_in_format_1_opens_and_resumes(cli):
    shutil.copytree(ROOT / "tests/fixtures/format-1", "old")
    x, value, error = np.loadtxt("old/fit.csv", delimiter=",", skiprows=1, usecols=(0, 1, 2)).T
    fit = bhm.load("old/result.h5")
    np.testing.assert_allclose([fit(x), fit.error(x)], [value, error], rtol=1e-8)
    assert len(fit.methods) == 5 and fit.replicates.shape[0] == 20
    assert len(cli("status", "old", "--json").json()["rounds"]) == 10
    longer = ("run", "old/chain.toml", "--set", "run.samples=40000")
    assert "at 20,000 samples" in cli(*longer, "-o", "old").err
    cli(*longer, "-o", "new")
    for old, new in zip(bhm.read("old"), bhm.read("new"), strict=True):
        np.testing.assert_array_equal(old.counts, new.counts)
        np.testing.assert_allclose([*old.means, old.norm], [*new.means, new.norm], rtol=1e-12)


def test_a_surface_stored_in_parts_in_format_2_opens_and_resumes(cli):
    shutil.copytree(ROOT / "tests/fixtures/format-2/parts", "old")
    stored, fit = np.loadtxt("old/fit.csv", delimiter=",", skiprows=1), bhm.load("old")
    found = [fit(stored[:, :2]), fit.error(stored[:, :2])]
    np.testing.assert_allclose(found, stored[:, 2:4].T, rtol=1e-8)
    longer = ("run", "old/plane.toml", "--set", "run.samples=48000")
    assert "at 32,000 samples" in cli(*longer, "-o", "old").err
    cli(*longer, "-o", "new")
    assert_same_streams(bhm.read("old"), bhm.read("new"))


@pytest.mark.cluster
def test_groups_of_ranks_share_the_files_of_a_checkpoint(cli, chain, mpi, no_picture):
    env = {"CHAIN_PARTS": "1", "CHAIN_FILES": "2"}
    mpi.run(
        3, *chain, "-o", "out", "--set", "run.samples=6e4", "--set", "run.fit_every=3e4", env=env
    ).expect(0)
    assert sorted(path.name for path in Path("out").glob("checkpoint.parts-*/*")) == [
        "0.h5",
        "1.h5",
    ]
    for folder in ("out", "unbroken"):
        cli(*chain, "-o", folder, "--set", "run.fit_every=3e4")
    assert_same_streams(bhm.read("out"), bhm.read("unbroken"))
