"""The regions of the local test in several variables.

A region is two boxes wide along each axis, so one of them always lies well over a small feature.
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
from bhm_mpi.data.noise.pooling import variance_for_tests
from bhm_mpi.likelihoods.plain import Observation
from bhm_mpi.method.extensions.local_test import SUSPECT_PULL, Suspects
from bhm_mpi.method.extensions.residuals import LinearFit, Residuals

DEEPEST_OBLONG_LEVEL = 12  # Down to this level of the hierarchy, boxes of all proportions count.
MAX_SUSPECTS_PER_SIZE = 8
SUSPECT_DISTANCE_IN_BOXES = 4  # Nearer suspects are taken for the same feature.
PADDING_SAMPLES = 3  # Their variance is added, for the sake of nearly empty regions.
MAX_COUNT = 1e6  # This keeps the infinite counts of a table out of the sums.
MIN_VARIANCE_SHARE = 1e-13  # Of the whole domain's. Less is rounding in the cumulative sums.
MAX_GROUPS = 48  # Of the streams. More would only cost time.
DOF_PER_GROUP = 8.0  # The streams' variances are mostly pooled, which makes them this much surer.
MIN_VARIANCE_RATIO = 0.5  # Of the streams' pooled variance to that of independent samples.
MIN_SHARE_OF_SCATTER = 0.7  # Pooling lowers a region's variance to no less than this share.

AxisLevels = tuple[int, ...]  # A size of regions: the level of their boxes on each axis.


class Boxes(NamedTuple):
    """The regions whose pull is above `SUSPECT_PULL`, the worst first."""

    levels: np.ndarray  # [region, axis]
    centres: np.ndarray  # [region, axis]: the boundary of that level in the region's middle
    pulls: np.ndarray
    chances: np.ndarray  # That noise alone gives such a pull, if all sizes count alike.
    tested: int  # How many regions there were.
    dof: float  # The degrees of freedom of their errors.

    @property
    def middles(self) -> np.ndarray:
        """The centres as shares of each axis's bins."""
        return self.centres / 2.0**self.levels

    def suspects(self, measured: Measurements) -> Suspects:
        """Return the same regions as points on the curve that runs through all boxes."""
        places = boxes.volume_at(measured.axis, measured.bounds(measured.depth), self.middles)
        return Suspects(places, places, self.pulls, self.tested, self.dof)


class _Suspect(NamedTuple):
    levels: AxisLevels
    centre: tuple[int, ...]
    pull: float
    regions_of_its_size: int


def suspect_boxes(observed: Observation, variances: np.ndarray, fit: LinearFit) -> Boxes:
    """Return the suspects of all sizes. `variances` are those by which the fit weighed the grid."""
    regions = _Regions(observed, variances, fit)
    sizes = list(_region_sizes(variances.shape))
    suspects: list[_Suspect] = []
    tested = 0
    for levels in sizes:
        pulls, count = regions.pulls(levels)
        suspects += _separate_suspects(pulls, levels)
        tested += count
    suspects.sort(key=lambda suspect: -abs(suspect.pull))

    shape = (len(suspects), variances.ndim)
    pulls = np.array([suspect.pull for suspect in suspects])
    tails = 2 * special.stdtr(regions.dof, -np.abs(pulls))
    counts = np.array([suspect.regions_of_its_size for suspect in suspects])
    return Boxes(
        levels=np.array([suspect.levels for suspect in suspects], int).reshape(shape),
        centres=np.array([suspect.centre for suspect in suspects], int).reshape(shape),
        pulls=pulls,
        chances=tails * len(sizes) * counts,
        tested=tested,
        dof=regions.dof,
    )


def _region_sizes(shape: tuple[int, ...]) -> Iterator[AxisLevels]:
    # Level 1 is left out: its middle region is the whole axis, as that of level 0 is.
    levels_per_axis = [[0, *range(2, tree.full_depth(bins) + 1)] for bins in shape]
    for levels in itertools.product(*levels_per_axis):
        if sum(levels) <= DEEPEST_OBLONG_LEVEL:
            yield levels
    for level in range(DEEPEST_OBLONG_LEVEL + 1, len(boxes.splits(shape)) + 1):
        yield boxes.axis_levels(shape, level)


