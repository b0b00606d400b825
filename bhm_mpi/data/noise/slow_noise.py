"""Where along one variable the slow noise of a Markov chain lies.

A chain that wanders slowly moves whole stretches of bins together, but not equally everywhere. If
a reference sector at short times gives the norm, the slow noise cancels there: a broad bin may then
have the variance ratio 10, while those in the tail have 1,000. A fit that takes one ratio for both
smooths away what the short times show clearly, and allows for shapes that they rule out.

So a bin's variance is the lesser of those with and without the noise of the norm, which is only a
factor on all bins. And the ratios are pooled only as far as the streams leave them in doubt.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import special

from bhm_mpi.data.measurements import tree
from bhm_mpi.data.noise.model import Noise
from bhm_mpi.data.noise.pooling import moving_average
from bhm_mpi.data.noise.scatter import SIGNIFICANCE_LEVEL, variances_at_fixed_norm

MIN_EFFECTIVE_SAMPLES = 30  # In a bin with fewer, a low scatter may only mean a missing visit.
SMOOTHING_LEVELS = (5, 6, 7)  # A penalised fit averages over about as much as their bins.
POOLED_DOF_PER_SIDE = 16  # A wider pool would blur the place where the noise cancels.


def locate_slow_noise(noise: Noise) -> Noise:
    """Return the noise with ratios that follow the slow noise, if the streams show any."""
    deviations = noise.chain_deviations
    scatter = noise.scatter
    measured = noise.measured
    if deviations is None or scatter is None:
        return noise
    if measured.axis.variables > 1 or measured.ensemble.windows:
        return noise

    nodes = slice(deviations.variances.size)  # Finer levels have no deviations.
    at_fixed_norm = variances_at_fixed_norm(deviations, measured)[nodes]
    variances = np.minimum(at_fixed_norm, deviations.variances)
    has_samples = measured.counts >= MIN_EFFECTIVE_SAMPLES * np.maximum(scatter.ratios, 1)
    is_known = (has_samples & (scatter.raw_ratios > 0))[nodes] & (variances > 0)

    # No bin gets a pooled ratio that its own scatter rules out.
    dof = scatter.groups - 1
    largest_variances = variances * dof / special.chdtri(dof, 1 - SIGNIFICANCE_LEVEL)
    limits = np.full(scatter.ratios.size, np.inf)
    np.divide(largest_variances, measured.variances[nodes], out=limits[nodes], where=is_known)
    located = scatter._replace(ratios=np.minimum(scatter.ratios, limits))

    factors = _slow_factors(variances, at_fixed_norm, is_known, dof)
    leaf_factors = factors.repeat(1 << (measured.depth - deviations.depth))
    return replace(noise, scatter=located, slow_factors=leaf_factors)


def _slow_factors(
    variances: np.ndarray, at_fixed_norm: np.ndarray, is_known: np.ndarray, dof: int
) -> np.ndarray:
    """Return by how much the broad bins around each finest one scatter more than their parts.

    The arguments are trees. The result is a geometric mean over `SMOOTHING_LEVELS`.
    """
    finest_bins = variances.size // 2
    depth = tree.full_depth(finest_bins)
    broad_variances = np.maximum(variances, tree.sums(tree.leaves(variances)))
    sums_of_parts = tree.sums(tree.leaves(at_fixed_norm))
    is_known = is_known & (sums_of_parts > 0)
    factors = np.divide(broad_variances, sums_of_parts, out=np.ones(variances.size), where=is_known)

    reach = math.ceil(POOLED_DOF_PER_SIDE / dof)
    profiles = []
    for level in SMOOTHING_LEVELS:
        nodes = tree.level(min(level, depth))
        known = is_known[nodes]
        if known.any():
            logarithms = moving_average(np.log(factors[nodes]), known, reach)
            places = _middles(known.size)[known]
            profiles.append(np.interp(_middles(finest_bins), places, logarithms[known]))
    if not profiles:
        return np.ones(finest_bins)
    return np.exp(np.mean(profiles, axis=0))


def _middles(bins: int) -> np.ndarray:
    """Return the middles of a level's bins, as shares of all bins."""
    return (np.arange(bins) + 0.5) / bins
