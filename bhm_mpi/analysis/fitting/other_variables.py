"""All umbrella windows as one weighted series, for the density of other variables than theirs.

A sample at x gets the weight 1/Σₖ Nₖ·exp(Fₖ − uₖ(x)), with the windows' free energies Fₖ from the
multi-histogram equations. Each *group* has one stretch in time of every window, and becomes one
stream. A stream also gets what its own noise changes, through the Fₖ, in the weights of all other
samples. So the scatter of the streams is the whole error.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from bhm_mpi.checks import require_memory
from bhm_mpi.data.chains.block_length import are_too_short, block_count, too_short
from bhm_mpi.data.chains.blocks import histogram_of_block, slowest_time_of_series
from bhm_mpi.data.chains.burn_in import (
    AUTO,
    Discard,
    about_drift_of_windows,
    burn_ins,
    describe_burn_in,
)
from bhm_mpi.data.chains.series import Series
from bhm_mpi.data.grouping import group_bounds
from bhm_mpi.data.histogram.axis import Binning
from bhm_mpi.data.histogram.biasing import bias_at
from bhm_mpi.data.histogram.ensemble import MAX_DEPTH_KT
from bhm_mpi.data.histogram.histogram import Histogram, set_trace, slots_of, trace_of, with_slots
from bhm_mpi.errors import InputError, TooLittleData
from bhm_mpi.likelihoods.sample_weights import Group, Unbiased, unbiased_samples
from bhm_mpi.parallel.team import Team

MIN_GROUPS = 16
MAX_GROUPS = 64
BYTES_PER_NUMBER = 48  # With the copies that are made on the way.
SIGNIFICANCE_LEVEL = 2e-3  # For any window to be called odd.
HARMLESS_MISS = 0.1  # In standard deviations of one sample.
MAX_FREE_ENERGY_ERROR_IN_KT = 1.0  # Beyond this, a linear error of the density is rough.


def pool_windows(
    chains: Sequence[Series], biased_count: int, wanted: Sequence[int], discard: Discard
) -> Series:
    """Return the `wanted` variables of all windows, with the weights that undo their biases.

    The biases act on the first `biased_count` variables of the chains.
    """
    if any(chain.is_weighted for chain in chains):
        raise InputError("a bias is for plain counts, without values, weights or a norm")
    dropped = burn_ins(Team(), chains, discard, with_scatter=False)
    chains = [chain.without_first(count) for chain, count in zip(chains, dropped, strict=True)]
    numbers = sum(chain.count * len(chain.variables) for chain in chains)
    require_memory(BYTES_PER_NUMBER * numbers, "the windows")
    names = [chain.window[0] for chain in chains if chain.window]

    # The window that has the fewest autocorrelation times sets the number of groups.
    times = np.array([slowest_time_of_series(chain) for chain in chains])
    lengths = np.array([chain.count for chain in chains])
    if lengths.min() < MIN_GROUPS:
        raise TooLittleData(f"too few samples: {names[lengths.argmin()]} has only {lengths.min()}")
    slowest = int((np.maximum(times, 1) / lengths).argmax())
    count = block_count(lengths[slowest], max(times[slowest], 1), MIN_GROUPS, MAX_GROUPS)
    groups = [_group(chains, number, count) for number in range(count)]

    unbiased = unbiased_samples(groups, partial(_biases, chains, biased_count), names)
    x = np.concatenate([group.x for group in groups])
    log_weights = -np.concatenate([solution.log_denominators for _, solution in unbiased.parts(x)])
    log_weights -= log_weights.max()
    weights = np.where(log_weights > -MAX_DEPTH_KT, np.exp(log_weights), 0)
    shifts = np.array([unbiased.shift(group) for group in groups])  # [group, window]: of Fₖ

    warnings = [*_about_odd_window(groups, unbiased, chains), *_about_overlap(shifts, names)]
    warnings += about_drift_of_windows(Team(), chains)
    if are_too_short(lengths[slowest], times[slowest], count):
        warnings.append(too_short(chains[slowest].count, times[slowest], count, names[slowest]))
    notes = describe_burn_in(dropped, int(lengths.sum()), discard == AUTO)
    group_ends = np.cumsum([0, *(len(group.x) for group in groups)]).tolist()

    def make_streams(series: Series, binning: Binning) -> list[Histogram]:
        stretches = itertools.pairwise(group_ends)
        streams = [histogram_of_block(series, binning, start, stop) for start, stop in stretches]
        streams = _add_to_sums(streams, _changes_of_sums(series, binning, unbiased, x, shifts))
        set_trace(streams[0], replace(trace_of(streams[0]), warnings=tuple(warnings), notes=notes))
        return streams

    return Series(
        len(x),
        lambda start, stop: (x[start:stop, list(wanted)], weights[start:stop]),
        tuple(chains[0].variables[variable] for variable in wanted),
        is_weighted=True,
        ensemble=replace(chains[0].ensemble, is_reweighted=True),
        stream_factory=make_streams,
    )


def _group(chains: Sequence[Series], number: int, count: int) -> Group:
    """Return stretch `number` of every window, if each is cut into `count` stretches."""
    stretches = []
    for chain in chains:
        start, stop = group_bounds(chain.count, count)[number : number + 2].tolist()
        x, _ = chain.read(start, stop)
        stretches.append(x)
    windows = np.repeat(np.arange(len(stretches)), [len(x) for x in stretches])
    return Group(np.concatenate(stretches), windows)


def _biases(chains: Sequence[Series], biased_count: int, x: np.ndarray) -> np.ndarray:
    """Return uₖ(x) as [window, sample]."""
    points = x[:, 0] if biased_count == 1 else x[:, :biased_count]
    biases = [chain.window[1] if chain.window else None for chain in chains]
    return np.array([bias_at(bias, points, np.inf) for bias in biases])


def _changes_of_sums(
    series: Series, binning: Binning, unbiased: Unbiased, x: np.ndarray, shifts: np.ndarray
) -> np.ndarray:
    """Return what each group's shift of the Fₖ does to the sums of weights, as [group, slot]."""
    histograms = [Histogram(binning) for _ in shifts]
    for rows, solution in unbiased.parts(x):
        places, weights = series.read(rows.start, rows.stop)
        places = places.reshape(len(places), *binning.point_shape)
        relative_changes = -shifts @ solution.shares  # [group, sample]
        for histogram, changes in zip(histograms, relative_changes, strict=True):
            histogram.fill(places, weights * changes)
    slots = [slots_of(histogram) for histogram in histograms]
    return np.array([moments.counts * moments.means for moments in slots])


