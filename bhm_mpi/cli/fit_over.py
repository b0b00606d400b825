"""`bhm-mpi fit`: which observables are fitted, with which options, and over what."""

import argparse
from dataclasses import asdict, replace
from pathlib import Path

from bhm_mpi.analysis.results.observables import PLAIN, Observable, check_denominators
from bhm_mpi.data.measurements.build import Data
from bhm_mpi.errors import InputError, Json, located, suggest
from bhm_mpi.estimators.keywords import checked_options
from bhm_mpi.io.readers.detect import split_path
from bhm_mpi.io.readers.request import Request
from bhm_mpi.io.readers.together import Inputs, read_together
from bhm_mpi.method.options import COUNTS, HISTOGRAMS, FitOptions
from bhm_mpi.parallel.team import Team
from bhm_mpi.run.samplers.loading import load_function


def sort_words(arguments: argparse.Namespace) -> None:
    """Only files come in numbers, so the words after anything else are the data's."""
    if arguments.over and not _are_files(arguments.over):
        arguments.files += arguments.over[1:]
        del arguments.over[1:]


def _are_files(words: list[str]) -> bool:
    return words[0] != COUNTS and Path(split_path(words[0])[0]).exists() and ".py:" not in words[0]


def resolve(
    team: Team, inputs: Inputs, request: Request, flags: Json, arguments: argparse.Namespace
) -> tuple[dict[str, Observable], dict[str, list[Data]]]:
    """What to fit, and this rank's data by name. Flags hold for all that is asked for."""
    data, words, only = inputs.items, arguments.over, arguments.observable
    if words and words[0] not in inputs.observables and _are_files(words):
        below = read_together(team, words, request).items
        data[HISTOGRAMS], words = below.get(PLAIN, []), [HISTOGRAMS]
    with team.collective_errors():
        if only and only not in inputs.observables:
            hint = "it has one curve" if PLAIN in data else suggest(only, inputs.observables)
            raise InputError(f"the data have no observable '{only}': {hint}")
        asked = [only or PLAIN] if only or PLAIN in data else list(inputs.observables)
        found = dict(inputs.observables)
        for name in asked:
            over = words[0] if words else None
            is_number = bool(over and over in found and found[over].is_average)
            if (
                over == name
                or found[name].derivation
                or (found[name].is_average and not is_number and not only)
            ):
                over = None  # it is meant for the others
            found[name] = _changed(found[name], flags, over)
        with located(arguments.files[0] if arguments.files and not words else "--over"):
            check_denominators(
                found | {HISTOGRAMS: Observable(FitOptions())} if HISTOGRAMS in data else found
            )
    needed = {*asked, *(found[name].denominator for name in asked)}
    needed |= {name for name, one in found.items() if one.is_average and found[asked[0]].derivation}
    return {name: one for name, one in found.items() if name in needed}, data


def _changed(observable: Observable, flags: Json, over: str | None) -> Observable:
    if over is None:
        return replace(observable, options=checked_options(asdict(observable.options) | flags))
    options = checked_options(asdict(observable.options) | flags | {"over": over})
    function = load_function(over, Path()) if ":" in over else None
    return Observable(options, observable.columns, function)
