"""Real signals to real processes."""

import os
import random
import signal
import time
from pathlib import Path

import pytest
from support.data import assert_same_fit, assert_same_streams
from support.jobs import Launcher, alone, stored_status
from support.marks import cluster_case

import bhm_mpi as bhm

pytestmark = pytest.mark.usefixtures("no_picture")
RUN = Path("runs/chain")
SLOW = {"CHAIN_PAUSE": "0.02"}  # 48 s for the whole run
PROMPT = 15  # seconds, on a busy machine


def under_way():
    return stored_status(RUN)["samples"] > 0


def assert_ends_like_an_unbroken_run(cli, words):
    assert "Resuming" in cli(*words).err
    cli(*words, "-o", "unbroken")
    assert_same_streams(bhm.read(RUN), bhm.read("unbroken"))
    assert_same_fit(bhm.load(RUN), bhm.load("unbroken"))


@pytest.mark.parametrize("name", [cluster_case("SIGUSR1"), "SIGTERM", "SIGINT"])
def test_a_signal_stops_a_run_with_a_checkpoint(cli, chain, name):
    job = alone(*chain, env=SLOW).until(under_way)
    job.process.send_signal(signal.Signals[name])
    job.finish(PROMPT).expect(75)
    assert f"Stopped by {name}" in job.err and "Traceback" not in job.err
    status = cli("status", RUN, "--json").json()
    assert (status["state"], status["reason"]) == ("stopped", name)
    assert 0 < status["samples"] == sum(bhm.read(RUN)).total < 120_000
    assert_ends_like_an_unbroken_run(cli, chain)


@pytest.mark.parametrize("target", ["the launcher", cluster_case("one rank")])
@pytest.mark.cluster
def test_a_signal_stops_all_ranks(mpi, cli, chain, target):
    job = mpi.start(3, *chain, env=SLOW).until(under_way)
    os.kill(job.process.pid if target == "the launcher" else job.family()[-1], signal.SIGUSR1)
    assert job.finish(PROMPT).expect(75).err.count("Stopped by SIGUSR1") == 1
    assert_ends_like_an_unbroken_run(cli, chain)


@pytest.mark.cluster
def test_a_run_stops_before_its_walltime(cli, chain, monkeypatch):
    monkeypatch.setenv("CHAIN_PAUSE", "0.02")
    assert "run.walltime" in cli(*chain, "--set", "run.walltime=1", code=75).err
    monkeypatch.delenv("CHAIN_PAUSE")
    assert_ends_like_an_unbroken_run(cli, chain)


@pytest.mark.cluster
def test_a_checkpoint_is_written_in_the_middle_of_a_round(cli, chain):
    words = (*chain, "--set", "run.fit_every=120000", "--set", "run.checkpoint_interval=0.2")
    alone(*words, env=SLOW).until((RUN / "checkpoint.previous.h5").exists).kill()
    status = cli("status", RUN, "--json").json()
    assert (status["state"], status["reason"], status["rounds"]) == ("stopped", "killed", [])
    assert_ends_like_an_unbroken_run(cli, words)


@pytest.mark.cluster
def test_a_second_job_is_refused_while_status_follows_the_first(cli, chain):
    # The first status with samples has no rate yet, since that needs two.
    job = alone(*chain, env=SLOW).until(lambda: stored_status(RUN).get("rate"))
    assert "already running" in cli(*chain, "--restart", code=2).err
    status = cli("status", RUN, "--json").json()
    assert status["state"] == "running" and status["rate"] > 0 and status["time_left"] > 0
    watcher = alone("status", RUN, "--watch")
    assert "running" in watcher.process.stdout.readline()
    job.process.terminate()
    job.finish(PROMPT).expect(75)
    assert "stopped (SIGTERM)" in watcher.finish(PROMPT).expect(0).out


@pytest.mark.cluster
def test_twenty_kills_on_changing_ranks_lose_nothing(cli, chain):
    mpi, dice = Launcher.named("mpich"), random.Random(0)
    words = (*chain, "--set", "run.checkpoint_interval=0.02", "--set", "fit.replicates=0")
    torn, saved = 0, [0]

    def is_saving():
        return any(RUN.glob(".job-*/*checkpoint*"))

    for kill in range(20):
        env = {"CHAIN_PAUSE": "0.01"} | ({"CHAIN_PARTS": ""} if kill % 4 > 1 else {})
        job = mpi.start(dice.choice([1, 2, 3]), *words, env=env)
        job.until(lambda: stored_status(RUN)["checkpoint_samples"] > saved[-1])
        pids = job.family()
        time.sleep(dice.uniform(0, 0.2))
        if kill % 2:
            job.until(is_saving, pause=0)
        job.kill(pids)
        torn += is_saving()
        saved.append(sum(bhm.read(RUN / "checkpoint.h5")).total)
    assert torn >= 3 and saved == sorted(set(saved)) and saved[-1] < 120_000
    assert_ends_like_an_unbroken_run(cli, words)
