"""The levels of bins, and which of them a fit can use (section III B).

Level 0 is the whole domain as one bin, and level n has 2ⁿ bins. A bin is *usable* if it has
`min_count` samples. The first level in which less than `usable_fraction` of the bins are usable is
dropped, with all finer ones.

All bins of all levels lie in one array, as `bhm_mpi.data.measurements.tree` describes. An index
into that array is called a *node*.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bhm_mpi.data.histogram.axis import Binning
from bhm_mpi.data.measurements import tree
from bhm_mpi.data.measurements.measure import PointMasses
from bhm_mpi.data.measurements.measurements import Measurements
from bhm_mpi.errors import InputError, TooLittleData


class BinRanges(NamedTuple):
    """Consecutive bins of each level, for each of some intervals."""

    first: np.ndarray  # [interval, level]: the node of the first bin
    sizes: np.ndarray  # [interval, level]: the number of bins


@dataclass(frozen=True)
class Hierarchy:
    """The bins of the levels that take part in a fit."""

    axis: Binning
    bounds: np.ndarray  # The boundaries of the deepest level, in the spline's variable y.
    values: np.ndarray  # [node]: the sampled integral I
    inverse_errors: np.ndarray  # [node]: 1/δI, or 0 for a bin that is not usable or has no error
    usable: np.ndarray  # [node]
    measure: PointMasses | None  # What the bins integrate the spline against, if not just dy.

    @property
    def depth(self) -> int:
        """The number of the deepest level."""
        return self.values.size.bit_length() - 2

    def expected_chi2(self, nodes: slice | np.ndarray) -> np.ndarray:
        """Return what each of these bins adds to ñ, which is 1 if it is usable."""
        return self.usable[nodes].astype(float)

    @cached_property
    def level_bins(self) -> np.ndarray:
        """The number ñ of usable bins on each level."""
        return as_bin_count(tree.level_sums(self.expected_chi2(slice(None))))

    @cached_property
    def lower_ends(self) -> np.ndarray:
        """The lower end of each node."""
        levels = [self._level_bounds(level)[:-1] for level in range(self.depth + 1)]
        return np.concatenate([[0.0], *levels])

    @cached_property
    def upper_ends(self) -> np.ndarray:
        """The upper end of each node."""
        levels = [self._level_bounds(level)[1:] for level in range(self.depth + 1)]
        return np.concatenate([[0.0], *levels])

    @cached_property
    def has_width(self) -> np.ndarray:
        """False for the nodes that only pad the deepest level to a power of two."""
        return self.upper_ends > self.lower_ends

    def bins_inside(self, lower: np.ndarray, upper: np.ndarray) -> BinRanges:
        """Return the bins that lie fully inside each interval from lower[j] to upper[j]."""
        levels = np.arange(self.depth + 1)
        leaves_per_bin = 2 ** (self.depth - levels)
        first_leaf = self.bounds.searchsorted(lower, "left")[:, None]
        end_leaf = self.bounds.searchsorted(upper, "right")[:, None] - 1
        first_bin = (first_leaf + leaves_per_bin - 1) // leaves_per_bin  # Rounded up.
        end_bin = end_leaf // leaves_per_bin
        return BinRanges(first=2**levels + first_bin, sizes=np.maximum(end_bin - first_bin, 0))

    def _level_bounds(self, level: int) -> np.ndarray:
        return self.bounds[:: 2 ** (self.depth - level)]


def usable_hierarchy(measured: Measurements, min_count: int, usable_fraction: float) -> Hierarchy:
    """Return the levels that have enough usable bins."""
    counts = measured.counts
    samples_in_domain = counts[1]
    if samples_in_domain < min_count:
        raise TooLittleData(
            f"too few samples: {samples_in_domain:.0f} lie inside the domain, and a bin is usable "
            f"from min_count = {min_count}"
        )
    variances = measured.variances
    has_error = measured.noisy
    if not has_error.any():
        if measured.values.any():
            raise InputError("every bin has an error of zero, so there is nothing to weigh them by")
        variances = np.ones_like(variances)  # All values are zero, so any weights will do.
        has_error = counts > 0

    usable = (counts >= min_count) & (has_error | (measured.values != 0))
    usable[1] = True
    depth = _deepest_usable_level(usable, measured.axis.bins, usable_fraction)
    kept = slice(2 ** (depth + 1))
    inverse_errors = np.zeros(2 ** (depth + 1))
    np.divide(1, np.sqrt(variances[kept]), out=inverse_errors, where=(usable & has_error)[kept])
    return Hierarchy(
        axis=measured.axis,
        bounds=measured.bounds(depth),
        values=measured.values[kept],
        inverse_errors=inverse_errors,
        usable=usable[kept],
        measure=measured.line_measure,
    )


def as_bin_count(expected_chi2: np.ndarray) -> np.ndarray:
    """Round ñ up to a whole number of at least 1, by which χ² can be divided."""
    return np.maximum(np.ceil(expected_chi2), 1).astype(np.int64)


def _deepest_usable_level(usable: np.ndarray, elementary_bins: int, usable_fraction: float) -> int:
    usable_per_level = tree.level_sums(usable.astype(np.int64))
    for level, usable_bins in enumerate(usable_per_level.tolist()):
        bins = min(2**level, elementary_bins)
        if usable_bins == 0 or usable_bins < usable_fraction * (bins - 1):
            return level - 1
    return usable_per_level.size - 1
