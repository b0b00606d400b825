"""What a stream ran under. Every stream has its own, so no slice or merge of streams loses it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bhm_mpi.data.histogram.axes import mesh
from bhm_mpi.data.histogram.axis import Binning
from bhm_mpi.errors import InputError

GAUSS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)
DEEPEST = 300.0  # kT from the highest to the lowest f: the squares of its errors must be doubles


class Window(NamedTuple):
    """Streams that ran under one bias u(x), so that their samples follow f·exp(−u).

    It keeps only the bins around its samples, and those that the bias leaves open to them.
    """

    name: str
    key: str  # the same for biases that have the same values on the bins
    bins: np.ndarray  # their flat indices, rising
    bias: np.ndarray  # [bin, node]: u in kT, at the `nodes_of` a bin
    counts: np.ndarray  # [stream, bin]
    replicas: np.ndarray  # [stream]: from 0, and the same for the blocks of one chain

    def cropped(self, shape: tuple[int, ...], part: tuple[slice, ...]) -> "Window":
        kept = np.arange(np.prod(shape)).reshape(shape)[part].ravel()
        is_kept = np.isin(self.bins, kept)
        bins = kept.searchsorted(self.bins[is_kept])
        return self._replace(bins=bins, bias=self.bias[is_kept], counts=self.counts[:, is_kept])


@dataclass(frozen=True)
class Ensemble:
    """A bias is undone in one of two ways: by the samples' weights, or by the fit of `windows`."""

    windows: tuple[Window, ...] = ()
    is_reweighted: bool = False  # whether each sample has the weight exp(+u)
    temperatures: tuple[float, ...] = ()  # as kT, in the units of the user's energies
    seeds: tuple[int, ...] = ()  # of our own runs

    @property
    def kT(self) -> float:
        """The unit of its free energies."""
        return self.temperatures[0] if self.temperatures else 1.0

    @property
    def are_streams_alike(self) -> bool:
        """Whether all sample the same function, so that their scatter is noise."""
        return not self.windows

    def cropped(self, shape: tuple[int, ...], part: tuple[slice, ...]) -> "Ensemble":
        return replace(self, windows=tuple(one.cropped(shape, part) for one in self.windows))

    def require_plain_counts(self, what: str) -> None:
        """Refuse `what` for windows, whose counts mean nothing without their biases."""
        if self.windows:
            raise InputError(f"{what} would lose the windows of these biased runs")

    @classmethod
    def of_all(cls, each: Sequence["Ensemble"]) -> "Ensemble":
        """Of some streams together, all of which have samples."""
        if len({bool(one.windows) for one in each}) > 1:
            raise InputError("some histograms have a bias and some have none")
        return cls(
            windows=tuple(window for one in each for window in one.windows),
            is_reweighted=any(one.is_reweighted for one in each),
            temperatures=tuple(dict.fromkeys(kT for one in each for kT in one.temperatures)),
            seeds=tuple(sorted({seed for one in each for seed in one.seeds})),
        )


UNBIASED = Ensemble()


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
                window._replace(
                    counts=window.counts[is_filled],
                    replicas=np.unique(window.replicas[is_filled], return_inverse=True)[1],
                )
            )
    return [parts[0] if len(parts) == 1 else _merged(parts) for parts in alike.values()]


def _merged(parts: list[Window]) -> Window:
    bins, first = np.unique(np.concatenate([one.bins for one in parts]), return_index=True)
    counts = [np.zeros((len(one.counts), bins.size), np.int64) for one in parts]
    for rows, one in zip(counts, parts, strict=True):
        rows[:, bins.searchsorted(one.bins)] = one.counts
    bias = np.concatenate([one.bias for one in parts])[first]
    firsts = np.cumsum([0, *(one.replicas.max() + 1 for one in parts)])
    replicas = np.concatenate([one.replicas + n for one, n in zip(parts, firsts, strict=False)])
    return parts[0]._replace(bins=bins, bias=bias, counts=np.vstack(counts), replicas=replicas)
