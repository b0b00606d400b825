"""What a review starts from, and what it finds."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bhm_mpi.estimators.problem import Solved
from bhm_mpi.splines.solution import Solution
from bhm_mpi.splines.spline import Spline


@dataclass(frozen=True, kw_only=True)
class FirstFit(Solved):
    """The fit whose model error is wanted."""

    bias: Spline  # the modes of the bias, as its own estimator judges it
    noise_of: Callable[[Solution], Spline]  # the modes of the noise, in any fit of these data
    is_doubtful: bool = False  # if its pieces could not follow the data, as another fit's may
    is_negative_density: bool = False  # if it is a density, and clearly below zero somewhere
    is_penalised: bool = False


class Feature(NamedTuple):
    """A place where f is clearly not smooth."""

    kind: str  # "kink", "step" or "divergence"
    place: np.ndarray  # in x; in several variables, the two ends of a line
    power: float = 0.0  # of a divergence


class Review(NamedTuple):
    bias: Spline  # the first fit's, with more modes
    features: tuple[Feature, ...] = ()
    # Whether a doubtful fit's error now holds a fit that is in no doubt, with that one's error
    is_vouched_for: bool = False
    covers_narrow_feature: bool = False  # Whether it was widened for one as narrow as the bins
    of_poles: np.ndarray | None = None  # the mode that it has added, as weights of the `Poles`
