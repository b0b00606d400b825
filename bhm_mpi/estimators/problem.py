"""What every estimator is given, and what it gives back."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from bhm_mpi.data.measurements.measurements import Measurements
from bhm_mpi.data.noise.rules import steadied
from bhm_mpi.likelihoods.plain import Observation
from bhm_mpi.method.acceptance import AcceptanceTest, Verdict
from bhm_mpi.method.fewest import Found, search_fewest
from bhm_mpi.method.hierarchy import hierarchies
from bhm_mpi.method.options import FitOptions
from bhm_mpi.splines.solution import Solution


@dataclass(frozen=True)
class Problem:
    observed: Observation
    options: FitOptions

    @property
    def measured(self) -> Measurements:
        return self.observed.measured

    @cached_property
    def fewest(self) -> Found:
        """The paper's search, which a fit shares with its second opinions."""
        return search_fewest(self.observed, self.options)

    @cached_property
    def test(self) -> AcceptanceTest:
        """For a fit that uses all bins, the sparse ones too."""
        noise, options = self.observed.noise, self.options
        *_, hierarchy = hierarchies(noise.weighted, options.min_count, options.usable_fraction)
        deviations = noise.deviations if options.is_full else None
        return AcceptanceTest(self.observed, hierarchy, deviations, is_local=options.is_full)

    @cached_property
    def steadied(self) -> "Problem":
        """For a penalised fit, whose tests allow for the noise of the bins' own variances."""
        measured = (
            steadied(self.observed.noise, self.options.min_count) if self.options.is_full else None
        )
        return self.of(measured) if measured else self

    def of(self, measured: Measurements) -> "Problem":
        """With other variances or counts."""
        noise = replace(self.observed.noise, measured=measured)
        return Problem(replace(self.observed, noise=noise), self.options)


class Estimated(NamedTuple):
    solution: Solution
    verdict: Verdict
    rival: Callable[[], Solution | None] = lambda: None  # another prior's fit, on the same knots
