"""Handing a fit to the user: on standard output, in files, and as an exit code."""

import sys
from collections.abc import Iterable, Mapping
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from bhm_mpi.cli import collector, exits
from bhm_mpi.errors import Json
from bhm_mpi.storage.atomic import replacing, to_json

if TYPE_CHECKING:
    from bhm_mpi.analysis.result.observables import Outcome


def tell(message: str) -> None:
    with suppress(OSError):
        print(message, file=sys.stderr, flush=True)


def warn(messages: Iterable[str]) -> None:
    for message in messages:
        tell(f"warning: {message}")


def show(outcomes: "Mapping[str, Outcome]", summary: Json, as_json: bool, verbose: bool) -> None:
    from bhm_mpi.analysis.summary.overview import describe_all

    if as_json:
        print(to_json(summary), end="", flush=True)
    else:
        print(describe_all(outcomes, verbose), flush=True)
    is_in_view = not as_json and "" in outcomes and sys.stdout.isatty() and sys.stderr.isatty()
    if not is_in_view:
        warn_of(outcomes)


def warn_of(outcomes: "Mapping[str, Outcome]") -> None:
    for name, outcome in outcomes.items():
        warn(f"{name}: {message}" if name else message for message in outcome.warnings)
        if outcome.error:
            warn([f"{name} has no result: {exits.explained(outcome.error)[0]}"])


def exit_code(outcomes: "Mapping[str, Outcome]") -> int:
    """The worst. Noise may also fail a fit, and then it is the cause."""
    codes = {exits.explained(found.error)[1] for found in outcomes.values() if found.error}
    for fit in (found.fit for found in outcomes.values() if found.fit):
        if fit.consistent_with_zero or not fit.accepted:
            codes.add(exits.ZERO if fit.consistent_with_zero else exits.NO_FIT)
    return next((code for code in exits.WORST_FIRST if code in codes), exits.DONE)


def draw_if_possible(outcomes: "Mapping[str, Outcome]", folder: Path) -> None:
    """The numbers are safe by now, so a picture that fails is only worth a warning."""
    if find_spec("matplotlib") is None:
        return
    for name, outcome in outcomes.items():
        try:
            with collector.paused():
                from bhm_mpi.pictures.figure import save_picture

                if outcome.fit:
                    save_picture(outcome.fit, folder / name / "fit.png")
        except Exception as error:
            warn([f"{Path(name, 'fit.png')} could not be drawn: {error}"])


def write_lines(lines: Iterable[str], path: str | None) -> None:
    """To a file, whole or not at all, or to standard output."""
    if not path or path == "-":
        sys.stdout.writelines(line + "\n" for line in lines)
        return
    with replacing(Path(path)) as partial, partial.open("w", encoding="utf-8") as file:
        file.writelines(line + "\n" for line in lines)
