"""Where a chain's slow noise cancels against its norm, a fit is about as precise as the bins."""

import numpy as np
import pytest
from support.data import outside_data
from support.polaron import diffusing_blocks, green, histograms_of, raw_errors

import bhm_mpi as bhm
from bhm_mpi.data.noise.whitening import whitening_matrix

ESTIMATORS = ["auto", "smooth", "positive", "spectral"]
EDGES = np.linspace(0, 40, 2001)
TAU = (EDGES[1:] + EDGES[:-1]) / 2


def two_decays(tau):
    return 0.6 * np.exp(-0.083 * tau) + 0.4 * np.exp(-1.1 * tau)


def blocks_of(seed):
    rng = np.random.default_rng(seed)
    return diffusing_blocks(rng, EDGES, two_decays(TAU), 0.4 * np.exp(-2.3 * TAU))


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_the_error_of_a_real_polaron_is_below_twice_that_of_a_bin(estimator):
    data = np.load(outside_data("engines", "diagmc-polaron.npz"))
    edges, counts, norms = data["edges"], data["counts"], data["norm"]
    tau = (edges[1:] + edges[:-1]) / 2
    fit = bhm.fit([histograms_of(edges, counts, norms)], estimator=estimator, replicates=0)
    assert fit.accepted and not fit.warnings
    assert np.all(fit.error(tau) < 2 * raw_errors(counts, norms, edges[1]))
    short = tau[tau < 0.2]
    assert np.all(np.abs(fit(short) - green(short)) < 3 * fit.error(short) + 0.001)


@pytest.mark.study
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_errors_at_short_times_are_small_and_honest(estimator):
    runs = [blocks_of(seed) for seed in range(8)]
    # One run gives a bin's error only to 13%, and the lowest of 2,000 is far too low.
    bin_errors = np.mean([raw_errors(counts, norms, EDGES[1]) for counts, norms in runs], axis=0)
    pulls = []
    for counts, norms in runs:
        fit = bhm.fit(histograms_of(EDGES, counts, norms), estimator=estimator, replicates=0)
        assert np.all(fit.error(TAU) < 2 * bin_errors)
        short = TAU[TAU < 2]
        pulls.append((fit(short) - two_decays(short)) / fit.error(short))
    assert 0.6 < np.sqrt(np.mean(np.square(pulls))) < 1.4


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_rows_that_were_divided_by_their_norms_are_as_precise(estimator):
    counts, norms = blocks_of(0)
    rows = counts / norms[:, None] / EDGES[1]
    fit = bhm.fit(bhm.Points(TAU, rows), estimator=estimator, replicates=0)
    assert np.all(fit.error(TAU) < 2 * rows.std(axis=0, ddof=1) / np.sqrt(len(rows)))


def test_whitening_undoes_white_noise_with_diffusion():
    bins, groups = 128, 64
    walk = np.tril(np.ones((bins, bins)))
    covariance = 4 * np.eye(bins) + walk @ walk.T  # Its eigenvalues run from 4 to 6,700.
    rows = np.random.default_rng(0).multivariate_normal(np.zeros(bins), covariance / groups, groups)
    whitening = whitening_matrix(rows, np.ones(bins), groups)
    # The three broadest cosines do not matter, since every local fit has a free parabola.
    eigenvalues = np.linalg.eigvalsh((whitening @ covariance @ whitening.T)[3:, 3:])
    assert eigenvalues.min() > 0.5 and eigenvalues.max() < 2
