"""The streams' deviations, and the root's work without any team."""

import tracemalloc

import numpy as np
import pytest
from support.data import assert_same_fit, streams, weighted

import bhm_mpi as bhm
from bhm_mpi.analysis.fitting.assemble import assemble
from bhm_mpi.analysis.fitting.model_error import add_model_error
from bhm_mpi.analysis.fitting.sampling_error import SamplingError
from bhm_mpi.data.histogram.histogram import axis_of
from bhm_mpi.data.measurements import groups
from bhm_mpi.data.measurements.build import measure
from bhm_mpi.estimators.solve import solve
from bhm_mpi.method.options import FitOptions


def deviations(parts):
    coarse_histograms = groups.coarse_histograms_of(parts, np.arange(len(parts)), axis_of(parts[0]))
    return groups.deviations_of(
        groups.group_sums(parts, 0, len(parts), axis_of(parts[0])), coarse_histograms
    )


def test_their_square_is_the_covariance_of_the_mean_of_equal_streams():
    parts = [weighted(k, 500, edges=np.linspace(0, 1, 9)) for k in range(12)]
    rows, means = deviations(parts).rows, [h.counts * h.means / h.total for h in parts]
    np.testing.assert_allclose(rows.T @ rows, np.cov(np.transpose(means)) / 12, atol=1e-17)


def test_the_roots_plain_functions_give_the_fit():
    parts = streams(0)
    sampling = SamplingError(solve(measure(sum(parts), deviations(parts)), FitOptions()))
    fit = add_model_error(assemble(sum(parts), sampling), sampling)
    assert_same_fit(fit, bhm.fit(parts, replicates=0))


@pytest.mark.study
def test_the_memory_of_a_fit_does_not_grow_as_streams_times_bins():
    peaks = []
    for count in (256, 2048):
        parts = streams(0, count, edges=np.linspace(0, 1, 1025))
        bhm.fit(parts[:99], replicates=0)
        tracemalloc.start()
        bhm.fit(parts, replicates=0)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < (2048 - 256) * 1024  # far below one number a stream and bin


def test_deviations_on_a_coarser_level_give_the_same_errors(monkeypatch):
    parts, x = streams(0, 32, 10**6, edges=np.linspace(0, 1, 4097)), np.linspace(0.01, 0.99, 9)
    options = {"knots": [0.25, 0.5, 0.75], "bin_errors": "streams", "threshold": 1e9}
    fine = bhm.fit(parts, replicates=0, **options)
    monkeypatch.setattr(groups, "_MOST_NUMBERS", 32 * 512)
    assert deviations(parts).rows.shape == (32, 512)
    coarse = bhm.fit(parts, replicates=0, **options)
    assert coarse.error(x, "propagated") == pytest.approx(fine.error(x, "propagated"), rel=0.01)
