"""The fits at the ends of the rounds: when to make them, and which are worth their time."""

import time
from collections.abc import Mapping
from dataclasses import replace

from bhm_mpi.analysis.flow.distributed import fit_rounds
from bhm_mpi.analysis.result.observables import Observable, Outcome
from bhm_mpi.analysis.result.records import Round
from bhm_mpi.analysis.result.rounds import round_of
from bhm_mpi.estimators.table import estimator_for
from bhm_mpi.measurements.build import sampled
from bhm_mpi.parallel.team import Team
from bhm_mpi.runner.history import History
from bhm_mpi.runner.plan import Plan
from bhm_mpi.runner.sampling import Sampling

_SHARE = 0.04  # of the time, for which the ranks leave their sampling
_DEAR, _BACKLOG = 2.0, 5.0  # seconds: of a round that may go without its fit; of all that wait
_MANY = 16  # curves, which together are as dear as a slow estimator
_GROWTH = 1.25  # of the samples between two dear fits, if they may end the run


class Rounds:
    def __init__(self, team: Team, plan: Plan, history: History, sampling: Sampling) -> None:
        self._team, self._plan, self._history, self._sampling = team, plan, history, sampling
        self._started = time.monotonic()
        self._spent = 0.0
        self._each = 0.02  # seconds for one round with all its fits
        self._waiting = 0

    @property
    def backlog(self) -> float:
        """The seconds that the fits of the waiting rounds will take."""
        return self._waiting * self._each

    def are_due(self) -> bool:
        """To meet, the ranks must wait for each other's chunks. So they do not meet often."""
        cost = self._spent + self.backlog + 2 * self._sampling.longest_chunk
        is_cheap = cost < _SHARE * (time.monotonic() - self._started)
        return self._team.is_root and (is_cheap or self.backlog > _BACKLOG)

    def wait(self, rounds: int) -> None:
        self._waiting = rounds

    @property
    def is_precise(self) -> bool:
        """An average that may be zero has no relative error to reach, but it must not drift."""
        target = self._plan.given.run.target_error
        last = [r for r in self._history.last if r.pieces != 0 or not r.consistent_with_zero]
        is_sound = all(r.accepted and not r.consistent_with_zero for r in last)
        is_sound &= all(r.has_converged is not False for r in self._history.last)
        return bool(
            target and last and is_sound and all((r.relative_error or 0) <= target for r in last)
        )

    def fit(self, observables: Mapping[str, Observable]) -> dict[str, Outcome]:
        """All that wait, some on each rank. The root gets the outcomes of the last."""
        # The total error needs no bootstrap, so a round has none.
        target = self._plan.given.run.target_error or 0.0
        quick = {
            n: replace(one, options=replace(one.options, replicates=0), target_error=target)
            for n, one in observables.items()
        }
        outcomes: dict[str, Outcome] = {}
        while self._waiting and not self.is_precise:
            start = time.monotonic()
            count = min(self._waiting, max(self._team.size // len(quick), 1))
            totals, skipped = self._team.broadcast(self._schedule(count, observables))
            data = [self._sampling.at_end_of(k).by_name(quick) for k in range(count)]
            found = fit_rounds(self._team, quick, data, skipped)
            for k in range(count):
                self._record(found[k], totals[k], skipped[k])
                outcomes |= {name: one for name, one in found[k].items() if name not in skipped[k]}
                if self.is_precise:
                    self._sampling.go_back_to(k)
                    break
            else:
                self._sampling.release(count)
            self._waiting -= count
            self._spent += (seconds := time.monotonic() - start)
            self._each = self._each if all(skipped) else seconds / count
        self._waiting = 0
        return outcomes

    def _schedule(
        self, count: int, observables: Mapping[str, Observable]
    ) -> tuple[list[int], list[set[str]]]:
        """The samples at the ends of the next rounds, and the observables that they do not fit.

        Slow estimators, and many curves, are fitted ever more rarely. The clock has a say only
        where a round takes seconds, and never if the fits may end the run.
        """
        plan, totals = self._plan, [self._history.samples]
        skipped: list[set[str]] = []
        slow = {
            name
            for name, one in observables.items()
            if not one.is_average and estimator_for(one.options, plan.layout.axis_for(name)).is_slow
        }
        curves = {name for name, one in observables.items() if not one.is_average}
        slow = curves if len(curves) > _MANY else slow
        may_end = bool(plan.given.run.target_error)
        is_late = self._spent + self._each > _SHARE * (time.monotonic() - self._started)
        for number in range(self._history.count + 1, self._history.count + count + 1):
            totals.append(plan.round_end(totals[-1]))
            if totals[-1] >= plan.samples:
                skipped.append(set())
            elif is_late and self._each > _DEAR and not may_end:
                skipped.append(set(observables))
            else:
                skipped.append(set() if _is_a_step(number, _GROWTH if may_end else 2) else slow)
        return totals[1:], skipped

    def _record(self, outcomes: dict[str, Outcome], samples: int, skipped: set[str]) -> None:
        def records() -> dict[str, Round]:
            before = self._history.rounds
            return {
                name: Round(samples, is_skipped=True)
                if name in skipped
                else round_of(
                    one, samples, before.get(name, []), bool(self._plan.given.run.target_error)
                )
                for name, one in outcomes.items()
            }

        merged = {n: h for n, one in outcomes.items() if one.data and (h := sampled(one.data))}
        self._history.add(self._team.on_root(records), merged)


def _is_a_step(number: int, growth: float) -> bool:
    step = 1
    while step < number:
        step = max(step + 1, int(step * growth))
    return step == number
