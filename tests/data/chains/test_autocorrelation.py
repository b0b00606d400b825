"""The one autocorrelation time and the one rule for blocks, against the exact AR(1) process."""

import numpy as np
import pytest
from support.markov import counted, fit_of, in_blocks, normal_chain
from support.relaxing import chains, integrated_time

from bhm_mpi.data.chains.autocorrelation import Blocks, autocorrelation_of
from bhm_mpi.data.chains.block_length import variance_factor


def blocks_of(series, count=32):
    means = series.reshape(len(series), count, -1).mean(axis=2)
    return Blocks(means, np.full(means.shape, series.shape[1] / count), series.var())


@pytest.mark.parametrize("memory", [0, 0.9, 0.995])
def test_the_integrated_time_is_that_of_the_process(memory):
    series = chains(np.random.default_rng(0), 32, 6400, memory)
    result = autocorrelation_of(blocks_of(series))
    assert abs(result.tau - integrated_time(memory)) < 3 * result.tau_error
    assert result.tau_error < 0.2 * integrated_time(memory)


def test_a_slow_mode_shows_under_fast_noise():
    rng = np.random.default_rng(0)
    series = 0.1 * chains(rng, 32, 6400, 0.998) + rng.normal(size=(32, 6400))
    result = autocorrelation_of(blocks_of(series))
    assert result.noise_power == pytest.approx(1 + 0.01 * 2 * integrated_time(0.998), rel=0.4)
    assert result.slowest_time > 200


@pytest.mark.parametrize("chain_count", [1, 4])
def test_the_factor_for_short_blocks_restores_the_variance_of_the_mean(chain_count):
    series = chains(np.random.default_rng(0), 4000, 320, np.exp(-1 / 20))
    means = series.reshape(-1, chain_count * 16, 20).mean(axis=2)
    from_scatter = means.var(axis=1, ddof=1).mean() / means.shape[1]
    true_variance = means.mean(axis=1).var()
    factor = variance_factor(320, 20, 16, chain_count)
    assert factor > 2
    assert factor * from_scatter == pytest.approx(true_variance, rel=0.12)


@pytest.mark.parametrize("form", ["blocks", "streams"])
def test_the_effective_sample_size_is_the_steps_over_twice_tau(form):
    chain = normal_chain(0, 1_280_000, memory=0.968)
    data = [in_blocks(chain, 128)] if form == "blocks" else in_blocks(chain, 128)
    fit = fit_of(data)
    expected = chain.size / (2 * integrated_time(0.968))
    assert fit.streams.effective_samples == pytest.approx(expected, rel=0.35)  # 3σ for 128 blocks
    assert f"worth {fit.streams.effective_samples:.3g} independent samples" in str(fit)


def test_independent_samples_are_worth_their_number():
    rng = np.random.default_rng(0)
    fit = fit_of([counted(rng.normal(size=2000)) for _ in range(32)])
    assert fit.streams.effective_samples == 64_000
