"""Samples of a biased run, each with the weight that undoes the bias."""

import numpy as np

from bhm_mpi.data.measurements import boxes, tree
from bhm_mpi.likelihoods.plain import Observation

_FILLED = 100  # samples
_MAX_DEFICIT = 1.5  # Chance does not lower such a bin by a larger factor.


class Weighted(Observation):
    """A sample that ran under the bias u has the weight w = exp(+u), and Iᵦ = Σᵦ w/Σ w.

    The likelihood is that of `Observation`, where the dispersion φᵦ = Σᵦ w²/(Σᵦ w·Σ w) now spans as
    many decades as the weights do.
    """

    is_steep = True

    @property
    def first_guess(self) -> np.ndarray | None:
        """From each bin's own value, or else from the nearest positive ones."""
        measured = self.measured
        if measured.axis.variables > 1:
            return None
        values, masses = (
            boxes.from_leaves(measured.axis, one)
            for one in (tree.leaves(measured.values), measured.masses(measured.depth))
        )
        known = np.flatnonzero(values * np.sign(masses) > 0)
        return np.interp(np.arange(values.size), known, np.log(values[known] / masses[known]))

    @property
    def variance_of_total(self) -> float:
        """The weights' own sum is the norm, which only the streams know."""
        deviations = self.measured.deviations
        return deviations.variances[1] if deviations else super().variance_of_total

    def usual_variances(self, around: np.ndarray, fitted_share: np.ndarray) -> np.ndarray:
        """The weights change too fast for a bin's neighbours to tell its variance."""
        counts, own = self.measured.counts[: around.size], self.measured.variances[: around.size]
        # A bin that has too few samples by chance also has too small a variance.
        return np.where(counts >= _FILLED, own * np.clip(fitted_share, 1, _MAX_DEFICIT), around)

    def one_more_sample(self, level: int) -> float:
        """The weights are least where the samples end."""
        counts, squares = (
            a[tree.level(level)] for a in (self.measured.counts, self.measured.squares)
        )
        return np.sqrt(np.min(squares[counts > 0] / counts[counts > 0]))
