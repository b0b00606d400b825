"""One run as a window in the coupling: its streams' sums in bins of the energy."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bhm_mpi.data.grouping import sum_in_groups
from bhm_mpi.data.histogram.averages import Columns
from bhm_mpi.welford import Moments

_GROUPS = 64  # of streams


@dataclass(frozen=True)
class EnergyWindow:
    """A bin counts as that many samples at its mean energy. Only filled bins are kept."""

    value: float  # of the parameter
    coupling: float
    seed: int  # windows that share it have the same streams, as the rungs of a ladder do
    counts: np.ndarray  # [stream, bin]
    weights: np.ndarray  # [stream, bin]: Σw, which without a guide are the counts
    sums: np.ndarray  # [stream, bin, entry]: Σw·(v − mean)
    squares: np.ndarray  # and Σw·(v − mean)²
    means: np.ndarray  # [entry]
    energy: int  # that entry

    @classmethod
    def of(
        cls,
        moments: Moments,
        is_weighted: bool,
        energy: int,
        value: float,
        coupling: float,
        seed: int,
    ) -> "EnergyWindow":
        """From [stream, bin, column], with the columns of `EnergyBins`."""
        moments = Moments(*(part[:, moments.counts[..., 0].any(axis=0)] for part in moments))
        counts, totals = moments.counts[..., :1], moments.counts * moments.means
        weights, entries = totals[..., :1], (totals.shape[-1] - 1) // (1 + is_weighted)
        means = totals[..., 1 : 1 + entries].sum(axis=(0, 1)) / weights.sum()
        if is_weighted:
            sums = totals[..., 1 : 1 + entries] - means * weights
            squares = totals[..., 1 + entries :] - 2 * means * sums - means**2 * weights
        else:
            sums = counts * (moments.means[..., 1:] - means)
            squares = moments.m2[..., 1:] + sums * (moments.means[..., 1:] - means)
        used = np.flatnonzero(counts.any(axis=(1, 2)))
        groups = min(used.size, _GROUPS)
        grouped = (
            sum_in_groups(one[used], groups)
            for one in (counts[..., 0], weights[..., 0], sums, squares)
        )
        return cls(value, coupling, seed, *grouped, means, energy)  # type: ignore[call-arg, arg-type]

    @cached_property
    def energies(self) -> np.ndarray:
        """The mean of each bin."""
        return self.means[self.energy] + self.sums[..., self.energy].sum(axis=0) / self.weights.sum(
            axis=0
        )

    @cached_property
    def spreads(self) -> np.ndarray:
        """The variance of the energy within each bin."""
        squares = self.squares[..., self.energy].sum(axis=0) / self.weights.sum(axis=0)
        return np.maximum(squares - (self.energies - self.means[self.energy]) ** 2, 0)

    @cached_property
    def inefficiency(self) -> float:
        """The steps that are worth one independent energy, by the scatter of the streams."""
        sizes, totals = self.counts.sum(axis=1), self.counts.sum(axis=0)
        centred = self.energies - totals @ self.energies / totals.sum()
        between = np.sum((self.counts @ centred) ** 2 / sizes) / max(sizes.size - 1, 1)
        return max(between * totals.sum() / (totals @ centred**2 or np.inf), 1.0)

    def table(self, centres: np.ndarray) -> np.ndarray:
        """[stream, bin, column]: Σw, each Σw·(v − centre), and each Σw·(v − centre)²."""
        shift, weights = self.means - centres, self.weights[..., None]
        squares = self.squares + 2 * shift * self.sums + shift**2 * weights
        return np.concatenate([weights, self.sums + shift * weights, squares], axis=-1)


def entries_in(columns: Mapping[str, Columns]) -> dict[str, np.ndarray]:
    """The entries of each of these averages, with its shape, as a window of them alone has them."""
    first = min(columns.values()).start
    return {name: (one.bins - first).reshape(one.shape) for name, one in columns.items()}
