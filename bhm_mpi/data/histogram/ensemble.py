"""The conditions that a stream was sampled under: its bias, its temperature and its seed.

Every stream carries its own `Ensemble`, so no selection or merge of streams can lose it.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bhm_mpi.data.histogram.axes import mesh
from bhm_mpi.data.histogram.axis import Binning
from bhm_mpi.errors import InputError

GAUSS_POINTS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)  # Of the two-point rule on [0, 1].
# The most kT from the highest f to the lowest, so that the squared errors of f fit into doubles.
MAX_DEPTH_KT = 300.0


@dataclass(frozen=True)
class Ensemble:
    """This says what distribution some streams drew their samples from.

    A bias is undone in one of two ways: by weights on the samples, or by the fit of `windows`.
    """

    windows: tuple["Window", ...] = ()
    is_reweighted: bool = False  # Whether each sample has the weight exp(+u).
    temperatures: tuple[float, ...] = ()  # As kT, in the units of the user's energies.
    seeds: tuple[int, ...] = ()  # The seeds of the streams that we have run ourselves.
    # Error modes of the weights, which no stream's scatter shows. Each has the shape of the bins,
    # and says by what share of itself each bin of all streams together may be off.
    weight_errors: tuple[np.ndarray, ...] = ()

    @property
    def kT(self) -> float:
        """Return the unit of the free energies: the first temperature, or else 1."""
        if self.temperatures:
            return self.temperatures[0]
        return 1.0

    @property
    def are_streams_alike(self) -> bool:
        """Return whether all streams sample the same function, so that their scatter is noise."""
        return not self.windows

    def crop(self, shape: tuple[int, ...], kept_bins: tuple[slice, ...]) -> "Ensemble":
        """Return the ensemble for the part `kept_bins` of a histogram with this `shape`."""
        windows = tuple(window.crop(shape, kept_bins) for window in self.windows)
        weight_errors = tuple(mode[kept_bins] for mode in self.weight_errors)
        return replace(self, windows=windows, weight_errors=weight_errors)

    def require_plain_counts(self, what: str) -> None:
        """Refuse the action `what` for windows, whose counts mean nothing without their biases."""
        if self.windows:
            raise InputError(f"{what} would lose the windows of these biased runs")

    @classmethod
    def of_all(cls, ensembles: Sequence["Ensemble"]) -> "Ensemble":
        """Return the ensemble of several streams together. Pass only those that have samples."""
        has_bias = [bool(ensemble.windows) for ensemble in ensembles]
        if any(has_bias) and not all(has_bias):
            raise InputError("some histograms have a bias and some have none")

        windows: list[Window] = []
        temperatures: list[float] = []
        seeds: set[int] = set()
        for ensemble in ensembles:
            windows.extend(ensemble.windows)
            temperatures.extend(ensemble.temperatures)
            seeds.update(ensemble.seeds)
        return cls(
            windows=tuple(windows),
            is_reweighted=any(ensemble.is_reweighted for ensemble in ensembles),
            temperatures=tuple(dict.fromkeys(temperatures)),  # Each once, in their order.
            seeds=tuple(sorted(seeds)),
            weight_errors=tuple(mode for ensemble in ensembles for mode in ensemble.weight_errors),
        )


UNBIASED = Ensemble()


class Window(NamedTuple):
    """An umbrella window holds streams that ran under one bias u(x), and so sampled f·exp(−u).

    It keeps only the bins around its samples, and those that the bias would have let them reach.
    """

    name: str
    key: str  # A hash, which is the same for biases that have the same values on the bins.
    bins: np.ndarray  # The flat indices of the bins that it keeps, in rising order.
    bias: np.ndarray  # [bin, node]: u in kT, at the Gauss points of each bin.
    counts: np.ndarray  # [stream, bin]
    replicas: np.ndarray  # [stream]: the number of its chain, from 0. A chain's blocks share it.
    relative_time: float = 0.0  # A chain's slowest decay time over its length; 0 if not known.

    def crop(self, shape: tuple[int, ...], kept_bins: tuple[slice, ...]) -> "Window":
        """Return the window for the part `kept_bins` of a histogram with this `shape`."""
        flat_indices = np.arange(np.prod(shape)).reshape(shape)
        kept_indices = flat_indices[kept_bins].ravel()
        is_kept = np.isin(self.bins, kept_indices)
        new_indices = kept_indices.searchsorted(self.bins[is_kept])
        return self._replace(
            bins=new_indices, bias=self.bias[is_kept], counts=self.counts[:, is_kept]
        )


def merge_windows_by_bias(windows: Iterable[Window]) -> list[Window]:
    """Merge the windows that have the same bias, and drop the streams that have no samples."""
    windows_by_key: dict[str, list[Window]] = {}
    for window in windows:
        if window.counts.any():
            windows_by_key.setdefault(window.key, []).append(_drop_empty_streams(window))
    return [_merge_windows(same_bias) for same_bias in windows_by_key.values()]


def _drop_empty_streams(window: Window) -> Window:
    has_samples = window.counts.any(axis=1)
    _, consecutive_replicas = np.unique(window.replicas[has_samples], return_inverse=True)
    return window._replace(counts=window.counts[has_samples], replicas=consecutive_replicas)


def _merge_windows(windows: list[Window]) -> Window:
    """Return one window with all bins and all streams of these, which have the same bias."""
    if len(windows) == 1:
        return windows[0]
    all_bins = np.concatenate([window.bins for window in windows])
    all_biases = np.concatenate([window.bias for window in windows])
    bins, first_occurrences = np.unique(all_bins, return_index=True)

    counts = []
    replicas = []
    first_replica = 0
    for window in windows:
        padded_counts = np.zeros((len(window.counts), bins.size), np.int64)
        padded_counts[:, bins.searchsorted(window.bins)] = window.counts
        counts.append(padded_counts)
        replicas.append(window.replicas + first_replica)
        first_replica += window.replicas.max() + 1
    return windows[0]._replace(
        bins=bins,
        bias=all_biases[first_occurrences],
        counts=np.vstack(counts),
        replicas=np.concatenate(replicas),
        relative_time=max(window.relative_time for window in windows),
    )


def gauss_positions(binning: Binning, bins: np.ndarray, count: int) -> np.ndarray:
    """Return x at `count` Gauss points in each of the flat `bins`, as [bin, node, axis]."""
    indices_by_axis = np.unravel_index(bins, binning.shape)
    fractions_by_axis = unit_gauss_points(count, binning.variables).T
    coordinates = []
    for axis, indices, fractions in zip(
        binning.axes, indices_by_axis, fractions_by_axis, strict=True
    ):
        lower_edges = axis.edges[indices, None]
        widths = np.diff(axis.edges)[indices, None]
        coordinates.append(lower_edges + widths * fractions)
    return np.stack(coordinates, axis=-1)


def unit_gauss_points(count: int, variables: int) -> np.ndarray:
    """Return `count` Gauss points of equal weight in the unit cube, as [node, axis]."""
    points_per_axis = round(count ** (1 / variables))
    cells = points_per_axis // GAUSS_POINTS.size
    return mesh([composite_gauss_points(cells)] * variables)


def composite_gauss_points(cells: int) -> np.ndarray:
    """Divide [0, 1] into equal cells, and return the two Gauss points of each in one row."""
    points = (np.arange(cells)[:, None] + GAUSS_POINTS) / cells  # [cell, point]
    return points.ravel()