def _separate_suspects(pulls: np.ndarray, levels: AxisLevels) -> list[_Suspect]:
    """Return the worst regions of one size that lie apart from each other."""
    suspects: list[_Suspect] = []
    remaining = np.abs(pulls)
    distance = SUSPECT_DISTANCE_IN_BOXES
    while len(suspects) < MAX_SUSPECTS_PER_SIZE and remaining.max() > SUSPECT_PULL:
        centre = tuple(map(int, np.unravel_index(remaining.argmax(), remaining.shape)))
        suspects.append(_Suspect(levels, centre, pulls[centre], pulls.size))
        nearby = tuple(slice(max(i - distance, 0), i + distance + 1) for i in centre)
        remaining[nearby] = 0
    return suspects


class _Regions:
    """A fit's residuals and their errors, in the regions of any size."""

    def __init__(self, observed: Observation, variances: np.ndarray, fit: LinearFit) -> None:
        measured = observed.measured
        on_grid = OnGrid(measured.axis)
        residuals = Residuals(observed, fit.curve, measured.depth)
        has_weight = on_grid.tree((variances > 0).astype(float)) > 0
        pooled = on_grid.tree(variances)
        if measured.denominator:
            sampled = pooled
        else:
            sampled = measured.squares * observed.noise.weighted.ratios
        if measured.is_sum:
            counts = np.minimum(measured.counts, MAX_COUNT)
            self._variance_per_sample = sampled[1] / max(counts[1], 1)
        else:
            counts = np.zeros(measured.counts.size)
            self._variance_per_sample = 0.0
        quantities = [residuals.values * has_weight, pooled, sampled, counts]
        self._sums = _RegionSums(measured.axis, np.array(list(map(tree.leaves, quantities))))
        self._min_variance = MIN_VARIANCE_SHARE * pooled[1]

        self._group_sums = None
        self.dof = np.inf
        deviations = observed.noise.deviations
        if deviations:
            rows = residuals.of_groups(deviations, fit, deviations.depth, MAX_GROUPS)
            rows = rows * np.sqrt(deviations.groups / len(rows))
            self._group_sums = _RegionSums(measured.axis, rows)
            self.dof = DOF_PER_GROUP * (len(rows) - 1)

    def pulls(self, levels: AxisLevels) -> tuple[np.ndarray, int]:
        """Return the pull of each region of this size, and how many of them are tested."""
        residuals, pooled, sampled, counts = self._sums(levels)
        per_sample = sampled / np.maximum(counts, 1)
        per_sample = np.where(counts >= 1, per_sample, self._variance_per_sample)
        variances = variance_for_tests(pooled, sampled) + PADDING_SAMPLES * per_sample
        is_tested = pooled > self._min_variance
        if self._group_sums and all(np.less_equal(levels, self._group_sums.finest_levels)):
            # Two thirds come from the streams' mean ratio, and one from the region's own scatter.
            scatter = (self._group_sums(levels) ** 2).sum(axis=0)
            mean_ratio = scatter[is_tested].sum() / variances[is_tested].sum()
            blend = (2 * max(mean_ratio, MIN_VARIANCE_RATIO) * variances + scatter) / 3
            variances = np.maximum(blend, MIN_SHARE_OF_SCATTER * scatter)
        errors = np.sqrt(np.where(is_tested, variances, np.inf))
        return residuals / errors, int(is_tested.sum())


class _RegionSums:
    """Sums of some quantities over the regions of any size, from a table of cumulative sums."""

    def __init__(self, binning: Binning, quantities: np.ndarray) -> None:
        """`quantities` is [quantity, box], for the boxes of one level of the hierarchy."""
        grids = boxes.as_array(binning, quantities)
        self.finest_levels = [size.bit_length() - 1 for size in grids.shape[1:]]
        self._cumulative = np.pad(grids, [(0, 0)] + [(1, 0)] * len(self.finest_levels))
        for axis in range(1, grids.ndim):
            np.cumsum(self._cumulative, axis=axis, out=self._cumulative)

    def __call__(self, levels: AxisLevels) -> np.ndarray:
        """Return [quantity, *centre]. The regions at the ends of an axis are one box wide."""
        strides = [
            slice(None, None, 2 ** (finest - level))
            for finest, level in zip(self.finest_levels, levels, strict=True)
        ]
        sums = self._cumulative[:, *strides]
        for axis, level in enumerate(levels, start=1):
            centres = np.arange(2**level + 1) if level else np.zeros(1, int)
            up_to_end = sums.take(centres + 1, axis, mode="clip")
            up_to_start = sums.take(centres - 1, axis, mode="clip")
            sums = up_to_end - up_to_start
        return sums
