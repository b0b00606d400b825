"""The processes that work on one fit or run. This class is a team of one, and needs no MPI."""

import copy
import pickle
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import ClassVar, NoReturn, Self, TypeVar, cast

import numpy as np

from bhm_mpi.errors import RunError
from bhm_mpi.welford import Moments

T = TypeVar("T")
E = TypeVar("E", bound=BaseException)


class Poll:
    """A sum over the ranks that may still be under way."""

    def __init__(self, totals: np.ndarray) -> None:
        self._totals = totals

    def ready(self) -> bool:
        return True

    def result(self) -> np.ndarray:
        return self._totals


class Team:
    """Every method but the shares, `rooted_at`, `portable` and `abort` is collective."""

    rank = 0
    root = 0
    size = 1
    library: str | None = None
    traffic: ClassVar[Counter[str]] = Counter()  # "bytes" that this process has handed to MPI

    def __init__(self) -> None:
        self._common_error: list[BaseException] = []  # the last one; copies of a team share it

    @property
    def is_root(self) -> bool:
        return self.rank == self.root

    def rooted_at(self, root: int) -> Self:
        """The same processes, with another one as the root."""
        team = copy.copy(self)
        team.root = root
        return team

    @contextmanager
    def neighbours(self, count: int) -> Iterator["Team"]:
        """This rank's team, if every `count` consecutive ranks form one."""
        yield Team()

    def share(self, items: int) -> range:
        """This rank's run of `items` things."""
        return self.share_of(self.rank, items)

    def share_of(self, rank: int, items: int) -> range:
        return range(items * rank // self.size, items * (rank + 1) // self.size)

    def broadcast(self, value: T, root: int | None = None) -> T:
        return value

    def send(self, value: T, source: int) -> T:
        """The value of `source` for the root; any other rank keeps its own."""
        return value

    def gather(self, value: T) -> list[T]:
        """The values that arrive at this rank: every rank's at the root, and none elsewhere."""
        return [value]

    def poll(self, values: np.ndarray) -> Poll:
        """Start to sum `values` over the ranks, in place."""
        return Poll(values)

    def sum(self, values: np.ndarray) -> np.ndarray:
        """Sum `values` over the ranks, in place, for all of them."""
        return self.poll(values).result()

    def lowest(self, value: int) -> int:
        return value

    def offset(self, count: int) -> int:
        """The sum of `count` over the ranks before this one."""
        return 0

    def reduce(self, moments: Moments) -> Moments | None:
        """The Welford merge of every rank's moments, for the root alone."""
        return moments

    def add_up(self, values: np.ndarray) -> np.ndarray | None:
        """The sum of every rank's `values`, for the root alone."""
        return values

    def funnel(self, blocks: Iterable[T], consume: Callable[[Iterator[T]], None]) -> None:
        """Let the root `consume` every rank's blocks in order, holding one at a time."""
        consume(iter(blocks))

    def deal(self, produce: Callable[[int], T]) -> T:
        """The root makes each rank's value in turn. An error in that is raised on that rank."""
        return produce(0)

    def abort(self, code: int) -> NoReturn:
        """End every rank at once."""
        raise SystemExit(code)

    def first(self, value: T | None) -> T | None:
        """The value of the lowest rank that has one."""
        root = self.lowest(self.size if value is None else self.rank)
        return None if root == self.size else self.broadcast(value, root)

    def from_owner(self, value: T | None) -> T:
        """The value of the one rank that has it."""
        return cast(T, self.first(value))

    def fail_together(self, error: BaseException | None) -> None:
        """If any rank has an error, raise it on all of them."""
        shared = self.first(None if error is None else self.portable(error))
        if shared is not None:
            if error is not None and str(error) == str(shared):
                shared = error  # which has its traceback
            self.raise_on_all(shared)

    def raise_on_all(self, error: BaseException) -> NoReturn:
        """Raise an error that every rank has, so that one reports it and none needs aborting."""
        self._common_error[:] = [error]
        raise error

    def all_have(self, error: BaseException) -> bool:
        return any(error is common for common in self._common_error)

    @contextmanager
    def together(self) -> Iterator[None]:
        """Run code without collectives, such that an error on one rank is raised on all."""
        error = None
        try:
            yield
        except Exception as caught:
            error = caught
        self.fail_together(error)

    def on_root(self, work: Callable[[], T]) -> T:
        """Do `work` on the root, and give its result or its error to all."""
        with self.together():
            result = work() if self.is_root else None
        return cast(T, self.broadcast(result))

    def portable(self, error: E) -> E | RunError:
        """The error, or one in its place if it could not travel to other ranks."""
        if self.size == 1:
            return error
        try:
            pickle.loads(pickle.dumps(error))
            return error
        except Exception:
            return RunError(f"rank {self.rank} failed with {error!r}")
