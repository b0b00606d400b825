"""The covariance J Σ Jᵀ of a fit that is linear in the elementary integrals."""

import itertools
from collections.abc import Sequence

import numpy as np

from bhm_mpi.histogram.histogram import Histogram, batches, divisor, stack
from bhm_mpi.histogram.integrals import Integrals
from bhm_mpi.spline import tree
from bhm_mpi.spline.hierarchy import Hierarchy, Measured
from bhm_mpi.uncertainty.response import Response


def from_samples(
    response: Response, hierarchy: Hierarchy, measured: Measured, data: Histogram | Integrals
) -> np.ndarray:
    """Covariance of z for independent samples, or for independent bins with given errors."""
    leaves = tree.level(hierarchy.depth)
    if isinstance(data, Integrals):
        return _sandwich(response, hierarchy.depth, measured.variances[leaves])
    # A sample that falls into one bin is missing from the others: Σ = diagonal − I Iᵀ/(N − 1).
    share = 1 / max(data.total - 1, 1)
    diagonal = measured.variances[leaves] + share * measured.integrals[leaves] ** 2
    z = response.pull(measured.integrals[None, response.nodes] * response.weights)[0]
    return _sandwich(response, hierarchy.depth, diagonal) - share * np.outer(z, z)


def from_padding(response: Response, hierarchy: Hierarchy) -> np.ndarray | float:
    """The covariance of z that the padded variances add: an empty bin is not exactly zero."""
    if hierarchy.padding is None:
        return 0.0
    return _sandwich(response, hierarchy.depth, hierarchy.padding[tree.level(hierarchy.depth)])


def _sandwich(response: Response, depth: int, diagonal: np.ndarray) -> np.ndarray:
    """J · diagonal · Jᵀ, where J's column for a deepest bin sums the rows of the bins above it."""
    *inside, straddling = response.parts
    width = response.lifts.shape[1]
    local = np.zeros((width + 1, 2 << depth))
    owner = np.zeros(2 << depth, np.int32)
    for j, (part, rows) in enumerate(zip(inside, response.local, strict=True)):
        local[:width, response.nodes[part]] = rows.T * response.weights[part]
        owner[response.nodes[part]] = j + 1
    for n in range(depth):
        for side in (0, 1):
            halves = slice((2 << n) + side, 4 << n, 2)
            local[:, halves] += local[:, tree.level(n)]
            np.maximum(owner[halves], owner[tree.level(n)], out=owner[halves])
    local, owner = local[:, tree.level(depth)], owner[tree.level(depth)]
    local[width] = 1

    # Along a run of bins under the same piece and straddlers, only the short local part varies.
    first, last = tree.span(response.nodes[straddling], depth)
    across = response.across * response.weights[straddling, None]
    cuts = np.unique(
        np.concatenate([[0, owner.size], first, last, np.flatnonzero(np.diff(owner)) + 1])
    )
    shared = ((first <= cuts[:-1, None]) & (cuts[:-1, None] < last)) @ across
    lifts = np.concatenate([response.lifts[owner[cuts[:-1]] - 1], shared[:, None]], axis=1)
    runs = [slice(a, b) for a, b in itertools.pairwise(cuts)]
    grams = np.array([local[:, run] * diagonal[run] @ local[:, run].T for run in runs])
    size = lifts.shape[2]
    return lifts.reshape(-1, size).T @ (grams @ lifts).reshape(-1, size)


def stream_sums(streams: Sequence[Histogram]) -> np.ndarray:
    """Entry [stream, bin] is the sum of the stream's values in that bin of the tree."""
    rows = stack(streams)
    return tree.sums((rows.counts * rows.means)[:, :-1])


def from_streams(
    response: Response, streams: Sequence[Histogram], merged: Histogram, integrals: np.ndarray
) -> np.ndarray:
    """These streams' share of Σ (N/nₛ) zₛ zₛᵀ, which estimates M − 1 times the covariance of z.

    zₛ is what stream s pulls the fit away from the others, through its sums and through its norm.
    """
    size = response.lifts.shape[2]
    scatter = np.zeros((size, size))
    expected, scale = integrals[response.nodes], response.weights / divisor(merged)
    for batch in batches(streams):
        norms = np.array([divisor(stream) for stream in batch])
        residuals = stream_sums(batch).take(response.nodes, axis=1) - norms[:, None] * expected
        z = response.pull(residuals * scale)
        scatter += z.T * [merged.total / stream.total for stream in batch] @ z
    return scatter
