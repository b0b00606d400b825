"""The bins of the bootstrap's replicates, which draw groups of streams with replacement.

A resampler works in two stages. `group_sums` gives a row of sums for each group, and the ranks add
theirs up. A replicate is then the sum of the rows that it draws, and `bins` turns that into the
values and weights for a refit.
"""

from collections.abc import Sequence

import numpy as np

from bhm_mpi.data.grouping import group_of
from bhm_mpi.data.histogram.histogram import Histogram, batches, divisor, stack, trials_of
from bhm_mpi.data.measurements import tree
from bhm_mpi.data.measurements.build import moments_tree
from bhm_mpi.data.measurements.measurements import RELATIVE_ROUNDING, Deviations, Measurements
from bhm_mpi.welford import Moments, sample_variance

_MAX_SUMS_BYTES = 2**27  # Streams are put into groups, so that all sums stay within 128 MB.
_MIN_GROUPS = 128  # Memory never forces fewer groups, whose errors would be too noisy.
_MAX_GROUPS = 1024  # More groups would cost time, and hardly improve the errors.
_SUMS_PER_NODE = 3  # These are n, Σ(v − m) and Σ(v − m)².
_BYTES_PER_NODE = 8 * _SUMS_PER_NODE

# These are the columns of a row of sums of histograms. Slices keep each column two-dimensional.
_NODE_SUMS = slice(None, -2)
_SAMPLES = slice(-2, -1)
_DIVISOR = slice(-1, None)


class HistogramResampler:
    """This resampler merges the drawn histograms anew, in the tree's `nodes` that the fit uses.

    A row holds n of every node, then every Σ(v − m), then every Σ(v − m)², and last the number of
    samples and the divisor. Plain sums make a replicate a matrix product. They do not cancel, since
    m is the node's mean over all streams.
    """

    def __init__(self, merged: Histogram, nodes: np.ndarray) -> None:
        self._nodes = nodes
        self._central_moments = moments_tree(merged).at(nodes)
        self._central_variances = sample_variance(self._central_moments, trials_of(merged))

    def group_sums(
        self, local_streams: Sequence[Histogram], first: int, streams: int
    ) -> np.ndarray:
        """Return what one rank's streams add to the rows of the groups, as [group, column].

        The rank's streams are numbered from `first` on, among `streams` on all ranks.
        """
        groups_that_fit = _MAX_SUMS_BYTES // (_BYTES_PER_NODE * self._nodes.size)
        groups = min(streams, int(np.clip(groups_that_fit, _MIN_GROUPS, _MAX_GROUPS)))
        columns = _SUMS_PER_NODE * self._nodes.size + 2  # With the samples and the divisor.
        sums = np.zeros((groups, columns))
        stream_number = first
        for batch in batches(local_streams):
            for stream_sums in self._rows_of(batch):
                sums[group_of(stream_number, streams, groups)] += stream_sums
                stream_number += 1
        return sums

    def _rows_of(self, streams: Sequence[Histogram]) -> np.ndarray:
        """Return the sums of each single stream, as [stream, column]."""
        elementary_bins = stack(streams).at(slice(-1))  # The last slot has the samples outside.
        counts, means, m2 = tree.merged(elementary_bins).at(self._nodes)
        delta = means - self._central_moments.means
        totals = [(trials_of(stream), divisor(stream)) for stream in streams]
        return np.hstack([counts, counts * delta, m2 + counts * delta**2, totals])

    def bins(self, lines: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the values and relative weights [replicate, node] for rows of drawn sums.

        A replicate whose divisor is zero is left out.
        """
        has_divisor = lines[:, _DIVISOR].ravel() != 0
        if not has_divisor.all():
            lines = lines[has_divisor]
        counts, sums, squares = np.split(lines[:, _NODE_SUMS], _SUMS_PER_NODE, axis=1)
        delta = sums / np.maximum(counts, 1)
        moments = Moments(counts, self._central_moments.means + delta, squares - sums * delta)

        values = counts * moments.means / lines[:, _DIVISOR]
        variances = sample_variance(moments, lines[:, _SAMPLES])
        return values, relative_weights(self._central_variances, variances)


class DeviationResampler:
    """This resampler adds the drawn groups' deviations to fixed `values`, and keeps the weights.

    `rows` [group, value] are the deviations D of those values. Each time that group g is drawn, it
    adds D_g·√((G − 1)·N_g/N), which is its part of the values less its expected part.
    """

    def __init__(
        self, deviations: Deviations, values: np.ndarray | float, rows: np.ndarray
    ) -> None:
        shares = deviations.sizes / deviations.sizes.sum()
        scales = np.sqrt(shares * (deviations.groups - 1))
        self._values = values
        self._shifts = rows * scales[:, None]

    @classmethod
    def of(cls, measured: Measurements, nodes: np.ndarray) -> "DeviationResampler":
        """Return the resampler for the values of some nodes of the tree."""
        deviations = measured.deviations
        assert deviations is not None
        # A node that is finer than the deviations gets an equal part of its ancestor's.
        levels_finer = np.maximum(tree.level_of(nodes) - deviations.depth, 0)
        ancestors = nodes >> levels_finer
        rows = tree.sums(deviations.rows)[:, ancestors] / 2.0**levels_finer
        return cls(deviations, measured.values[nodes], rows)

    def group_sums(
        self, local_streams: Sequence[Histogram], first: int, streams: int
    ) -> np.ndarray:
        """Return all groups' shifts on the rank that has stream 0, and zeros on the others."""
        if local_streams and first == 0:
            return np.copy(self._shifts)
        return np.zeros_like(self._shifts)

    def bins(self, lines: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the values and relative weights [replicate, value] for rows of drawn shifts."""
        return self._values + lines, np.ones_like(lines)


Resampler = HistogramResampler | DeviationResampler


def relative_weights(central: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Return a refit's weights divided by the fit's, which is `central`/`variances`.

    These are the variances per sample in the fit and in the refit. Since the weights are relative,
    any correction of the fit's variances carries over. A bin without scatter keeps its weight.
    """
    has_scatter = variances > RELATIVE_ROUNDING * central
    return np.divide(central, variances, out=np.ones_like(variances), where=has_scatter)
