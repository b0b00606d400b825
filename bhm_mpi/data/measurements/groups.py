"""The streams' deviations come from sums whose size does not grow with the streams or the ranks.

Consecutive streams are added up in G groups. Group g has N_g steps, the divisor Z_g and the sums
S_g of the values in the bins. With N, Z and S as the totals over all groups, its deviation is

    D_g = (S_g − Z_g·S/Z)/Z · √(N/(N_g·(G − 1))).

Then DᵀD estimates the covariance of the integrals S/Z, however a stream's samples are correlated.
"""

from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np

from bhm_mpi.data.grouping import group_bounds, group_of, sum_in_groups
from bhm_mpi.data.histogram.axis import Binning
from bhm_mpi.data.histogram.histogram import Histogram, batches, steps_of, value_sums
from bhm_mpi.data.measurements import tree
from bhm_mpi.data.measurements.boxes import to_leaves
from bhm_mpi.data.measurements.measurements import Deviations

MAX_GROUPS = 256  # So many groups give an error to 1/√(2·255) = 4%, which is good enough.
_MOST_NUMBERS = 2**23  # D is kept on a coarser level if it would be larger than this, 64 MB.
_COARSE_LEVEL = 4  # Each single stream is kept in the 16 bins of this level, to find outliers.

# These are the columns of a group's sums.
_STEPS = 0  # N_g
_DIVISOR = 1  # Z_g
_BINS = slice(2, None)  # S_g


class _Layout(NamedTuple):
    """This is the size of the groups' sums."""

    groups: int
    depth: int  # The level of the hierarchy on which the bins are kept.


def group_sums(
    local_streams: Sequence[Histogram], first: int, streams: int, axis: Binning
) -> np.ndarray:
    """Return what one rank's streams add to the sums of the groups, as [group, column].

    The rank's streams are numbered from `first` on, among `streams` on all ranks.
    """
    groups, depth = _choose_layout(streams, axis)
    sums = np.zeros((groups, _BINS.start + (1 << depth)))
    stream_number = first
    for batch in batches(local_streams):
        steps = np.array([steps_of(stream) for stream in batch])
        has_norm = batch[0].norm is not None
        divisors = np.array([stream.norm for stream in batch]) if has_norm else steps
        bin_sums = _sums_on_level(batch, axis, depth)
        for stream_sums in np.column_stack([steps, divisors, bin_sums]):
            sums[group_of(stream_number, streams, groups)] += stream_sums
            stream_number += 1
    return sums


def coarse_histograms_of(
    local_streams: Sequence[Histogram], numbers: np.ndarray, axis: Binning
) -> np.ndarray:
    """Return a few figures for each stream, from which an outlier can be found and named.

    A row holds the stream's entry of `numbers`, its steps, and its sums per step in coarse bins.
    """
    depth = min(_COARSE_LEVEL, tree.full_depth(axis.leaves))
    rows = [np.empty((0, 1 + (1 << depth)))]  # This sets the shape on a rank without streams.
    for batch in batches(local_streams):
        steps = np.array([steps_of(stream) for stream in batch])
        sums_per_step = _sums_on_level(batch, axis, depth) / steps[:, None]
        rows.append(np.column_stack([steps, sums_per_step]))
    return np.column_stack([numbers, np.concatenate(rows)])


def deviations_of(sums: np.ndarray, coarse_histograms: np.ndarray) -> Deviations | None:
    """Return the deviations for the groups' sums over all ranks, or None if Z is zero."""
    steps = sums[:, _STEPS]
    divisors = sums[:, _DIVISOR]
    total_divisor = divisors.sum()
    if total_divisor == 0:
        return None
    # The divisor is treated as one more bin, whose value is Z/N, and then made relative.
    divisor_deviations = scaled_deviations(steps, steps, divisors[:, None]).ravel()
    return Deviations(
        rows=scaled_deviations(steps, divisors, sums[:, _BINS]),
        norm_deviations=divisor_deviations * (steps.sum() / total_divisor),
        sizes=steps,
        streams=len(coarse_histograms),
        coarse_histograms=coarse_histograms,
    )


def scaled_deviations(sizes: np.ndarray, norms: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """Return D [group, bin] by the module's formula, for `sizes` N_g, `norms` Z_g, `sums` S_g."""
    total_norm = norms.sum()
    expected_sums = np.outer(norms / total_norm, sums.sum(axis=0))
    degrees_of_freedom = max(len(sums) - 1, 1)
    scales = np.sqrt(sizes.sum() / sizes / degrees_of_freedom) / total_norm
    deviations = sums - expected_sums
    deviations *= scales[:, None]
    return deviations


def deviations_of_tables(sums: np.ndarray, sizes: np.ndarray, axis: Binning) -> Deviations:
    """Return the deviations for `sums` [stream, bin] of streams whose `sizes` add up to 1.

    A stream's size serves as both its steps and its divisor.
    """
    streams = len(sums)
    groups, depth = _choose_layout(streams, axis)
    leaf_sums = to_leaves(axis, sums)

    stream_sums = np.column_stack([sizes, sizes, tree.coarsened(leaf_sums, depth)])
    sums_by_group = sum_in_groups(stream_sums, groups)

    coarse_means = tree.coarsened(leaf_sums, min(_COARSE_LEVEL, depth)) / sizes[:, None]
    coarse_histograms = np.column_stack([np.arange(streams), sizes, coarse_means])
    return cast(Deviations, deviations_of(sums_by_group, coarse_histograms))


def chains_of_groups(labels: np.ndarray, groups: int) -> np.ndarray | None:
    """Return the number of the chain of each group's first stream, counted from 0.

    Streams with the same label are blocks of one chain, and a stream with the label 0 is a chain
    of its own. If all are, the result is None.
    """
    if not labels.any():
        return None
    first_streams = group_bounds(labels.size, groups)[:-1]
    group_labels = labels[first_streams]
    unused_labels = -1 - first_streams
    chain_labels = np.where(group_labels != 0, group_labels, unused_labels)
    _, chains = np.unique(chain_labels, return_inverse=True)
    return chains


def _choose_layout(streams: int, axis: Binning) -> _Layout:
    groups = min(streams, MAX_GROUPS)
    max_bins = _MOST_NUMBERS // groups
    max_depth = max_bins.bit_length() - 1
    return _Layout(groups, min(tree.full_depth(axis.leaves), max_depth))


def _sums_on_level(streams: Sequence[Histogram], axis: Binning, level: int) -> np.ndarray:
    """Return the sums of the values in the bins of one level, as [stream, bin]."""
    return tree.coarsened(to_leaves(axis, value_sums(streams)), level)
