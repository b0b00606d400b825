"""The covariance J Σ Jᵀ of a fit that is linear in the elementary integrals."""

from collections.abc import Sequence

import numpy as np

from bhm_mpi.histogram.histogram import Histogram, batches, value_sums
from bhm_mpi.histogram.integrals import Integrals
from bhm_mpi.spline import tree
from bhm_mpi.spline.hierarchy import Hierarchy, Measured
from bhm_mpi.uncertainty.jacobian import Jacobian


def from_samples(jacobian: Jacobian, measured: Measured, data: Histogram | Integrals) -> np.ndarray:
    """Covariance of z for independent samples, or for independent bins with given errors."""
    _, integrals, variances = (part[tree.level(jacobian.depth)] for part in measured)
    if isinstance(data, Integrals):
        return jacobian.sandwich(variances)
    # A sample that falls into one bin is missing from the others: Σ = diagonal − I Iᵀ/(N − 1).
    share, z = 1 / max(data.total - 1, 1), jacobian(integrals[None])
    return jacobian.sandwich(variances + share * integrals**2) - share * np.outer(z, z)


def from_padding(jacobian: Jacobian, hierarchy: Hierarchy) -> np.ndarray | float:
    """The covariance of z that the padded variances add: an empty bin is not exactly zero."""
    if hierarchy.padding is None:
        return 0.0
    return jacobian.sandwich(hierarchy.padding[tree.level(hierarchy.depth)])


def from_streams(
    jacobian: Jacobian, streams: Sequence[Histogram], integrals: np.ndarray, norm: float
) -> np.ndarray:
    """Σ zₛ zₛᵀ/nₛ over these streams, given the deepest integrals and the divisor of all.

    zₛ is the pull of stream s away from the others, through its sums and through its norm. Summed
    over all M streams and multiplied by N, this is M − 1 times the covariance of z.
    """
    size = jacobian.lifts.shape[2]
    scatter = np.zeros((size, size))
    for batch in batches(streams):
        sums, totals = value_sums(batch)
        norms = totals if batch[0].norm is None else np.array([[s.norm] for s in batch])
        z = jacobian(tree.coarsened(sums, jacobian.depth) - norms * integrals) / norm
        scatter += z.T @ (z / totals)
    return scatter
