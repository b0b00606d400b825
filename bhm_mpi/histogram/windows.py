"""Streams that ran under one bias u(x), so that their samples follow f·exp(−u)."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from bhm_mpi.histogram.axes import mesh
from bhm_mpi.histogram.axis import Binning

GAUSS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)


class Window(NamedTuple):
    """It keeps only the bins in and around its samples."""

    name: str
    key: str  # the same for biases that have the same values on the bins
    bins: np.ndarray  # their flat indices, rising
    bias: np.ndarray  # [bin, node]: u in kT, at the `nodes_of` a bin
    counts: np.ndarray  # [stream, bin]

    def cropped(self, shape: tuple[int, ...], part: tuple[slice, ...]) -> "Window":
        kept = np.arange(np.prod(shape)).reshape(shape)[part].ravel()
        is_kept = np.isin(self.bins, kept)
        bins = kept.searchsorted(self.bins[is_kept])
        return self._replace(bins=bins, bias=self.bias[is_kept], counts=self.counts[:, is_kept])


def nodes_of(count: int, variables: int) -> np.ndarray:
    """[node, axis]: this many Gauss points of equal weight in a bin, as shares of its widths."""
    cells = round(count ** (1 / variables)) // 2
    shares = ((np.arange(cells)[:, None] + GAUSS) / cells).ravel()
    return mesh([shares] * variables)


def node_places(binning: Binning, bins: np.ndarray, count: int) -> np.ndarray:
    """[bin, node, axis]"""
    indices, nodes = np.unravel_index(bins, binning.shape), nodes_of(count, binning.variables)
    columns = (
        axis.edges[i, None] + np.diff(axis.edges)[i, None] * shares
        for axis, i, shares in zip(binning.axes, indices, nodes.T, strict=True)
    )
    return np.stack(list(columns), axis=-1)


def merged_by_bias(windows: Iterable[Window]) -> list[Window]:
    """One window for each bias, with its streams that have samples."""
    alike: dict[str, list[Window]] = {}
    for window in windows:
        if (is_filled := window.counts.any(axis=1)).any():
            alike.setdefault(window.key, []).append(
                window._replace(counts=window.counts[is_filled])
            )
    return [parts[0] if len(parts) == 1 else _merged(parts) for parts in alike.values()]


def _merged(parts: list[Window]) -> Window:
    bins, first = np.unique(np.concatenate([one.bins for one in parts]), return_index=True)
    counts = [np.zeros((len(one.counts), bins.size), np.int64) for one in parts]
    for rows, one in zip(counts, parts, strict=True):
        rows[:, bins.searchsorted(one.bins)] = one.counts
    bias = np.concatenate([one.bias for one in parts])[first]
    return parts[0]._replace(bins=bins, bias=bias, counts=np.vstack(counts))
