"""Histograms that were filled in the order of a Markov chain, and have kept its blocks in time.

If the blocks scatter as those of independent samples would, they are not used, and nothing changes.
Otherwise a few histograms are cut into their blocks, which then give the errors. Many histograms
give the errors by their own scatter, and their blocks only serve the tests of convergence.
"""

import copy
import itertools
import math
from collections.abc import Sequence

from bhm_mpi.data.chains.burn_in import AUTO, Discard
from bhm_mpi.data.chains.burn_in_of_blocks import ChainSums, blocks_to_drop, describe_dropped_blocks
from bhm_mpi.data.chains.fill_order import (
    SIGNIFICANCE_LEVEL,
    is_markov_chain,
    is_norm_shared_out,
    is_sorted,
    needs_blocks,
)
from bhm_mpi.data.chains.histogram_blocks import MergePlan, merge_blocks, timeline_of_blocks
from bhm_mpi.data.histogram.histogram import (
    Histogram,
    blocks_of_history,
    ends_of_blocks,
    set_timeline,
    set_trace,
    steps_of,
    timeline_of,
    trace_of,
    with_notes,
    without_first_blocks,
)
from bhm_mpi.data.histogram.timeline import NORM, STEPS
from bhm_mpi.data.measurements.measurements import FEW_STREAMS
from bhm_mpi.errors import InputError, Objection
from bhm_mpi.parallel.team import Team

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
    candidates = (
        number
        for number, stream in enumerate(streams)
        if _can_be_cut(stream, below[number], discard)
    )
    # The first few speak for all, so the others are only looked at if these are Markov chains.
    cuttable = list(itertools.islice(candidates, FEW_STREAMS))
    if discard == AUTO:
        first_chain = team.exscan(len(cuttable))
        examined = cuttable[: max(FEW_STREAMS - first_chain, 0)]
        has_local_chains = any(is_markov_chain(streams[number]) for number in examined)
        ranks_with_chains = team.allreduce_count(has_local_chains)
        if not ranks_with_chains:
            return streams, denominators
    cuttable += candidates
    if discard != AUTO:
        without_blocks = team.allreduce_count(len(streams) - len(cuttable))
        if without_blocks:
            team.raise_on_all(InputError(NO_ORDER_IN_TIME))

    chains = [ChainSums.of(blocks_of_history(streams[number])) for number in cuttable]
    dropped_blocks = blocks_to_drop(team, chains, discard, are_windows)
    if discard == AUTO:
        # A change that goes on may be one source after another, unless the samples show otherwise.
        for index, number in enumerate(cuttable):
            is_endless = dropped_blocks[index] >= len(chains[index].sums) // 2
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
            if _are_in_step(stream, *below) and not is_sorted(stream):
                blocks = blocks_of_history(stream)
                below = blocks_of_history(below[0]) if below else []
            if len(blocks) == 1:
                new_streams += blocks
                new_denominators += below
                continue
            plan = MergePlan.of(blocks, fewest, most=len(blocks))
            merged = merge_blocks(blocks, plan, label)
            if chain_count == 1 and is_norm_shared_out(stream):
                set_trace(merged[0], trace_of(merged[0]).with_warning(about_noise_of_norm()))
            new_streams += merged
            new_denominators += merge_blocks(below, plan, label) if below else []
    return new_streams, None if denominators is None else new_denominators


def about_noise_of_norm() -> str:
    """Return the warning for a norm that no streams or blocks show the noise of."""
    return Objection(
        "one histogram cannot tell the noise of its norm, so the errors leave it out. Fill it in "
        "many calls that each have their own norm. If the norm is exact, divide the values by it"
    )


def _can_be_cut(stream: Histogram, denominators: Sequence[Histogram], discard: Discard) -> bool:
    """Return whether a stream has blocks in time, in step with any denominator's."""
    if len(ends_of_blocks(stream)) < 2 or not _are_in_step(stream, *denominators):
        return False
    return discard != AUTO or not is_sorted(stream)


def _are_in_step(*histograms: Histogram) -> bool:
    """Return whether the histograms have their blocks at the same steps."""
    return len({tuple(end.steps for end in ends_of_blocks(h)) for h in histograms}) == 1


def _with_timeline(histogram: Histogram) -> Histogram:
    if timeline_of(histogram) or not steps_of(histogram) or is_sorted(histogram):
        return histogram
    result = copy.copy(histogram)
    timeline = timeline_of_blocks(blocks_of_history(histogram))
    if is_norm_shared_out(histogram):
        # The blocks do not show its noise, which would then pass for a disagreement of the chains.
        timeline.marks[:, NORM] = timeline.marks[:, STEPS]
    set_timeline(result, timeline)
    return result
