"""The windows of the local test in several variables.

A window is two boxes wide along each axis, so one of them always lies well over a small feature.
The boxes may have any level on each axis, so that a thin line is found too.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from bhm_mpi.data.histogram.axis import Binning
from bhm_mpi.data.measurements import boxes, tree
from bhm_mpi.data.measurements.boxes import OnGrid
from bhm_mpi.data.measurements.measurements import Measurements
from bhm_mpi.data.noise.pooling import tested_variance
from bhm_mpi.likelihoods.plain import Observation
from bhm_mpi.method.extensions.local_test import SUSPECT, Suspects
from bhm_mpi.method.extensions.residuals import LinearFit, Residuals

_OBLONG = 12  # down to this level of the hierarchy, boxes of all proportions are tested
_WORST = 8  # windows of each size that are kept
_PROBES = 48  # groups of streams
_FEW = 3  # samples, by which the variance of a nearly empty window is raised


class Boxes(NamedTuple):
    """The windows whose pull is above `SUSPECT`, the worst first."""

    levels: np.ndarray  # [window, axis]
    centres: np.ndarray  # [window, axis]: the boundary of that level in their middle
    pulls: np.ndarray
    chances: np.ndarray  # that noise alone gives such a pull, if all sizes count alike
    tested: int
    dof: float

    @property
    def middles(self) -> np.ndarray:
        """As shares of the bins."""
        return self.centres / 2.0**self.levels

    def suspects(self, measured: Measurements) -> Suspects:
        places = boxes.volume_at(measured.axis, measured.bounds(measured.depth), self.middles)
        return Suspects(places, places, self.pulls, self.tested, self.dof)


class _Sums:
    """Over the windows of any size, from the cumulative sums of [line, box] of one level."""

    def __init__(self, axes: Binning, lines: np.ndarray) -> None:
        table = boxes.as_array(axes, lines)
        self.levels = [size.bit_length() - 1 for size in table.shape[1:]]
        self._table = np.pad(table, [(0, 0)] + [(1, 0)] * len(self.levels))
        for a in range(1, table.ndim):
            np.cumsum(self._table, axis=a, out=self._table)

    def __call__(self, levels: tuple[int, ...]) -> np.ndarray:
        """[line, *boundary]. Those at the ends are one box wide."""
        steps = (
            slice(None, None, 1 << own - n) for own, n in zip(self.levels, levels, strict=True)
        )
        sums = self._table[:, *steps]
        for a, n in enumerate(levels, 1):
            centres = np.arange((1 << n) + 1) if n else np.zeros(1, int)
            sums = sums.take(centres + 1, a, mode="clip") - sums.take(centres - 1, a, mode="clip")
        return sums


def box_windows(observed: Observation, variances: np.ndarray, fit: LinearFit) -> Boxes:
    """`variances` are those by which the fit has weighed the bins of the grid."""
    pulls_of, sizes = _Pulls(observed, variances, fit), list(_sizes(variances.shape))
    found, tested = [np.empty((0, 2 * variances.ndim + 2))], 0
    for levels in sizes:
        pulls, count = pulls_of(levels)
        found.append(_worst(pulls, levels))
        tested += count
    table = np.vstack(found)
    table = table[np.argsort(-np.abs(table[:, -2]), kind="stable")]
    (levels_of, centres), pulls = np.split(table[:, :-2].astype(int), 2, axis=1), table[:, -2]
    tails = 2 * special.stdtr(pulls_of.dof, -np.abs(pulls))
    chances = tails * len(sizes) * table[:, -1]
    return Boxes(levels_of, centres, pulls, chances, tested, pulls_of.dof)


class _Pulls:
    """A fit's residuals over their errors, in the windows of any size."""

    def __init__(self, observed: Observation, variances: np.ndarray, fit: LinearFit) -> None:
        measured, on_grid = observed.measured, OnGrid(observed.measured.axis)
        residuals = Residuals(observed, fit.curve, measured.depth)
        has_weight = on_grid.tree((variances > 0) * 1.0) > 0
        usual = on_grid.tree(variances)
        own = usual if measured.denominator else measured.squares * observed.noise.weighted.ratios
        counts = np.minimum(measured.counts, 1e6) * measured.is_sum
        lines = [residuals.values * has_weight, usual, own, counts]
        self._sums = _Sums(measured.axis, np.array(list(map(tree.leaves, lines))))
        self._least = 1e-13 * usual[1]
        self._one_sample = own[1] / max(counts[1], 1) * measured.is_sum
        self._streams, self.dof = None, np.inf
        if deviations := observed.noise.deviations:
            rows = residuals.of_groups(deviations, fit, deviations.depth, _PROBES)
            self._streams = _Sums(measured.axis, rows * np.sqrt(deviations.groups / len(rows)))
            self.dof = 8.0 * (len(rows) - 1)

    def __call__(self, levels: tuple[int, ...]) -> tuple[np.ndarray, int]:
        """The pulls, and how many of the windows have one."""
        residual, usual, own, samples = self._sums(levels)
        one_sample = np.where(samples >= 1, own / np.maximum(samples, 1), self._one_sample)
        variances, is_tested = tested_variance(usual, own) + _FEW * one_sample, usual > self._least
        if self._streams and all(np.less_equal(levels, self._streams.levels)):
            scatter = (self._streams(levels) ** 2).sum(axis=0)
            typical = scatter[is_tested].sum() / variances[is_tested].sum()
            variances = np.maximum((2 * max(typical, 0.5) * variances + scatter) / 3, 0.7 * scatter)
        return residual / np.sqrt(np.where(is_tested, variances, np.inf)), int(is_tested.sum())


def _sizes(shape: tuple[int, ...]) -> Iterator[tuple[int, ...]]:
    """Level 1 is left out: its middle window is the whole axis, as level 0's is."""
    each = ([0, *range(2, tree.full_depth(bins) + 1)] for bins in shape)
    yield from (levels for levels in itertools.product(*each) if sum(levels) <= _OBLONG)
    finer = range(_OBLONG + 1, len(boxes.splits(shape)) + 1)
    yield from (boxes.axis_levels(shape, n) for n in finer)


def _worst(pulls: np.ndarray, levels: tuple[int, ...]) -> np.ndarray:
    """For windows that lie apart: the levels, the centre, the pull, and how many there are."""
    rows: list[np.ndarray] = []
    left = np.abs(pulls)
    while len(rows) < _WORST and left.max() > SUSPECT:
        centre = np.unravel_index(left.argmax(), left.shape)
        nearby = tuple(slice(max(i - 4, 0), i + 5) for i in centre)
        rows.append(np.array([*levels, *centre, pulls[centre], pulls.size]))
        left[nearby] = 0
    return np.reshape(rows, (-1, 2 * len(levels) + 2))
