"""Bringing every rank's streams to the root, as sums whose size does not grow with the ranks."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bhm_mpi.checks import MAX_STREAMS, whole
from bhm_mpi.errors import InputError, TooLittleData
from bhm_mpi.histogram.axes import require_room
from bhm_mpi.histogram.axis import Binning
from bhm_mpi.histogram.histogram import (
    Histogram,
    axis_of,
    combine,
    from_slots,
    set_windows,
    slots_of,
    steps_of,
    trace_of,
    windows_of,
)
from bhm_mpi.histogram.trace import Trace, joined
from bhm_mpi.histogram.windows import merged_by_bias
from bhm_mpi.measurements import groups
from bhm_mpi.measurements.build import Data, streams_and_tables
from bhm_mpi.measurements.copies import first_copies, marks_of
from bhm_mpi.measurements.measurements import Deviations
from bhm_mpi.measurements.tables import combined
from bhm_mpi.parallel.team import Team

_FIT_BYTES_PER_BIN = 600  # the peak on the root


@dataclass(frozen=True)
class Share:
    """One rank's part of the streams that have samples."""

    mine: list[Histogram]
    first: int  # how many the ranks before this one have
    streams: int  # how many all have


class Merged(NamedTuple):
    data: Data
    deviations: Deviations | None = None


def collect(team: Team, data: object, with_scatter: bool = True) -> tuple[Share, Merged | None]:
    """This rank's share; and on the root, the merged data."""
    with team.together():
        histograms, tables = streams_and_tables(data)
    axis = team.first(next(map(axis_of, (*histograms, *tables)), None))
    if axis is None:
        team.raise_on_all(TooLittleData("too few samples: there is no histogram to fit"))
    with team.together():
        require_room_to_fit(axis)
        local = combine(axis, histograms)
    numbers = np.flatnonzero(list(map(steps_of, histograms)))
    mine = [histograms[number] for number in numbers]
    normed = 0 if local.norm is None else len(mine)
    tally = team.sum(
        np.array(
            [
                len(tables),
                len(histograms),
                len(mine),
                normed,
                steps_of(local),
                sum(map(bool, map(windows_of, mine))),
            ]
        )
    )
    _check(team, *map(int, tally[:4]))
    if tally[0]:
        every = [table for part in team.gather(tables) for table in part]
        with team.together():
            merged = Merged(*combined(every)) if team.is_root else None
        return Share([], 0, 1), merged
    if tally[5]:
        return _of_windows(team, local, is_mixed=tally[5] < tally[2])
    share = Share(mine, team.offset(len(mine)), int(tally[2]))
    slots = team.reduce(slots_of(local))
    numbers += team.offset(len(histograms))
    deviations = _deviations(team, axis, share, numbers) if with_scatter else None
    trace = joined(team.gather(_share_of_trace(team, trace_of(local))))
    norm = float(team.sum(np.array([local.norm or 0.0]))[0]) if tally[3] else None
    return share, None if slots is None else Merged(
        from_slots(axis, slots, norm, trace, int(tally[4])), deviations
    )


def _of_windows(team: Team, local: Histogram, is_mixed: bool) -> tuple[Share, Merged | None]:
    """The root gets them all, and so it alone has anything for the bootstrap to resample."""
    if is_mixed:
        team.raise_on_all(InputError("some histograms have a bias and some have none"))
    slots = team.reduce(slots_of(local))
    trace = joined(team.gather(_share_of_trace(team, trace_of(local))))
    windows = merged_by_bias(itertools.chain(*team.gather(windows_of(local))))
    streams = team.broadcast(min((len(one.counts) for one in windows), default=0))
    if slots is None:
        return Share([], 0, streams), None
    set_windows(merged := from_slots(axis_of(local), slots, None, trace), tuple(windows))
    return Share([merged], 0, streams), Merged(merged)


def refuse_copies(team: Team, streams: Sequence[Data], files: Sequence[str] | None = None) -> None:
    """Refuse two streams with the same samples, naming their `files` or else their numbers."""
    numbers = itertools.count(team.offset(len(streams)))
    named = zip(streams, map(str, numbers) if files is None else files, strict=False)
    arrived = team.gather([(mark, name) for stream, name in named for mark in marks_of(stream)])
    with team.together():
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
    sender = team.lowest(team.rank if trace.x.size else team.size)
    return trace if team.rank == sender else Trace(caveats=trace.caveats, notes=trace.notes)


def _check(team: Team, tables: int, histograms: int, filled: int, normed: int) -> None:
    with team.together():
        whole("the number of streams", tables + histograms, 1, MAX_STREAMS)
        if tables and histograms:
            raise InputError("tables with given errors cannot be mixed with histograms")
        if 0 < normed < filled:
            raise InputError("some histograms have a norm and some have none")


def _deviations(team: Team, axis: Binning, share: Share, numbers: np.ndarray) -> Deviations | None:
    """`numbers` are those by which the user knows this rank's streams."""
    if share.streams < 2:
        return None
    with team.together():
        mine = groups.group_sums(share.mine, share.first, share.streams, axis)
        coarse_histograms = groups.coarse_histograms_of(share.mine, numbers, axis)
    sums, arrived = team.add_up(mine), team.gather(coarse_histograms)
    return None if sums is None else groups.deviations_of(sums, np.concatenate(arrived))
