"""How time and memory grow with the bins and the samples. Each figure has a process of its own."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from benchmarks.common import ROOT, power, print_table
from benchmarks.speed.fitting import peaks
from benchmarks.speed.measure import Usage, as_installed, command, duration, process, run
from bhm_mpi.io.storage.cpp_files import histogram_lines

_FIT = """
import bhm_mpi as bhm
from benchmarks.speed.fitting import peaks
from benchmarks.speed.measure import in_turns
histogram = peaks({bins})
print(bhm.fit(histogram).knots.size - 1, *in_turns(lambda: bhm.fit(histogram), turns=3))
"""


def _cells(usage: Usage) -> list[str]:
    return [duration(usage.seconds), f"{usage.megabytes:.0f} MB"]


def _fit_rows() -> Iterator[Sequence[str]]:
    for n in (13, 15, 17, 19, 20):
        usage = process("-c", _FIT.format(bins=2**n))
        pieces, seconds = usage.output.split()
        cells = _cells(usage._replace(seconds=float(seconds)))
        yield [f"2^{n}", pieces, *cells, duration(float(seconds) / 2**n)]


def _reader_rows() -> Iterator[Sequence[str]]:
    for n in (17, 20):
        histogram = peaks(2**n)
        Path("histogram.dat").write_text("\n".join(histogram_lines(histogram)) + "\n")
        yield [f"C++ histogram, 2^{n} bins", *_cells(command("fit", "histogram.dat"))]
        x = (histogram.edges[1:] + histogram.edges[:-1]) / 2
        errors = np.sqrt(histogram.m2) / histogram.counts
        np.savetxt("table.dat", np.column_stack([x, histogram.means, errors]))
        yield [f"Table, 2^{n} rows", *_cells(command("fit", "table.dat"))]
    for samples in (10**6, 10**7):
        x = np.random.default_rng(0).normal(size=samples)
        np.save("samples.npy", x)
        Path("samples.txt").write_text("\n".join(map(repr, x.round(8).tolist())) + "\n")
        for name in ("samples.npy", "samples.txt"):
            usage = command("fit", name, "--range", -3, 3)
            yield [f"{power(samples)} raw samples, {Path(name).suffix}", *_cells(usage)]


def _run_rows() -> Iterator[Sequence[str]]:
    for samples in ("1e6", "1e9"):
        usage = run("oscillating", f"run.samples={samples}")
        yield [f"oscillating, {samples} samples", *_cells(usage)]
    others = [path.stem for path in (ROOT / "configs").glob("*.toml") if "polaron" not in path.stem]
    largest = max((run(name) for name in others), key=lambda usage: usage.megabytes)
    yield ["the largest of the other examples", *_cells(largest)]
    yield ["polaron, 2 ranks", *_cells(run("polaron", ranks=2))]


def main() -> None:
    cost = ["Time", "Peak memory"]
    print_table("`bhm.fit`", ["Bins", "Pieces", *cost, "Time a bin"], _fit_rows())
    with as_installed():
        print_table("`bhm-mpi fit FILE`", ["File", *cost], _reader_rows())
        print_table("`bhm-mpi run`", ["Config", *cost], _run_rows())
