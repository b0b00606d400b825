"""All windows as one weighted series, for the density of other variables than the biased ones.

Each stream has one stretch in time of every window. It also has what its own noise changes in all
other samples' weights, through the free energies, so the streams' scatter is the whole error.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from bhm_mpi.checks import require_memory
from bhm_mpi.data.chains.blocks import autocorrelation_time, filled_from, too_short
from bhm_mpi.data.chains.burn_in import Discard, burn_ins
from bhm_mpi.data.chains.series import Series
from bhm_mpi.data.histogram.axes import regular
from bhm_mpi.data.histogram.axis import Binning
from bhm_mpi.data.histogram.biasing import bias_at
from bhm_mpi.data.histogram.ensemble import DEEPEST
from bhm_mpi.data.histogram.histogram import Histogram, set_trace, slots_of, trace_of, with_slots
from bhm_mpi.errors import InputError, TooLittleData
from bhm_mpi.likelihoods.sample_weights import Group, Unbiased, unbiased_samples
from bhm_mpi.parallel.team import Team

_GROUPS = 16, 64
_TIMES = 5, 50  # autocorrelation times that a stretch must last, and should
_CHANCE, _HARMLESS = 2e-3, 0.1  # of a false alarm; a miss in standard deviations of one sample


def pooled(
    chains: Sequence[Series], biased: int, wanted: Sequence[int], discard: Discard
) -> Series:
    """The chains' first `biased` variables are those of their biases. The `wanted` ones remain."""
    if any(one.is_weighted for one in chains):
        raise InputError("a bias is for plain counts, without values, weights or a norm")
    dropped = burn_ins(Team(), chains, discard)
    chains = [one.without_first(count) for one, count in zip(chains, dropped, strict=True)]
    require_memory(48 * sum(one.count * len(one.variables) for one in chains), "the windows")
    names = [one.window[0] for one in chains if one.window]
    times = np.array([_time(one) for one in chains])
    lengths = np.array([one.count for one in chains])
    if lengths.min() < _GROUPS[0]:
        raise TooLittleData(f"too few samples: {names[lengths.argmin()]} has only {lengths.min()}")
    count = int(np.clip((lengths / np.maximum(times, 1)).min() / _TIMES[1], *_GROUPS))
    groups = [_group(chains, number, count) for number in range(count)]
    unbiased = unbiased_samples(groups, partial(_biases, chains, biased), names)
    x = np.concatenate([one.x for one in groups])
    logs = -np.concatenate([joined.log_denominators for _, joined in unbiased.parts(x)])
    weights = np.exp(logs := logs - logs.max()) * (logs > -DEEPEST)
    shifts = np.array([unbiased.shift(one) for one in groups])
    shortest = int((times / lengths).argmax())
    doubts = [*_about_agreement(groups, unbiased, chains), *_about_overlap(shifts, names)]
    if lengths[shortest] < _TIMES[0] * count * times[shortest]:
        doubts.append(too_short(chains[shortest], count, times[shortest]))
    ends = np.cumsum([0, *(len(one.x) for one in groups)]).tolist()

    def streams(series: Series, binning: Binning) -> list[Histogram]:
        plain = [filled_from(series, binning, *pair) for pair in itertools.pairwise(ends)]
        found = _with_sums_added(plain, _changes(series, binning, unbiased, x, shifts))
        set_trace(found[0], replace(trace_of(found[0]), caveats=tuple(doubts)))
        return found

    return Series(
        len(x),
        lambda a, b: (x[a:b, list(wanted)], weights[a:b]),
        tuple(chains[0].variables[a] for a in wanted),
        is_weighted=True,
        ensemble=replace(chains[0].ensemble, is_reweighted=True),
        own_streams=streams,
    )


def _time(chain: Series) -> float:
    lower, upper = chain.survey.lowest[0], chain.survey.highest[0]
    times = []
    for a in np.flatnonzero(upper > lower).tolist():
        alone = replace(chain, read=partial(_column, chain, a), variables=chain.variables[:1])
        times.append(autocorrelation_time(alone, regular(lower[a], upper[a], 4)))
    return max(times, default=0.0)


