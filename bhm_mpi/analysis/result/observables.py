"""What is to be fitted, and what comes of it. A run with one plain curve has one, with no name."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from bhm_mpi.analysis.result.estimate import AverageEstimate
from bhm_mpi.analysis.result.fit import Fit
from bhm_mpi.analysis.result.records import details_of
from bhm_mpi.errors import InputError, suggest
from bhm_mpi.estimators.options import COUNTS, FitOptions
from bhm_mpi.measurements.build import Data
from bhm_mpi.measurements.measure import Measure
from bhm_mpi.noise.convergence import UNTESTED, Convergence

PLAIN = ""


@dataclass(frozen=True)
class Observable:
    options: FitOptions
    is_average: bool = False
    function: Measure | Callable[[np.ndarray], np.ndarray] | None = None  # that `over` stands for
    target_error: float = 0.0  # a round that seems to reach it gets the second opinion too

    @property
    def denominator(self) -> str | None:
        """The name of the other data that it is divided by."""
        return None if self.function or self.options.over == COUNTS else self.options.over


@dataclass(frozen=True)
class Average:
    estimate: AverageEstimate
    streams: int
    warnings: tuple[str, ...]
    chains: Convergence = UNTESTED
    odd_streams: tuple[int, ...] = ()


@dataclass(frozen=True)
class Outcome:
    """Exactly one of `fit`, `average` and `error` is set."""

    fit: Fit | None = None
    average: Average | None = None
    error: Exception | None = None
    data: Data | None = None  # merged, if it came to that

    @property
    def warnings(self) -> tuple[str, ...]:
        found = self.fit or self.average
        return found.warnings if found else ()

    @property
    def chains(self) -> Convergence:
        if self.fit:
            return details_of(self.fit).chains
        return self.average.chains if self.average else UNTESTED


def check_denominators(observables: Mapping[str, Observable]) -> None:
    for name, observable in observables.items():
        path, below = [name], observable.denominator
        if observable.is_average and observable.options.over and below is None:
            raise InputError(f"'{name}' is an average, so `over` can only name another average")
        if observable.options.over == COUNTS and COUNTS in observables:
            raise InputError(
                f"'{name}' over '{COUNTS}' may mean its own counts or the observable of that "
                "name: rename that"
            )
        while below is not None:
            if below not in observables or below == PLAIN:
                known = [COUNTS, *filter(None, observables)]
                raise InputError(
                    f"over = '{below}' names no observable: {suggest(below, known)} "
                    "(a function is 'file.py:name')"
                )
            if below in path:
                raise InputError(f"`over` goes in a circle: {' over '.join([*path, below])}")
            if observables[path[-1]].is_average and not observables[below].is_average:
                raise InputError(f"the average '{path[-1]}' cannot be over the curve '{below}'")
            path.append(below)
            below = observables[below].denominator
