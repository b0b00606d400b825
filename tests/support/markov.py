"""Chains of the standard normal distribution, in the forms in which users give them to a fit."""

import warnings

import numpy as np
from scipy import stats

import bhm_mpi as bhm
from bhm_mpi.data.histogram.histogram import axis_of, combine
from support.relaxing import chains

EDGES = np.linspace(-3, 3, 129)
X = np.linspace(-2, 2, 21)


def normal_chain(seed, steps, memory=0.9):
    return chains(np.random.default_rng(seed), 1, steps, memory)[0]


def with_transient(samples, decay_steps, shift=3.0):
    return samples + shift * np.exp(-np.arange(samples.size) / decay_steps)


def counted(samples):
    """A histogram without an order in time, as a user's own array is."""
    counts, _ = np.histogram(samples, EDGES)
    return bhm.Histogram.from_moments(EDGES, counts, outside=samples.size - counts.sum())


def in_blocks(samples, count=30):
    return [counted(part) for part in np.array_split(samples, count)]


def filled(samples, fills=1):
    histogram = bhm.Histogram(EDGES)
    for part in np.array_split(samples, fills):
        histogram.fill(part)
    return histogram


def fit_of(data, **keywords):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bhm.FitWarning)
        return bhm.fit(data, replicates=0, **keywords)


def pulls_of(fit):
    return (fit(X) - stats.norm.pdf(X)) / fit.error(X)


def rms(numbers):
    return np.sqrt(np.mean(np.square(numbers)))


def has_note(fit, words):
    return any(words in note for note in fit.notes)


def without_history(histogram):
    """The same histogram as a file would give it back: with its first samples, but no blocks."""
    return combine(axis_of(histogram), [histogram])
