"""Bringing every rank's streams to the root, as sums whose size does not grow with the ranks."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bhm_mpi.checks import MAX_STREAMS, require_memory, whole
from bhm_mpi.errors import InputError, TooLittleData
from bhm_mpi.histogram import foreign
from bhm_mpi.histogram.histogram import Histogram, combine, from_slots
from bhm_mpi.histogram.integrals import Integrals
from bhm_mpi.histogram.moments import Moments
from bhm_mpi.parallel.team import Team, on_every_rank
from bhm_mpi.uncertainty.scatter import stream_moments

FIT_BYTES_PER_BIN = 600  # the peak on the root


@dataclass(frozen=True)
class Collected:
    mine: list[Histogram]  # this rank's streams that have samples
    streams: int  # the same on all ranks together
    # The rest has meaning on the root only.
    merged: Histogram | Integrals
    between: Moments | None = None  # see stream_moments
    profiles: np.ndarray | None = None
    numbers: np.ndarray | None = None  # of those streams, counting the empty ones too


def collect(team: Team, data: Any) -> Collected:
    with team.together():
        items = _as_list(data)
    axis = team.first(items[0]._axis if items else None)
    if axis is None:
        raise on_every_rank(TooLittleData("too few samples: there is no histogram to fit"))
    histograms = [item for item in items if isinstance(item, Histogram)]
    with team.together():
        require_memory(FIT_BYTES_PER_BIN * axis.bins, f"a fit of {axis.bins} bins")
        local = combine(axis, histograms)
    numbers = np.flatnonzero([histogram.total for histogram in histograms])
    mine = [histograms[number] for number in numbers]
    normed = 0 if local.norm is None else len(mine)
    tally = team.sum(np.array([len(items), len(histograms), len(mine), normed, local.norm or 0.0]))
    given, sampled, streams, normed = map(int, tally[:4])
    with team.together():
        whole("the number of streams", given, 1, MAX_STREAMS)
        if sampled < given > 1:
            raise InputError(
                "integrals with given errors are fitted one table at a time, "
                "and cannot be mixed with other tables or histograms"
            )
        if 0 < normed < streams:
            raise InputError("some histograms have a norm and some have none")
    if sampled < given:
        return Collected([], 1, team.first(items[0] if items else None) or local)
    merged = from_slots(axis, team.reduce(local._slots), float(tally[4]) if normed else None)
    if streams < 2:
        return Collected(mine, streams, merged)
    with team.together():
        between, profiles = stream_moments(mine, axis.bins)
    between = team.reduce(between)
    gathered = team.gather((profiles, numbers + team.offset(len(histograms))))
    return Collected(
        mine, streams, merged, between, *map(np.concatenate, zip(*gathered, strict=True))
    )


def _as_list(data: Any) -> list[Histogram | Integrals]:
    if data is None:
        return []
    single = foreign.is_foreign(data) or isinstance(data, str) or not isinstance(data, Iterable)
    items = [
        foreign.convert(x) if foreign.is_foreign(x) else x for x in ([data] if single else data)
    ]
    for item in items:
        if not isinstance(item, Histogram | Integrals):
            raise InputError(
                f"cannot fit a {type(item).__name__}: give a Histogram or a list of them, "
                "or what bhm.read returns for a file"
            )
    return items
