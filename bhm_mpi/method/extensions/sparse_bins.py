"""Bins with too few samples, which take part all the same where a stretch is almost empty.

The paper ignores every bin below `min_count`. Where the data leave a stretch almost empty, as the
tails of a Gaussian do, nothing would then hold the spline down, and no piece that reaches into the
stretch could be halved. Yet such a *sparse* bin does say that f is small. So it takes part, with
its variance raised by that of a few more samples, and adds to ñ only the share that was its own.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bhm_mpi.data.measurements import tree
from bhm_mpi.data.measurements.measurements import Measurements
from bhm_mpi.method.hierarchy import Hierarchy, usable_hierarchy

STRETCH_LEVEL = 4  # A stretch is a bin of this level, and so a sixteenth of the bins.
EMPTY_SHARE = 0.1  # A stretch with less than this share of `min_count` samples is empty.
PADDING_SHARE = 0.1  # A sparse bin gains the variance of this share of `min_count` samples.


@dataclass(frozen=True)
class SparseHierarchy(Hierarchy):
    """A hierarchy in which the sparse bins have a weight too."""

    added_variances: np.ndarray  # [node]

    def expected_chi2(self, nodes: slice | np.ndarray) -> np.ndarray:
        added_share = self.added_variances[nodes] * self.inverse_errors[nodes] ** 2
        return self.usable[nodes] - added_share


def added_variances_of(hierarchy: Hierarchy) -> np.ndarray:
    """Return by how much each node's variance was raised, which is 0 in the paper's hierarchy."""
    if isinstance(hierarchy, SparseHierarchy):
        return hierarchy.added_variances
    return np.zeros(hierarchy.values.size)


def hierarchies_to_try(
    measured: Measurements, min_count: int, usable_fraction: float
) -> Iterator[Hierarchy]:
    """Yield the paper's hierarchy unless a stretch is empty, and ours if one is not usable."""
    # This is made in any case, since it refuses data that cannot be fitted.
    paper_hierarchy = usable_hierarchy(measured, min_count, usable_fraction)
    has_stretches = measured.axis.bins >= 2**STRETCH_LEVEL
    has_counts = measured.counts[1] < np.inf
    if not (has_stretches and has_counts and measured.noisy.any()):
        yield paper_hierarchy
        return
    fewest_samples = measured.counts[tree.level(STRETCH_LEVEL)].min()
    if fewest_samples >= EMPTY_SHARE * min_count:
        yield paper_hierarchy
    if fewest_samples < min_count:
        yield sparse_hierarchy(measured, min_count, usable_fraction)


def sparse_hierarchy(
    measured: Measurements,
    min_count: int,
    usable_fraction: float,
    least_variances: np.ndarray | None = None,
) -> SparseHierarchy:
    """Return all bins of the levels whose usable bins hold `usable_fraction` of the samples.

    If `least_variances` are given, a sparse bin's variance is first raised to its entry there.
    """
    has_min_count = measured.counts >= min_count
    usable_samples = tree.level_sums(measured.counts * has_min_count)
    is_kept = (usable_samples > 0) & (usable_samples >= usable_fraction * measured.counts[1])
    depth = int(np.count_nonzero(is_kept)) - 1
    kept = slice(2 ** (depth + 1))
    has_min_count = has_min_count[kept]
    values = measured.values[kept]
    variances = measured.variances[kept]
    bounds = measured.bounds(depth)

    padding = PADDING_SHARE * min_count * _variance_per_sample(measured, has_min_count, depth)
    if least_variances is not None:
        padding += np.maximum(least_variances[kept] - variances, 0)
    added_variances = np.where(has_min_count, 0, padding)
    has_no_width = np.diff(bounds) == 0
    added_variances[tree.level(depth)][has_no_width] = 0

    has_weight = (has_min_count & measured.noisy[kept]) | (added_variances > 0)
    inverse_errors = np.zeros(values.size)
    np.divide(1, np.sqrt(variances + added_variances), out=inverse_errors, where=has_weight)
    return SparseHierarchy(
        axis=measured.axis,
        bounds=bounds,
        values=values,
        inverse_errors=inverse_errors,
        usable=has_weight | (has_min_count & (values != 0)),
        measure=measured.line_measure,
        added_variances=added_variances,
    )


def _variance_per_sample(measured: Measurements, is_usable: np.ndarray, depth: int) -> np.ndarray:
    """Return what one sample adds to each node's variance, by the smallest usable bin around it."""
    kept = slice(2 ** (depth + 1))
    squares = measured.variances[kept]
    if measured.denominator is None:  # The variance of a plain sum is Σv² − I²/N.
        squares = squares + measured.values[kept] ** 2 / measured.counts[1]
    per_sample = squares / np.maximum(measured.counts[kept], 1)
    for level in range(1, depth + 1):
        nodes = tree.level(level)
        of_parents = per_sample[tree.level(level - 1)].repeat(2)
        per_sample[nodes] = np.where(is_usable[nodes], per_sample[nodes], of_parents)
    return per_sample
