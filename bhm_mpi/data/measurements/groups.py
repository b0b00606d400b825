"""The streams' deviations, from sums whose size does not grow with the streams or the ranks."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from bhm_mpi.data.histogram.axis import Binning
from bhm_mpi.data.histogram.histogram import Histogram, batches, value_sums
from bhm_mpi.data.measurements import tree
from bhm_mpi.data.measurements.boxes import to_leaves
from bhm_mpi.data.measurements.measurements import Deviations

MOST_GROUPS, _MOST_NUMBERS = 256, 2**23
_COARSE_LEVEL = 4


def _layout(streams: int, axis: Binning) -> tuple[int, int]:
    """The groups, and the level of their sums."""
    groups = min(streams, MOST_GROUPS)
    return groups, min(tree.full_depth(axis.leaves), (_MOST_NUMBERS // groups).bit_length() - 1)


def of_rows(rows: np.ndarray, sizes: np.ndarray, axis: Binning) -> Deviations:
    """From the sums [stream, bin] of streams whose `sizes` add up to 1."""
    (groups, depth), rows = _layout(len(rows), axis), to_leaves(axis, rows)
    lines = np.column_stack([sizes, sizes, tree.coarsened(rows, depth)])
    starts = (np.arange(len(rows)) * groups // len(rows)).searchsorted(np.arange(groups))
    means = tree.coarsened(rows, min(_COARSE_LEVEL, depth)) / sizes[:, None]
    coarse_histograms = np.column_stack([np.arange(len(rows)), sizes, means])
    return cast(Deviations, deviations_of(np.add.reduceat(lines, starts), coarse_histograms))


def group_sums(mine: Sequence[Histogram], first: int, streams: int, axis: Binning) -> np.ndarray:
    """What `mine`, counted from `first`, add to each group: samples, divisor, and sums of bins."""
    groups, depth = _layout(streams, axis)
    sums = np.zeros((groups, 2 + (1 << depth)))
    for batch in batches(mine):
        values, steps = value_sums(batch)
        norms = [[stream.norm] for stream in batch] if batch[0].norm is not None else steps
        for line in np.hstack(
            [steps, np.array(norms), tree.coarsened(to_leaves(axis, values), depth)]
        ):
            sums[first * groups // streams] += line
            first += 1
    return sums


def coarse_histograms_of(
    mine: Sequence[Histogram], numbers: np.ndarray, axis: Binning
) -> np.ndarray:
    """A few numbers for each single stream, by which one that is unlike the rest can be named."""
    depth = min(_COARSE_LEVEL, tree.full_depth(axis.leaves))
    lines = [np.empty((0, 1 + (1 << depth)))]
    for sums, sizes in map(value_sums, batches(mine)):
        lines.append(np.hstack([sizes, tree.coarsened(to_leaves(axis, sums), depth) / sizes]))
    return np.column_stack([numbers, np.concatenate(lines)])


def scaled_deviations(sizes: np.ndarray, norms: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """D_g = (S_g − Z_g·S/Z)/Z · √(N/(N_g·(G − 1))), for sums S, divisors Z and sizes N."""
    rows = sums - np.outer(norms / norms.sum(), sums.sum(axis=0))
    rows *= (np.sqrt(sizes.sum() / sizes / max(len(sums) - 1, 1)) / norms.sum())[:, None]
    return rows


def deviations_of(sums: np.ndarray, coarse_histograms: np.ndarray) -> Deviations | None:
    sizes, norms, rows = sums[:, 0], sums[:, 1], sums[:, 2:]
    if not (norm := norms.sum()):
        return None
    of_norm = scaled_deviations(sizes, sizes, norms[:, None])[:, 0] * (sizes.sum() / norm)
    rows = scaled_deviations(sizes, norms, rows)
    return Deviations(rows, of_norm, sizes, len(coarse_histograms), coarse_histograms)


def chains_of_groups(labels: np.ndarray, groups: int) -> np.ndarray | None:
    """The chain of each group's first stream, from 0. A stream with the label 0 is its own."""
    if not labels.any():
        return None
    firsts = (np.arange(labels.size) * groups // labels.size).searchsorted(np.arange(groups))
    return np.unique(np.where(labels[firsts], labels[firsts], -1 - firsts), return_inverse=True)[1]