def _add_to_sums(streams: list[Histogram], changes: np.ndarray) -> list[Histogram]:
    """Return the streams with `changes` [stream, slot] in their sums, which keep their total."""
    slots = [slots_of(stream) for stream in streams]
    counts = np.array([moments.counts for moments in slots])
    sums = np.array([moments.counts * moments.means for moments in slots])
    totals = sums.sum(axis=0)
    # A change in proportion to the totals is a mere factor, which the normalisation removes.
    changes = changes - np.outer(changes.sum(axis=1), totals / totals.sum())
    # Only a bin that has samples can take a change, so those streams take that of the others too.
    has_samples = counts > 0
    takers = np.maximum(has_samples.sum(axis=0), 1)
    changes = changes * has_samples * len(streams) / takers
    sums += (changes - changes.sum(axis=0) / takers) * has_samples

    changed_streams = []
    for stream, moments, stream_sums in zip(streams, slots, sums, strict=True):
        means = stream_sums / np.maximum(moments.counts, 1)
        norm = moments.counts @ means
        changed_streams.append(with_slots(stream, moments._replace(means=means), norm))
    return changed_streams


def _about_odd_window(
    groups: Sequence[Group], unbiased: Unbiased, chains: Sequence[Series]
) -> Iterator[str]:
    """Compare each window's mean and spread of every variable with what all windows predict."""
    misses_by_group = _misses(groups, unbiased)
    misses = np.abs(misses_by_group.sum(axis=1))  # [mean or spread, window, variable]
    errors = misses_by_group.std(axis=1, ddof=1) * np.sqrt(len(groups))
    limit = -special.stdtrit(len(groups) - 1, SIGNIFICANCE_LEVEL / 2 / misses.size)
    significant = np.where(misses > limit * errors, misses, 0)
    if not significant.max() > HARMLESS_MISS:
        return
    moment, window, variable = map(int, np.unravel_index(significant.argmax(), significant.shape))
    chain = chains[window]
    window_name = chain.window[0] if chain.window else window
    variable_name = chain.variables[variable].name or f"its variable {variable + 1}"
    yield (
        f"{window_name} is not what the other windows predict: the {('mean', 'spread')[moment]} of "
        f"{variable_name} is off by {significant.max():.2g} standard "
        "deviations. The errors do not hold that. Check its bias, the units and kT; or a slow "
        "variable has not settled, and the windows must be longer"
    )


def _misses(groups: Sequence[Group], unbiased: Unbiased) -> np.ndarray:
    """Return each group's part of (sampled − predicted), in standard deviations of one sample.

    The axes are [mean or spread, group, window, variable].
    """
    x = np.concatenate([group.x for group in groups])
    centre = x.mean(axis=0)
    sizes = unbiased.sizes[:, None]
    shape = (2, len(groups), sizes.size, x.shape[1])  # The first axis is Σx and Σx².
    sampled = np.zeros(shape)
    predicted = np.zeros(shape)
    for number, group in enumerate(groups):
        centred = group.x - centre
        np.add.at(sampled[0, number], group.windows, centred)
        np.add.at(sampled[1, number], group.windows, centred**2)
        for rows, solution in unbiased.parts(group.x):
            predicted[0, number] += solution.shares @ centred[rows]
            predicted[1, number] += solution.shares @ centred[rows] ** 2

    means = sampled[0].sum(axis=0) / sizes
    variances = sampled[1].sum(axis=0) / sizes - means**2 + 1e-300
    predicted_per_sample = predicted.sum(axis=1) / sizes
    counts = np.array([np.bincount(group.windows) for group in groups])[..., None]
    of_mean, of_square = (sampled - predicted_per_sample[:, None] * counts) / sizes
    of_variance = of_square - 2 * means * of_mean
    return np.array([of_mean / np.sqrt(variances), of_variance / (2 * variances)])


def _about_overlap(shifts: np.ndarray, names: Sequence[str]) -> Iterator[str]:
    errors = np.linalg.norm(shifts - shifts[:, :1], axis=0)
    if errors.max() > MAX_FREE_ENERGY_ERROR_IN_KT:
        yield (
            f"the windows overlap poorly: the free energy of {names[errors.argmax()]} against "
            f"{names[0]} has an error of {errors.max():.2g} kT, so the error of the density is "
            "rough. Add windows between them, or sample longer"
        )
