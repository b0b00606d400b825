"""The names of the columns in files of PLUMED, GROMACS, getdist, Cobaya and Stan."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bhm_mpi.data.chains.series import Variable
from bhm_mpi.errors import InputError
from bhm_mpi.io.readers import chains
from bhm_mpi.io.readers.text import Text
from bhm_mpi.io.storage.source import read_text

_XVG_TYPES = {"xy": (), "nxy": (), "xydy": ("error",)}


class Header(NamedTuple):
    names: list[str]
    place: str  # such as "the header on line 3"
    line: str = ""
    is_comment: bool = False
    # "time", "weight" or "draw": what a program's format begins with. "rows" for other samples.
    subject: str | None = None
    variables: dict[str, Variable] | None = None  # those that it says more about
    temperature: float = 1.0  # of a chain, by a file beside it
    chains: str = ""  # how they were told apart, if the file has no column for that


def names_in(text: Text, path: Path) -> Header | None:
    found = _plumed(text) or _xvg(text) or _chain(text, path)
    if found and len(found.names) != text.width:
        text.refuse(0, f"{text.width} cells, but {found.place} names {len(found.names)}")
    return found


def _plumed(text: Text) -> Header | None:
    comments = "\n".join(line for _, line, _ in text.above)
    for number, line, _ in text.above:
        if line.startswith("! FIELDS"):
            names = line.split()[2:]
            ends = dict(re.findall(r"^! SET ((?:min|max)_\S+)\s+(\S+)", comments, re.M))
            periodic = {
                name: Variable(
                    name,
                    _plumed_number(ends[f"min_{name}"]),
                    _plumed_number(ends[f"max_{name}"]),
                    True,
                )
                for name in names
                if {f"min_{name}", f"max_{name}"} <= ends.keys()
            }
            # A grid has min and max for every axis, and says apart which are periodic.
            for name in re.findall(r"^! SET periodic_(\S+)\s+false", comments, re.M):
                periodic.pop(name, None)
            subject = "time" if names[:1] == ["time"] else None
            return Header(
                names, f"the header on line {number}", subject=subject, variables=periodic
            )
    return None


def _plumed_number(word: str) -> float:
    """Such as 360, -pi, 2*pi or pi/2."""
    number = r"((?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)"
    match = re.fullmatch(
        rf"([-+]?)(?=.){number}?\*?(pi)?(?:\*{number})?(?:/{number})?", word.lower()
    )
    if not match or not float(match[5] or 1):
        raise InputError(f"'{word}' in a SET line is not a number, or a multiple of pi")
    sign, before, pi, after, below = match.groups()
    return (
        float(sign + (before or "1")) * (np.pi if pi else 1) * float(after or 1) / float(below or 1)
    )


def _xvg(text: Text) -> Header | None:
    commands = "\n".join(line for _, line, _ in text.above if line.startswith("@"))
    if not commands:
        return None
    kind = next(iter(re.findall(r"@\s*type\s+(\w+)", commands, re.I)), "xy").lower()
    if kind not in _XVG_TYPES:
        raise InputError(f"{text.name}: an .xvg file of the type {kind} needs --columns")
    labels = dict(re.findall(r'@\s*([xy])axis\s+label\s+"(.*)"', commands))
    legends = dict(re.findall(r'@\s*(?:s|legend string )(\d+)(?:\s+legend)?\s+"(.*)"', commands))
    sets = text.width - 1 - len(_XVG_TYPES[kind])
    names = [
        legends.get(str(i), labels.get("y", "y") if sets == 1 else f"s{i}") for i in range(sets)
    ]
    is_series = labels.get("x", "").lower().startswith("time") and not _XVG_TYPES[kind]
    is_series &= not re.search("correlation|displacement|c\\(t\\)|msd", commands, re.I)
    first = labels.get("x", "x" if _XVG_TYPES[kind] else "time")
    return Header(
        [first, *names, *_XVG_TYPES[kind]], "its @ lines", subject="time" if is_series else None
    )


def _chain(text: Text, path: Path) -> Header | None:
    """Cobaya's and getdist's chains begin with the weight and −ln L, and Stan's with lp__."""
    for number, line, _ in text.above:
        names = [name.strip('"') for name in re.split(r"[\s,;|]+", line.strip(" #\t,;"))]
        if names[0] == "lp__":
            return Header(names, f"the header on line {number}", line, subject="draw")
        if names[:2] == chains.FIRST_COLUMNS:
            return Header(
                names, f"the header on line {number}", line, False, "weight", chains.bounds(path)
            )
    if listed := chains.beside(path, ".paramnames"):
        rows = (line.split() for line in read_text(listed).splitlines())
        names = [*chains.FIRST_COLUMNS, *(row[0].rstrip("*") for row in rows if row)]
        return Header(
            names,
            listed.name,
            "",
            False,
            "weight",
            chains.bounds(path),
            chains.listed_temperature(path),
        )
    return None
