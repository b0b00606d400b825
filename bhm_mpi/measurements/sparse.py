"""Data that leave a stretch of the domain almost empty, as the tails of a Gaussian do.

The paper ignores every bin below min_count, so nothing would hold the spline down there, and
no piece that reaches into the stretch could be halved. Yet such a bin does say that f is small.
Here it takes part, with its variance raised by that of some samples more.
"""

from collections.abc import Iterator

import numpy as np

from bhm_mpi.measurements import tree
from bhm_mpi.measurements.hierarchy import Hierarchy, usable_levels
from bhm_mpi.measurements.measurements import Measurements

_LEVEL = 4  # an empty stretch is a sixteenth of the bins, or more
_FEW = 0.1  # of min_count: the samples that it lacks, and those that pad a bin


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
