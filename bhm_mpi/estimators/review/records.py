"""What a review starts from, and what it finds."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bhm_mpi.estimators.options import FitOptions
from bhm_mpi.measurements.weighting import Weighting
from bhm_mpi.spline.solution import Solution
from bhm_mpi.spline.spline import Spline


@dataclass(frozen=True)
class FirstFit:
    weighting: Weighting
    options: FitOptions
    solution: Solution
    bias: Spline  # the modes of the bias, as its own estimator judges it
    noise_of: Callable[[Solution], Spline]  # the modes of the noise, in any fit of these data


class Feature(NamedTuple):
    """A place where f is clearly not smooth."""

    kind: str  # "kink", "step" or "divergence"
    place: np.ndarray  # in x; in several variables, the two ends of a line
    power: float = 0.0  # of a divergence


class Review(NamedTuple):
    bias: Spline  # the first fit's, with more modes
    features: tuple[Feature, ...] = ()
