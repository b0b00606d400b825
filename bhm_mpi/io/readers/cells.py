"""Splitting a line of text into cells, and reading a cell as a number."""

import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass

_COMMENT = re.compile(r"#|//|(?:^|\s)[%!]")
# Fortran writes D for E, and leaves the letter out before an exponent of three digits.
_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[edq]([+-]?\d+)|([+-]\d{3}))?", re.I | re.A)
_SPREADSHEET_ERROR = re.compile(r"#(N/A|DIV/0!|VALUE!|REF!|NUM!|NULL!|NAME\?)")
_NOT_FINITE = re.compile(
    rf"[+-]?(nan.*|inf(inity)?|∞)|n/?a|null|none|\*+|{_SPREADSHEET_ERROR.pattern}", re.I
)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_CLEAN = str.maketrans({"\ufeff": "", "\x1a": "", "\u200b": "", "\u2212": "-", "\xa0": " "})


def split_comment(line: str) -> tuple[str, str]:
    """The content of a line, and its comment."""
    line = line.translate(_CLEAN).rstrip("\n")
    if line.startswith("@"):  # a command in an .xvg file
        return "", line
    mark = _COMMENT.search(line)
    if mark is None or _SPREADSHEET_ERROR.match(line, mark.start()):
        return line, ""  # a spreadsheet's error is a wrong cell, not a comment
    return line[: mark.start()], line[mark.end() :]


def looks_numeric(cell: str) -> bool:
    """Whether the cell is a number in some notation, or stands for a missing one."""
    return bool(_NUMBER.fullmatch(cell.replace(",", ".")) or _NOT_FINITE.fullmatch(cell))


def _cuts_evenly(text: str, mark: str) -> bool:
    """Whether all lines have as many marks, and the cells with spaces in them are text."""
    lines = text.split("\n")[:50]
    cells = [cell.split() for line in lines for cell in line.split(mark)]
    are_text = all(len(words) < 2 or not all(map(looks_numeric, words)) for words in cells)
    return are_text and len({line.count(mark) for line in lines}) == 1


@dataclass(frozen=True)
class Dialect:
    separator: str | None = None  # None for any white space
    decimal: str = "."

    @classmethod
    def of(cls, lines: Sequence[str]) -> "Dialect":
        """The dialect of these lines of data."""
        text = "\n".join(lines)
        bare = re.sub(r'"[^"\n]*"', "0", text)
        separator: str | None
        if ";" in bare:
            separator = ";"
        elif "|" in bare:
            separator = "|"
        elif "," in bare and (
            not re.search(r"[^,\s][ \t]+[^,\s]", bare) or _cuts_evenly(bare, ",")
        ):
            separator = ","
        else:  # between tabs, an empty cell can be seen
            is_tabbed = "\t" in bare and (
                not re.search(r"\S +\S", bare) or _cuts_evenly(bare, "\t")
            )
            separator = "\t" if is_tabbed else None
        commas = "," in text and any(
            re.search(r"\d,\d", cell) for line in lines for cell in cls(separator).split(line)
        )
        return cls(separator, "," if commas and "." not in text else ".")

    def split(self, line: str) -> list[str]:
        """The cells, without the empty ones with which spreadsheets pad a row."""
        if self.separator is None:
            cells = line.replace('"', " ").split()
        elif '"' in line:
            cells = next(
                csv.reader([line[:65536]], delimiter=self.separator, skipinitialspace=True)
            )
        else:
            cells = line.split(self.separator)
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        return cells

    def number(self, cell: str) -> float:
        """The cell's value. A ValueError says why it has none."""
        if not cell:
            raise ValueError("the cell is missing")
        other = "," if self.decimal == "." else "."
        match = None if other in cell else _NUMBER.fullmatch(cell.replace(",", "."))
        if match:
            value = float(f"{match[1]}e{match[2] or match[3] or 0}")
            if abs(value) < float("inf"):
                return value
        if match or _NOT_FINITE.fullmatch(cell):
            raise ValueError(f"'{cell[:40]}' is not a finite number")
        if other in cell and looks_numeric(cell):
            raise ValueError(
                f"'{cell[:40]}' has a '{other}', but the file's decimal mark is '{self.decimal}'; "
                "use one mark, and no separators of thousands"
            )
        raise ValueError(f"'{cell[:40]}' is not a number")

    def doubtful_cell(self, lines: Sequence[str]) -> tuple[int, str] | None:
        """The first cell like 1,234, if no other shows that the comma is a decimal mark."""
        found = [(i, c) for i, line in enumerate(lines) for c in self.split(line) if "," in c]
        doubtful = self.decimal == "," and all(_GROUPED.fullmatch(cell) for _, cell in found)
        return found[0] if found and doubtful else None
