"""Several variables: filling, errors on grids, and surfaces that are hard to fit."""

from collections.abc import Iterator, Sequence

import boost_histogram as boost
import numpy as np

import bhm_mpi as bhm
from benchmarks.common import print_table
from benchmarks.speed.measure import HEADER, faster, in_turns, share


def filled(points: np.ndarray, bins: int | None = None) -> bhm.Histogram:
    histogram = bhm.Histogram.regular(*[[end] * points.shape[1] for end in (0, 1)], bins)
    histogram.fill(points)
    return histogram


def _fill_rows(variables: int) -> Iterator[Sequence[str]]:
    rng = np.random.default_rng(0)
    points, values = rng.random((10**7, variables)), rng.normal(size=10**7)
    ours, columns = filled(points[:1]), np.ascontiguousarray(points.T)
    axes = [boost.axis.Regular(bins, 0, 1) for bins in ours.counts.shape]
    theirs = boost.Histogram(*axes, storage=boost.storage.Mean())
    works = (
        lambda: ours.fill(points, values),
        lambda: theirs.fill(*columns, sample=values),
        points.sum,
    )
    own, peer, reading = np.array(in_turns(*works, turns=9)) / len(points)
    yield faster(f"A sample in {variables} variables", own, "boost-histogram `Mean`", peer)
    yield share(f"A sample in {variables} variables", own, "summing its coordinates", reading)


def _grid_row(variables: int, side: int, bins: int) -> Sequence[str]:
    cloud = np.random.default_rng(0).normal(0.5, 0.125, (10**7, variables))
    fit, rows = bhm.fit(filled(cloud, bins)), [np.linspace(0, 1, side)] * variables
    grid = np.stack(np.meshgrid(*rows, indexing="ij"), axis=-1)
    ours, scipy = in_turns(
        lambda: fit.error(grid), lambda: fit.spline(grid), turns=1 + 2 * (variables < 4)
    )
    return share(
        f"Errors on a grid of {side}{'²³⁴'[variables - 2]} points",
        ours,
        "SciPy's values there",
        scipy,
    )


def _rows() -> Iterator[Sequence[str]]:
    for variables in (2, 3, 4):
        yield from _fill_rows(variables)
    yield _grid_row(3, 48, 64)
    yield _grid_row(4, 32, 32)
    rng = np.random.default_rng(0)
    easy, hard = (
        filled(rng.normal(0.5, 0.2, (300_000, 2))),
        filled(np.sort(rng.random((300_000, 2)))),
    )
    ours, theirs = in_turns(lambda: bhm.fit(hard), lambda: bhm.fit(easy), turns=3)
    yield share("A fit of a triangle, 128² bins", ours, "that of a Gaussian", theirs)


def main() -> None:
    print_table("Several variables", HEADER, _rows())
