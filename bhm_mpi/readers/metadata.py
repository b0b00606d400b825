"""WHAM's metadata file, which has a row for each umbrella window.

A row names a file of `time x…`, and gives the centres and then the spring constants k of the bias
k·(x − centre)²/2. A correlation time and a temperature may follow.
"""

import os
import re
import shlex
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np

from bhm_mpi.checks import whole
from bhm_mpi.errors import InputError, Json, located
from bhm_mpi.histogram.axes import per_axis, range_pairs
from bhm_mpi.histogram.ensemble import Ensemble
from bhm_mpi.observation.window_counts import MOST_WINDOWS
from bhm_mpi.raw.series import Series
from bhm_mpi.readers.cells import looks_numeric
from bhm_mpi.readers.detect import read_path, split_path
from bhm_mpi.readers.request import Input, Request
from bhm_mpi.readers.samples import Spool
from bhm_mpi.storage import source

_FILE_NAME = re.compile(r".*/.*|.*\.[A-Za-z]\w*")
_BOLTZMANN = (
    8.314462e-3,
    1.987204e-3,
    8.617333e-5,
    3.166812e-6,
    1.0,
)  # kJ/mol, kcal/mol, eV, hartree


class Row(NamedTuple):
    place: str  # the metadata file and the line
    name: str
    path: str
    numbers: list[float]
    variables: int = 0


@dataclass(frozen=True)
class Harmonic:
    """u(x) in kT. Along a periodic axis it goes the short way round."""

    centres: np.ndarray
    springs: np.ndarray  # over kT
    periods: np.ndarray  # 0 for an axis that has none

    def __call__(self, x: np.ndarray) -> np.ndarray:
        ways = x.reshape(len(x), -1) - self.centres
        ways -= self.periods * np.rint(ways / np.where(self.periods, self.periods, np.inf))
        return ways**2 @ self.springs / 2


def is_metadata(path: str, request: Request) -> bool:
    """Whether its first rows are names of files, each followed by numbers."""
    if not Path(path).is_file() or request.format or request.columns or "bias" in request.chosen:
        return False
    with source.open_bytes(path) as stream:
        if not source.is_text(stream):
            return False
        try:
            with source.as_text(stream, path) as text:
                rows = list(islice(filter(None, map(_cells, text.read(2**16).splitlines())), 5))
        except InputError:
            return False
    named = [
        row[0]
        for row in rows
        if len(row) > 1 and looks_numeric(row[1]) and not looks_numeric(row[0])
    ]
    if 2 * len(named) <= len(rows):
        return False
    if request.kT is not None or any(_is_file(Path(path).parent / name) for name in named):
        return True
    return not request.chosen and all(map(_FILE_NAME.fullmatch, named))


def _is_file(path: Path) -> bool:
    return os.path.isfile(split_path(str(path))[0]) if len(path.name) < 250 else False


def _cells(line: str) -> list[str]:
    return re.split(r"(?:^|\s)#", line)[0].split()


def windows_in(path: str, request: Request, spool: Spool) -> tuple[list[Row], list[str]]:
    """The rows, checked; and any warning."""
    if request.kT is None:
        command = shlex.join(["bhm-mpi", "fit", *request.files, *request.words])
        raise InputError(
            f"{path} lists umbrella windows, so give --kT in the units of its spring constants. At "
            f"300 K that is 2.494 for kJ/mol, and 0.5962 for kcal/mol:\n    {command} --kT 2.494"
        )
    lines = enumerate(map(_cells, source.read_text(path).splitlines()), 1)
    rows = [_row(path, number, cells) for number, cells in lines if cells]
    whole("the number of windows", len(rows), 1, MOST_WINDOWS)
    variables = _variables(rows[0], request, spool)
    for row in rows:
        if not 0 <= len(row.numbers) - 2 * variables <= 2 or len(row.numbers) != len(
            rows[0].numbers
        ):
            raise InputError(
                f"{row.place}: {len(row.numbers)} numbers, where all rows need the same: a centre "
                f"and a spring constant for each of {variables} variable(s), and perhaps a "
                "correlation time and a temperature"
            )
        if min(row.numbers[variables : 2 * variables]) < 0:
            raise InputError(f"{row.place}: a spring constant must not be negative")
        if row.numbers[2 * variables + 1 :] != rows[0].numbers[2 * variables + 1 :]:
            raise InputError(
                f"{row.place}: its temperature is not that of the first window. Each would have "
                "its own free energy, and only the potential energies could relate them"
            )
    doubts = [
        f"{path} has the temperature {degrees:g}, which is kT = {request.kT:g} in no usual units"
        for degrees in rows[0].numbers[2 * variables + 1 :]
        if not np.isclose(np.multiply(_BOLTZMANN, degrees), request.kT, rtol=0.01).any()
    ]
    return [row._replace(variables=variables) for row in rows], doubts


