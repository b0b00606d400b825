"""The fits at the ends of the rounds: when to make them, and which are worth their time."""

import math
import time
from collections.abc import Mapping
from dataclasses import replace
from functools import partial

from bhm_mpi.analysis.fitting.finish import MANY_CURVES
from bhm_mpi.analysis.outcomes import fit_rounds
from bhm_mpi.analysis.results.observables import Outcome
from bhm_mpi.analysis.results.records import Round
from bhm_mpi.analysis.results.rounds import round_of
from bhm_mpi.estimators.table import is_slow_for
from bhm_mpi.parallel.team import Team
from bhm_mpi.run.runner.history import History
from bhm_mpi.run.runner.plan import Plan
from bhm_mpi.run.runner.sampling import Sampling
from bhm_mpi.run.samplers.open_ends import share_ends

_SHARE = 0.04  # of the time, for which the ranks leave their sampling
_DEAR, _BACKLOG = 2.0, 5.0  # seconds: of a round that may go without its fit; of all that wait
_LEISURE = 100  # times its fits, and `_DEAR`: a round that lasts so long always gets them
_GROWTH = 1.25  # of the samples between two dear fits, if they may end the run


class Rounds:
    def __init__(self, team: Team, plan: Plan, history: History, sampling: Sampling) -> None:
        self._team, self._plan, self._history, self._sampling = team, plan, history, sampling
        self._started = time.monotonic()
        self._spent = 0.0
        self._each = 0.02  # seconds for one round with all its fits
        self._waiting, self._first = 0, history.count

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
        """An average that may be zero has no relative error to reach, unless it is named."""
        given, history = self._plan.given.run.target_error, self._history
        if not (given and history.count) or any(r.has_converged is False for r in history.last):
            return False
        each = [
            (history.rounds[n][-1], one.target_error) for n, one in self._plan.observables.items()
        ]
        each = [
            (last, target)
            for last, target in each
            if target
            and (isinstance(given, dict) or last.pieces != 0 or not last.consistent_with_zero)
        ]
        return bool(each) and all(
            last.accepted and not last.consistent_with_zero and (last.relative_error or 0) <= target
            for last, target in each
        )

    def fit(self) -> dict[str, Outcome]:
        """All that wait, some on each rank. The root gets the outcomes of the last."""
        plan, outcomes = self._plan, dict[str, Outcome]()
        has_derived = any(one.derivation and one.target_error for one in plan.observables.values())
        quick = {  # the total error needs no bootstrap, so a round has none
            name: one
            if one.is_average
            else replace(one, options=replace(one.options, replicates=0))
            for name, one in plan.observables.items()
            if has_derived or not one.derivation
        }
        while self._waiting and not self.is_precise:
            start = time.monotonic()
            count = min(self._waiting, max(self._team.size // max(len(plan.curves), 1), 1))
            totals, skipped = self._team.broadcast(self._schedule(count))
            data = [self._sampling.at_end_of(k).by_name(plan.form.axes) for k in range(count)]
            for histograms in data:
                share_ends(self._team, histograms, plan.open_groups)
            for k, (found, merged) in enumerate(fit_rounds(self._team, quick, data, skipped)):
                self._history.add(
                    self._team.on_root(partial(self._records, found, totals[k])), merged
                )
                outcomes |= found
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

    def _schedule(self, count: int) -> tuple[list[int], list[set[str]]]:
        """The samples at the ends of the next rounds, and the curves that they do not fit.

        The clock has a say only where a round takes seconds, and never if the fits may end the run.
        """
        plan, totals, history = self._plan, [self._history.samples], self._history
        elapsed, skipped = time.monotonic() - self._started, []
        is_late = self._spent + self._each > _SHARE * elapsed and self._each > _DEAR
        rounds = history.count - self._first + self._waiting
        has_leisure = elapsed / rounds > max(_LEISURE * self._each, _DEAR * len(plan.curves))
        for number in range(history.count + 1, history.count + count + 1):
            totals.append(plan.round_end(totals[-1]))
            is_last = totals[-1] >= plan.samples
            due = {name for name in plan.curves if self._is_due(name, number, is_last)}
            if not (plan.given.run.target_error or is_last):
                due = set() if is_late else set(plan.curves) if has_leisure else due
            skipped.append(set(plan.curves) - due)
        return totals[1:], skipped

    def _is_due(self, name: str, number: int, is_last: bool) -> bool:
        """Each round has its fits only if the user has asked for them, and they are not slow."""
        plan, one = self._plan, self._plan.observables[name]
        axis, are_many = plan.layout.axis_for(name), len(plan.curves) > MANY_CURVES
        is_slow = are_many or is_slow_for(one.options, axis)
        if one.target_error:
            return is_last or not is_slow or _is_a_step(number, _GROWTH)
        if is_last and not are_many:  # else the full fits, which follow, must do
            return True
        if plan.given.run.fit_every:
            return not is_slow or _is_a_step(number, 2)
        if is_slow:
            return not are_many and _is_a_step(number, 2)
        return number == round(
            5 * 2 ** (round(2 * math.log2(number / 5)) / 2)
        )  # 5, 7, 10, 14, 20, …

    def _records(self, outcomes: Mapping[str, Outcome], samples: int) -> dict[str, Round]:
        before, has_target = self._history.rounds, bool(self._plan.given.run.target_error)
        return {
            name: round_of(outcomes[name], samples, before.get(name, []), has_target)
            if name in outcomes
            else Round(samples, is_skipped=True)
            for name in self._plan.observables
        }

    def complete(self, outcomes: Mapping[str, Outcome], samples: int) -> None:
        """On the root: give a last round that had no fits the records of these full ones."""
        for name, rounds in self._history.rounds.items():
            if (
                rounds
                and rounds[-1].is_skipped
                and rounds[-1].samples == samples
                and name in outcomes
            ):
                rounds[-1] = round_of(outcomes[name], samples, rounds[:-1], has_target=False)


def _is_a_step(number: int, growth: float) -> bool:
    step = 1
    while step < number:
        step = max(step + 1, int(step * growth))
    return step == number
