"""The counts of all windows in one table, and what some f predicts for them.

All is in logarithms, since u may reach thousands. `windows` has the likelihood.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np
from scipy import sparse

from bhm_mpi.data.histogram.axis import Binning
from bhm_mpi.data.histogram.ensemble import MAX_DEPTH_KT, Window, gauss_positions, unit_gauss_points
from bhm_mpi.data.measurements import boxes
from bhm_mpi.errors import InputError
from bhm_mpi.splines.curve import Curve
from bhm_mpi.splines.spline import Spline
from bhm_mpi.splines.surface import Surface

MOST_WINDOWS = 4096
# Beyond all windows, nothing would keep f from rising without bound. This many samples of an
# unbiased run are taken to have missed those places.
_UNSEEN = 0.1
# A steeper slope comes from a cliff in an empty region. Continued into the corners of its bin, it
# would put all of a window's samples there.
MAX_RISE_IN_BIN_KT = 10.0
_HATS = {1: 128, 2: 32}  # on each axis, for the first guess


@dataclass(frozen=True)
class WindowCounts:
    """Arrays have an entry for each bin of each window, one window after the other."""

    binning: Binning
    each: Sequence[Window]

    @cached_property
    def owners(self) -> np.ndarray:
        return np.arange(len(self.each)).repeat([one.bins.size for one in self.each])

    @cached_property
    def bins(self) -> np.ndarray:
        return np.concatenate([one.bins for one in self.each])

    @cached_property
    def counts(self) -> np.ndarray:
        return np.concatenate([one.counts.sum(axis=0) for one in self.each])

    @cached_property
    def sizes(self) -> np.ndarray:
        """Nₖ"""
        return np.bincount(self.owners, self.counts)

    @cached_property
    def log_weights(self) -> np.ndarray:
        """[entry, node]: ln(volume·exp(−u))."""
        bias = np.concatenate([one.bias for one in self.each])
        return np.log(boxes.volumes(self.binning).ravel()[self.bins, None] / bias.shape[1]) - bias

    @property
    def nodes(self) -> int:
        return self.each[0].bias.shape[1]

    @cached_property
    def places(self) -> np.ndarray:
        """[bin, node], in one variable."""
        return gauss_positions(self.binning, np.arange(self.binning.bins), self.nodes)[..., 0]

    def table(self, entries: np.ndarray, of_leaves: bool = True) -> sparse.csr_array:
        """[window, leaf of the tree], or [window, bin]."""
        columns = (
            boxes.leaf_of_bin(self.binning.shape).ravel()[self.bins] if of_leaves else self.bins
        )
        width = self.binning.leaves if of_leaves else self.binning.bins
        starts = self.owners.searchsorted(np.arange(len(self.each) + 1))
        return sparse.csr_array((entries, columns, starts), (len(self.each), width))

    def predict(self, log_f: np.ndarray) -> "Prediction":
        """From ln f at [bin, node]."""
        logs, total = log_f[self.bins] + self.log_weights, self.sizes.sum()
        starts = self.owners.searchsorted(np.arange(len(self.each)))
        shares = np.exp(logs - np.maximum.reduceat(logs.max(axis=1), starts)[self.owners, None])
        shares *= (self.sizes / total / np.bincount(self.owners, shares.sum(axis=1)))[
            self.owners, None
        ]
        at_nodes = np.transpose(
            [np.bincount(self.bins, one, self.binning.bins) for one in shares.T]
        )
        above = np.clip(log_f - log_f[self.bins[self.counts > 0]].max(), -MAX_DEPTH_KT, 20)
        return Prediction(
            self, shares.sum(axis=1), at_nodes + _UNSEEN / total / log_f.size * np.exp(above)
        )

    @cached_property
    def log_linear(self) -> np.ndarray:
        """ln f in each bin, by least squares on ln(counts) + u, with a constant for each window.

        It goes on in a straight line where there are no samples, and is 0 at its highest sample.
        """
        shape, is_filled = self.binning.shape, self.counts > 0
        hats, curvature = _hats_and_curvature(shape)
        logs = np.log(np.maximum(self.counts, 1)) - self.log_weights.mean(axis=1) * is_filled
        logs = logs - (np.bincount(self.owners, self.counts * logs) / self.sizes)[self.owners]
        weights = sparse.diags_array(np.bincount(self.bins, self.counts, len(hats.indptr) - 1))
        means = self.table(self.counts / np.sqrt(self.sizes)[self.owners], of_leaves=False) @ hats
        normal = (hats.T @ weights @ hats - means.T @ means + curvature.T @ curvature).toarray()
        right = hats.T @ np.bincount(self.bins, self.counts * logs, self.binning.bins)
        guess = hats @ np.linalg.solve(normal + 1e-7 * np.eye(len(normal)), right)
        return (guess - guess[self.bins[is_filled]].max()).reshape(shape)

    @cached_property
    def first_guess(self) -> np.ndarray:
        """Of ln f, for a fit to start from."""
        if (depth := -self.log_linear.ravel()[self.bins[self.counts > 0]].min()) > MAX_DEPTH_KT:
            raise InputError(
                f"the free energy spans about {depth:.3g} kT, and the limit is {MAX_DEPTH_KT:g}: "
                "check the units of the bias and whether x is periodic, or fit a smaller range"
            )
        return np.clip(self.log_linear, -MAX_DEPTH_KT, 0)


def _hats_and_curvature(shape: tuple[int, ...]) -> tuple[sparse.csr_array, sparse.csr_array]:
    """[bin, hat] of linear interpolation, and the hats' second differences along each axis."""
    tables, bends = [], []
    for bins in shape:
        cells = min(bins // 2, _HATS[len(shape)])
        places = (np.arange(bins)[:, None] + 0.5) * cells / bins
        tables.append(sparse.csr_array(np.maximum(1 - np.abs(places - np.arange(cells + 1)), 0)))
        bends.append(sparse.csr_array(np.diff(np.eye(cells + 1), 2, axis=0)))
    if len(shape) == 1:
        return tables[0], bends[0]
    ones = [sparse.eye_array(table.shape[1]) for table in tables]
    both = [sparse.kron(bends[0], ones[1]), sparse.kron(ones[0], bends[1])]
    return sparse.kron(*tables, format="csr"), sparse.vstack(both, format="csr")


@dataclass(frozen=True)
class Prediction:
    """What some f puts into the windows, as shares of all samples."""

    windows: WindowCounts
    expected: np.ndarray  # [entry]
    at_nodes: np.ndarray  # [bin, node], of all windows

    @cached_property
    def totals(self) -> np.ndarray:
        return self.at_nodes.sum(axis=1)

    @cached_property
    def _roots(self) -> np.ndarray:
        return np.sqrt(self.windows.sizes / self.windows.sizes.sum())

    def parts(self) -> sparse.csr_array:
        """[window, leaf]: its part in what each bin expects, over the root of its size."""
        windows = self.windows
        entries = self.expected / self.totals[windows.bins] / self._roots[windows.owners]
        return windows.table(entries)

    def centred(self, sums: np.ndarray) -> np.ndarray:
        """R[window, ...] from parts·changes: the Zₖ take RᵀR from the Fisher information.

        What all windows have in common is left in, so that it fixes the constant in ln f.
        """
        return sums - np.multiply.outer(self._roots, self._roots @ sums)

    def absorbed(self, changes: np.ndarray) -> np.ndarray:
        """Of a change [leaf, ...] in what the bins expect, the part that the Zₖ take back."""
        parts = self.parts()
        back = parts.T @ self.centred(parts @ changes)
        return (back.T * self.windows.table(self.expected).sum(axis=0)).T


def prediction_of(windows: WindowCounts, f: Spline | np.ndarray) -> Prediction:
    """From a fit of ln f; or on a grid, from the mean of ln f in each bin."""
    if isinstance(f, Curve):
        return windows.predict(f.adjusted.in_y(windows.places))
    means = means_of(f)
    rises = boxes.rises(windows.binning, means).reshape(means.ndim, -1)
    rises = np.clip(rises, -MAX_RISE_IN_BIN_KT, MAX_RISE_IN_BIN_KT)
    return windows.predict(
        means.reshape(-1, 1) + rises.T @ (unit_gauss_points(windows.nodes, means.ndim) - 0.5).T
    )


def means_of(f: Spline | np.ndarray) -> np.ndarray:
    return f if isinstance(f, np.ndarray) else cast(Surface, f).bin_means.expand(f.parameters)
