"""The paper's bootstrap: multinomial weights on the sub-histograms, and fixed-knot refits."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bhm_mpi.histogram.histogram import Histogram, batches, divisor, stack
from bhm_mpi.histogram.moments import Moments
from bhm_mpi.spline import tree
from bhm_mpi.uncertainty.refit import Refitter

FEW_STREAMS = 16  # below this, their scatter says too little about each single error
_GROUPS = (128, 1024)
_GROUP_BYTES = 2**27


class CoMoments(NamedTuple):
    """Count, mean and Σ(z − mean)(z − mean)ᵀ of some replicates."""

    size: int
    mean: np.ndarray
    comoment: np.ndarray

    @classmethod
    def of(cls, z: np.ndarray) -> "CoMoments":
        mean = z.mean(axis=0)
        return cls(len(z), mean, (z - mean).T @ (z - mean))

    def merge(self, other: "CoMoments") -> "CoMoments":
        """Welford–Chan, for vectors."""
        size, delta = self.size + other.size, other.mean - self.mean
        between = np.outer(delta, delta) * (self.size * other.size / size)
        mean = self.mean + delta * (other.size / size)
        return CoMoments(size, mean, self.comoment + other.comoment + between)


def group_count(streams: int, rows: int) -> int:
    """Into how many groups neighbouring streams are merged, to bound the memory on a rank."""
    return min(streams, int(np.clip(_GROUP_BYTES // (24 * rows), *_GROUPS)))


def group_sums(
    refitter: Refitter, streams: Sequence[Histogram], first: int, all_streams: int
) -> np.ndarray:
    """One line for each group, with what these streams, numbered from `first`, add to it.

    A line holds, for each row, n, Σ(v − m) and Σ(v − m)², and then the samples and the divisor.
    Sums make a replicate a matrix product; about the central mean m they do not cancel.
    """
    nodes = refitter.response.nodes
    groups = group_count(all_streams, nodes.size)
    sums = np.zeros((groups, 3 * nodes.size + 2))
    for batch in batches(streams):
        counts, means, m2 = tree.merged(stack(batch).at(slice(-1))).at(nodes)
        delta = means - refitter.central.means
        sizes = [(stream.total, divisor(stream)) for stream in batch]
        for line in np.hstack([counts, counts * delta, m2 + counts * delta**2, sizes]):
            sums[first * groups // all_streams] += line
            first += 1
    return sums


def replicate_weights(seed: int, replicates: range, groups: int) -> np.ndarray:
    """How often each replicate draws each group. Replicate r depends on (seed, r) alone."""
    generator = np.random.PCG64(seed).advance(replicates.start * groups)
    draws = (np.random.Generator(generator).random((len(replicates), groups)) * groups).astype(int)
    draws += np.arange(len(replicates))[:, None] * groups
    return np.bincount(draws.ravel(), minlength=draws.size).reshape(draws.shape).astype(float)


def refit_replicates(
    refitter: Refitter, sums: np.ndarray, seed: int, replicates: range
) -> np.ndarray:
    """The z of each of these replicates, but for those that drew a norm of zero."""
    results = [np.empty((0, refitter.response.lifts.shape[2]))]
    size = int(np.clip(2**22 // sums.shape[1], 4, 64))
    for start in range(0, len(replicates), size):
        lines = replicate_weights(seed, replicates[start : start + size], len(sums)) @ sums
        if not lines[:, -1].all():
            lines = lines[lines[:, -1] != 0]
        counts, first, second = np.split(lines[:, :-2], 3, axis=1)
        delta = first / np.maximum(counts, 1)
        bins = Moments(counts, refitter.central.means + delta, second - first * delta)
        if len(lines):
            results.append(refitter(bins, lines[:, -2], lines[:, -1]))
    return np.concatenate(results)
