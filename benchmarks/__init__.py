"""Long studies and timings. Run each from the project's root: python -m benchmarks.NAME."""

from bhm_mpi.parallel.threads import limit_process

limit_process()