def _row(path: str, number: int, cells: list[str]) -> Row:
    place = f"{path}, line {number}"
    try:
        numbers = [float(cell.lower().replace("d", "e")) for cell in cells[1:]]
    except ValueError:
        numbers = []
    if len(numbers) < 2 or not np.isfinite(numbers).all():
        raise InputError(
            f"{place}: expected a file, a centre and a spring constant, not "
            f"'{' '.join(cells)[:80]}'"
        )
    # WHAM itself counts from the working directory.
    found = next(filter(_is_file, [Path(path).parent / cells[0], Path(cells[0])]), None)
    if found is None:
        raise InputError(f"{place}: there is no file {Path(path).parent / cells[0]}")
    return Row(place, cells[0], str(found), numbers)


def _variables(row: Row, request: Request, spool: Spool) -> int:
    """Four numbers may be of two variables, or of one with a correlation time and a temperature."""
    if "x" in request.chosen:
        return len(request.chosen["x"])
    if len(row.numbers) != 4:
        return 1 + (len(row.numbers) > 4)
    try:
        series = _series(row._replace(variables=2), request, spool).data
    except InputError:
        return 1
    second = cast(Series, series).preview()[0][:, 1]
    spread = np.median(np.abs(np.diff(np.random.RandomState(0).permutation(second))))
    is_held = row.numbers[3] * spread**2 < 20 * (request.kT or 1)  # by the last number as a spring
    return 1 + (bool(is_held) and row.numbers[3] > 0)


def _series(row: Row, request: Request, spool: Spool) -> Input:
    def read(first: int) -> Input:
        chosen: Json = {
            "x": list(range(first, first + row.variables)),
            "weight": ["none"],
            **request.chosen,
        }
        return read_path(
            row.path, replace(request, chosen=chosen, kT=None, format="samples"), spool
        )

    try:
        return read(2)
    except InputError as error:
        if "there is no column" in str(error) and row.variables == 1:  # a file of x alone
            return read(1)
        raise


def read_window(row: Row, request: Request, spool: Spool) -> Input:
    with located(row.place):
        found = _series(row, request, spool)
        if not isinstance(series := found.data, Series) or series.is_weighted:
            raise InputError(f"{row.name} must hold raw samples, without weights")
        count, kT = row.variables, request.kT or 1
        given = per_axis("periodic", request.periodic, count)
        ends = (
            [one[1:3] for one in series.variables]
            if request.range is None
            else range_pairs(request.range, count)
        )
        periods = np.zeros(count)
        for a, (variable, is_periodic) in enumerate(zip(series.variables, given, strict=True)):
            if variable.is_periodic and is_periodic is not False:
                periods[a] = variable.upper - variable.lower
            elif is_periodic:
                periods[a] = np.ptp(ends[a])
        if not np.isfinite(periods).all():
            raise InputError("a periodic bias needs its period: give --range, such as -180 180")
    centres, springs = np.reshape(row.numbers[: 2 * count], (2, count))
    window = row.name, Harmonic(centres, springs / kT, periods)
    return replace(
        found, data=replace(series, window=window, ensemble=Ensemble(temperatures=(kT,)))
    )
