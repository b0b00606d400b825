"""The levels and bins that a fit can use, and their weights.

The paper ignores every bin below min_count. Where data leave a stretch almost empty, as the tails
of a Gaussian do, nothing would then hold the spline down, and no piece that reaches into the
stretch could be halved. Yet such a *sparse* bin does say that f is small. So it may take part, with
its variance raised by that of some samples more.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bhm_mpi.data.measurements import tree
from bhm_mpi.data.measurements.measure import PointMasses
from bhm_mpi.data.measurements.measurements import Measurements
from bhm_mpi.errors import InputError, TooLittleData

_LEVEL = 4  # an empty stretch is a sixteenth of the bins, or more
_FEW = 0.1  # of min_count: the samples that it lacks, and those that pad a bin


@dataclass(frozen=True)
class Hierarchy:
    """The usable levels, laid out as `tree` describes."""

    bounds: np.ndarray  # boundaries of the deepest level, in y
    values: np.ndarray
    precisions: np.ndarray  # 1/error; 0 for a bin that is not usable or has no error
    usable: np.ndarray
    measure: PointMasses | None  # in one variable
    added_variance: np.ndarray | None = None  # what `with_sparse_bins` has added

    @property
    def depth(self) -> int:
        return self.values.size.bit_length() - 2

    @property
    def added_variances(self) -> np.ndarray:
        return np.zeros(self.values.size) if self.added_variance is None else self.added_variance

    def expected_chi2(self, part: slice | np.ndarray) -> np.ndarray:
        """What each bin adds to ñ: 1 if it is usable, but less if its variance was raised."""
        added = (
            0.0
            if self.added_variance is None
            else self.added_variance[part] * self.precisions[part] ** 2
        )
        return self.usable[part] - added

    @cached_property
    def level_bins(self) -> np.ndarray:
        """ñ of each level."""
        return rounded_up(tree.level_sums(self.expected_chi2(slice(None))))

    @cached_property
    def _ends(self) -> np.ndarray:
        ends = np.zeros((2, self.values.size))
        for n in range(self.depth + 1):
            bounds = self.bounds[:: 1 << (self.depth - n)]
            ends[0, tree.level(n)], ends[1, tree.level(n)] = bounds[:-1], bounds[1:]
        return ends

    @cached_property
    def has_width(self) -> np.ndarray:
        """False for the empty bins that the deepest level can have."""
        return self._ends[1] > self._ends[0]

    def extent(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper ends of bins."""
        return self._ends[0][nodes], self._ends[1][nodes]

    def inside(self, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each [j, level]: the first bin within [lower[j], upper[j]], and how many they are."""
        levels = np.arange(self.depth + 1)
        first = -(-self.bounds.searchsorted(lower, "left")[:, None] >> levels[::-1])
        last = (self.bounds.searchsorted(upper, "right")[:, None] - 1) >> levels[::-1]
        return (1 << levels) + first, np.maximum(last - first, 0)


def rounded_up(expected_chi2: np.ndarray) -> np.ndarray:
    """ñ as a count, by which χ² can be divided."""
    return np.maximum(np.ceil(expected_chi2), 1).astype(np.int64)


def usable_levels(measured: Measurements, min_count: int, usable_fraction: float) -> Hierarchy:
    """Keep the levels that have enough usable bins."""
    counts, values, variances = measured.counts, measured.values, measured.variances
    bins = measured.axis.bins
    if counts[1] < min_count:
        raise TooLittleData(
            f"too few samples: {counts[1]:.0f} lie inside the domain, and a bin is usable from "
            f"min_count = {min_count}"
        )
    noisy = measured.noisy
    if not noisy.any():
        if values.any():
            raise InputError("every bin has an error of zero, so there is nothing to weigh them by")
        variances, noisy = np.ones_like(variances), counts > 0  # any weights give the zero spline
    usable = (counts >= min_count) & (noisy | (values != 0))
    usable[1] = True
    found = tree.level_sums(usable.astype(np.int64))
    needed = usable_fraction * (np.minimum(1 << np.arange(found.size), bins) - 1)
    sparse = (found == 0) | (found < needed)
    depth = int(np.argmax(sparse)) - 1 if sparse.any() else found.size - 1
    keep = slice(2 << depth)
    precisions = np.zeros(2 << depth)
    np.divide(1, np.sqrt(variances[keep]), out=precisions, where=(usable & noisy)[keep])
    return Hierarchy(
        measured.bounds(depth), values[keep], precisions, usable[keep], measured.line_measure
    )


def hierarchies(measured: Measurements, min_count: int, fraction: float) -> Iterator[Hierarchy]:
    """The hierarchies to try: the paper's unless a stretch is empty, and ours if one nearly is."""
    papers = usable_levels(measured, min_count, fraction)  # in any case: it refuses unfit data
    counts = measured.counts
    can_pad = measured.axis.bins >= 1 << _LEVEL and measured.noisy.any() and counts[1] < np.inf
    least = counts[tree.level(_LEVEL)].min() if can_pad else np.inf
    if least >= _FEW * min_count:
        yield papers
    if least < min_count:
        yield with_sparse_bins(measured, min_count, fraction)


def with_sparse_bins(
    measured: Measurements, min_count: int, usable_fraction: float, usual: np.ndarray | None = None
) -> Hierarchy:
    """Keep the levels whose usable bins hold `usable_fraction` of the samples, with all bins.

    A bin with few samples gets at least its `usual` variance, if that is given.
    """
    counts, values, variances = measured.counts, measured.values, measured.variances
    full, noisy = counts >= min_count, measured.noisy
    held = tree.level_sums(counts * full)
    depth = int(np.count_nonzero((held > 0) & (held >= usable_fraction * counts[1]))) - 1
    keep = slice(2 << depth)
    bounds = measured.bounds(depth)

    # What one sample adds to a variance, from the smallest usable bin around each bin.
    unit = (variances + values**2 / counts[1] * (measured.denominator is None))[keep] / np.maximum(
        counts[keep], 1
    )
    for n in range(1, depth + 1):
        part = tree.level(n)
        unit[part] = np.where(full[part], unit[part], unit[tree.level(n - 1)].repeat(2))
    added_variance = np.where(full[keep], 0, _FEW * min_count * unit)
    if usual is not None:
        added_variance += np.maximum(usual - variances, 0)[keep] * ~full[keep]
    added_variance[tree.level(depth)][np.diff(bounds) == 0] = 0

    raised, weighted = variances[keep] + added_variance, (full & noisy)[keep] | (added_variance > 0)
    precisions = np.divide(1, np.sqrt(raised), out=np.zeros_like(raised), where=weighted)
    usable = weighted | (full & (values != 0))[keep]
    return Hierarchy(
        bounds, values[keep], precisions, usable, measured.line_measure, added_variance
    )
