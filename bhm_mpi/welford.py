"""Counts, means and scaled variances, and how they merge."""

from typing import NamedTuple

import numpy as np


class Moments(NamedTuple):
    """Count, mean and M2 = Σ(v − mean)² of the values in each bin."""

    counts: np.ndarray
    means: np.ndarray
    m2: np.ndarray

    @classmethod
    def empty(cls, shape: int | tuple[int, ...]) -> "Moments":
        return cls(np.zeros(shape, np.int64), np.zeros(shape), np.zeros(shape))

    def at(self, index: slice | np.ndarray) -> "Moments":
        """The bins `index`, counted along the last axis."""
        return Moments(*(part[..., index] for part in self))


def merge(a: Moments, b: Moments) -> Moments:
    """The moments of two sets of samples together, by the Welford–Chan formula."""
    counts = a.counts + b.counts
    share = b.counts / np.maximum(counts, 1)
    delta = b.means - a.means
    return Moments(counts, a.means + delta * share, a.m2 + b.m2 + delta**2 * (a.counts * share))


def merge_rows(rows: Moments) -> Moments:
    """The same for many sets at once, one in each row."""
    counts = rows.counts.sum(axis=0)
    weights = rows.counts.astype(float)
    means = np.einsum("ij,ij->j", weights, rows.means) / np.maximum(counts, 1)
    delta = rows.means - means
    return Moments(
        counts, means, rows.m2.sum(axis=0) + np.einsum("ij,ij->j", weights * delta, delta)
    )


def sample_variance(bins: Moments, total: float | np.ndarray) -> np.ndarray:
    """Variance of what one of `total` samples adds to each bin: the paper's M2(I)/(N − 1)."""
    missed = (total - bins.counts) / total
    return (bins.m2 + bins.means**2 * bins.counts * missed) / np.maximum(total - 1, 1)
