"""The bins of the bootstrap's replicates, which draw groups of streams with replacement."""

from collections.abc import Sequence

import numpy as np

from bhm_mpi.data.histogram.histogram import Histogram, batches, divisor, stack, trials_of
from bhm_mpi.data.measurements import tree
from bhm_mpi.data.measurements.build import moments_tree
from bhm_mpi.data.measurements.measurements import ROUNDING, Deviations, Measurements
from bhm_mpi.welford import Moments, sample_variance

_GROUPS = (128, 1024)  # the fewest and the most that memory may impose
_GROUP_BYTES = 2**27


class Remerger:
    """Merges the drawn streams anew, for the bins `nodes` of the tree."""

    def __init__(self, merged: Histogram, nodes: np.ndarray) -> None:
        self._nodes = nodes
        self._central = moments_tree(merged).at(nodes)
        self._variances = sample_variance(self._central, trials_of(merged))

    def group_sums(self, mine: Sequence[Histogram], first: int, streams: int) -> np.ndarray:
        """One line for each group, with what `mine`, counted from `first`, add to it.

        A line holds, for each bin, n, Σ(v − m) and Σ(v − m)², and then the samples and the divisor.
        Sums make a replicate a matrix product; about the central mean m they do not cancel.
        """
        groups = min(streams, int(np.clip(_GROUP_BYTES // (24 * self._nodes.size), *_GROUPS)))
        sums = np.zeros((groups, 3 * self._nodes.size + 2))
        for batch in batches(mine):
            counts, means, m2 = tree.merged(stack(batch).at(slice(-1))).at(self._nodes)
            delta = means - self._central.means
            sizes = [(trials_of(stream), divisor(stream)) for stream in batch]
            for line in np.hstack([counts, counts * delta, m2 + counts * delta**2, sizes]):
                sums[first * groups // streams] += line
                first += 1
        return sums

    def bins(self, lines: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values and relative weights of each line of sums, unless its divisor is zero."""
        if not lines[:, -1].all():
            lines = lines[lines[:, -1] != 0]
        counts, first, second = np.split(lines[:, :-2], 3, axis=1)
        delta = first / np.maximum(counts, 1)
        bins = Moments(counts, self._central.means + delta, second - first * delta)
        weights = relative_weights(self._variances, sample_variance(bins, lines[:, -2:-1]))
        return counts * bins.means / lines[:, -1:], weights


class Shifter:
    """Adds the drawn groups' deviations, `rows`, to some values, and keeps the weights."""

    def __init__(
        self, deviations: Deviations, values: np.ndarray | float, rows: np.ndarray
    ) -> None:
        shares = deviations.sizes / deviations.sizes.sum()
        self._values = values
        self._shifts = rows * np.sqrt(shares * (deviations.groups - 1))[:, None]

    @classmethod
    def of(cls, measured: Measurements, nodes: np.ndarray) -> "Shifter":
        deviations = measured.deviations
        assert deviations
        # A node that is finer than the deviations gets its part of its ancestor's.
        finer = np.maximum(tree.level_of(nodes) - deviations.depth, 0)
        rows = tree.sums(deviations.rows)[:, nodes >> finer] / 2.0**finer
        return cls(deviations, measured.values[nodes], rows)

    def group_sums(self, mine: Sequence[Histogram], first: int, streams: int) -> np.ndarray:
        """The rank with the first stream speaks for all."""
        return self._shifts * bool(mine and not first)

    def bins(self, lines: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._values + lines, np.ones_like(lines)


Resampler = Remerger | Shifter


def relative_weights(central: np.ndarray, own: np.ndarray) -> np.ndarray:
    """A refit's weights over the fit's, from their variances per sample.

    So a variance ratio from the streams carries over. A bin without scatter keeps its weight.
    """
    return np.divide(central, own, out=np.ones_like(own), where=own > ROUNDING * central)
