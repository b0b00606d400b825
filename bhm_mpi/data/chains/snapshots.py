"""Histograms that a program wrote again and again without clearing them. Each holds all before it.

Taken for independent, such snapshots would count their early samples many times.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from bhm_mpi.data.histogram.histogram import (
    Histogram,
    axis_of,
    ensemble_of,
    from_slots,
    slots_of,
    steps_of,
)
from bhm_mpi.welford import remove

MIN_SNAPSHOTS = 3  # Two cannot be told from a short and a long run.
MAX_EXAMINED = 64


def are_cumulative(histograms: Sequence[Histogram]) -> bool:
    """Return whether each histogram contains the one before.

    No count may ever fall. But that is also so for independent histograms of growing size. These
    are told apart by the scatter of their differences over their own scatter: with the sizes n,
    snapshots have the covariance min(nⱼ, nₖ), and independent histograms have nₖ on the diagonal.
    """
    examined = histograms[:MAX_EXAMINED]
    sizes = np.array([histogram.total for histogram in examined], float)
    if len(examined) < MIN_SNAPSHOTS or sizes[0] == 0 or not (np.diff(sizes) > 0).all():
        return False
    for earlier, later in itertools.pairwise(histograms):
        if earlier.counts.shape != later.counts.shape or (later.counts < earlier.counts).any():
            return False
    counts = np.array([slots_of(histogram).counts for histogram in examined], float)
    counts = counts[:, counts[-1] > 0] / np.sqrt(counts[-1, counts[-1] > 0])

    to_differences = np.eye(sizes.size) - np.eye(sizes.size, k=-1)
    of_differences = _to_pulls(to_differences @ sizes) @ to_differences
    of_histograms = _to_pulls(sizes)

    def scatter_ratio(covariance: np.ndarray) -> float:
        differences = np.trace(of_differences @ covariance @ of_differences.T)
        return float(
            differences / max(np.trace(of_histograms @ covariance @ of_histograms.T), 1e-300)
        )

    if_cumulative = scatter_ratio(np.minimum.outer(sizes, sizes))
    if_independent = scatter_ratio(np.diag(sizes))
    return scatter_ratio(counts @ counts.T) < np.sqrt(if_cumulative * if_independent)


def differences_of(snapshots: Sequence[Histogram]) -> list[Histogram]:
    """Return the samples that each snapshot adds to the one before, as blocks in time."""
    blocks = [snapshots[0]]
    for earlier, later in itertools.pairwise(snapshots):
        slots = remove(slots_of(later), slots_of(earlier))
        norm = None if later.norm is None else later.norm - (earlier.norm or 0.0)
        steps = steps_of(later) - steps_of(earlier)
        blocks.append(
            from_slots(axis_of(later), slots, norm, steps=steps, ensemble=ensemble_of(later))
        )
    return blocks


def _to_pulls(sizes: np.ndarray) -> np.ndarray:
    """Return the matrix that turns counts into (count − its share of the total)/√size."""
    return (np.eye(sizes.size) - (sizes / sizes.sum())[:, None]) / np.sqrt(sizes)[:, None]
