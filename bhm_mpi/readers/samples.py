"""Raw samples, binned in constant memory. Consecutive blocks of them become the streams."""

from collections.abc import Iterable
from dataclasses import replace
from typing import IO

import numpy as np

from bhm_mpi.checks import MAX_VALUE
from bhm_mpi.errors import InputError
from bhm_mpi.histogram.axis import Binning
from bhm_mpi.histogram.histogram import trace_of
from bhm_mpi.measurements.series import Series, cut, is_in_order
from bhm_mpi.readers.blocks import Rows
from bhm_mpi.readers.columns import Columns
from bhm_mpi.readers.request import Input, Request


class Spool:
    """A temporary file. The bins and the cuts between the blocks depend on all samples."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file

    def series(self, blocks: Iterable[Rows], columns: Columns) -> Series:
        axes, origin = columns.roles.count("x"), self._file.seek(0, 2)
        order = np.argsort([role != "x" for role in columns.roles], kind="stable")
        count = 0
        rises = 0
        falls = 0
        lowest = np.full(axes, np.inf)
        highest = np.full(axes, -np.inf)
        for rows in blocks:
            for role, column in zip(columns.roles, rows.values.T, strict=True):
                rows.require(np.abs(column) <= MAX_VALUE, f"the {role} {{}} is too large", column)
                if role == "weight":
                    rows.require(
                        column >= 0, "the weight {} is negative: choose signs with --value", column
                    )
            table = np.ones((len(rows), axes + 1))
            table[:, : order.size] = rows.values[:, order]
            lowest = np.minimum(lowest, [column.min() for column in table.T[:axes]])
            highest = np.maximum(highest, [column.max() for column in table.T[:axes]])
            steps, count = np.diff(table[:, 0]), count + len(rows)
            rises, falls = rises + int((steps > 0).sum()), falls + int((steps < 0).sum())
            self._file.write(table.data)
        if not count:
            raise InputError("the file has no samples")

        def read(start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
            self._file.seek(origin + 8 * (axes + 1) * start)
            table = np.frombuffer(self._file.read(8 * (axes + 1) * (stop - start))).reshape(
                -1, axes + 1
            )
            return table[:, :axes] if axes > 1 else table[:, 0], table[:, axes]

        return Series(
            count, lowest, highest, is_in_order(rises, falls), read, "weight" in columns.roles
        )


def binned(found: Input, series: Series, binning: Binning, request: Request) -> Input:
    streams, blocks = cut(series, binning, max(len(request.files) - 1, 0))
    extent = "; the range is that of the samples" * (request.range is None)
    note = f"{series.count:,} raw samples{found.note}, {blocks}{extent}"
    return replace(
        found, data=streams, note=note, warnings=[*found.warnings, *trace_of(streams[0]).caveats]
    )
