"""Bringing every rank's streams to the root, as sums whose size does not grow with the ranks."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bhm_mpi.checks import MAX_STREAMS, whole
from bhm_mpi.data.histogram.axes import require_room
from bhm_mpi.data.histogram.axis import Binning
from bhm_mpi.data.histogram.ensemble import Ensemble
from bhm_mpi.data.histogram.histogram import (
    Histogram,
    axis_of,
    blocks_in_time,
    chain_of,
    combine,
    ensemble_of,
    from_slots,
    slots_of,
    steps_of,
    timeline_of,
    trace_of,
)
from bhm_mpi.data.histogram.timeline import BLOCKS, STEPS
from bhm_mpi.data.histogram.trace import Trace, joined
from bhm_mpi.data.measurements import groups
from bhm_mpi.data.measurements.build import Data, streams_and_tables
from bhm_mpi.data.measurements.copies import first_copies, marks_of
from bhm_mpi.data.measurements.measurements import Deviations, Timelines
from bhm_mpi.data.measurements.tables import combined
from bhm_mpi.errors import InputError, TooLittleData
from bhm_mpi.likelihoods.kinds import Merged
from bhm_mpi.parallel.team import Team

_FIT_BYTES_PER_BIN = 600  # the peak on the root


@dataclass(frozen=True)
class Share:
    """One rank's part of the streams that have samples."""

    mine: list[Histogram]
    first: int  # how many the ranks before this one have
    streams: int  # how many all have


class _Seen(NamedTuple):
    """Counted over all ranks."""

    tables: int
    histograms: int
    filled: int  # histograms with samples
    normed: int  # of those, with a norm
    steps: int


def collect(
    team: Team, data: object, with_scatter: bool = True, with_time: bool = False
) -> tuple[Share, Merged | None]:
    """This rank's share; and on the root, the merged data."""
    with team.collective_errors():
        histograms, tables = streams_and_tables(data)
    axis = team.broadcast_first(next(map(axis_of, (*histograms, *tables)), None))
    if axis is None:
        team.raise_on_all(TooLittleData("too few samples: there is no histogram to fit"))
    with team.collective_errors():
        require_room_to_fit(axis)
        local = combine(axis, histograms)
    numbers = np.flatnonzero(list(map(steps_of, histograms)))
    mine = [histograms[number] for number in numbers]
    normed = 0 if local.norm is None else len(mine)
    counts = _Seen(len(tables), len(histograms), len(mine), normed, steps_of(local))
    seen = _Seen(*team.allreduce_sum(np.array(counts)).tolist())
    with team.collective_errors():
        _require_alike(seen)
    if seen.tables:
        every = [table for part in team.gather(tables) for table in part]
        with team.collective_errors():
            merged = Merged(*combined(every)) if team.is_root else None
        return Share([], 0, 1), merged
    share, slots = (
        Share(mine, team.exscan(len(mine)), seen.filled),
        team.reduce_welford(slots_of(local)),
    )
    ensembles = team.gather([ensemble_of(local)] * bool(mine))
    with team.collective_errors():
        ensemble = Ensemble.of_all([*itertools.chain(*ensembles)])
    numbers += team.exscan(len(histograms))
    deviations = timelines = None
    if team.broadcast(with_scatter and ensemble.are_streams_alike):
        deviations = _deviations(team, axis, share, numbers)
        timelines = timelines_of(team, axis, mine) if with_time else None
    trace = joined(team.gather(_share_of_trace(team, trace_of(local))))
    norm = float(team.allreduce_sum(np.array([local.norm or 0.0]))[0]) if seen.normed else None
    if slots is None:
        return share, None
    return share, Merged(
        from_slots(axis, slots, norm, trace, seen.steps, ensemble), deviations, timelines
    )


def _require_alike(seen: _Seen) -> None:
    whole("the number of streams", seen.tables + seen.histograms, 1, MAX_STREAMS)
    if seen.tables and seen.histograms:
        raise InputError("tables with given errors cannot be mixed with histograms")
    if 0 < seen.normed < seen.filled:
        raise InputError("some histograms have a norm and some have none")


def refuse_copies(team: Team, streams: Sequence[Data], files: Sequence[str] | None = None) -> None:
    """Refuse two streams with the same samples, naming their `files` or else their numbers."""
    numbers = itertools.count(team.exscan(len(streams)))
    named = zip(streams, map(str, numbers) if files is None else files, strict=False)
    arrived = team.gather([(mark, name) for stream, name in named for mark in marks_of(stream)])
    with team.collective_errors():
        if copies := first_copies(itertools.chain(*arrived)):
            names = "the streams {} and {} (counted from 0)" if files is None else "{} and {}"
            raise InputError(
                f"{names.format(*copies)} hold the same samples. They are copies of one another, "
                "which would make the errors too small: leave one out, and give each stream its "
                "own seed"
            )


def require_room_to_fit(binning: Binning) -> None:
    require_room(binning, _FIT_BYTES_PER_BIN * binning.tree_bins, "a fit of")


def _share_of_trace(team: Team, trace: Trace) -> Trace:
    """Only the first rank that has samples in its trace sends them."""
    sender = team.allreduce_min(team.rank if trace.x.size else team.size)
    return trace if team.rank == sender else Trace(caveats=trace.caveats, notes=trace.notes)


def _deviations(team: Team, axis: Binning, share: Share, numbers: np.ndarray) -> Deviations | None:
    """`numbers` are those by which the user knows this rank's streams."""
    if share.streams < 2:
        return None
    with team.collective_errors():
        mine = groups.group_sums(share.mine, share.first, share.streams, axis)
        coarse_histograms = groups.coarse_histograms_of(share.mine, numbers, axis)
    sums, arrived = team.reduce_sum(mine), team.gather(coarse_histograms)
    labels = [*itertools.chain(*team.gather(list(map(chain_of, share.mine))))]
    if sums is None or (found := groups.deviations_of(sums, np.concatenate(arrived))) is None:
        return None
    return replace(found, chains=groups.chains_of_groups(np.array(labels), found.groups))


def timelines_of(team: Team, axis: Binning, mine: Sequence[Histogram]) -> Timelines | None:
    """On the root, unless the streams have none that go together."""
    kept = [
        (one, blocks)
        for h in mine
        if (one := timeline_of(h)) and (blocks := blocks_in_time(h)) is not None
    ]
    kept = [(one, blocks) for one, blocks in kept if blocks[:, STEPS].all()]
    first = team.broadcast_first((kept[0][0].slabs, kept[0][1].shape[1]) if kept else None)
    if first is None or not team.allreduce_min(all(one.slabs == first[0] for one, _ in kept)):
        return None
    count = team.allreduce_min(min((len(blocks) for _, blocks in kept), default=BLOCKS))
    facts = ((1, one.marks[0, STEPS], one.warmed) for one, _ in kept)
    chains, start, warmed = team.allreduce_sum(sum(map(np.array, facts), np.zeros(3)))
    sums = np.zeros((min(int(chains), groups.MOST_GROUPS), count, first[1]))
    for number, (_, blocks) in enumerate(kept, team.exscan(len(kept))):
        merged = np.add.reduceat(blocks, np.arange(count) * len(blocks) // count)
        sums[number * len(sums) // int(chains)] += merged
    if (total := team.reduce_sum(sums)) is None:
        return None
    steps = np.append(start, total[..., STEPS].sum(axis=0)).cumsum() / chains
    return Timelines(total, steps, first[0], axis.variables, warmed / chains)
