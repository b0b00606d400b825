"""A text file of numbers: the lines above them, and the numbers in blocks of bounded size."""

import io
import itertools
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import IO, NamedTuple, NoReturn

import numpy as np

from bhm_mpi.errors import InputError, Objection
from bhm_mpi.io.readers import chains
from bhm_mpi.io.readers.blocks import Rows, all_rows
from bhm_mpi.io.readers.cells import Dialect, looks_numeric, split_comment
from bhm_mpi.io.storage import source

_BLOCK = 2**20  # characters
_SAMPLE = 2000  # lines that decide the dialect
_WORDS = 64  # of a line, which tell whether it is data
_SAMPLE_CELLS = 40_000
_MAY_COMMENT = re.compile(r"[#@&!%/]")
_FIELDS = "! FIELDS"
_EMPTY = re.compile(r'(?:^|\n)[ \t,;|"]*\n')
_BLANK = re.compile(r'[\s,;|"]*')
_SEPARATORS = re.compile(r'[\s,;|"]+')


class _Layout(NamedTuple):
    width: int
    wanted: Sequence[int] | None  # the columns, or None for all


class Text:
    """Reads the head of the file at once, and the rest through `blocks`."""

    def __init__(self, stream: IO[str], name: str, skipped: int = 0) -> None:
        """`skipped` lines of the file lie before the rows, and are not in the stream."""
        self.name, self._skipped = name, skipped
        self.complete = True  # whether the file ends with a line end; known once it is read
        self.has_index = False  # whether the first column only counts the rows
        self._stream = stream
        self._last_lines: list[str] = []  # Of what has been read.
        self._head = self._next_block()
        raw = self._head.split("\n")
        lines = [split_comment(line) for line in raw[: 5 * _SAMPLE]]
        if not any(_is_data(content) for content, _ in lines[-_SAMPLE:]):
            lines = [split_comment(line) for line in raw]
        filled = [i for i, (content, _) in enumerate(lines) if not _BLANK.fullmatch(content)]
        self._start = _first_row([lines[i][0] for i in filled], filled)
        if self._start < 0:
            where = f"{name}, line {filled[-1] + 1}" if filled else name
            raise InputError(f"{where}: the file ends without a row of numbers")
        rows = min(_SAMPLE, max(_SAMPLE_CELLS // len(_SEPARATORS.split(lines[self._start][0])), 30))
        self._numbers = [i + 1 for i in filled if i >= self._start and lines[i][0].strip() != "&"][
            :rows
        ]
        self.sample = [lines[number - 1][0] for number in self._numbers]
        self.use(Dialect.of([line for line in self.sample if _is_data(line)] or self.sample))
        # Titles, headers and comments above the numbers, the nearest first.
        self.above = [
            (
                i + 1,
                _with_units(raw[i], lines[i][0]) if i in filled else lines[i][1],
                i not in filled,
            )
            for i in reversed(range(self._start))
            if i in filled or lines[i][1].strip()
        ]
        self._require_no_lost_row()

    @property
    def width(self) -> int:
        """Of most rows; or of the longest, if the others only end in empty cells."""
        mark = self.dialect.separator
        if mark and len({line.count(mark) for line in self.sample}) == 1:
            return max(self.widths)
        return max(set(self.widths), key=lambda width: (self.widths.count(width), width))

    def drop_numbered_header(self) -> None:
        """pandas calls columns without names 0, 1 and so on, and its index nothing."""
        cells = self.dialect.split(self.sample[0])
        names = cells[cells[0] == "" :]
        if (
            len(self.sample) < 8
            or names != list(map(str, range(len(names))))
            or (len(cells) > 1 and self.dialect.separator is None)
        ):
            return
        rest = self.preview()[1:]
        is_apart = (
            len(cells) == 1
            and np.abs(rest).min() > np.ptp(rest) / 20
            and np.ptp(np.sign(rest)) == 0
        )
        if (
            cells[0] == ""
            or is_apart
            or (len(cells) > 1 and (rest != np.floor(rest)).any(axis=0)[1:].all())
        ):
            self._start = self._numbers[1] - 1
            self.above.insert(0, (self._numbers[0], "", False))
            self.has_index = cells[0] == ""
            del self._numbers[0], self.sample[0], self.widths[0]

    def preview(self) -> np.ndarray:
        """[row, column] of the sample; NaN where there is no number."""
        width = self.width
        rows = [self.dialect.split(line)[:width] for line in self.sample]
        table = np.full((len(rows), width), np.nan)
        for row, cells in zip(table, rows, strict=True):
            for column, cell in enumerate(cells[self.has_index :], self.has_index):
                with suppress(ValueError):
                    row[column] = self.dialect.number(cell)
        return table

    def use(self, dialect: Dialect) -> None:
        self.dialect = dialect
        self.widths = [len(dialect.split(line)) for line in self.sample]
        if doubt := dialect.doubtful_cell(self.sample):
            self.refuse(
                doubt[0], f"'{doubt[1]}' may have a decimal comma or a separator of thousands"
            )

    def refuse(self, sampled: int, cause: str) -> NoReturn:
        """Refuse one of the lines of `sample`."""
        raise InputError(f"{self.name}, line {self._numbers[sampled] + self._skipped}: {cause}")

    def doubts(self) -> Iterator[str]:
        """Once it is read."""
        if not self.complete and self._ends_in_a_stump():
            yield Objection(
                f"{self.name}: the last line has no line end, and its last number seems cut "
                "short. Remove that line, or add a line end if it is whole"
            )

    def _ends_in_a_stump(self) -> bool:
        """Return whether the last number has a form that those above have only as a beginning."""
        lines = filter(_is_data, [*self.sample[:-1], *self._last_lines])
        *forms, last_form = (_form_of(self.dialect.split(line)[-1]) for line in lines)
        return last_form not in forms and any(form.startswith(last_form) for form in forms)

    def blocks(self, wanted: Sequence[int] | None = None) -> Iterator[Rows]:
        """All rows. If only some columns are `wanted`, the others may hold anything."""
        comments = "\n".join(line for _, line, _ in self.above)
        warm_up, layout, is_new = chains.warm_up_rows(comments), _Layout(self.width, wanted), False
        for lines, numbers, comment in self._runs():
            skipped = int(min(warm_up, len(lines)))
            warm_up = 0 if chains.END_OF_WARM_UP in comment else warm_up - skipped
            if lines := lines[skipped:]:
                numbers = numbers[skipped:]
                rows = self._parse_clean(lines, numbers, layout) or self._parse(
                    lines, numbers, layout
                )
                yield replace(rows, follows_restart=is_new)
                is_new = False
            if now := self._names_anew(comment):
                layout, is_new = self._after_restart(now, wanted), True
        if warm_up:
            raise InputError(f"{self.name}: the file ends within Stan's warm-up")

    def _runs(self) -> Iterator[tuple[list[str], np.ndarray, str]]:
        """Lines of data, their numbers, and any comment after them that changes what follows."""
        block, first = self._head.split("\n", self._start)[-1], self._start + 1 + self._skipped
        while block:
            self.complete = block.endswith("\n") or not _is_data(block[block.rfind("\n") + 1 :])
            lines = block.removesuffix("\n").split("\n")
            self._last_lines = lines[-_SAMPLE:]
            numbers, kept, marks = first + np.arange(len(lines)), np.ones(len(lines), bool), {}
            for i, line in (
                enumerate(lines) if _MAY_COMMENT.search(block) or _EMPTY.search(block) else ()
            ):
                lines[i], comment = split_comment(line) if _MAY_COMMENT.search(line) else (line, "")
                kept[i] = not (_BLANK.fullmatch(lines[i]) or lines[i].strip() == "&")
                if self._names_anew(comment) or chains.END_OF_WARM_UP in comment:
                    marks[i] = comment
            for a, b in itertools.pairwise([0, *marks, len(lines)]):
                yield (
                    list(itertools.compress(lines[a:b], kept[a:b].tolist())),
                    numbers[a:b][kept[a:b]],
                    marks.get(b, ""),
                )
            block, first = self._next_block(), first + len(lines)

    @cached_property
    def _names(self) -> list[str]:
        """Of the columns, if PLUMED or the nearest comment gives a word for each."""
        lines = [line for _, line, is_comment in self.above if is_comment]
        fields = next((line.split()[2:] for line in lines if line.startswith(_FIELDS)), None)
        words = _words(lines[0]) if lines else []
        return fields or words * (len(words) == self.width and not any(map(looks_numeric, words)))

    def _names_anew(self, comment: str) -> list[str]:
        """If the comment is a header that a restart has written."""
        if comment.startswith(_FIELDS):
            return comment.split()[2:]
        words, before = _words(comment), set(self._names)
        is_alike = len(before & set(words)) > max(len(before), len(words)) / 2
        return words * (is_alike and not any(map(looks_numeric, words)))

    def _after_restart(self, now: list[str], wanted: Sequence[int] | None) -> _Layout:
        """Where the wanted columns are now."""
        before = self._names
        if before == now:
            return _Layout(len(now), wanted)
        if not before or wanted is None:
            raise InputError(f"{self.name}: the columns change in the middle of the file")
        if lost := [before[i] for i in wanted if before[i] not in now]:
            raise InputError(
                f"{self.name}: the columns change at a restart, and {lost[0]} is missing after it"
            )
        return _Layout(len(now), [now.index(before[i]) for i in wanted])

    def _next_block(self) -> str:
        block, rest = self._stream.read(_BLOCK), self._stream.readline(_BLOCK)
        if len(rest) == _BLOCK:
            raise InputError(
                f"{self.name}: a line has over {_BLOCK} characters; expected one row a line"
            )
        return block + rest

    def _parse_clean(self, lines: list[str], numbers: np.ndarray, layout: _Layout) -> Rows | None:
        """The fast way, for finite numbers in rows of one width."""
        mark, block = self.dialect.separator, "\n".join(lines)
        if self.dialect.decimal == ",":
            if "." in block or mark == ",":
                return None
            block = block.replace(",", ".")
        if block.isspace() or '"' in block:
            return None
        width, wanted = layout
        is_all = wanted is None or len(set(wanted)) == width
        if not is_all and {len(line.split(mark)) for line in lines} != {width}:
            return None
        try:
            values = np.loadtxt(
                io.StringIO(block),
                delimiter=mark,
                comments=None,
                ndmin=2,
                usecols=None if is_all else wanted,
            )
        except ValueError:
            return None
        if len(values) != len(lines) or not np.isfinite(values).all():
            return None
        if wanted is not None and is_all:
            if values.shape[1] != width:
                return None
            values = values[:, wanted]
        return Rows(self.name, numbers, np.full(len(lines), values.shape[1]), values)

    def _parse(self, lines: list[str], numbers: np.ndarray, layout: _Layout) -> Rows:
        kept, rows, (width, wanted), mark = [], [], layout, self.dialect.separator
        for number, line in zip(numbers.tolist(), lines, strict=True):
            if _BLANK.fullmatch(content := split_comment(line)[0]):
                continue
            cells, row = self.dialect.split(content), []
            if wanted is not None:
                cells += (
                    [""] * (width - len(cells)) * bool(mark and content.count(mark) >= width - 1)
                )
                if len(cells) != width:
                    cause = (
                        "a cell is missing: " * (len(cells) < width)
                        + f"{len(cells)} cells where {width} are expected"
                    )
                    raise InputError(f"{self.name}, line {number}: {cause}")
            for column in range(len(cells)) if wanted is None else wanted:
                try:
                    row.append(self.dialect.number(cells[column]))
                except ValueError as error:
                    raise InputError(
                        f"{self.name}, line {number}, column {column + 1}: {error}"
                    ) from None
            kept.append(number)
            rows.append(row)
        widths = np.array([len(row) for row in rows], int)
        values = np.full((len(rows), widths.max(initial=0)), np.nan)
        values[np.arange(values.shape[1]) < widths[:, None]] = [v for row in rows for v in row]
        return Rows(self.name, np.array(kept, int), widths, values)

    def _require_no_lost_row(self) -> None:
        """A first row with a slip of the pen must not pass for a header."""
        for number, line, is_comment in self.above:
            cells = self.dialect.split(line)
            wrong = [cell for cell in cells if cell and not looks_numeric(cell)]
            numberlike = all(re.match(r"\W*\w?[.,]?\d", cell) for cell in cells)
            shaped = len(cells) in self.widths[:2] or len(cells) == self.widths[0] - 1
            if (
                not is_comment
                and wrong
                and shaped
                and (
                    (looks_numeric(cells[0]) and len(wrong) == 1)
                    or (
                        numberlike
                        and not all(re.fullmatch(r"[A-Za-z]\.?\d+", cell) for cell in cells)
                    )
                )
            ):
                raise InputError(
                    f"{self.name}, line {number}: '{wrong[0][:40]}' is not a number "
                    "(if the line is a title, put # before it)"
                )


def read_points(path: str, axes: int = 1) -> np.ndarray:
    """The first columns of a text file."""
    with source.open_bytes(path) as stream, source.as_text(stream, path) as text:
        return all_rows(Text(text, source.name_of(path)).blocks()).values[:, :axes]


def _words(line: str) -> list[str]:
    return [word for word in _SEPARATORS.split(line) if word]


def _with_units(line: str, content: str) -> str:
    """In a header, % begins no comment."""
    return split_comment(re.sub(r"\s+%", "%", line))[0] if "%" in line else content


def _first_row(lines: list[str], numbers: list[int]) -> int:
    """The first line that is mostly numbers, or that has them where the later lines do; or −1."""

    cutter = Dialect.of(lines[-20:])

    def pattern(line: str) -> list[bool]:
        return [looks_numeric(cell) for cell in cutter.split(line)[:_WORDS]]

    usual = pattern(lines[-1]) if len(lines) > 3 and not _is_data(lines[-1]) else []
    is_usual = any(usual) and pattern(lines[-2]) == usual == pattern(lines[-3])
    rows = (
        n
        for n, line in zip(numbers, lines, strict=True)
        if _is_data(line) or (is_usual and pattern(line) == usual)
    )
    return next(rows, -1)


def _form_of(cell: str) -> str:
    """Return a number without its signs, and with 0 for each digit."""
    return re.sub(r"\d", "0", re.sub("[-+]", "", cell))


def _is_data(content: str) -> bool:
    """Whether most of the line's words are numbers."""
    words = _words(content)
    return 2 * sum(map(looks_numeric, words[:_WORDS])) > len(words[:_WORDS])
