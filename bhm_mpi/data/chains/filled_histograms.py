"""Histograms that were filled in the order of a Markov chain, and have kept its blocks in time.

If the blocks scatter as those of independent samples would, they are not used, and nothing changes.
Otherwise a few histograms are cut into their blocks, which then give the errors. Many histograms
give the errors by their own scatter, and their blocks only serve the tests of convergence.
"""

import copy
import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from bhm_mpi.data.chains.burn_in import AUTO, Discard
from bhm_mpi.data.chains.burn_in_of_blocks import blocks_to_drop, describe_dropped_blocks
from bhm_mpi.data.chains.drift import MIN_BLOCKS_TO_TEST
from bhm_mpi.data.chains.histogram_blocks import MergePlan, merge_blocks, timeline_of_blocks
from bhm_mpi.data.chains.quantities import normal_scores
from bhm_mpi.data.grouping import sum_in_groups
from bhm_mpi.data.histogram.histogram import (
    Histogram,
    blocks_of_history,
    ends_of_blocks,
    set_timeline,
    set_trace,
    steps_of,
    timeline_of,
    trace_of,
    trials_of,
    with_notes,
    without_first_blocks,
)
from bhm_mpi.data.measurements.measurements import FEW_STREAMS
from bhm_mpi.errors import InputError
from bhm_mpi.parallel.team import Team

SIGNIFICANCE_LEVEL = 1e-3  # The chance that independent samples are taken for a chain.
SLABS = 16  # On each axis.
MIN_BLOCKS = 4  # Fewer show too little.
NORM_WARNING = "one histogram cannot tell the noise of its norm, so the errors leave it out"
NO_ORDER_IN_TIME = (
    "discard needs the order in time, and these data have none. It is for raw samples, for "
    "histograms that you have filled, and for chains that are given as lists of their blocks. For "
    "a file of samples, give it to bhm.read"
)


def drop_transients(
    team: Team,
    streams: Sequence[Histogram],
    denominators: Sequence[Histogram],
    discard: Discard,
    are_windows: bool,
) -> tuple[Sequence[Histogram], Sequence[Histogram]]:
    """Return this rank's streams and any denominators without their first blocks. All ranks call.

    A transient is only sought if some samples are plainly a Markov chain. Others that change along
    the way may have come from several sources in turn, and all of those count.
    """
    below = [[denominator] for denominator in denominators] or [[]] * len(streams)
    cuttable = [
        number
        for number, stream in enumerate(streams)
        if len(ends_of_blocks(stream)) > 1 and _are_in_step(stream, *below[number])
    ]
    if discard == AUTO:
        cuttable = [number for number in cuttable if not _is_sorted(streams[number])]
        has_chains = any(_is_markov_chain(streams[number]) for number in cuttable[:FEW_STREAMS])
        has_chains = team.allreduce_count(has_chains) > 0
        if not has_chains:
            return streams, denominators
    elif team.allreduce_count(len(streams) - len(cuttable)):
        team.raise_on_all(InputError(NO_ORDER_IN_TIME))

    chains = [blocks_of_history(streams[number]) for number in cuttable]
    dropped_blocks = blocks_to_drop(team, chains, discard, are_windows)
    if discard == AUTO:
        # A change that goes on may be one source after another, unless the samples show otherwise.
        for index, number in enumerate(cuttable):
            is_endless = dropped_blocks[index] >= len(chains[index]) // 2
            if is_endless and not trace_of(streams[number]).is_correlated:
                dropped_blocks[index] = 0
    notes = describe_dropped_blocks(team, chains, dropped_blocks, discard)
    streams = list(streams)
    denominators = list(denominators)
    for number, count in zip(cuttable, dropped_blocks, strict=True):
        streams[number] = with_notes(without_first_blocks(streams[number], count), notes)
        if denominators:
            denominators[number] = without_first_blocks(denominators[number], count)
    return streams, denominators


def use_blocks_in_time(
    team: Team, streams: Sequence[Histogram], denominators: Sequence[Histogram] | None = None
) -> tuple[Sequence[Histogram], Sequence[Histogram] | None]:
    """Return this rank's streams and their denominators, cut up if that is needed. All ranks call.

    Denominators are cut at the same places, so they must have been filled in the same steps.
    """
    filled = [number for number, stream in enumerate(streams) if steps_of(stream)]
    chain_count = team.allreduce_count(len(filled))
    first_chain = team.exscan(len(filled))
    examined = filled[: max(FEW_STREAMS - first_chain, 0)]  # The first few speak for all.
    chance = SIGNIFICANCE_LEVEL / max(min(chain_count, FEW_STREAMS), 1)
    with team.collective_errors():
        is_needed = any(needs_blocks(streams[number], chance) for number in examined)
    is_needed = team.allreduce_count(is_needed) > 0
    if not is_needed:
        return streams, denominators
    if chain_count >= FEW_STREAMS:
        return [_with_timeline(stream) for stream in streams], denominators

    fewest = math.ceil(FEW_STREAMS / chain_count)
    new_streams: list[Histogram] = []
    new_denominators: list[Histogram] = []
    with team.collective_errors():
        for label, number in enumerate(filled, start=first_chain + 1):
            stream = streams[number]
            below = [] if denominators is None else [denominators[number]]
            blocks = [stream]
            if _are_in_step(stream, *below) and not _is_sorted(stream):
                blocks = blocks_of_history(stream)
                below = blocks_of_history(below[0]) if below else []
            if len(blocks) == 1:
                new_streams += blocks
                new_denominators += below
                continue
            plan = MergePlan.of(blocks, fewest, most=len(blocks))
            merged = merge_blocks(blocks, plan, label)
            if chain_count == 1 and _is_norm_shared_out(stream):
                trace = trace_of(merged[0])
                set_trace(merged[0], replace(trace, warnings=(*trace.warnings, NORM_WARNING)))
            new_streams += merged
            new_denominators += merge_blocks(below, plan, label) if below else []
    return new_streams, None if denominators is None else new_denominators


