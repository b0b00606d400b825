"""The log of LAMMPS, which has a table of thermodynamic output for each run or minimisation."""

import itertools
import re
import tempfile
from collections.abc import Iterable
from dataclasses import replace
from typing import IO

from bhm_mpi.errors import InputError
from bhm_mpi.io.readers.program_headers import Header
from bhm_mpi.io.readers.request import Input, Request, one_of
from bhm_mpi.io.readers.rows import read_sheet
from bhm_mpi.io.readers.samples import Spool
from bhm_mpi.io.readers.sheet import Sheet
from bhm_mpi.io.readers.text import Text

MARK = re.compile(r"^(LAMMPS \(\d+ \w+ \d{4}|Per MPI rank memory allocation|Loop time of )", re.M)
_NAMES = re.compile(r"\s*[A-Za-z][\w\[\]]*(\s+[A-Za-z][\w\[\]/]*)+\s*")
_BEFORE_NAMES = ("Per MPI rank memory", "Memory usage per processor")
_NUMBER = re.compile(r"\s*[-+]?\.?\d")


def read_log(stream: IO[str], name: str, request: Request, spool: Spool) -> Input:
    tables = _tables(stream)
    if not tables:
        raise InputError("this log of LAMMPS has no table: it needs thermo_style one or custom")
    keys = [str(number) for number in range(1, len(tables) + 1)]
    first, last = tables[keys.index(key := one_of(keys, request, "runs"))]
    stream.seek(0)
    lines = itertools.islice(stream, first, last)
    names = next(lines).split()
    with tempfile.TemporaryFile("w+", encoding="utf-8") as copy:
        # Warnings and the output of fixes stand between the rows.
        copy.writelines(line if _NUMBER.match(line) else "\n" for line in lines)
        copy.seek(0)
        text = Text(copy, name, first + 1)
        if text.width != len(names):
            text.refuse(0, f"{text.width} cells, but line {first + 1} names {len(names)}")
        subject = "time" if names[0] in ("Step", "Time") else "draw"
        header = Header(names, f"the header on line {first + 1}", subject=subject)
        inner = request.inside(key) if request.dataset else request
        found = read_sheet(Sheet(name, header, text.preview(), text.blocks), inner, spool)
    return replace(found, warnings=[*found.warnings, *text.doubts()])


def _tables(lines: Iterable[str]) -> list[tuple[int, int | None]]:
    """The line with the names of each, from 0; and the one after its last row."""
    found: list[tuple[int, int | None]] = []
    is_due = False
    for number, line in enumerate(lines):
        is_header = (is_due or line.lstrip().startswith("Step ")) and _NAMES.fullmatch(line)
        if (is_header or line.startswith("Loop time")) and found and found[-1][1] is None:
            found[-1] = found[-1][0], number
        if is_header:
            found.append((number, None))
        is_due = line.startswith(_BEFORE_NAMES) or (is_due and line.startswith("WARNING"))
    return found
