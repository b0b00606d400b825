"""What many observables, a compiled sampler, and many pieces of a smooth fit cost."""

import ctypes
import os
import subprocess
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

import bhm_mpi as bhm
from benchmarks.common import print_table, ready_streams
from benchmarks.speed.measure import (
    HEADER,
    as_installed,
    command,
    duration,
    in_turns,
    process,
    share,
)
from bhm_mpi.run.runner.plan import Plan, plan_of
from bhm_mpi.run.runner.settings import read_settings

_MODEL = """
def draw(rng, n, count):
    return {f"o{i}": (rng.random(n), rng.random(n)) for i in range(count)}
"""
_CONFIG = """
sampler = { name = "many.py:draw", params = { count = 1 } }
histogram = { lower = 0, upper = 1 }
run = { streams = 16 }
"""
# The library's own loop, with NumPy's generator as under `run`, and nothing kept.
_LOOP = """
#include <stddef.h>
#include "bhm_sampler.h"
static double number(const char *name, double fallback) { return fallback; }
static void curve(const char *n, int64_t c, int d, const double *x, const double *v,
                  const double *i) {}
static void average(const char *name, const double *values) {}
void loop(void *generator, double (*uniform)(void *), int64_t chunks) {
    bhm_host host = {generator, uniform, NULL, number, NULL, curve, NULL, average, NULL};
    void *sampler = bhm_create(&host);
    for (int64_t i = 0; i < chunks; i++) bhm_sample(sampler, &host, 32768);
    bhm_destroy(sampler);
}
"""
_SMOOTH = """
import time, numpy as np, bhm_mpi as bhm
from benchmarks.speed.fitting import peaks
data, knots = peaks({bins}), np.linspace(-5, 5, {pieces} + 1)
start = time.perf_counter()
fit = bhm.fit(data, estimator="smooth", knots=knots)
print(time.perf_counter() - start)
"""


def _sampling(plan: Plan, warm: int, steps: int) -> Callable[[], None]:
    """Each call samples and fills `steps` more, as a run does between its fits."""
    plan, streams = ready_streams(plan)

    def advance(more: int = steps) -> None:
        for stream in streams:
            quota = stream.samples + more // len(streams)
            while stream.samples < quota:
                stream.advance(quota, 0, plan.chunk)

    advance(warm)
    return advance


def _plan(path: str, *settings: str) -> Plan:
    return plan_of(read_settings(path, settings), Path(), 1)


def _rows() -> Iterator[Sequence[str]]:
    Path("many.py").write_text(_MODEL)
    Path("many.toml").write_text(_CONFIG)
    for chunk, alone in ((512, 512), (2**21 // 100, 2**15)):  # the first and the largest by default
        steps, settings = 16 * chunk, ("sampler.params.count=100", f"run.chunk={chunk}")
        hundred = _sampling(_plan("many.toml", *settings), steps, steps)
        one = _sampling(_plan("many.toml", f"run.chunk={alone}"), 100 * steps, 100 * steps)
        ours, theirs = np.array(in_turns(hundred, one, turns=7)) / (100 * steps)
        work = f"An entry of 100 observables, {chunk:,} steps a call"
        yield share(work, ours, f"of one, {alone:,} a call", theirs)

    command("init", "--language", "c")
    Path("loop.c").write_text(_LOOP)
    for words in (
        ["make", "-s"],
        ["cc", "-O2", "-shared", "-fPIC", "model.c", "loop.c", "-o", "loop.so", "-lm"],
    ):
        subprocess.run(words, check=True)
    loop, generator = ctypes.CDLL(os.path.abspath("loop.so")).loop, np.random.PCG64(0)
    state, uniform = generator.ctypes.state, generator.ctypes.next_double
    x, chunks = np.random.default_rng(0).normal(size=2**15), 2**10
    density, energy = bhm.Histogram.regular(-2, 2), bhm.Histogram.regular(0, 1, 4)

    places = np.full(x.size, 0.125)

    def bare() -> None:
        loop(state, uniform, ctypes.c_int64(chunks))
        for _ in range(chunks):
            density.fill(x)
            energy.fill(places, x)

    under_run = _sampling(
        _plan("config.toml", "run.streams=16", "histogram={lower=-2,upper=2}"),
        x.size * chunks,
        x.size * chunks,
    )
    ours, theirs = np.array(in_turns(under_run, bare, turns=7)) / (x.size * chunks)
    yield share("A step of the C starter", ours, "its own loop and our fill", theirs)


def _smooth_rows() -> Iterator[Sequence[str]]:
    for n, pieces in ((14, 64), (17, 64), (20, 64), (14, 1024)):
        usage = process("-c", _SMOOTH.format(bins=2**n, pieces=pieces))
        yield [f"2^{n}", str(pieces), duration(float(usage.output)), f"{usage.megabytes:.0f} MB"]


def _many_row(ranks: int) -> Sequence[str]:
    words = (
        "run",
        "many.toml",
        "--restart",
        "--set",
        "sampler.params.count=200",
        "--set",
        "run.samples=2e5",
    )
    return [str(ranks), duration(process("-m", "bhm_mpi", *words, ranks=ranks).seconds)]


def main() -> None:
    with as_installed():
        print_table("Sampling and filling", HEADER, _rows())
        print_table("A short run with 200 observables", ["Ranks", "Time"], map(_many_row, (1, 2)))
    print_table(
        "`smooth` on given pieces", ["Bins", "Pieces", "Time", "Peak memory"], _smooth_rows()
    )
