"""The residuals of a spline, and their variance from the streams.

A slow mode of a chain moves many bins together and inflates their errors, although the spline
absorbs it. Against those errors any spline would pass. So each group's deviation is fitted too,
and the scatter of what is left is the error of the *residuals*.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy.sparse import csr_array, issparse

from bhm_mpi.data.measurements import tree
from bhm_mpi.data.measurements.measurements import FEW_STREAMS, Deviations, LinearMap, Measurements
from bhm_mpi.data.noise.pooling import window_means
from bhm_mpi.data.noise.scatter import pooling_reach
from bhm_mpi.likelihoods.plain import Linearisation, Observation
from bhm_mpi.splines.spline import Spline

_TINY = 1e-6  # of the variance of independent samples
_FLOOR = 0.7  # of the variance that the finer levels imply
_DENSE = 64  # coefficients, below which a dense product is faster
_PROBES = 48
_POOLED_FROM = 4  # the level


class LinearFit(Protocol):
    """A spline, and how it responds to the data. See `Solution`."""

    @property
    def curve(self) -> Spline: ...
    @property
    def modes(self) -> np.ndarray: ...
    @property
    def jacobian(self) -> LinearMap: ...


class LevelScatter(NamedTuple):
    """The residuals of the groups' deviations on one level."""

    rows: np.ndarray  # [group, bin]
    own: np.ndarray  # their sums of squares
    pooled: np.ndarray  # the same, with its ratio to the independent variance smoothed
    floor: np.ndarray  # the least variance that a test may assume


@dataclass(frozen=True)
class Residuals:
    """On the levels down to `depth`."""

    observed: Observation
    curve: Spline
    depth: int
    _matrices: dict[int, csr_array] = field(default_factory=dict, init=False)

    @property
    def measured(self) -> Measurements:
        return self.observed.measured

    @cached_property
    def _linear(self) -> Linearisation:
        return self.observed.linearise(self.curve)

    @cached_property
    def bounds(self) -> np.ndarray:
        return self.measured.bounds(self.depth)

    @cached_property
    def fitted(self) -> np.ndarray:
        """The spline's value for each node."""
        return tree.sums(self._matrix(self.depth) @ self.curve.coefficients)

    @cached_property
    def values(self) -> np.ndarray:
        return self.measured.values[: 2 << self.depth] - self.fitted

    def scatter(
        self, deviations: Deviations, fit: LinearFit, known: np.ndarray
    ) -> Iterator[tuple[int, LevelScatter]]:
        """From the finest level that the deviations have. Only `known` bins are pooled.

        A fit leaves almost no noise in the residuals of coarse bins. But its weights come from the
        data, which shifts it by a small part of its error, and that must not fail. So a bin's
        variance has a floor: most of the sum over its halves, unless the bin's own error is less.
        """
        depth = min(self.depth, deviations.depth)
        rows = self.of_groups(deviations, fit, depth)
        reach, bin_variances = pooling_reach(deviations.groups_at_a_place), deviations.variances
        implied, strays = np.zeros(1 << depth), self.observed.stray_variance
        for n in range(depth, -1, -1):
            independent, good = self.measured.variances[tree.level(n)], known[tree.level(n)]
            pooled = own = np.maximum(np.einsum("gb,gb->b", rows, rows), _TINY * independent)
            if n >= _POOLED_FROM or deviations.groups_at_a_place < FEW_STREAMS:
                ratios = np.divide(own, independent, out=np.zeros_like(own), where=good)
                smoothed = window_means(ratios, good, reach)
                pooled = np.where(np.isnan(smoothed), own, smoothed * independent)
            floor = np.minimum(_FLOOR * implied, bin_variances[tree.level(n)])
            yield n, LevelScatter(rows, own, pooled, floor + strays)
            rows, implied = tree.halved(rows), tree.halved(np.maximum(implied, pooled))

    def of_groups(
        self, deviations: Deviations, fit: LinearFit, n: int, most: int | None = None
    ) -> np.ndarray:
        """[group, bin of level n]: what a fit leaves of each deviation, or of the first ones."""
        coefficients = fit.modes @ deviations.mapped(fit.jacobian, most).T
        if self.observed.is_normalised:  # the bins do not follow all of a change of f
            changes = self._matrix(self.measured.depth) @ coefficients
            changes -= self._linear.absorbed(changes)
            return deviations.on_level(n)[:most] - tree.coarsened(changes.T, n)
        matrix = self._matrix(n)
        if matrix.shape[1] < _DENSE and issparse(matrix):
            matrix = matrix.toarray()
        return deviations.on_level(n)[:most] - coefficients.T @ matrix.T

    def _matrix(self, n: int) -> csr_array:
        if n not in self._matrices:
            self._matrices[n] = self.curve.level_matrix(self._linear.measured, n)
        return self._matrices[n]


def independent_bins(rows: np.ndarray) -> float:
    """ν = (tr C)²/tr C², for the covariance C that is estimated by rowsᵀ·rows."""
    groups, bins = rows.shape
    if groups < 4:  # too few to tell, so assume much correlation
        return max(bins / 4, 1)
    if bins > _PROBES:  # many bins make up for fewer groups, and the cost is their square
        rows, groups = rows[:_PROBES], min(groups, _PROBES)
    gram = rows @ rows.T if groups < bins else rows.T @ rows
    trace, dof = np.trace(gram), groups - 1
    square = (np.vdot(gram, gram) - trace**2 / dof) * dof**2 / ((dof - 1) * (dof + 2))
    return float(np.clip(trace**2 / square, 1, bins)) if square > 0 else max(bins, 1)
