import pickle
import sys
from pathlib import Path

import pytest
from support.data import CONFIGS, ROOT, assert_same_fit, assert_same_streams, streams
from support.jobs import Job

import bhm_mpi as bhm

pytestmark = pytest.mark.filterwarnings("ignore::bhm_mpi.FitWarning")
ERRORS = {
    "edges": "different edges",
    "type": "cannot fit a float",
    "option": "order must be at most 7",
    "too few": "too few samples",
    "nothing": "no histogram",
    "no communicator": "comm must be",
}


@pytest.mark.parametrize("ranks", [2, pytest.param(7, marks=pytest.mark.cluster)])
def test_every_rank_gets_the_serial_fit_or_the_same_error(mpi, ranks):
    program = (sys.executable, Path(__file__).with_name("ranks.py"))
    mpi.run(ranks, program=program, env={"PYTHONPATH": str(ROOT / "tests")}).expect(0)
    parts = streams(0, 20)
    same = ("all", "idle root", "empty root", "split", "self", "after the errors")
    expected = dict.fromkeys(same, bhm.fit(parts))
    expected |= {"few replicates": bhm.fit(parts, replicates=2), "one each": bhm.fit(parts[:ranks])}
    overs = {"mean": "counts", "factor": lambda x: 1 + x}
    overs["ratio"] = streams(0, 20, function=lambda x: 2 + x)
    expected |= {name: bhm.fit(parts, over=over) for name, over in overs.items()}
    for rank in range(ranks):
        found = pickle.loads(Path(f"rank{rank}.pickle").read_bytes())
        for name, fit in expected.items():
            assert_same_fit(found[name], fit)
        for name, cause in ERRORS.items():
            assert cause in found[name]
        for root in (0, ranks - 1):
            in_order = {2: [1], 7: [1, 2, 2, 4, 5, 5]}[ranks]
            assert found[f"gathered at {root}"] == (in_order if rank == root else None)


@pytest.mark.parametrize(
    ("ranks", "count"),
    [
        (3, 21),
        *(pytest.param(*one, marks=pytest.mark.cluster) for one in [(2, 21), (7, 21), (3, 2)]),
    ],
)
def test_a_run_does_not_depend_on_the_number_of_ranks(mpi, cli, no_picture, ranks, count):
    words = ["run", CONFIGS / "oscillating.toml", "--set", f"run.streams={count}"]
    cli(*words, "-o", "serial")
    job = mpi.run(ranks, *words, "-o", "parallel", "-v").expect(0)
    assert_same_streams(bhm.read("parallel"), bhm.read("serial"))
    assert_same_fit(bhm.load("parallel"), bhm.load("serial"))
    assert job.out.count("accepted at threshold") == job.err.count("Sampling") == 1


@pytest.mark.cluster
def test_the_default_streams_are_a_multiple_of_the_ranks(mpi, cli):
    mpi.run(3, "run", CONFIGS / "cubic.toml").expect(0)
    status = cli("status", "runs/cubic", "--json").json()
    assert (status["streams"], status["ranks"], status["samples"]) == (129, 3, 10_000)


@pytest.mark.cluster
def test_a_study_does_not_depend_on_the_number_of_ranks(mpi, cli):
    words = ["study", CONFIGS / "cubic.toml", "--runs", 5, "--set", "run.streams=16"]
    assert mpi.run(3, *words).expect(0).out == cli(*words).out


@pytest.mark.cluster
def test_files_are_shared_out_among_the_ranks(mpi, cli, no_picture):
    from bhm_mpi.io.storage.cpp_files import histogram_lines

    names = [f"rank{i}.dat" for i in range(20)]
    for name, part in zip(names, streams(0, 20), strict=True):
        Path(name).write_text("\n".join(histogram_lines(part)) + "\n")
    mpi.run(3, "fit", *names, "-o", "out").expect(0)
    assert_same_fit(bhm.load("out"), bhm.fit(streams(0, 20)))
    mpi.run(3, "fit", names[0]).expect(0)
    Path(names[-1]).write_text("0 0\n0 5\n1 -5\n2 5\n3 5\n4\n")
    job = mpi.run(3, "fit", *names).expect(2)
    assert job.err.count("rank19.dat, line 3: the count -5 is negative") == 1


@pytest.mark.cluster
def test_a_wrong_flag_is_reported_although_the_first_rank_starts_late(mpi):
    late = (
        "import time; from bhm_mpi.parallel.launch import is_first_task; "
        "time.sleep(2 * is_first_task()); import bhm_mpi.__main__"
    )
    job = mpi.run(2, "run", "--sett", program=(sys.executable, "-c", late)).expect(2)
    assert job.err.count("bhm-mpi run: error:") == 1


@pytest.mark.cluster
def test_a_wrong_setting_or_flag_is_reported_once(mpi):
    for words, cause in ((["--set", "run.sample=1"], "did you mean"), (["--sett"], "unrecognized")):
        job = mpi.run(3, "run", CONFIGS / "cubic.toml", *words).expect(2)
        assert job.err.count(cause) == 1 and "Traceback" not in job.err


@pytest.mark.cluster
def test_one_process_loads_no_mpi():
    script = (
        "import sys; from bhm_mpi.cli import main; "
        f"assert main(['run', '{CONFIGS / 'cubic.toml'}']) == 0; assert 'mpi4py' not in sys.modules"
    )
    Job(sys.executable, "-c", script, env={"SLURM_NTASKS": "4"}).finish().expect(0)


def test_tasks_that_mpi_cannot_see_stop_before_writing_anything():
    words = [sys.executable, "-m", "bhm_mpi", "run", CONFIGS / "cubic.toml"]
    job = Job(*words, env={"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0"}).finish().expect(1)
    assert "started 4 tasks" in job.err and "--mpi=pmi2" in job.err
    assert not list(Path().iterdir())
