"""The data as a picture shows them beside the fit: on one coarse level, as values of the spline."""

import numpy as np

from bhm_mpi.data.histogram.axis import Binning
from bhm_mpi.data.measurements import tree
from bhm_mpi.likelihoods.plain import Observation
from bhm_mpi.splines.spline import Spline

_LEVELS = {1: 6, 2: 10, 3: 12, 4: 12}  # by the number of variables: 64, 32², 16³ or 8⁴ bins


def coarse_level(binning: Binning) -> int:
    return min(_LEVELS[binning.variables], binning.tree_bins.bit_length() - 1)


def coarse_bins(observed: Observation, curve: Spline) -> np.ndarray:
    """Rows of the bins' residuals and errors, per unit of their measure, and of their counts."""
    measured, level = observed.linearise(curve).measured, coarse_level(observed.measured.axis)
    part, masses = tree.level(level), measured.masses(level)
    masses = np.where(masses == 0, np.nan, masses)
    residuals = measured.values[part] - observed.expected(curve, level)
    errors = np.sqrt(observed.noise.weighted.variances[part]) / np.abs(masses)
    return np.array([residuals / masses, errors, measured.counts[part]])
