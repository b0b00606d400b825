"""A Markov chain that is filled in its order into one histogram."""

import numpy as np
import pytest
from support.data import assert_same_bins, assert_same_fit
from support.markov import (
    EDGES,
    X,
    counted,
    filled,
    fit_of,
    has_note,
    in_blocks,
    normal_chain,
    pulls_of,
    rms,
    with_transient,
)
from support.marks import study_case
from support.relaxing import chains

import bhm_mpi as bhm


def has_errors_of(fit, other, x=X):
    return rms(fit.error(x)) == pytest.approx(rms(other.error(x)), rel=0.25)


@pytest.mark.parametrize("fills", [1, 7, 2000])
def test_the_errors_are_those_of_the_blocks_that_the_user_could_have_kept(fills):
    chain = normal_chain(0, 200_000, memory=0.97)
    histogram = filled(chain, fills)
    fit = fit_of(histogram)
    assert not fit.warnings
    assert_same_bins(fit.histogram, counted(chain))
    assert has_errors_of(fit, fit_of(in_blocks(chain, 32)))
    assert rms(fit.error(X)) > 2 * rms(fit_of(histogram, independent=True).error(X))


@pytest.mark.study
@pytest.mark.parametrize(("chain_count", "steps"), [(1, 80_000), (2, 40_000), (1, 5000), (1, 1000)])
def test_the_errors_cover_the_truth(chain_count, steps):
    pulls = []
    for seed in range(90):  # The mean of 30 is uncertain by 0.03.
        samples = chains(np.random.default_rng(seed), chain_count, steps, 0.98)
        pulls.append(pulls_of(fit_of([filled(chain) for chain in samples])))
    assert np.mean(np.abs(pulls) < 2) >= 0.9
    assert rms(pulls) > 0.6


def test_a_sum_of_consecutive_histograms_keeps_their_order():
    chain = normal_chain(0, 200_000, memory=0.97)
    total = sum(filled(part) for part in np.split(chain, 50))
    assert has_errors_of(fit_of(total), fit_of(filled(chain)))


@pytest.mark.parametrize("order", ["as drawn", "sorted", "sorted in each fill"])
def test_independent_samples_keep_their_errors(order):
    samples = np.random.default_rng(0).normal(size=(4, 20_000))
    if order != "as drawn":
        samples = np.sort(samples, axis=None if order == "sorted" else 1)
    samples = samples.ravel()
    assert_same_fit(fit_of(filled(samples, 4)), fit_of(counted(samples)))


def test_the_user_can_say_that_another_order_means_nothing():
    samples = np.random.default_rng(0).normal(size=50_000)
    by_distance = samples[np.argsort(np.abs(samples))]
    fit = fit_of(filled(by_distance), independent=True)
    assert not fit.warnings
    assert_same_fit(fit, fit_of(counted(samples)))


@pytest.mark.parametrize("chain_count", [1, 16])
def test_a_transient_is_dropped(chain_count):
    steps = 160_000 // chain_count
    samples = [with_transient(normal_chain(k, steps), steps / 30) for k in range(chain_count)]
    histograms = [filled(chain) for chain in samples]
    fit = fit_of(histograms)
    assert has_note(fit, "as a transient")
    assert not fit.warnings
    assert rms(pulls_of(fit)) < 2
    assert fit_of(histograms, discard=0).histogram.total == 160_000
    assert sum(histogram.total for histogram in histograms) == 160_000


def test_a_given_discard_needs_an_order_in_time():
    chain = normal_chain(0, 32_768)
    assert_same_bins(fit_of(filled(chain), discard=0.25).histogram, counted(chain[8192:]))
    with pytest.raises(bhm.InputError, match="discard needs the order in time"):
        fit_of(counted(chain), discard=0.25)


@pytest.mark.parametrize("form", ["samples", "histogram"])
@pytest.mark.parametrize("share", [0.02, 0.3, 0.6])
def test_independent_samples_from_two_sources_in_turn_all_count(form, share):
    rng = np.random.default_rng(0)
    first = round(share * 50_000)
    samples = np.append(rng.normal(2, 0.3, first), rng.normal(size=50_000 - first))
    assert fit_of(samples if form == "samples" else filled(samples)).histogram.total == 50_000


@pytest.mark.parametrize("histograms", [1, study_case(200)])
def test_frames_of_many_particles_get_the_errors_of_long_blocks(histograms):
    frames = chains(np.random.default_rng(0), 300, 3200, 0.9).T

    def fit_in(count):
        streams = [bhm.Histogram(EDGES) for _ in range(count)]
        for number, frame in enumerate(frames):
            streams[number * count // len(frames)].fill(frame)
        return fit_of(streams)

    assert has_errors_of(fit_in(histograms), fit_in(16))


def test_frames_of_many_particles_lose_their_transient():
    frames = chains(np.random.default_rng(0), 3000, 640, 0.9, start=np.full(3000, 2.0)).T
    histogram = bhm.Histogram(EDGES)
    for frame in frames:
        histogram.fill(frame)
    fit = fit_of(histogram)
    assert has_note(fit, "as a transient")
    assert rms(pulls_of(fit)) < 2


def test_signs_a_norm_and_a_denominator_are_cut_at_the_same_steps():
    x, y = chains(np.random.default_rng(0), 2, 128_000, 0.97)
    signs = np.sign(y + 0.8)

    def fill_in(count):
        with_norm, values, visits = ([bhm.Histogram(EDGES) for _ in range(count)] for _ in range(3))
        for number, rows in enumerate(np.split(np.arange(x.size), 128)):
            block = number * count // 128
            with_norm[block].fill(x[rows], signs[rows], norm=signs[rows].sum())
            values[block].fill(x[rows], signs[rows])
            visits[block].fill(x[rows])
        return fit_of(with_norm), fit_of(values, over=visits)

    for whole, blocks in zip(fill_in(1), fill_in(32), strict=True):
        assert not whole.warnings
        assert has_errors_of(whole, blocks)


@pytest.mark.study
def test_a_chain_in_two_variables():
    points = chains(np.random.default_rng(0), 2, 256_000, 0.97).T

    def fit_in(count):
        streams = [bhm.Histogram.regular((-3, -3), (3, 3), 32) for _ in range(count)]
        for stream, part in zip(streams, np.split(points, count), strict=True):
            stream.fill(part)
        return fit_of(streams)

    assert has_errors_of(fit_in(1), fit_in(32), np.column_stack([X, X / 2]))


def test_a_long_fill_that_is_refused_leaves_the_histogram_as_it_was():
    chain = normal_chain(0, 50_000)
    histogram = filled(chain)
    with pytest.raises(bhm.InputError, match="49999|49,999"):
        histogram.fill(np.append(chain[1:], np.nan))
    assert_same_fit(fit_of(histogram), fit_of(filled(chain)))
