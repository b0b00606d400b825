"""A histogram remembers how its bins grew, so that it can be cut into blocks in time afterwards.

The samples of a Markov chain are correlated, and only such blocks can show by how much.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bhm_mpi.data.histogram.timeline import BLOCKS
from bhm_mpi.welford import Moments

MIN_BLOCK_STEPS = 32  # Shorter blocks would slow down the fill of a few samples.
MAX_BINS_PER_STEP = 32  # A snapshot costs a pass over all bins, so many bins need longer blocks.
MAX_BINS = 2**17  # With more, the snapshots would take over 64 MB, and none are kept.


class Snapshot(NamedTuple):
    """What a histogram held after some steps."""

    steps: int
    norm: float | None
    counts: np.ndarray  # [slot], in the smallest type of integer that holds them.
    sums: np.ndarray | None  # [slot]: of the values. None means that all values were 1.
    is_norm_shared_out: bool = False  # Whether it lies inside a fill that gave only its total norm.

    @property
    def value_sums(self) -> np.ndarray:
        return self.counts.astype(float) if self.sums is None else self.sums


@dataclass(frozen=True)
class History:
    """Up to `BLOCKS` snapshots: the first that was taken at or after each multiple of `length`."""

    length: int  # The steps that a block should have.
    snapshots: tuple[Snapshot, ...] = ()

    @classmethod
    def for_bins(cls, bins: int) -> "History | None":
        """Return an empty history, or None if there are too many bins to keep one."""
        if bins > MAX_BINS:
            return None
        return cls(max(MIN_BLOCK_STEPS, bins // MAX_BINS_PER_STEP))

    @property
    def due(self) -> int:
        """The step at which the next snapshot is due."""
        last_step = self.snapshots[-1].steps if self.snapshots else 0
        return (last_step // self.length + 1) * self.length

    def with_room_for(self, steps: int) -> "History":
        """Return the history with blocks so long that `steps` steps do not make too many."""
        length = self.length
        while steps > BLOCKS * length:
            length *= 2
        if length == self.length:
            return self
        return History(length).extended(self.snapshots)

    def extended(self, snapshots: tuple[Snapshot, ...]) -> "History":
        """Return the history with those of these later snapshots that are due."""
        kept = list(self.snapshots)
        due = self.due
        for snapshot in snapshots:
            if snapshot.steps >= due:
                kept.append(snapshot)
                due = (snapshot.steps // self.length + 1) * self.length
        return replace(self, snapshots=tuple(kept))

    def followed_by(self, now: Snapshot, later: "History", later_steps: int) -> "History":
        """Return the history of this one's samples, which end `now`, and then another one's."""
        history = self.with_room_for(now.steps + later_steps).extended((now,))
        for snapshot in later.snapshots:
            if now.steps + snapshot.steps >= history.due:
                history = history.extended((_add(now, snapshot),))
        return history

    def since(self, start: Snapshot) -> "History":
        """Return the history of the samples after one of the snapshots."""
        later = [_subtract(end, start) for end in self.snapshots if end.steps > start.steps]
        return replace(self, snapshots=tuple(later))

    def ends_of_blocks(self, now: Snapshot) -> list[Snapshot]:
        """Return the snapshots up to `now`. A rest of under half a block joins the last block."""
        earlier = [end for end in self.snapshots if end.steps <= now.steps - self.length / 2]
        return [*earlier, now]


def take_snapshot(steps: int, norm: float | None, slots: Moments, is_plain: bool) -> Snapshot:
    """Copy what a history needs of a histogram. `is_plain` says that all values so far were 1."""
    sums = None if is_plain else slots.counts * slots.means
    return Snapshot(steps, norm, _compact(slots.counts), sums)


def moments_between(ends: list[Snapshot], total: Moments) -> Moments:
    """Return the moments [block, slot] of the blocks that end at these snapshots.

    The snapshots have no M2. So what is left of the total M2, after the scatter of the blocks' own
    means, is shared out by the counts. The blocks then add up to the total again.
    """
    counts = np.diff(np.array([end.counts for end in ends], np.int64), axis=0, prepend=0)
    sums = np.diff([end.value_sums for end in ends], axis=0, prepend=0)
    means = np.where(counts > 0, sums / np.maximum(counts, 1), 0)
    between_blocks = (counts * (means - total.means) ** 2).sum(axis=0)
    within_blocks = np.maximum(total.m2 - between_blocks, 0)
    return Moments(counts, means, counts * (within_blocks / np.maximum(total.counts, 1)))


def _compact(counts: np.ndarray) -> np.ndarray:
    """Return a copy that takes as little memory as it can. Its type has a sign, for differences."""
    return counts.astype(np.min_scalar_type(-1 - int(counts.max())))


def _add(first: Snapshot, second: Snapshot) -> Snapshot:
    is_plain = first.sums is None and second.sums is None
    has_norm = first.norm is not None or second.norm is not None
    return Snapshot(
        steps=first.steps + second.steps,
        norm=(first.norm or 0.0) + (second.norm or 0.0) if has_norm else None,
        counts=_compact(np.add(first.counts, second.counts, dtype=np.int64)),
        sums=None if is_plain else first.value_sums + second.value_sums,
        is_norm_shared_out=second.is_norm_shared_out,
    )


def _subtract(later: Snapshot, earlier: Snapshot) -> Snapshot:
    return later._replace(
        steps=later.steps - earlier.steps,
        norm=None if later.norm is None else later.norm - (earlier.norm or 0.0),
        counts=later.counts - earlier.counts,
        sums=None if later.sums is None else later.sums - earlier.value_sums,
    )