def _column(chain: Series, a: int, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
    x, values = chain.read(start, stop)
    return x[:, [a]], values


def _group(chains: Sequence[Series], number: int, count: int) -> Group:
    parts = [
        one.read(number * one.count // count, (number + 1) * one.count // count)[0]
        for one in chains
    ]
    return Group(np.concatenate(parts), np.repeat(np.arange(len(parts)), list(map(len, parts))))


def _biases(chains: Sequence[Series], biased: int, x: np.ndarray) -> np.ndarray:
    at = x[:, 0] if biased == 1 else x[:, :biased]
    return np.array([bias_at(one.window and one.window[1], at, np.inf) for one in chains])


def _changes(
    series: Series, binning: Binning, unbiased: Unbiased, x: np.ndarray, shifts: np.ndarray
) -> np.ndarray:
    """[group, slot]: what each group's shift of the free energies does to the sums of weights."""
    each = [Histogram(binning) for _ in shifts]
    for part, joined in unbiased.parts(x):
        places, weights = series.read(part.start, part.stop)
        for histogram, factors in zip(each, -shifts @ joined.shares, strict=True):
            histogram.fill(places.reshape(len(places), *binning.point_shape), weights * factors)
    return np.array([slots_of(one).counts * slots_of(one).means for one in each])


def _with_sums_added(streams: list[Histogram], changes: np.ndarray) -> list[Histogram]:
    """Only a bin that has samples can take any. The sum of all streams stays as it is."""
    slots = [slots_of(one) for one in streams]
    counts, sums = np.array([(one.counts, one.counts * one.means) for one in slots]).swapaxes(0, 1)
    totals, having = sums.sum(axis=0), np.maximum((counts > 0).sum(axis=0), 1)
    changes = changes - np.outer(changes.sum(axis=1), totals / totals.sum())  # a mere factor
    changes = changes * (counts > 0) * len(streams) / having
    sums += (changes - changes.sum(axis=0) / having) * (counts > 0)
    each = zip(streams, slots, sums / np.maximum(counts, 1), strict=True)
    return [with_slots(one, own._replace(means=row), own.counts @ row) for one, own, row in each]


def _about_agreement(
    groups: Sequence[Group], unbiased: Unbiased, chains: Sequence[Series]
) -> Iterator[str]:
    """Each window's mean and spread of every variable, beside what all windows predict for it."""
    x = np.concatenate([one.x for one in groups])
    centre, sizes = x.mean(axis=0), unbiased.sizes[:, None]
    own, predicted = np.zeros((2, 2, len(groups), sizes.size, x.shape[1]))  # [power, group, …]
    for g, group in enumerate(groups):
        for power in (0, 1):
            np.add.at(own[power, g], group.windows, (group.x - centre) ** (power + 1))
        for part, joined in unbiased.parts(group.x):
            predicted[:, g] += [joined.shares @ (group.x[part] - centre) ** n for n in (1, 2)]
    means = own[0].sum(axis=0) / sizes
    variances = own[1].sum(axis=0) / sizes - means**2 + 1e-300
    expected = predicted.sum(axis=1) / sizes
    counts = np.array([np.bincount(one.windows) for one in groups])[..., None]
    first, second = (own - expected[:, None] * counts) / sizes
    misses = np.array([first / np.sqrt(variances), (second - 2 * means * first) / (2 * variances)])
    size, error = np.abs(misses.sum(axis=1)), misses.std(axis=1, ddof=1) * np.sqrt(len(groups))
    limit = -special.stdtrit(len(groups) - 1, _CHANCE / 2 / size.size)
    if (size := size * (size > limit * error)).max() > _HARMLESS:
        power, k, a = np.unravel_index(size.argmax(), size.shape)
        name, variable = (chains[k].window or [k])[0], chains[k].variables[a].name
        yield (
            f"{name} is not what the other windows predict: the {('mean', 'spread')[power]} of "
            f"{variable or f'its variable {a + 1}'} is off by {size.max():.2g} standard "
            "deviations. The errors do not hold that. Check its bias, the units and kT; or a slow "
            "variable has not settled, and the windows must be longer"
        )


def _about_overlap(shifts: np.ndarray, names: Sequence[str]) -> Iterator[str]:
    errors = np.linalg.norm(shifts - shifts[:, :1], axis=0)
    if errors.max() > 1:
        yield (
            f"the windows overlap poorly: the free energy of {names[errors.argmax()]} against "
            f"{names[0]} has an error of {errors.max():.2g} kT, so the error of the density is "
            "rough. Add windows between them, or sample longer"
        )
