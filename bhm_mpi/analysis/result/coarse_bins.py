"""The data as a picture shows them beside the fit: on one coarse level, as values of the spline."""

import numpy as np

from bhm_mpi.histogram.axis import Binning
from bhm_mpi.measurements import tree
from bhm_mpi.measurements.measurements import Measurements
from bhm_mpi.spline.spline import Spline

_LEVELS = {1: 6, 2: 10, 3: 12, 4: 12}  # by the number of variables: 64, 32², 16³ or 8⁴ bins


def coarse_level(binning: Binning) -> int:
    return min(_LEVELS[binning.variables], binning.tree_bins.bit_length() - 1)


def coarse_bins(measured: Measurements, curve: Spline) -> np.ndarray:
    """Rows of the bins' residuals and errors, per unit of their measure, and of their counts."""
    level = coarse_level(measured.axis)
    part, masses = tree.level(level), measured.masses(level)
    masses = np.where(masses == 0, np.nan, masses)
    residuals = measured.values[part] - curve.level_matrix(measured, level) @ curve.coefficients
    errors = np.sqrt(measured.variances[part]) / np.abs(masses)
    return np.array([residuals / masses, errors, measured.counts[part]])