def needs_blocks(histogram: Histogram, chance: float = SIGNIFICANCE_LEVEL) -> bool:
    """Return whether the errors of independent samples would be wrong, and blocks can mend that.

    That is so for correlated samples, for several samples in a step, and for a sampled norm.
    """
    ends = ends_of_blocks(histogram)
    if len(ends) < MIN_BLOCKS or _is_sorted(histogram):
        return False
    has_sampled_norm = histogram.norm is not None and not _is_norm_shared_out(histogram)
    if has_sampled_norm or steps_of(histogram) != histogram.total:
        return len(ends) >= MIN_BLOCKS_TO_TEST or trace_of(histogram).is_correlated
    return trace_of(histogram).is_correlated or _p_value_of_independence(histogram) < chance


def _p_value_of_independence(histogram: Histogram, stretch: slice = slice(None)) -> float:
    """Test whether a `stretch` of the blocks scatters more than independent samples would.

    A sum S of the N samples' values v has the variance V = Σv² − S²/N, and a block with the share p
    of them deviates from p·S with the variance p·V. That gives a χ² for the location, for the
    spread and for all slabs together, along each axis.
    """
    ends = ends_of_blocks(histogram)
    shares = np.diff([end.steps for end in ends], prepend=0)[stretch] / ends[-1].steps
    squares = histogram.m2 + histogram.counts * histogram.means**2
    p_values = []
    for axis in range(squares.ndim):
        cumulative = [_slabs(end.value_sums[:-1].reshape(squares.shape), axis) for end in ends]
        sums = np.diff(cumulative, axis=0, prepend=0)[stretch]  # [block, slab]
        counts = _slabs(histogram.counts, axis)
        scores = normal_scores(counts)
        single_slabs = np.eye(counts.size)[counts >= len(ends)]
        for features in (scores[None], np.abs(scores)[None], single_slabs):
            totals = features @ cumulative[-1]
            feature_squares = features**2 @ _slabs(squares, axis)
            variances = feature_squares - totals**2 / trials_of(histogram)
            is_noisy = variances > 1e-9 * feature_squares
            expected = np.outer(shares / shares.sum(), features @ sums.sum(axis=0))
            residuals = (sums @ features.T - expected)[:, is_noisy]
            chi2 = np.sum(residuals**2 / np.outer(shares, variances[is_noisy]))
            dof = (len(sums) - 1) * np.count_nonzero(is_noisy)
            p_values.append(special.chdtrc(dof, chi2) if dof else 1.0)
    return min(p_values) * len(p_values)


def _slabs(bins: np.ndarray, axis: int) -> np.ndarray:
    """Return the sums in slabs along one axis of a grid."""
    others = tuple(other for other in range(bins.ndim) if other != axis)
    return sum_in_groups(bins.sum(axis=others), min(SLABS, bins.shape[axis]))


def _is_sorted(histogram: Histogram) -> bool:
    """Return whether the samples came in the order of some variable, in all or in each fill."""
    if trace_of(histogram).is_sorted:
        return True
    cumulative = [end.counts[:-1] for end in ends_of_blocks(histogram)]
    if len(cumulative) < MIN_BLOCKS:
        return False
    has_samples = np.diff(cumulative, axis=0, prepend=0).reshape(-1, *histogram.counts.shape) > 0
    for axis in range(1, has_samples.ndim):
        others = tuple(other for other in range(1, has_samples.ndim) if other != axis)
        marginals = has_samples.sum(axis=others)  # [block, bin]
        bins_by_block = [np.flatnonzero(row) for row in marginals if row.any()]
        pairs = list(itertools.pairwise(bins_by_block))
        rises = all(earlier[-1] <= later[0] for earlier, later in pairs)
        falls = all(earlier[0] >= later[-1] for earlier, later in pairs)
        if rises != falls:  # Both hold if all samples have the same position.
            return True
    return False


def _is_markov_chain(histogram: Histogram) -> bool:
    """Return whether the samples are correlated throughout, and do not just change at some time.

    The second half must scatter too much. If the first samples show no correlation, as when they
    are many particles at one time, each of its two quarters must do so by itself.
    """
    blocks = len(ends_of_blocks(histogram))
    second_half = slice(blocks // 2, None)
    quarters = [slice(blocks // 2, 3 * blocks // 4), slice(3 * blocks // 4, None)]
    stretches = [second_half] if trace_of(histogram).is_correlated else quarters
    if blocks < MIN_BLOCKS_TO_TEST:
        return False
    return all(
        _p_value_of_independence(histogram, stretch) < SIGNIFICANCE_LEVEL for stretch in stretches
    )


def _is_norm_shared_out(histogram: Histogram) -> bool:
    return any(end.is_norm_shared_out for end in ends_of_blocks(histogram))


def _are_in_step(*histograms: Histogram) -> bool:
    """Return whether the histograms have their blocks at the same steps."""
    return len({tuple(end.steps for end in ends_of_blocks(h)) for h in histograms}) == 1


def _with_timeline(histogram: Histogram) -> Histogram:
    if timeline_of(histogram) or not steps_of(histogram) or _is_sorted(histogram):
        return histogram
    result = copy.copy(histogram)
    set_timeline(result, timeline_of_blocks(blocks_of_history(histogram)))
    return result
