"""Data that leave a stretch of the domain almost empty, as the tails of a Gaussian do.

The paper ignores every bin below min_count, so nothing would hold the spline down there, and
no piece that reaches into the void could be halved. Yet such a bin does say that f is small.
Here it takes part, with its variance raised by that of some samples more.
"""

from collections.abc import Iterator

import numpy as np

from bhm_mpi.spline import tree
from bhm_mpi.spline.hierarchy import Hierarchy, Measured, build
from bhm_mpi.spline.options import FitOptions

_LEVEL = 4  # a void is a sixteenth of the bins, or more
_FEW = 0.1  # of min_count: the samples that a void lacks, and those that pad a bin


def hierarchies(grid: np.ndarray, measured: Measured, options: FitOptions) -> Iterator[Hierarchy]:
    """Those to try in turn: the paper's unless there is a void, and ours if there nearly is."""
    papers = build(grid, measured, options)  # also with a void, since it refuses unfit data
    can_pad = grid.size > 1 << _LEVEL and measured.noisy.any() and measured.counts[1] < np.inf
    least = measured.counts[tree.level(_LEVEL)].min() if can_pad else np.inf
    if least >= _FEW * options.min_count:
        yield papers
    if least < options.min_count:
        yield _padded(grid, measured, options)


def _padded(grid: np.ndarray, measured: Measured, options: FitOptions) -> Hierarchy:
    """Keep the levels whose usable bins hold `usable_fraction` of the samples, with all bins."""
    counts, integrals, variances = measured
    full, noisy = counts >= options.min_count, measured.noisy
    held = tree.level_sums(counts * full)
    depth = int(np.count_nonzero((held > 0) & (held >= options.usable_fraction * counts[1]))) - 1
    keep = slice(2 << depth)
    bounds = grid[tree.boundaries(grid.size - 1, depth)]

    # What one sample adds to a variance, from the smallest usable bin around each bin.
    unit = (variances + integrals**2 / counts[1])[keep] / np.maximum(counts[keep], 1)
    for n in range(1, depth + 1):
        part = tree.level(n)
        unit[part] = np.where(full[part], unit[part], unit[tree.level(n - 1)].repeat(2))
    padding = np.where(full[keep], 0, _FEW * options.min_count * unit)
    padding[tree.level(depth)][np.diff(bounds) == 0] = 0

    raised, weighed = variances[keep] + padding, (full & noisy)[keep] | (padding > 0)
    precisions = np.divide(1, np.sqrt(raised), out=np.zeros_like(raised), where=weighed)
    usable = weighed | (full & (integrals != 0))[keep]
    return Hierarchy(bounds, integrals[keep], precisions, usable, padding)
