"""What the bins of a grid should hold, given the spline's mean in each."""

from dataclasses import dataclass
from typing import cast

import numpy as np

from bhm_mpi.data.histogram.axes import Axes
from bhm_mpi.data.measurements import boxes
from bhm_mpi.data.measurements.measure import BoxMeasure
from bhm_mpi.data.measurements.measurements import Measurements
from bhm_mpi.splines.spline import LARGEST_EXPONENT


@dataclass(frozen=True)
class Response:
    """To second order in the width of a bin, with slopes from the neighbouring bins."""

    axes: Axes
    masses: np.ndarray
    offsets: np.ndarray | None  # see `BoxMeasure`
    is_logarithmic: bool  # whether the spline is ln f

    @classmethod
    def of(cls, measured: Measurements, is_logarithmic: bool) -> "Response":
        axes = cast(Axes, measured.axis)
        if isinstance(measured.measure, BoxMeasure):
            return cls(axes, measured.measure.masses, measured.measure.offsets, is_logarithmic)
        return cls(axes, boxes.volumes(axes), None, is_logarithmic)

    def __call__(self, means: np.ndarray) -> np.ndarray:
        return self.times_masses(self.exponential(means) if self.is_logarithmic else means)

    def times_masses(self, means: np.ndarray) -> np.ndarray:
        """From the means of f itself."""
        if self.offsets is None:
            return self.masses * means
        return self.masses * (means + (self.offsets * boxes.rises(self.axes, means)).sum(axis=0))

    def exponential(self, means: np.ndarray) -> np.ndarray:
        """The means of exp(s), from those of s."""
        halves = np.clip(np.abs(boxes.rises(self.axes, means)) / 2, 1e-9, 5)
        return np.exp(np.minimum(means, LARGEST_EXPONENT)) * (np.sinh(halves) / halves).prod(axis=0)
