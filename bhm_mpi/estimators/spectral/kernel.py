"""The kernel K(τ, ω) = exp(−τω)/(1 + exp(−βω)) on a grid of frequencies, as splines of τ.

τ is counted from the lower end of the domain, and β is the domain's length. The kernels of bosons
and plain decays differ from it by a factor for each ω, so they span the same functions.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bhm_mpi.data.histogram.axis import Axis
from bhm_mpi.data.histogram.transform import forward
from bhm_mpi.splines.basis import design_matrix, knot_vector
from bhm_mpi.splines.curve import Curve

_ORDER = 5  # whatever the option `order` says
_FREQUENCIES = 301
_FASTEST = 16  # decays within the bin at an end
_PIECES, _GROWTH = 48, 0.2  # a piece is at most β/48 wide, and at most 0.2 of its way from an end


@dataclass(frozen=True)
class Kernel:
    axis: Axis
    fineness: int = 1  # divides the widths of the pieces

    @property
    def beta(self) -> float:
        return float(np.ptp(self.axis.edges))

    @cached_property
    def scaled(self) -> np.ndarray:
        """The frequencies as asinh(βω), in which they are even."""
        most = np.arcsinh(_FASTEST * self.beta / np.diff(self.axis.edges)[[0, -1]].min())
        return np.linspace(-most, most, _FREQUENCIES)

    @property
    def frequencies(self) -> np.ndarray:
        return np.sinh(self.scaled) / self.beta

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """[point, frequency]"""
        omega = self.frequencies
        return np.exp(
            -np.outer(x - self.axis.edges[0], omega) - np.logaddexp(0, -self.beta * omega)
        )

    @cached_property
    def splines(self) -> Curve:
        """With a column for each frequency. They meet the kernel at the Greville points."""
        knots = forward(self.axis.transform, self._knots())
        knots[[0, -1]] = self.axis.grid[[0, -1]]
        y = sliding_window_view(knot_vector(knots, _ORDER)[1:-1], _ORDER).mean(axis=1)
        y = np.clip(y, knots[0], knots[-1])
        design = design_matrix(knots, _ORDER, y).toarray()
        return Curve(self.axis, knots, np.linalg.solve(design, self(self.axis.within(y))))

    def _knots(self) -> np.ndarray:
        """They crowd at both ends, where the fast exponentials are."""
        narrowest, ways = 0.5 / self.frequencies[-1], [0.0]
        while ways[-1] < self.beta / 2:
            width = min(max(_GROWTH * ways[-1], narrowest), self.beta / _PIECES)
            ways.append(ways[-1] + width / self.fineness)
        half = np.array(ways) * (self.beta / 2 / ways[-1])
        return np.append(self.axis.edges[0] + half, self.axis.edges[-1] - half[-2::-1])
