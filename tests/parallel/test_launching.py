"""Commands under launchers, inside other MPI programs, and with messages in pieces."""

import sys
from pathlib import Path

import numpy as np
import pytest
from support.jobs import Launcher, alone

import bhm_mpi as bhm

CALLER = """
import subprocess, sys, time
from mpi4py import MPI
if MPI.COMM_WORLD.rank == 1:
    words = [sys.executable, "-m", "bhm_mpi", "fit"]
    for close in (True, False):
        assert subprocess.run([*words, "x.npy", "--json"], close_fds=close).returncode == 0
        assert subprocess.run([*words, "absent"], close_fds=close).returncode == 2
barrier = MPI.COMM_WORLD.Ibarrier()
while not barrier.Test():  # A blocking barrier would spin.
    time.sleep(0.02)
"""
PIECES = """
import numpy as np
from bhm_mpi.parallel import mpi
mpi.MAX_MESSAGE_BYTES = {largest}
team = mpi.world()
large = team.broadcast(bytes({size} - 1) + b"x" if team.is_root else None)
assert (len(large), large[-2:]) == ({size}, b"\\0x")
del large
for size in range(150, 200) if {size} < 1000 else ():
    mine = bytes([team.rank]) * size
    every = [bytes([rank]) * size for rank in range(team.size)]
    assert team.gather(mine) == every * team.is_root
    assert team.scatter_in_turn(every.__getitem__) == mine
    with team.gather_in_turn([mine]) as arriving:
        assert list(arriving or []) == every * team.is_root
    assert (team.allreduce_sum(np.ones((size, 2))) == team.size).all()
"""


@pytest.fixture
def samples():
    np.save("x.npy", np.random.default_rng(1).random(5000))


@pytest.mark.cluster
def test_a_command_called_from_one_rank_of_an_mpi_program(mpi, samples):
    job = mpi.run(2, "-c", CALLER, program=[sys.executable]).expect(0)
    assert job.out.count('"ranks": 1') == job.err.count("absent: cannot be read") == 2


@pytest.mark.cluster
def test_a_wrapper_script_and_a_port_still_give_one_team(samples):
    Path("wrapper").write_text(f'{sys.executable} -m bhm_mpi "$@"; exit $?')
    for program in (["sh", "wrapper"], ["-pmi-port", sys.executable, "-m", "bhm_mpi"]):
        job = Launcher.named("mpich").run(2, "fit", "x.npy", "--json", program=program).expect(0)
        assert job.out.count('"ranks": 2') == 1


@pytest.mark.parametrize(
    "env",
    [
        {"PALS_RANKID": "1"},
        {"PALS_RANKID": "0", "PALS_LOCAL_SIZE": "2"},
        {"ALPS_APP_PE": "3", "SLURM_STEP_NUM_TASKS": "1"},
    ],
)
def test_launchers_that_give_no_size_and_the_override(cli, no_picture, monkeypatch, samples, env):
    job = alone("fit", "x.npy", "-o", "out", env=env).finish().expect(1)
    assert "MPI sees only one" in job.err and "BHM_MPI=off" in job.err and not Path("out").exists()
    for name, value in (env | {"BHM_MPI": "off"}).items():
        monkeypatch.setenv(name, value)
    cli("fit", "x.npy", "-o", "out")
    assert bhm.load("out").accepted


@pytest.mark.cluster
def test_messages_travel_in_pieces(mpi):
    mpi.run(3, "-c", PIECES.format(largest=64, size=640), program=[sys.executable]).expect(0)


@pytest.mark.cluster
def test_a_broadcast_of_over_2_gib():
    script = PIECES.format(largest="mpi.MAX_MESSAGE_BYTES", size=2**31 + 1000)
    Launcher.named("openmpi").run(2, "-c", script, program=[sys.executable]).expect(0)
