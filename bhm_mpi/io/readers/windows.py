"""The file of one umbrella window, as a row of WHAM's metadata describes it."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np

from bhm_mpi.analysis.fitting.other_variables import pool_windows
from bhm_mpi.data.chains.series import Series, Variable
from bhm_mpi.data.histogram.axes import per_axis, range_pairs
from bhm_mpi.data.histogram.ensemble import Ensemble
from bhm_mpi.errors import InputError, located
from bhm_mpi.io.readers.detect import read_path
from bhm_mpi.io.readers.request import Input, Request
from bhm_mpi.io.readers.samples import Spool


class Row(NamedTuple):
    place: str  # the metadata file and the line
    name: str
    path: str
    numbers: list[float]
    x: tuple[str | int, ...] = ()  # the columns that the springs hold
    energy: str | None = None  # its column, if the windows' temperatures differ
    kT: float = 0.0  # and then its own
    units: str = ""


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


@dataclass(frozen=True)
class Heated:
    """u(x, E) of a window that also ran at another temperature."""

    spring: Harmonic
    coupling: float  # its 1/kT, less the wanted one

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self.spring(x[:, :-1]) + self.coupling * x[:, -1]


def _read(row: Row, request: Request, spool: Spool, x: Sequence[str | int]) -> Input:
    chosen = {role: one for role, one in request.chosen.items() if role != "x"} | (
        {"x": x} if x else {}
    )
    own = replace(
        request, chosen=chosen, kT=None, of=None, format="samples", wants_all=True, is_window=True
    )
    with located(row.place):
        found = read_path(row.path, own, spool)
        if (
            not isinstance(found.data, Series)
            or found.data.is_weighted
            or set(chosen) - {"x", "weight"}
        ):
            raise InputError(f"{row.name} must hold raw samples, without weights")
    return found


def columns_in(row: Row, request: Request, spool: Spool, x: Sequence[str | int] = ()) -> Series:
    """Those that are named; or else all but the time, as far as they can be read."""
    for choice in () if x else ((), (2, 3)):
        with suppress(InputError):
            return cast(Series, _read(row, request, spool, choice).data)
    try:
        return cast(Series, _read(row, request, spool, x or (2,)).data)
    except InputError as error:
        if x or "there is no column" not in str(error):
            raise
    return cast(Series, _read(row, request, spool, (1,)).data)  # a file of x alone


def harmonic_of(
    row: Row, variables: Sequence[Variable], request: Request, x: np.ndarray
) -> Harmonic:
    """With `of`, the user's range is of other variables, so the samples x tell any period."""
    count = len(row.x)
    centres, springs = np.reshape(row.numbers[: 2 * count], (2, count))
    given = per_axis("periodic", None if request.of else request.periodic, count)
    ends = (
        [one[1:3] for one in variables]
        if request.range is None or request.of
        else range_pairs(request.range, count)
    )
    periods = np.zeros(count)
    for a, (variable, is_periodic) in enumerate(zip(variables, given, strict=True)):
        if variable.is_periodic and is_periodic is not False:
            periods[a] = variable.upper - variable.lower
        elif is_periodic:
            periods[a] = np.ptp(ends[a])
        elif request.of:
            periods[a] = _seen_period(x[:, a] - centres[a])
    if not np.isfinite(periods).all():
        raise InputError("a periodic bias needs its period: give --range, such as -180 180")
    return Harmonic(centres, springs / (row.kT or request.kT or 1), periods)


def _seen_period(ways: np.ndarray) -> float:
    """2π or 360, if samples lie about that far from their centre, and none half as far; or 0."""
    for period in (2 * np.pi, 360.0):
        turns = np.abs(ways) / period
        if np.rint(turns.max()) == 1 and np.abs(turns - np.rint(turns)).max() < 0.4:
            return period
    return 0.0


def read_window(row: Row, request: Request, spool: Spool) -> Input:
    """Its variables are x, any energy, and then those of `of`."""
    found = _read(
        row, request, spool, [*row.x, *([row.energy] if row.energy else []), *(request.of or ())]
    )
    series, count, kT = cast(Series, found.data), len(row.x), request.kT or 1
    with located(row.place):
        spring = harmonic_of(row, series.variables[:count], request, series.preview()[0])
    window = row.name, Heated(spring, 1 / row.kT - 1 / kT) if row.energy else spring
    note = (
        found.note if "x" in request.chosen else found.note.replace("as chosen", "by their place")
    )
    data = replace(series, window=window, ensemble=Ensemble(temperatures=(kT,)))
    return replace(found, data=data, note=note)


def joined_input(rows: Sequence[Row], inputs: Sequence[Input], request: Request) -> Input:
    """All windows as one series of weighted samples."""
    chains = [chain for found in inputs for chain in cast(Series, found.data).chains()]
    biases = [chain.window[1] for chain in chains if chain.window]
    springs = [cast(Harmonic, one.spring if isinstance(one, Heated) else one) for one in biases]
    periods = np.max([one.periods for one in springs], axis=0)
    for one in springs:  # what one window has seen of a period holds for all
        one.periods[:] = periods
    count, names = len(rows[0].x), [one.name or f"column {one.word}" for one in chains[0].variables]
    biased = count + bool(rows[0].energy)
    wanted = range(biased, len(names)) if request.of else range(count)
    note = f" of {' and '.join(names[a] for a in wanted)}, from {len(rows)} windows in "
    note += " and ".join(names[:count])
    note += "".join(f" ({names[a]} has the period {one:g})" for a, one in enumerate(periods) if one)
    if rows[0].energy:
        note += f" at several temperatures; {names[count]} is taken for the potential energy "
        note += f"without the spring's, in {rows[0].units}"
    series = pool_windows(chains, biased, wanted, request.preparation.effective_discard)
    return Input(series, note, [text for found in inputs for text in found.warnings])
