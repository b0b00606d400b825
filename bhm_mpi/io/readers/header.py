"""Finding the line that names the columns, among the titles and comments above the numbers."""

import csv
import re
from collections.abc import Iterator
from pathlib import Path

from bhm_mpi.errors import InputError
from bhm_mpi.io.readers import names
from bhm_mpi.io.readers.cells import Dialect, looks_numeric
from bhm_mpi.io.readers.program_headers import Header, names_in
from bhm_mpi.io.readers.text import Text

_PROSE = re.compile(
    r"=|[.!?]$|\b(?:the|an?(?= \w\w)|of|my|our|for|by|with|and|in|on|at|is|this|data|output|"
    r"results?|run|test|file|table|histogram|samples|generated|created|written|exported|"
    r"simulation|comment)\b",
    re.I,
)


def header_of(text: Text) -> Header | None:
    """The one with the most known names; of several, the nearest."""
    if found := names_in(text, Path(text.name)):
        return found
    if found := _of_several_rows(text):
        return found
    headers = []
    for distance, (number, line, is_comment) in enumerate(text.above):
        splits = list(_splits(text.dialect, line))
        if any("formatversion" in map(names.plain, cells) for cells in splits):
            raise InputError(
                f"{text.name}: this is a fitted curve, not data; give the run's folder or result.h5"
            )
        cells = next((cells for cells in splits if len(cells) == text.width), None)
        if text.width == 1 and not is_comment:
            cells = [line.strip(' "')] if _known(max(splits, key=_known)) < 2 else None
        if cells and not any(map(looks_numeric, cells)):
            # CosmoSIS has its names in the first line, and then its settings.
            is_near = not is_comment or distance < 2 or (number == 1 and "\t" in line.strip())
            is_named = 2 * _known(cells) > len(cells) or (
                is_near and not _is_prose(line, cells, text)
            )
            headers += [Header(cells, f"the header on line {number}", line, is_comment)] * is_named
        elif not distance and (not is_comment or text.width > 2):
            known = max(splits, key=_known)
            if _known(known) > max(len(known) / 2, 1):
                text.refuse(
                    0, f"{text.width} cells, but the header on line {number} names {len(known)}"
                )
    return max(headers, key=_merit, default=None)


def _of_several_rows(text: Text) -> Header | None:
    """pandas writes a row for each level of its columns, and then one that names its index."""
    lines = [(number, line) for number, line, is_comment in text.above[:8] if not is_comment]
    if len(lines) < 2:
        return None
    mark = text.dialect.separator or "\t"
    rows = [
        (
            number,
            [*map(str.strip, next(csv.reader([line], delimiter=mark))), *[""] * text.width][
                : text.width
            ],
        )
        for number, line in lines
    ]
    index = rows[0][1]
    for number, cells in reversed(rows[1:]):
        if (
            mark in lines[0][1]
            and not any(a and b for a, b in zip(index, cells, strict=True))
            and sum(map(bool, index + cells)) > text.width / 2
        ):
            return Header(
                [a or b for a, b in zip(index, cells, strict=True)], f"the header on line {number}"
            )
    return None


def _merit(header: Header) -> tuple[bool, int, bool]:
    """A row of units alone has no names."""
    return not header.is_comment, _known(header.names), any(map(names.plain, header.names))


def _known(cells: list[str]) -> int:
    return sum(bool(names.plain(cell) and names.meaning(cell)) for cell in cells[:100])


def _is_prose(line: str, cells: list[str], text: Text) -> bool:
    """Words between commas or tabs are names."""
    return (
        text.dialect.separator is None
        and _known(cells) < 2
        and _PROSE.search(line.strip()) is not None
    )


def _splits(dialect: Dialect, line: str) -> Iterator[list[str]]:
    """The ways to cut a line into names, the likeliest first."""
    line = (
        re.sub(r"^[\s#!%]*(?:(?:columns?|fields|format|header)\b\s*:?)?", "", line, flags=re.I)
        if line[:1] != "\t"
        else line
    )
    line = re.sub(
        r"(?:(?<=[\s,;])|^)(?:col\.?\s*)?(?:\d+[:.)]|\(\d+\)|\[\d+\])\s*(?=[^\W\d])", "", line
    )
    # A unit or an argument stays with its name.
    line = re.sub(
        r"\s*(\([^)]*\)|\[[^\]]*\]|(?<=\w)\s+%(?!\w))",
        lambda unit: re.sub(r"[\s,;]", "", unit[1]),
        line,
    )
    for part in dict.fromkeys((line, line.rpartition(":")[2])):
        for cutter in dict.fromkeys(
            (dialect, Dialect(","), Dialect(";"), Dialect("\t"), Dialect())
        ):
            cells = cutter.split(part)
            yield [cell.strip(",;") for cell in cells]
        yield re.split(r"\s{2,}", part.strip())
        yield re.findall(r'"([^"]*)"', part)
