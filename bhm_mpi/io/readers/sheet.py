"""Rows of numbers from any kind of file, before their columns have roles."""

import re
import shlex
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NoReturn

import numpy as np

from bhm_mpi.data.chains.series import Variable
from bhm_mpi.errors import InputError, suggest
from bhm_mpi.io.readers import names
from bhm_mpi.io.readers.blocks import Rows
from bhm_mpi.io.readers.program_headers import Header
from bhm_mpi.io.readers.request import Request

_LISTED = 24
_COMBINATION = re.compile(
    r"(?P<first>[\w.]+)(?P<sign>[-+])(?:(?P<factor>\d+\.?\d*(?:e[-+]?\d+)?)\*)?(?P<second>[\w.]+)"
)


@dataclass(frozen=True)
class Sheet:
    name: str
    header: Header | None
    preview: np.ndarray  # [row, column] of the first rows; NaN where there is no number
    blocks: Callable[[Sequence[int]], Iterator[Rows]]  # all rows, with only these columns

    @property
    def width(self) -> int:
        return self.preview.shape[1]

    @property
    def names(self) -> list[str]:
        return self.header.names if self.header else []

    @cached_property
    def numeric(self) -> list[int]:
        """The columns that are not text."""
        return np.flatnonzero(np.isfinite(self.preview).any(axis=0)).tolist()

    def is_in_order(self, column: int) -> bool:
        steps = np.diff(self.preview[:, column])
        odd = min(np.count_nonzero(~(steps > 0)), np.count_nonzero(~(steps < 0)))
        return steps.size > 2 and bool(odd <= 2 * (steps.size > 8))

    def is_whole(self, column: int) -> bool:
        values = self.preview[:, column]
        return bool(((values >= 0) & (values == np.floor(values))).all())

    def are_edges(self, lower: int, upper: int) -> bool:
        """Whether each row's `upper` is its neighbour's `lower`."""
        starts, ends = self.preview[np.argsort(self.preview[:, lower])][:, [lower, upper]].T
        return starts.size > 2 and bool(
            np.mean(np.abs(starts[1:] - ends[:-1]) < 1e-3 * np.abs(ends - starts)[1:]) > 0.6
        )

    def number_of(self, choice: str | int) -> int:
        """Of the column with a name, or with a number that counts from 1."""
        word = str(choice)
        for same in (
            str.__eq__,
            lambda a, b: a.lower() == b.lower(),
            lambda a, b: names.plain(a) == names.plain(b) != "",
        ):
            found = [i for i, name in enumerate(self.names) if same(name, word)]
            if len(found) == 1 and not word.isdigit():
                return found[0]
            if len(found) > 1 and not word.isdigit():
                raise InputError(
                    f"several columns are called '{word}': choose by number. {self.listing}"
                )
        if word.isdigit() and 1 <= int(word) <= self.width:
            return int(word) - 1
        hint = (
            f" ({suggest(word, self.names)})"
            if len(self.names) > 0 and "did" in suggest(word, self.names)
            else ""
        )
        raise InputError(f"there is no column '{word}'{hint}. {self.listing}")

    @property
    def listing(self) -> str:
        if not self.names:
            return f"The columns have no names, and count from 1 to {self.width}"
        shown = ", ".join(
            f"{i} {name or '(no name)'}" for i, name in enumerate(self.names[:_LISTED], 1)
        )
        return f"The columns are: {shown}" + f", and {self.width - _LISTED} more" * (
            self.width > _LISTED
        )

    def variable(self, column: int) -> Variable:
        """What the file says about a column of samples."""
        name = self.names[column] if self.names else ""
        known = (self.header.variables or {}) if self.header else {}
        return known.get(name, Variable(name))._replace(word=shlex.split(self.word_for(column))[0])

    def with_combinations(self, choices: Sequence[str | int]) -> "Sheet":
        """With one more column for each choice such as b-0.9*a, unless a column has that name."""
        known, sheet = {name.lower() for name in self.names}, self
        for one in map(str, choices):
            if one.lower() not in known and (match := _COMBINATION.fullmatch(one)):
                factor = float(match["sign"] + (match["factor"] or "1"))
                sheet = sheet.with_sum(one, [(1.0, match["first"]), (factor, match["second"])])
        return sheet

    def with_sum(self, name: str, terms: Sequence[tuple[float, str | int]]) -> "Sheet":
        """With one more column: that of some others, each times a factor."""
        mixing = np.eye(self.width, self.width + 1)
        for factor, choice in terms:
            mixing[self.number_of(choice), -1] += factor

        def blocks(wanted: Sequence[int]) -> Iterator[Rows]:
            needed = np.flatnonzero(mixing[:, wanted].any(axis=1))
            for rows in self.blocks(needed.tolist()):
                yield replace(rows, values=rows.values @ mixing[needed][:, wanted])

        header = self.header or Header([""] * self.width, "no header")
        preview = np.c_[self.preview, np.nan_to_num(self.preview) @ mixing[:, -1]]
        return Sheet(self.name, header._replace(names=[*header.names, name]), preview, blocks)

    @cached_property
    def chain_column(self) -> int | None:
        """The one that numbers the chains."""
        named = (i for i in self.numeric if self.names and names.is_chain(self.names[i]))
        return next((i for i in named if self.is_whole(i)), None)

    @property
    def time_column(self) -> int | None:
        is_time = self.header and self.header.subject == "time"
        is_timed = self.names and names.plain(self.names[0]) and names.counts_steps(self.names[0])
        return (
            0
            if is_time
            or (is_timed and self.is_in_order(0) and self.preview[1, 0] > self.preview[0, 0])
            else None
        )

    def word_for(self, column: int) -> str:
        """For a command line."""
        name = self.names[column] if self.names else ""
        is_fit = self.names.count(name) == 1 and name[:1].isalpha() and "," not in name
        return shlex.quote(name) if is_fit else str(column + 1)

    def refuse(self, cause: str, choices: Sequence[tuple[str, str]], request: Request) -> NoReturn:
        """`choices` are flags that would work, each with what it would mean."""
        lines = [
            f"\n  for {meant}:\n    {_call(request, shlex.split(flags))}"
            for flags, meant in choices
        ]
        ending = ". Choose among them" + "".join(lines)
        ending += "\n  In Python, the flags are keywords of bhm.read" * bool(request.files)
        raise InputError(f"{cause}. {self.listing}{ending * bool(lines)}")


def _call(request: Request, flags: list[str]) -> str:
    """A command for files, and Python for an object."""
    if request.files:
        return request.command(request.files, flags)
    keywords: dict[str, list[str]] = {}
    for flag, word in zip(flags[::2], flags[1::2], strict=False):
        keywords.setdefault(flag[2:].replace("-", "_"), []).append(word)
    each = [f"{name}={','.join(words)!r}" for name, words in keywords.items()]
    return f"bhm.read(data, {', '.join(each + ['points=False'] * ('--no-points' in flags))})"
