"""What a chain remembers of the order of its samples: a few sums, in consecutive blocks."""

from dataclasses import dataclass, replace

import numpy as np

BLOCKS = 32
STEPS, NORM, SUMS = 0, 1, slice(2, None)  # the columns of a mark


@dataclass(frozen=True)
class Timeline:
    """A *mark* has the steps, the norm and the sums so far. A block lies between two marks.

    A curve's sums are those of its values in some slabs along each axis.
    Averages have all Σv, and then all Σv².
    """

    marks: np.ndarray  # [mark, column]
    length: int  # the steps that a block is meant to have; 0 once the last mark is set for good
    slabs: int  # on each axis; 0 for an average
    warmed: int = 0  # steps that the chain has made and not kept

    @property
    def due(self) -> int:
        """The step from which the next mark is due."""
        planned = int(self.marks.item(0, STEPS)) + self.length * len(self.marks)
        return max(planned, int(self.marks.item(-1, STEPS)) + 3 * self.length // 4)

    def marked(self, mark: np.ndarray) -> "Timeline":
        """With one more block. When they are too many, neighbours merge."""
        marks = np.concatenate([self.marks, mark[None]])
        if len(marks) <= BLOCKS + 1:
            return Timeline(marks, self.length, self.slabs, self.warmed)
        return replace(self, marks=marks[:-1:2], length=2 * self.length)

    def blocks(self, now: np.ndarray) -> np.ndarray:
        """[block, column], up to the mark `now`. A short rest goes into the last one."""
        rest = now[STEPS] - self.marks[-1, STEPS]
        is_own = rest > self.length / 2 and len(self.marks) <= BLOCKS
        marks = self.marks if is_own or len(self.marks) == 1 else self.marks[:-1]
        return np.diff(np.concatenate([marks, now[None]]), axis=0)

    def closed(self, blocks: np.ndarray) -> "Timeline":
        """With these blocks, whatever becomes of its histogram."""
        marks = np.concatenate([self.marks[:1], blocks]).cumsum(axis=0)
        return replace(self, marks=marks, length=0)
