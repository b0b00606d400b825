"""Sampling a rank's streams, while the ranks agree every so often on what to do next.

A rank does not wait at the end of a round. It keeps a copy of its streams as they were then, for
that round's fit, and goes on.
"""

import math
import time
from collections import deque
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from bhm_mpi.data.histogram.histogram import Histogram, copy_of, steps_of
from bhm_mpi.parallel.team import Team
from bhm_mpi.run.runner.plan import Plan
from bhm_mpi.run.samplers.stream import Stream

_SLICE = 0.2  # seconds between two polls
_THRIFT = 50
_PATIENCE = 15.0  # of a rank that has failed, with the others' chunks
_LEAD, _LEAD_BYTES = 48, 2**27  # the most copies that a rank keeps


class Wishes(NamedTuple):
    """Of one rank, or counted over all."""

    stop: int
    checkpoint: int
    fit: int


class Tally(NamedTuple):
    samples: int
    rounds: int  # that every rank has ended, and that await their fits
    is_held_up: bool  # whether a rank cannot go on before those fits, or all have ended
    wishes: Wishes


class Copy(NamedTuple):
    """A rank's streams at one moment."""

    histograms: list[dict[str, Histogram]]
    states: Iterable[bytes]

    def by_name(self, names: Iterable[str]) -> dict[str, list[Histogram]]:
        return {name: [stream[name] for stream in self.histograms] for name in names}

    @property
    def samples(self) -> int:
        return sum(next(map(steps_of, stream.values()), 0) for stream in self.histograms)


class Sampling:
    def __init__(
        self,
        team: Team,
        plan: Plan,
        streams: list[Stream],
        done: int,
        signalled: Callable[[], object],
    ) -> None:
        """`done` are the samples of all ranks at the end of the last round that has its fit."""
        self.streams = streams
        self.samples = sum(stream.samples for stream in streams)  # of this rank
        self._longest = [0.0, 0.0]  # seconds of the sampler, in two chunks
        self._team, self._plan, self._signalled = team, plan, signalled
        self._chunk_time, self._state_time = math.inf, 0.0
        self._has_given_up = False
        self._ended: deque[Copy] = deque()
        self._turns: deque[tuple[Stream, int]] = deque()
        self._error: Exception | None = None
        self._aim_beyond(done)

    @property
    def longest_chunk(self) -> float:
        """In seconds, but for the very longest, which may have included a compilation."""
        return min(self._longest)

    def step(self, wishes: Callable[[], Wishes], is_urgent: Callable[[], bool]) -> Tally:
        """Sample for a moment, and hear from all ranks. No rank waits while it has work.

        The clock decides only when to pause between chunks, so it has no say in the samples.
        """
        until = time.monotonic() + _SLICE
        while self._draw() and time.monotonic() < until and not is_urgent():
            pass
        mine, is_idle = wishes(), not self._turns
        is_held_up = is_idle and self._aim < self._plan.samples and not self._has_room()
        is_working = not is_idle or self._aim < self._plan.samples
        lacking = np.arange(_LEAD + 1) >= len(self._ended) + is_idle
        facts = [self.samples, bool(self._error), is_held_up, is_working, *mine]
        poll = self._team.iallreduce_sum(np.array([*facts, *lacking], np.int64))
        while not (poll.test() or mine.stop) and self._draw():
            pass
        if self._error:
            until = time.monotonic() + _PATIENCE
            while not poll.test():
                if time.monotonic() > until:
                    raise self._error  # alone, upon which the command aborts the job
                time.sleep(0.01)
        samples, failed, held_up, working, *all_wishes = poll.wait()[: len(facts)].tolist()
        if failed:
            self.fail_together()
        rounds = int(np.count_nonzero(poll.wait()[len(facts) :] == 0))
        return Tally(samples, rounds, bool(held_up or not working), Wishes(*all_wishes))

    def fail_together(self) -> None:
        self._team.raise_if_any_failed(self._error)

    def at_end_of(self, number: int) -> Copy:
        """The streams at the end of an unfitted round, from 0; or as they are, if not that far."""
        if number < len(self._ended):
            return self._ended[number]
        states = (stream.save() for stream in self.streams)  # one at a time: they may be large
        return Copy([stream.histograms for stream in self.streams], states)

    def release(self, rounds: int) -> None:
        """These have their fits."""
        for _ in range(rounds):
            if self._ended:
                self._ended.popleft()
            else:
                self._aim_beyond(self._aim)

    def go_back_to(self, number: int, done: int) -> None:
        """Give up what was sampled beyond the end of that round, when all ranks had `done`."""
        if number < len(self._ended):
            for stream, histograms, state in zip(self.streams, *self._ended[number], strict=True):
                stream.restore(state, histograms)
        self._ended.clear()
        self.samples = sum(stream.samples for stream in self.streams)
        self._aim_beyond(done)

    def _aim_beyond(self, done: int) -> None:
        """Give each stream its share of the next round."""
        self._aim = self._plan.round_end(done)
        quotas = (self._plan.quota(n, self._aim) for n in self._team.share(self._plan.streams))
        turns = zip(self.streams, quotas, strict=True)
        self._turns = deque((stream, quota) for stream, quota in turns if stream.samples < quota)

    def _has_room(self) -> bool:
        """For one more copy. A rank that is alone has no need to go ahead."""
        size = sum(24 * h.counts.size for one in self.streams[:1] for h in one.histograms.values())
        size = len(self.streams) * size + self.state_bytes
        return self._team.size > 1 and len(self._ended) < min(_LEAD, _LEAD_BYTES // max(size, 1))

    @property
    def state_bytes(self) -> int:
        return len(self.streams) * max((stream.state_size for stream in self.streams), default=0)

    def _draw(self) -> bool:
        """One chunk of the stream whose turn it is; False if there is none."""
        if self._error or self._has_given_up or self._signalled():
            return False
        try:
            while not self._turns and self._aim < self._plan.samples and self._has_room():
                histograms, states = self.at_end_of(len(self._ended))
                copies = [{name: copy_of(h) for name, h in one.items()} for one in histograms]
                self._ended.append(Copy(copies, list(states)))
                self._aim_beyond(self._aim)
            return bool(self._turns) and self._take_turn()
        except Exception as error:
            self._error = error
            return False

    def _take_turn(self) -> bool:
        stream, quota = self._turns[0]
        start = time.monotonic()
        # Where it costs next to nothing, the state is kept, so that the chunk can be given up.
        before = stream.save() if self._chunk_time > _THRIFT * self._state_time else None
        if before:
            self._state_time = min(self._state_time or math.inf, time.monotonic() - start)
        try:
            self.samples += stream.advance(quota, self._plan.thermalization or 0, self._plan.chunk)
        except Exception:
            if not (before and stream.is_whole and self._is_signalled()):
                raise
            stream.restore(before, stream.histograms)
            self._has_given_up = True
            return False
        if not any(self._longest):
            before = None
            stream.save()  # better to learn now that it cannot be saved than in an hour
        self._chunk_time = time.monotonic() - start
        self._longest = sorted([*self._longest, stream.seconds + 1e-9])[1:]
        self._turns.popleft()
        if stream.samples < quota:
            self._turns.append((stream, quota))
        return True

    def _is_signalled(self) -> bool:
        """Then a failure is taken to come from the signal, which may reach a child first."""
        if not self._signalled():
            time.sleep(0.3)
        return bool(self._signalled())
