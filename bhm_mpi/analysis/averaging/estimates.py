"""Averages with their errors, their τ and their draws."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache

import numpy as np

from bhm_mpi.analysis.averaging.derived import derived
from bhm_mpi.analysis.averaging.tally import Sums, Tally
from bhm_mpi.analysis.results.estimate import average_from
from bhm_mpi.analysis.results.observables import Average, Observable, Outcome
from bhm_mpi.analysis.results.rounds import misses
from bhm_mpi.data.chains.autocorrelation import Blocks, autocorrelation_of, spectrum_of
from bhm_mpi.data.chains.convergence import UNTESTED, Convergence, convergence_of
from bhm_mpi.data.chains.drift import MIN_BLOCKS_TO_TEST
from bhm_mpi.data.chains.quantities import ratio_in_blocks
from bhm_mpi.data.histogram.averages import Shape
from bhm_mpi.data.histogram.histogram import (
    ensemble_of,
    trace_of,
)
from bhm_mpi.data.histogram.timeline import SUMS
from bhm_mpi.data.measurements.groups import MAX_GROUPS, scaled_deviations
from bhm_mpi.data.measurements.measurements import FEW_STREAMS
from bhm_mpi.data.noise.scatter import are_outliers
from bhm_mpi.errors import InputError
from bhm_mpi.method.extensions import draws

_TIMES = 400  # autocorrelation times of all streams together, from which blocks give the error
_TESTED = 8  # entries of an array, whose chains are tested


def averages_of(
    tally: Tally, observables: Mapping[str, Observable], is_round: bool = False
) -> dict[str, Outcome]:
    """Of all those `observables` that are averages, or are derived from some."""
    if is_round and tally.timelines and tally.numbers.size >= FEW_STREAMS:
        quick = averages_of(replace(tally, timelines=None), observables, is_round)
        if any(misses(quick[name], observables[name].target_error) for name in quick):
            return quick  # the tests of the chains would change nothing
    has_draws = not is_round or any(one.derivation for one in observables.values())
    outcomes = {}
    for name, one in observables.items():
        if one.columns:
            below = observables[one.denominator].columns if one.denominator else None
            try:
                sums = tally.sums_of(one.columns, below)
                average = average_of(sums, one.columns.shape, tally, len(observables), has_draws)
                outcomes[name] = Outcome(average=average)
            except InputError as error:
                outcomes[name] = Outcome(error=error)

    @cache
    def variance_of(name: str) -> Average:
        """With the variance of the mean added, which Σ(v − ⟨v⟩)² lacks."""
        columns, mean = observables[name].columns, outcomes[name].average
        assert columns and mean
        found = average_of(tally.squares_of(columns), columns.shape, tally, 0)
        (value, error), lack = found.estimate, np.square(mean.estimate.error)
        return replace(
            found, estimate=average_from(value + lack, error, found.estimate.draws() + lack)
        )

    for name, one in observables.items():
        if one.derivation:
            outcomes[name] = derived(one.derivation, observables, outcomes, variance_of)
    return outcomes


def average_of(
    sums: Sums, shape: Shape, tally: Tally, observables: int, has_draws: bool = True
) -> Average:
    """The error is the scatter of many streams, or else that of the blocks of a few long ones.

    The `observables` share the chance of a false alarm. With none, the chains are not tested.
    """
    values, streams, steps = sums.values, tally.numbers.size, sums.sizes.sum()
    by_group = scaled_deviations(sums.sizes, sums.norms, sums.sums)
    errors, independent = np.linalg.norm(by_group, axis=0), np.sqrt(sums.step_variances / steps)
    chains, taus = _worst_chains(sums, observables), np.full((2, values.size), np.nan)
    is_few, untold = streams < FEW_STREAMS, []
    by_group = np.pad(by_group, ((0, (MAX_GROUPS - len(by_group)) * is_few), (0, 0)))
    for i in range(values.size if is_few or sums.timelines else 0):
        blocks = _blocks(sums, i)
        if blocks and sums.step_variances[i]:
            taus[:, i] = autocorrelation_of(blocks)[:2]
        if not is_few:
            continue
        of_blocks = np.sqrt(spectrum_of(blocks).noise / steps) if blocks else 0.0
        is_told = blocks and not chains.is_short and not steps <= _TIMES * taus[0, i]
        if blocks and is_told and not chains.scatter:
            rows = blocks.coefficients.T.ravel()[:MAX_GROUPS]
            errors[i], by_group[:, i] = of_blocks, np.pad(rows, (0, MAX_GROUPS - rows.size))
        else:
            errors[i] = max(of_blocks, errors[i], independent[i])
        untold += [taus[0, i]] * bool(errors[i] and not is_told)
    drawn = None
    if has_draws:
        drawn = values + errors * draws.draw_averages(
            by_group, values, ensemble_of(tally.merged).seeds
        )
        drawn = drawn.reshape(-1, *shape)
    estimate = average_from(
        values.reshape(shape), errors.reshape(shape), drawn, *taus.reshape(2, *shape)
    )
    warnings = [_warning_of_few(streams, np.fmax.reduce(untold))] if untold else []
    odd = _odd_streams(sums, tally.numbers) if has_draws and observables else ()
    return Average(estimate, streams, (*warnings, *trace_of(tally.merged).warnings), chains, odd)


def _blocks(sums: Sums, entry: int) -> Blocks | None:
    timelines = sums.timelines_of(entry)
    if timelines is None or timelines.sums.shape[1] < MIN_BLOCKS_TO_TEST:
        return None
    blocks = ratio_in_blocks(timelines, timelines.sums[..., SUMS][..., 0])
    return blocks and blocks._replace(variance=sums.step_variances[entry])


def _worst_chains(sums: Sums, observables: int) -> Convergence:
    if not observables:
        return Convergence(is_short=False)
    if sums.timelines is None:
        return UNTESTED
    tested = np.unique(np.linspace(0, sums.sums.shape[1] - 1, _TESTED).astype(int))
    each = [convergence_of(sums.timelines_of(i), observables * tested.size) for i in tested]
    return Convergence(*map(max, zip(*each, strict=True)))


def _odd_streams(sums: Sums, numbers: np.ndarray) -> tuple[int, ...]:
    """Far from the others, and further than independent samples could be."""
    if not 4 <= numbers.size == sums.sizes.size:
        return ()
    means, is_noisy = sums.sums / sums.sizes[:, None], sums.step_variances > 0
    squares = (means - np.median(means, axis=0))[:, is_noisy] ** 2 / sums.step_variances[is_noisy]
    chi2 = sums.sizes * squares.sum(axis=1) * (sums.sizes.sum() / sums.norms.sum()) ** 2
    if not np.median(chi2) > 1e-3:  # most streams have not seen some rare event
        return ()
    return tuple(numbers[are_outliers(chi2, 1) & (chi2 > 25 * is_noisy.sum())].tolist())


def _warning_of_few(streams: int, tau: float) -> str:
    return (
        f"the error rests on {streams} stream{'s' * (streams != 1)} too short for "
        f"{'its' if streams == 1 else 'their'} correlations, and may be far too small: sample "
        f"{f'{2 * _TIMES * tau:.1g} steps in all' if tau > 0 else 'longer'}, or use at least "
        f"{FEW_STREAMS} streams"
    )
