"""Text files with several tables: Grace's sets, gnuplot's blocks and MadGraph's histograms."""

import itertools
import re
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import IO

import numpy as np

from bhm_mpi.errors import InputError
from bhm_mpi.io.readers.request import Request, one_of
from bhm_mpi.io.readers.text import Text

_MAY_DIVIDE = re.compile(r"^\s*&|<histogram>|[\d.][ \t]*\n[ \t]*\n\s*\S", re.M)
_RISING = 8  # first rows of a block, which must rise for it to be a table of its own


@dataclass
class _Section:
    name: str
    first: int  # line, from 0; its own comments included
    last: int = 0
    x: list[float] = field(default_factory=list)  # of its first rows and its last


@contextmanager
def chosen_table(stream: IO[str], name: str, request: Request) -> Iterator[Text]:
    """The table that the user has named, or the file's only one."""
    may_divide = any(
        map(_MAY_DIVIDE.search, iter(lambda: stream.read(2**20) + stream.readline(), ""))
    )
    stream.seek(0)
    preamble, sections = _sections(stream, request.dataset is not None) if may_divide else ([], [])
    stream.seek(0)
    is_hwu = any(line.startswith("##&") for line in preamble)
    if len(sections) < 2 and not is_hwu:
        if request.dataset not in (None, "1"):
            raise InputError(f"there is no '{request.dataset}': the file has only one table")
        yield Text(stream, name)
        return
    names = [section.name for section in sections]
    keys = [one if one and names.count(one) == 1 else str(i) for i, one in enumerate(names, 1)]
    number = keys.index(one_of(keys, request, "tables"))
    section = sections[number]
    head = _hwu_header(preamble) if is_hwu else _for_set(number, preamble)
    with tempfile.TemporaryFile("w+", encoding="utf-8") as copy:
        copy.writelines(head)
        lines = itertools.islice(stream, section.first, section.last + 1)
        copy.writelines(_as_first_set(number, line) for line in lines)
        copy.seek(0)
        yield Text(copy, name, section.first - len(head))


def _sections(lines: Iterable[str], is_asked: bool) -> tuple[list[str], list[_Section]]:
    """The lines above the first row, and the tables.

    Empty lines only divide where a rising first column begins anew, since single tables have them
    too; or, if one is asked for, wherever there are two.
    """
    preamble: list[str] = []
    sections: list[_Section] = []
    title, first, empty, is_closed = "", 0, 0, True
    for number, line in enumerate(lines):
        if (x := _first_number(line)) is None:
            preamble += [line] * (not sections and len(preamble) < 1000)
            empty += not line.strip()
            if line.strip().startswith(("&", "<")):
                title, first, is_closed = (
                    "".join(re.findall(r'^<histogram>.*?"([^|"]*)', line)),
                    number + 1,
                    True,
                )
            elif line.startswith("#") and empty and not title:
                title = line.strip("# \t\n")
            continue
        if is_closed or (empty and _begins_anew(sections[-1].x, x)) or (is_asked and empty > 1):
            sections.append(_Section(title.strip(), first if sections else number))
        sections[-1].x[_RISING:], sections[-1].last = [x], number
        title, first, empty, is_closed = "", number + 1, 0, False
    for legend, text in re.findall(r'^@\s*s(\d+)\s+legend\s+"(.*)"', "".join(preamble), re.M):
        for section in sections[int(legend) : int(legend) + 1]:
            section.name = text
    return preamble, sections


def _first_number(line: str) -> float | None:
    match = re.match(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)", line)
    return float(match[1]) if match else None


def _begins_anew(before: list[float], x: float) -> bool:
    return len(before) >= 4 and bool((np.diff(before) > 0).all()) and x <= before[len(before) // 2]


def _hwu_header(preamble: list[str]) -> list[str]:
    """HwU has the edges, the bin's integral and its error, and then the integrals of variations."""
    names = next(line for line in preamble if line.startswith("##&")).strip("#& \t\n").split("&")
    others = (f"variation{i}" for i in range(1, len(names) - 3))
    return [" ".join(["lower upper integral error", *others]) + "\n"]


def _for_set(number: int, preamble: list[str]) -> list[str]:
    return [_as_first_set(number, line) for line in preamble]


def _as_first_set(number: int, line: str) -> str:
    """The line, with Grace's commands for this set as those for set 0, and without the others'."""
    if not (match := re.match(r"@\s*s(\d+)\b", line)):
        return line
    return "@ s0" + line[match.end() :] if int(match[1]) == number else "\n"
