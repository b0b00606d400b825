"""For a Markov chain, the search takes the knots that f needs, and none for the noise."""

import numpy as np
import pytest
from support.polaron import histograms_of

import bhm_mpi as bhm
from benchmarks.few_chains import Case, run_trial

EDGES = np.linspace(0, 4, 1025)
SHARES = -np.diff(np.exp(-1.5 * EDGES))


def exponential_chains(rng, chains=64):
    """Return chains that sample exp(−1.5·τ), and stay at each place for two steps."""
    counts = 2 * rng.poisson(30_000 * SHARES, (chains, SHARES.size))
    return histograms_of(EDGES, counts, np.full(chains, 90_000))


@pytest.mark.study
def test_a_plain_exponential_never_gets_many_pieces():
    tau = np.linspace(0, 3, 100)
    for seed in range(60):
        fit = bhm.fit(exponential_chains(np.random.default_rng(seed)), replicates=0)
        assert fit.accepted and fit.knots.size - 1 <= 10
        assert np.abs(fit(tau, 1) / (-1.5 * np.exp(-1.5 * tau)) - 1).max() < 0.25


@pytest.mark.study
def test_the_error_of_a_short_chain_allows_for_the_pieces_that_it_cannot_show():
    pulls = [run_trial(Case("30 blocks", 1, 800), seed).pulls for seed in range(60)]
    assert np.mean(np.abs(pulls) < 2) > 0.91
