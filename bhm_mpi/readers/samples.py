"""Raw samples, spooled to a temporary file: their bins and blocks depend on all of them."""

import bisect
from collections.abc import Iterable
from typing import IO

import numpy as np

from bhm_mpi.checks import MAX_VALUE
from bhm_mpi.errors import InputError
from bhm_mpi.raw.series import Part, Series, Variable
from bhm_mpi.readers.blocks import Rows
from bhm_mpi.readers.columns import Columns


class Spool:
    """A temporary file, with a row of doubles for each sample."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file

    def series(
        self, blocks: Iterable[Rows], columns: Columns, variables: tuple[Variable, ...]
    ) -> tuple[Series, int]:
        """The samples, and how many more there were that a restart has written again.

        If the `blocks` have one more column than `columns`, it is the time.
        """
        axes, origin = len(variables), self._file.seek(0, 2)
        order = np.argsort([role != "x" for role in columns.roles], kind="stable")
        count = first = replaced = width = 0  # `first` is where the time last began anew

        def rows_from(start: int, stop: int) -> np.ndarray:
            self._file.seek(origin + 8 * width * start)
            return np.frombuffer(self._file.read(8 * width * (stop - start))).reshape(-1, width)

        for rows in blocks:
            _check(rows, columns)
            values = rows.values[:, order[axes:]] if order.size > axes else np.ones(len(rows))
            table = np.column_stack(
                [rows.values[:, order[:axes]], values, rows.values[:, order.size :]]
            )
            width = table.shape[1]
            if rows.follows_restart and width > axes + 1:
                earlier = range(first, count)
                kept = bisect.bisect_left(
                    earlier, table[0, -1], key=lambda i: rows_from(i, i + 1)[0, -1]
                )
                # A time that goes back to its very start is a new run, and replaces nothing.
                first, again = (first, len(earlier) - kept) if kept else (count, 0)
                count, replaced = count - again, replaced + again
            self._file.seek(origin + 8 * width * count)
            self._file.write(np.ascontiguousarray(table).data)
            count += len(rows)
        if not count:
            raise InputError("the file has no samples")

        def read(start: int, stop: int) -> Part:
            table = rows_from(start, stop)
            return table[:, :axes], table[:, axes]

        return Series(count, read, variables, "weight" in columns.roles), replaced


def _check(rows: Rows, columns: Columns) -> None:
    for role, column in zip(columns.roles, rows.values.T, strict=False):
        rows.require(np.abs(column) <= MAX_VALUE, f"the {role} {{}} is too large", column)
        if role == "weight":
            rows.require(
                column >= 0, "the weight {} is negative: choose signs with --value", column
            )
