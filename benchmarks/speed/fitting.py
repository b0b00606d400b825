"""The knot search and the bootstrap."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.interpolate import BSpline

import bhm_mpi as bhm
from benchmarks.common import print_table
from benchmarks.draws import TRIPLE_GAUSSIAN
from benchmarks.speed.measure import HEADER, faster, in_turns, share
from bhm_mpi.data.histogram.histogram import axis_of, combine
from bhm_mpi.data.measurements import tree
from bhm_mpi.data.measurements.build import measure
from bhm_mpi.data.noise.rules import choose_noise
from bhm_mpi.likelihoods.kinds import observe
from bhm_mpi.method.fewest import search_knots
from bhm_mpi.method.hierarchy import usable_hierarchy
from bhm_mpi.method.least_squares import Solver
from bhm_mpi.method.options import FitOptions
from bhm_mpi.splines.boundary import boundary_conditions

_LOOPED = 50  # replicates of the loop that are timed


def peaks(bins: int) -> bhm.Histogram:
    """A triple Gaussian that takes about 50 pieces, with every bin usable however many they are."""
    rng, count = np.random.default_rng(0), 2**28 // bins
    counts = rng.multinomial(2**28, np.full(bins, 1 / bins))
    x = TRIPLE_GAUSSIAN.points(bins)
    means = TRIPLE_GAUSSIAN.truth(x) + 0.05 * rng.normal(size=bins) / np.sqrt(count)
    return bhm.Histogram.from_moments(np.linspace(-5, 5, bins + 1), counts, means, 0.05**2 * counts)


def _solver(histogram: bhm.Histogram) -> Solver:
    axis, options = axis_of(histogram), FitOptions()
    levels = usable_hierarchy(measure(histogram), options.min_count, options.usable_fraction)
    return Solver(levels, options.order, boundary_conditions(axis, options.order))


def _dense_design(histogram: bhm.Histogram, spline: BSpline) -> np.ndarray:
    levels = _solver(histogram).hierarchy
    nodes = np.flatnonzero(levels.inverse_errors)
    primitive = BSpline(spline.t, np.eye(spline.c.size), spline.k).antiderivative()
    lower, upper = levels.lower_ends[nodes], levels.upper_ends[nodes]
    weights = levels.inverse_errors[nodes] * 0.5 ** (tree.level_of(nodes) / 2)
    return np.asfortranarray((primitive(upper) - primitive(lower)) * weights[:, None])


def _one_at_a_time(streams: list[bhm.Histogram], knots: np.ndarray) -> None:
    """With our own merge and solver, and nothing that the loop does not need."""
    rng = np.random.default_rng(0)
    for drawn in rng.integers(len(streams), size=(_LOOPED, len(streams))):
        _solver(combine(axis_of(streams[0]), [streams[i] for i in drawn])).solve(knots)


def _rows() -> Iterator[Sequence[str]]:
    histogram = peaks(2**16)
    fit = bhm.fit(histogram)
    design = _dense_design(histogram, fit.spline)
    ours, svd = in_turns(
        lambda: search_knots(observe(choose_noise(measure(histogram), "auto", 100)), FitOptions()),
        lambda: np.linalg.svd(design, full_matrices=False),
    )
    work = f"Knot search, 2^16 bins, {fit.knots.size - 1} pieces"
    yield share(work, ours, "one dense SVD of its design", svd)

    ours, svd = in_turns(
        lambda: bhm.fit(histogram), lambda: np.linalg.svd(design, full_matrices=False)
    )
    yield faster("The whole fit, with its model error", ours, "that SVD", svd)

    streams = TRIPLE_GAUSSIAN.draw(np.random.default_rng(0), 1e7, 128)
    knots = bhm.fit(streams).knots
    ours, loop = in_turns(
        lambda: bhm.fit(streams, knots=knots), lambda: _one_at_a_time(streams, knots)
    )
    work = "Fit with 1000 replicates, 128 streams, 1024 bins"
    yield faster(work, ours, "one replicate at a time", loop * 1000 / _LOOPED)


def main() -> None:
    print_table("Fitting", HEADER, _rows())
