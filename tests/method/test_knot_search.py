from dataclasses import replace

import numpy as np
import pytest
from support.data import weighted

import bhm_mpi as bhm
from bhm_mpi.data.histogram.histogram import axis_of
from bhm_mpi.data.measurements.build import measure
from bhm_mpi.method.acceptance import Candidate
from bhm_mpi.method.hierarchy import usable_hierarchy
from bhm_mpi.method.least_squares import Solver
from bhm_mpi.splines.boundary import boundary_conditions


def test_a_polynomial_of_the_splines_order_mostly_takes_one_piece():
    fits = [bhm.fit(weighted(seed, function=lambda x: 1 + x - 2 * x**3)) for seed in range(20)]
    assert sum(fit.knots.size == 2 for fit in fits) >= 15


def test_knots_gather_where_the_function_needs_them():
    fit = bhm.fit(weighted(0, 10**6, lambda x: 1 + np.exp(-(((x - 0.8) / 0.02) ** 2))))
    widths, middles = np.diff(fit.knots), (fit.knots[1:] + fit.knots[:-1]) / 2
    assert fit.accepted and widths.max() >= 4 * widths.min()
    assert widths[np.abs(middles - 0.8) < 0.03].max() <= 1 / 32


def test_the_threshold_is_the_lowest_rung_that_every_level_passes():
    fit = bhm.fit(weighted(0), threshold=(0.0, 8.0), threshold_steps=16)
    worst = max((level.reduced_chi2 - 1) * np.sqrt(level.bins / 2) for level in fit.levels)
    assert fit.accepted and fit.threshold == max(np.ceil(2 * worst) / 2, 0)


@pytest.mark.parametrize(
    ("function", "acceptance"),
    [(lambda x: 1.0 + (x > 0.3), "paper"), (lambda x: 1 + 30 * (x > 0.997), "full")],
)
def test_a_step_that_is_not_fitted_is_returned_unaccepted_with_a_warning(function, acceptance):
    with pytest.warns(bhm.FitWarning, match="no acceptable fit.*a step"):
        fit = bhm.fit(weighted(0, 10**6, function, noise=0), acceptance=acceptance)
    assert not fit.accepted and fit.threshold == 4 and "NOT accepted" in repr(fit)


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        (bhm.Histogram.regular(0, 1), {}, "too few samples"),
        (weighted(0, 50), {}, "too few samples: 50"),
        (weighted(0, 150), {}, "too few samples"),
        ([], {}, "no histogram"),
        ("data.dat", {}, "bhm.read"),
        ([weighted(0), bhm.Histogram.regular(0, 1)], {}, "different edges"),
        (weighted(0), {"order": 8}, "order must be at most 7"),
        (weighted(0), {"order": "3"}, "order must be a number"),
        (weighted(0), {"threshold": (4, 2)}, "threshold"),
        (weighted(0), {"knots": [0.5, 2]}, "outside the domain"),
        (weighted(0), {"knots": [0.5, 0.2]}, "rising"),
        (weighted(0), {"bin_errors": "stream"}, "did you mean 'streams'"),
        (weighted(0), {"bin_errors": "streams"}, "at least 2"),
    ],
)
def test_bad_input_names_its_cause(data, options, cause):
    with pytest.raises(bhm.InputError, match=cause):
        bhm.fit(data, **options)


@pytest.mark.parametrize(("usable", "is_split"), [(7, False), (8, True)])
def test_a_piece_is_tested_on_a_level_only_if_half_of_its_bins_are_usable(usable, is_split):
    """Section III D. Only the finest level, of 16 bins, is at odds with a constant."""
    counts = np.full(16, 90)
    counts[:usable] = 110
    means = 100 / counts * (1 + 0.1 * (-1) ** np.arange(16))
    histogram = bhm.Histogram.from_moments(np.linspace(0, 1, 17), counts, means, m2=0 * counts)
    hierarchy = usable_hierarchy(with_errors(measure(histogram), 1e-4), 100, 0.25)
    solver = Solver(hierarchy, 0, boundary_conditions(axis_of(histogram), 0))
    candidate = Candidate(solver.solve(np.array([0.0, 1.0])))
    assert hierarchy.depth == 4 and not candidate.is_accepted(4)
    assert candidate.failing_pieces(4).tolist() == ([0] if is_split else [])


def with_errors(measured, error):
    return replace(measured, variances=np.full(measured.values.size, error**2))


@pytest.mark.filterwarnings("ignore::bhm_mpi.FitWarning")
def test_the_papers_method_leaves_out_the_sparse_bins_of_empty_tails():
    histogram = bhm.Histogram.regular(-8, 8, 256)
    histogram.fill(np.random.default_rng(0).normal(size=100_000))
    fit = bhm.fit(histogram, acceptance="paper")
    for level in fit.levels:
        counts = histogram.counts.reshape(2**level.level, -1).sum(axis=1)
        assert level.bins == np.count_nonzero(counts >= 100)
