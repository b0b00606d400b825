"""Timing on a noisy machine: the contenders take turns, and the median of each counts."""

import compileall
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import chdir, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np

from benchmarks.common import ROOT

BIN = Path(sys.executable).parent
HEADER = ("Work", "Ours", "Beside", "Theirs", "Ratio")
_LIMIT = 1800  # seconds
_COMMAND = ("-m", "bhm_mpi")


class Usage(NamedTuple):
    seconds: float
    megabytes: float  # the peak of the largest process
    output: str


def in_turns(*works: Callable[[], object], turns: int = 15) -> list[float]:
    """Seconds for each."""
    seconds = np.empty((turns, len(works)))
    for turn, i in np.ndindex(seconds.shape):
        start = time.perf_counter()
        works[i]()
        seconds[turn, i] = time.perf_counter() - start
    return np.median(seconds, axis=0).tolist()


def process(*words: object, ranks: int = 1) -> Usage:
    """Run `python WORDS`, from its start to its end."""
    launcher = [BIN / "mpiexec", "-n", ranks] * (ranks > 1)
    # A child's peak starts from the size of its parent, so a small process stands between.
    between = (
        "import resource, subprocess, sys, time; start = time.perf_counter(); "
        "subprocess.run(sys.argv[1:], check=True); "
        "print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN)[2])"
    )
    limited = ("timeout", _LIMIT, *launcher)  # subprocess's own limit polls only every 50 ms
    line = map(str, (sys.executable, "-c", between, *limited, sys.executable, *words))
    env = os.environ | {"PYTHONPATH": str(ROOT)}
    done = subprocess.run(list(line), capture_output=True, text=True, env=env, check=False)
    if done.returncode:
        raise RuntimeError(done.stderr)
    output, _, last = done.stdout.rstrip().rpartition("\n")
    return Usage(float(last.split()[0]), int(last.split()[1]) / 1024, output)


def command(*words: object) -> Usage:
    return process(*_COMMAND, *words)


def run(example: str, *settings: str, ranks: int = 1, program: Sequence[str] = _COMMAND) -> Usage:
    words = [word for setting in settings for word in ("--set", setting)]
    config = ROOT / "configs" / f"{example}.toml"
    return process(*program, "run", config, "--restart", *words, ranks=ranks)


@contextmanager
def as_installed() -> Iterator[None]:
    """In an empty folder, with the bytecode and the kernels compiled."""
    compileall.compile_dir(ROOT / "bhm_mpi", quiet=1)
    with TemporaryDirectory() as folder, chdir(folder):
        for samples in ("1e6", "1e8"):  # small and large chunks have a kernel each
            run("oscillating", f"run.samples={samples}")
        yield


def processes_in_turns(*runs: Callable[[], Usage], turns: int) -> list[float]:
    return np.median([[run().seconds for run in runs] for _ in range(turns)], axis=0).tolist()


def duration(seconds: float) -> str:
    unit, name = next((u, n) for u, n in _UNITS if seconds >= u or n == "ns")
    return f"{float(f'{seconds / unit:.3g}'):g} {name}"


_UNITS = ((1, "s"), (1e-3, "ms"), (1e-6, "µs"), (1e-9, "ns"))


def faster(work: str, ours: float, peer: str, theirs: float) -> Sequence[str]:
    return work, duration(ours), peer, duration(theirs), f"{theirs / ours:.3g}× faster"


def share(work: str, ours: float, peer: str, theirs: float) -> Sequence[str]:
    return work, duration(ours), peer, duration(theirs), f"{ours / theirs:.2f} of it"
