"""What a stream keeps of a stage of the pilot, while its curves may have no bins yet."""

from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass, field

import numpy as np

from bhm_mpi.data.grouping import group_of
from bhm_mpi.data.histogram.timeline import BLOCKS
from bhm_mpi.errors import located
from bhm_mpi.run.samplers.output import Drawn, Entries, in_rows

COUNT, SUM, SQUARES, LOWEST, HIGHEST = range(5)
_DISTINCT = 1024  # positions that are kept on each axis
_ENTRIES = 4  # of an array of averages


@dataclass
class Survey:
    """A *track* is an entry of an average, a curve's values, or its positions on one axis."""

    length: int  # of the stage, in steps
    steps: int = 0  # so far
    tracks: dict[str, np.ndarray] = field(default_factory=dict)  # [statistic, block]
    positions: dict[str, np.ndarray] = field(default_factory=dict)  # distinct ones, by track

    def add(self, found: Drawn, steps: int, variables_of: Callable[[str], int]) -> None:
        for track, row, is_position in _tracks(found, steps, variables_of):
            if track not in self.tracks:
                self.tracks[track] = np.tile([[0], [0], [0], [np.inf], [-np.inf]], BLOCKS)
            if is_position and len(seen := self.positions.get(track, row[:0])) < _DISTINCT:
                self.positions[track] = np.union1d(seen, row[: 4 * _DISTINCT])
            if row.size:
                self._add_row(self.tracks[track], row, steps, is_position)
        self.steps += steps

    @np.errstate(over="ignore", invalid="ignore")
    def _add_row(self, table: np.ndarray, row: np.ndarray, steps: int, is_position: bool) -> None:
        """The entries are taken to be spread evenly over the steps."""
        step_numbers = self.steps + group_of(np.arange(row.size), row.size, steps)
        blocks = group_of(step_numbers, self.length, BLOCKS)
        starts = np.flatnonzero(np.diff(blocks, prepend=-1))
        blocks, tamed = blocks[starts], np.arcsinh(row) if is_position else row  # of long tails
        table[COUNT, blocks] += np.diff(starts, append=row.size)
        table[SUM, blocks] += np.add.reduceat(tamed, starts)
        table[SQUARES, blocks] += np.add.reduceat(tamed**2, starts)
        for line, extreme in ((LOWEST, np.minimum), (HIGHEST, np.maximum)):
            table[line, blocks] = extreme(table[line, blocks], extreme.reduceat(row, starts))


def track_of(name: str, axis: int) -> str:
    return f"{name}:{axis}"


def _tracks(
    found: Drawn, steps: int, variables_of: Callable[[str], int]
) -> Iterator[tuple[str, np.ndarray, bool]]:
    for name, one in found.items():
        if isinstance(one, Entries):
            with located(f"observable '{name}'") if name else nullcontext():
                x, values = in_rows(one, steps, variables := variables_of(name))
            for a, row in enumerate(x.reshape(len(x), variables).T):
                yield track_of(name, a), row[np.isfinite(row)], True
            if values.ndim:
                yield f"{name}:values", values, False
        elif one.ndim == 1:
            yield name, one.astype(float), False
        else:
            rows = one.reshape(steps, -1).T
            for i in np.unique(np.linspace(0, len(rows) - 1, _ENTRIES).astype(int)):
                yield f"{name}:{i}", rows[i].astype(float), False
