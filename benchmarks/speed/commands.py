"""Whole commands, from the start of Python to its end."""

import compileall
from collections.abc import Iterator, Sequence
from contextlib import chdir
from functools import partial
from tempfile import TemporaryDirectory

from benchmarks.common import ROOT, print_table
from benchmarks.speed.measure import HEADER, Usage, at_most, faster, process, processes_in_turns

command = partial(process, "-m", "bhm_mpi")
peer = partial(process, "-m", "benchmarks.speed.peers")
_BOOTSTRAP = """
import time, numpy as np, bhm_mpi as bhm
from mpi4py.MPI import COMM_WORLD as comm
from benchmarks.draws import TRIPLE_GAUSSIAN
mine = TRIPLE_GAUSSIAN.draw(np.random.default_rng(0), 1e7, 128)[comm.rank :: comm.size]
bhm.fit(mine, comm=comm)
start = time.perf_counter()
bhm.fit(mine, comm=comm, replicates=100_000)
if comm.rank == 0:
    print(time.perf_counter() - start)
"""


def run(example: str, *settings: str, ranks: int = 1) -> Usage:
    words = [word for setting in settings for word in ("--set", setting)]
    return command("run", ROOT / "configs" / f"{example}.toml", "--restart", *words, ranks=ranks)


def _bootstrap(ranks: int) -> Usage:
    usage = process("-c", _BOOTSTRAP, ranks=ranks)
    return usage._replace(seconds=float(usage.output))


def _run_rows(samples: str, turns: int) -> Iterator[Sequence[str]]:
    ours = partial(run, "oscillating", f"run.samples={samples}")
    one, two, bare = processes_in_turns(
        ours, partial(ours, ranks=2), partial(peer, "bare", samples), turns=turns
    )
    work = f"`run`, {samples} samples"
    if samples == "1e9":
        yield faster(work, one, "NumPy into boost-histogram", peer("numpy", samples).seconds, 3)
    yield at_most(work, one, "the bare sampler and fill", bare, 1.1)
    yield faster(f"{work}, 2 ranks", two, "1 rank", one, 1.8)


def _rows() -> Iterator[Sequence[str]]:
    run("oscillating", "run.samples=1e8")  # compiles, and leaves a run to look at
    command("export", "runs/oscillating", "--format", "histogram", "-o", "histogram.dat")
    help_, status, numpy, fit, scipy = processes_in_turns(
        partial(command, "--help"),
        partial(command, "status", "runs/oscillating"),
        partial(process, "-c", "import numpy"),
        partial(command, "fit", "histogram.dat"),
        partial(process, "-c", "import numpy, scipy.interpolate"),
        turns=9,
    )
    yield at_most("`--help`", help_, "importing NumPy", numpy, 2)
    yield at_most("`status`", status, "importing NumPy", numpy, 2)
    yield at_most("`fit`, 1024 bins", fit, "importing `scipy.interpolate`", scipy, 1.5)
    yield from _run_rows("1e9", turns=5)
    yield from _run_rows("1e10", turns=1)
    one, two = processes_in_turns(partial(_bootstrap, 1), partial(_bootstrap, 2), turns=3)
    yield faster("Fit with 1e5 replicates, 2 ranks", two, "1 rank", one, 1.8)


def main() -> None:
    compileall.compile_dir(ROOT / "bhm_mpi", quiet=1)  # as installing it does
    with TemporaryDirectory() as folder, chdir(folder):
        print_table("Commands", HEADER, _rows())
