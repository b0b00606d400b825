"""The functions of one axis of which a surface is made: the eigenfunctions of a penalty."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bhm_mpi.data.histogram.axis import Axis
from bhm_mpi.estimators.smooth.penalties import Penalties, Penalty
from bhm_mpi.splines.basis import design_matrix, refine
from bhm_mpi.splines.boundary import boundary_conditions, free_coefficients
from bhm_mpi.splines.quadrature import gauss_points_between
from bhm_mpi.splines.surface import Factor

ORDER = 5
_DERIVATIVE = 4  # whose size orders the functions


class Bump(NamedTuple):
    """The B-spline on the even knots of a level, around knot `centre`."""

    level: int
    centre: int


@dataclass(frozen=True)
class Eigenbasis:
    """The splines on the knots of one level, from the smoothest to the roughest (Demmler–Reinsch).

    They are orthonormal when divided by the noise, so they are small where the data are precise.
    """

    axis: Axis
    level: int
    log_noise: np.ndarray  # in each bin
    is_periodic: bool

    def places(self, shares: np.ndarray) -> np.ndarray:
        """The y of shares of the bins. Beyond the ends the bins repeat, or else are mirrored."""
        grid, turns = self.axis.grid, np.floor(shares)
        is_mirrored = (turns % 2 != 0) & (not self.is_periodic)
        within = np.where(is_mirrored, 1 - (shares - turns), shares - turns)
        y = np.interp(within * self.axis.bins, np.arange(grid.size), grid)
        y = np.where(is_mirrored, grid[0] + grid[-1] - y, y) + turns * np.ptp(grid)
        return np.where(shares == 1, grid[-1], y)

    @cached_property
    def knots(self) -> np.ndarray:
        return self.places(np.linspace(0, 1, (1 << self.level) + 1))

    @cached_property
    def functions(self) -> np.ndarray:
        """[B-spline, eigenfunction]"""
        knots, ends = self.knots, boundary_conditions(self.axis, ORDER, periodic=self.is_periodic)
        allowed = free_coefficients(ends, knots)
        assert allowed
        y, weights, design = _quadrature(knots)
        weights = weights * np.exp(-2 * self._noise_at(y))
        weighted = design @ allowed.free * np.sqrt(weights / weights.sum())[:, None]
        functions = allowed.free @ np.linalg.inv(np.linalg.qr(weighted, "r"))
        log_widths, noise = np.log(np.diff(knots)), self._noise_at((knots[1:] + knots[:-1]) / 2)
        penalties, count = Penalties(knots, ORDER, log_widths, noise, 0 * noise), functions.shape[1]
        for m in range(_DERIVATIVE, _DERIVATIVE - 1 if self.is_periodic else 0, -1):
            rough = penalties.root(Penalty(m, 1, 1)) @ functions[:, :count]
            functions[:, :count] = functions[:, :count] @ np.linalg.svd(rough)[2][::-1].T
            count = m  # these are polynomials, which the lower derivatives put in order
        functions *= np.sign(np.cos(np.arange(len(functions))) @ functions)  # on any machine
        functions[:, 0] = 1
        return functions

    @property
    def frequencies(self) -> np.ndarray:
        """The number of half periods in each."""
        numbers = np.arange(self.functions.shape[1])
        return numbers + numbers % 2 * self.is_periodic

    def with_bumps(self, bumps: Sequence[Bump]) -> Factor:
        """The eigenfunctions and then these bumps, on knots that serve for all."""
        from scipy.interpolate import BSpline

        if not bumps:
            return Factor(self.knots, self.functions)
        reach = np.arange(ORDER + 2) - (ORDER + 1) // 2
        shares = np.array([(bump.centre + reach) / (1 << bump.level) for bump in bumps])
        inner = shares % 1 if self.is_periodic else np.clip(shares, 0, 1)
        knots = np.union1d(self.knots, self.places(inner))
        y, _, design = _quadrature(knots)
        turns = np.arange(-3, 4) * np.ptp(knots) if self.is_periodic else np.zeros(1)
        elements = (BSpline.basis_element(own, extrapolate=False) for own in self.places(shares))
        values = np.transpose([np.nansum(one(y + turns[:, None]), axis=0) for one in elements])
        functions = refine(self.knots, self.functions.T, knots).T
        return Factor(knots, np.hstack([functions, np.linalg.lstsq(design, values)[0]]))

    def _noise_at(self, y: np.ndarray) -> np.ndarray:
        return np.interp(y, (self.axis.grid[1:] + self.axis.grid[:-1]) / 2, self.log_noise)


def _quadrature(knots: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Gauss points, their weights, and the B-splines there."""
    y, weights = gauss_points_between(knots, ORDER + 1)
    return y, weights, design_matrix(knots, ORDER, y).toarray()
