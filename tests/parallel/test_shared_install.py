import os
import sys
from pathlib import Path

import pytest
from support.jobs import Job

FILL = "import bhm_mpi as b; h = b.Histogram.regular(0, 1, 4); h.fill([0.1]); print(h.counts)"
THREADS = """
from bhm_mpi.cli import main
main(["status", "nowhere"])
import numpy, threadpoolctl
print(max(pool["num_threads"] for pool in threadpoolctl.threadpool_info()))
"""


@pytest.mark.cluster
def test_processes_that_start_at_once_compile_once():
    env = {"NUMBA_CACHE_DIR": str(Path("cache").resolve()), "NUMBA_DEBUG_CACHE": "1"}
    jobs = [Job(sys.executable, "-c", FILL, env=env) for _ in range(4)]
    outputs = [job.finish().expect(0).out for job in jobs]
    assert all("[1 0 0 0]" in out for out in outputs)
    assert sum("data saved" in out for out in outputs) == 1


@pytest.mark.cluster
def test_no_place_for_a_cache_is_no_failure():
    Path("file").touch()
    job = Job(sys.executable, "-c", FILL, env={"NUMBA_CACHE_DIR": "file/cache"})
    assert "[1 0 0 0]" in job.finish().expect(0).out


@pytest.mark.parametrize(("chosen", "threads"), [({}, 1), ({"OMP_NUM_THREADS": "2"}, 2)])
def test_blas_has_one_thread_unless_the_user_says_otherwise(monkeypatch, chosen, threads):
    for name in [name for name in os.environ if name.endswith("_THREADS")]:
        monkeypatch.delenv(name)
    job = Job(sys.executable, "-c", THREADS, env=chosen).finish().expect(0)
    assert int(job.out) == min(threads, len(os.sched_getaffinity(0)))
