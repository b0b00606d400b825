"""Blocks of rows of numbers, which remember where in their file they stood."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NoReturn

import numpy as np

from bhm_mpi.checks import MAX_BINS, require_memory
from bhm_mpi.errors import InputError


@dataclass(frozen=True)
class Rows:
    """Rows of numbers; `values` is NaN beyond a row's width."""

    name: str
    lines: np.ndarray
    widths: np.ndarray
    values: np.ndarray
    unit: str = "line"
    follows_restart: bool = False  # whether the program was started again before the first row

    def __len__(self) -> int:
        return self.lines.size

    def __getitem__(self, part: slice) -> "Rows":
        return Rows(self.name, self.lines[part], self.widths[part], self.values[part], self.unit)

    def refuse(self, row: int, cause: str) -> NoReturn:
        raise InputError(f"{self.name}, {self.unit} {self.lines[row]}: {cause}")

    def require(self, good: np.ndarray, cause: str, *columns: np.ndarray) -> None:
        """Refuse the first row that is not `good`; `cause` is formatted with its `columns`."""
        if not good.all():
            row = int(np.argmin(good))
            self.refuse(row, cause.format(*(f"{column[row]:.15g}" for column in columns)))

    def require_width(self, width: int) -> None:
        cause = f"{{}} cells where {width} are expected"
        self.require(self.widths >= width, f"a cell is missing: {cause}", self.widths)
        self.require(self.widths == width, cause, self.widths)


def all_rows(blocks: Iterable[Rows]) -> Rows:
    """All rows at once, for a file with one for each bin."""
    kept, count = [], 0
    for block in blocks:
        kept.append(block)
        count += len(block)
        if count > MAX_BINS + 2:
            block.refuse(-1, f"more than {MAX_BINS} bins, which is the limit")
        require_memory(count * (32 + 16 * block.values.shape[1]), "the table")
    if not kept:
        raise InputError("the file has no rows of numbers")
    values = np.full((count, max(4, *(block.values.shape[1] for block in kept))), np.nan)
    start = 0
    for block in kept:
        values[start : start + len(block), : block.values.shape[1]] = block.values
        start += len(block)
    lines, widths = np.concatenate([(block.lines, block.widths) for block in kept], axis=1)
    return replace(kept[0], lines=lines, widths=widths, values=values)
