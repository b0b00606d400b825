"""Raw samples, spooled to a temporary file: their bins and blocks depend on all of them."""

import bisect
import itertools
from collections.abc import Iterable
from typing import IO

import numpy as np

from bhm_mpi.checks import MAX_VALUE, require_memory
from bhm_mpi.data.chains.series import Part, Series, Variable
from bhm_mpi.errors import InputError
from bhm_mpi.io.readers.blocks import Rows
from bhm_mpi.io.readers.columns import Columns

_SHORTEST = 64  # rows between two beginnings of the time, for them to be a chain


class Spool:
    """A temporary file, with a row of doubles for each sample."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file

    def series(
        self,
        blocks: Iterable[Rows],
        columns: Columns,
        variables: tuple[Variable, ...],
        has_chains: bool,
    ) -> tuple[Series, int]:
        """The samples, and how many more there were that a restart has written again.

        If the `blocks` have one more column than `columns`, it is the chain, or else the time.
        """
        axes, table = len(variables), _Table(self._file)
        order = np.argsort([role != "x" for role in columns.roles], kind="stable")
        for rows in blocks:
            _check(rows, columns)
            values = rows.values[:, order[axes:]] if order.size > axes else np.ones(len(rows))
            more = np.column_stack(
                [rows.values[:, order[:axes]], values, rows.values[:, order.size :]]
            )
            if more.shape[1] > axes + 1 and not has_chains:
                table.add_in_time(more, rows.follows_restart)
            else:
                table.add(more)
        if not table.count:
            raise InputError("the file has no samples")
        if has_chains:
            table.sort_by_chain()
        elif np.diff([0, *table.starts, table.count]).min() < _SHORTEST:
            table.starts = []

        def read(start: int, stop: int) -> Part:
            found = table.rows(start, stop)
            return found[:, :axes], found[:, axes]

        is_weighted = "weight" in columns.roles
        return Series(
            table.count, read, variables, is_weighted, starts=tuple(table.starts)
        ), table.replaced


class _Table:
    """The rows of one file, at the end of the spool. The last column is the time or the chain."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._origin, self._width = file, file.seek(0, 2), 0
        self.count = self.replaced = 0
        self.starts: list[int] = []  # of the chains after the first

    def rows(self, start: int, stop: int) -> np.ndarray:
        self._file.seek(self._origin + 8 * self._width * start)
        return np.frombuffer(self._file.read(8 * self._width * (stop - start))).reshape(
            -1, self._width
        )

    def add(self, rows: np.ndarray) -> None:
        self._width = rows.shape[1]
        self._file.seek(self._origin + 8 * self._width * self.count)
        self._file.write(np.ascontiguousarray(rows).data)
        self.count += len(rows)

    def add_in_time(self, rows: np.ndarray, follows_header: bool) -> None:
        backwards = np.flatnonzero(np.diff(rows[:, -1]) < 0) + 1
        for start, stop in itertools.pairwise([0, *backwards.tolist(), len(rows)]):
            if self.count and stop > start:
                self._go_back_to(rows[start], follows_header and not start)
            self.add(rows[start:stop])

    def _go_back_to(self, row: np.ndarray, follows_header: bool) -> None:
        """A restart replaces the rows from its time on, and another walker is a new chain.

        It is a restart if it repeats a row, or if a header takes it back by less than half.
        """
        earlier = range(self.starts[-1] if self.starts else 0, self.count)
        if row[-1] >= self.rows(self.count - 1, self.count)[0, -1] and not follows_header:
            return
        kept = bisect.bisect_left(earlier, row[-1], key=lambda i: self.rows(i, i + 1)[0, -1])
        if kept == len(earlier):
            return
        is_copy = kept and np.array_equal(self.rows(earlier[kept], earlier[kept] + 1)[0], row)
        if is_copy or (follows_header and 2 * kept >= len(earlier)):
            self.replaced += len(earlier) - kept
            self.count = earlier[kept]
        elif 2 * kept < len(earlier):
            self.starts.append(self.count)

    def sort_by_chain(self) -> None:
        ends = itertools.pairwise([*range(0, self.count, 2**16), self.count])
        chains = np.concatenate([self.rows(*pair)[:, -1].copy() for pair in ends])
        if (np.diff(chains) < 0).any():
            require_memory(16 * self._width * self.count, "sorting the rows by their chain")
            rows, self.count = self.rows(0, self.count)[np.argsort(chains, kind="stable")], 0
            self.add(rows)
        self.starts = (np.flatnonzero(np.diff(np.sort(chains))) + 1).tolist()


def _check(rows: Rows, columns: Columns) -> None:
    for role, column in zip(columns.roles, rows.values.T, strict=False):
        size = column if role == "log_weight" else np.abs(column)  # nested samplers write −1e300
        rows.require(size <= MAX_VALUE, f"the {role} {{}} is too large", column)
        if role == "weight":
            rows.require(
                column >= 0, "the weight {} is negative: choose signs with --value", column
            )
