"""The averages of all streams, as sums over at most 256 groups of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bhm_mpi.analysis.reduction import reduce_timelines
from bhm_mpi.data.histogram.averages import Columns
from bhm_mpi.data.histogram.ensemble import Ensemble
from bhm_mpi.data.histogram.histogram import (
    Histogram,
    axis_of,
    divisor,
    ensemble_of,
    from_slots,
    stack,
    steps_of,
    trace_of,
)
from bhm_mpi.data.histogram.trace import merge_traces
from bhm_mpi.data.measurements.groups import MAX_GROUPS
from bhm_mpi.data.measurements.measurements import Timelines
from bhm_mpi.errors import InputError, TooLittleData
from bhm_mpi.parallel.team import Team
from bhm_mpi.welford import Moments, merge, merge_rows


class Sums(NamedTuple):
    """Some quantities, each of which is Σ sums/Σ norms."""

    sizes: np.ndarray  # [group]: its steps
    norms: np.ndarray  # [group]
    sums: np.ndarray  # [group, entry]
    step_variances: np.ndarray  # [entry]: of what one step adds, or 0 if that is unknown
    timelines: Timelines | None  # with all entries' Σv, and perhaps then their Σv²

    @property
    def values(self) -> np.ndarray:
        return self.sums.sum(axis=0) / self.norms.sum()

    def timelines_of(self, entry: int) -> Timelines | None:
        if (both := self.timelines) is None:
            return None
        count = self.sums.shape[1]
        return both._replace(
            sums=both.sums[..., [0, 1, *range(2 + entry, both.sums.shape[2], count)]]
        )


@dataclass(frozen=True)
class Tally:
    groups: Moments  # [group, bin]
    norms: np.ndarray  # [group]
    numbers: np.ndarray  # of the streams that have samples
    timelines: Timelines | None
    merged: Histogram

    @cached_property
    def _sums(self) -> np.ndarray:
        return self.groups.counts * self.groups.means

    def sums_of(self, columns: Columns, over: Columns | None = None) -> Sums:
        sizes, bins, timelines = self.groups.counts[:, 0], columns.bins, self.timelines
        norms = self._sums[:, over.start] if over else self.norms
        if not norms.sum():
            raise TooLittleData("too few samples: the sum of norm is still zero")
        if timelines:
            wanted = [0, 2 + over.start if over else 1, *(2 + bins), *(2 + self._bins + bins)]
            timelines = timelines._replace(sums=timelines.sums[..., wanted])
        steps = sizes.sum()
        variances = self.merged.m2[bins] / max(steps - 1, 1) * (steps / norms.sum()) ** 2
        return Sums(sizes, norms, self._sums[:, bins], variances, timelines)

    def squares_of(self, columns: Columns) -> Sums:
        """Those of w·(v − ⟨v⟩)², whose mean is the variance."""
        own, bins, count = self.sums_of(columns), columns.bins, columns.bins.size
        mean, timelines = own.values, own.timelines
        if columns.squares:
            weighted = self.sums_of(columns._replace(start=columns.start + columns.squares))
            sums = weighted.sums - 2 * mean * own.sums + mean**2 * own.norms[:, None]
            if np.isnan(sums).any():
                raise InputError("a guided run that version 0.3 began has not kept the variances")
        else:
            counts, means, m2 = self.groups.at(bins)
            sums = m2 + counts * (means - mean) ** 2
        if timelines:
            head, first, second = np.split(timelines.sums, [2, 2 + count], axis=-1)
            if columns.squares and weighted.timelines:
                second = weighted.timelines.sums[..., 2 : 2 + count]
            centred = second - 2 * mean * first + mean**2 * head[..., 1:]
            timelines = timelines._replace(sums=np.concatenate([head, centred], axis=-1))
        return Sums(own.sizes, own.norms, sums, np.zeros(count), timelines)

    @property
    def _bins(self) -> int:
        return self.groups.counts.shape[1]


def tally_of(team: Team, streams: Sequence[Histogram], with_time: bool) -> Tally | None:
    """For the root, from this rank's histograms of all averages."""
    numbers = np.flatnonzero(list(map(steps_of, streams)))
    mine = [streams[number] for number in numbers.tolist()]
    numbers += team.exscan(len(streams))
    like = team.broadcast_first((axis_of(mine[0]), mine[0].norm is not None) if mine else None)
    if like is None:
        team.raise_on_all(TooLittleData("too few samples: the histogram is empty"))
    (axis, has_norm), first = like, team.exscan(len(mine))
    count = int(team.allreduce_sum(np.array([len(mine)]))[0])
    groups = min(count, MAX_GROUPS)
    rows, norms = Moments.empty((groups, axis.bins + 1)), np.zeros(groups)
    if mine:
        owners = (first + np.arange(len(mine))) * groups // count
        norms += np.bincount(owners, list(map(divisor, mine)), groups)
        each, turns = stack(mine), np.arange(len(mine)) - owners.searchsorted(owners)
        for chosen in (turns == turn for turn in range(turns.max() + 1)):
            both = (
                Moments(*(part[i] for part in one))
                for one, i in ((rows, owners[chosen]), (each, chosen))
            )
            for whole, part in zip(rows, merge(*both), strict=True):
                whole[owners[chosen]] = part
    reduced, total = team.reduce_welford(Moments(*map(np.ravel, rows))), team.reduce_sum(norms)
    origins = {ensemble_of(one) for one in mine}, merge_traces([trace_of(one) for one in mine])
    arrived = team.gather((numbers, *origins))
    timelines = reduce_timelines(team, axis, mine) if with_time else None
    if reduced is None or total is None:
        return None
    rows = Moments(*(part.reshape(groups, -1) for part in reduced))
    merged = from_slots(
        axis,
        merge_rows(rows),
        float(total.sum()) if has_norm else None,
        merge_traces([trace for *_, trace in arrived]),
        int(rows.counts[:, 0].sum()),
        Ensemble.of_all([one for _, ensembles, _ in arrived for one in ensembles]),
    )
    numbers = np.concatenate([part for part, *_ in arrived])
    return Tally(rows.at(slice(-1)), total, numbers, timelines, merged)
