"""Output like that of diagrammatic Monte Carlo, which is divided by the visits to order 0."""

import numpy as np
from scipy import special

import bhm_mpi as bhm


def green(tau, p=0.0):
    """A polaron's G(p, τ) in the first cumulant, which has a term τ^(3/2)."""
    cumulant = (tau - 0.5) * special.erf(np.sqrt(tau)) + np.sqrt(tau / np.pi) * np.exp(-tau)
    return np.exp(cumulant - (1.1 + p**2 / 2) * tau)


def diffusing_blocks(rng, edges, means, reference, blocks=32, steps=1e6, step_size=0.4):
    """Return the counts and the norms of long chains that diffuse in τ with the weight `means`.

    A chain with the diffusion constant D leaves a Brownian motion in ln(counts), whose variance
    grows by 2/(D·steps·density) per unit of τ. `reference` is the weight of the reference sector.
    """
    width = edges[1] - edges[0]
    shares = means / means.sum()
    diffusion = step_size**2 / 6
    kicks = rng.normal(size=(blocks, means.size)) * width * np.sqrt(2 / diffusion / steps / shares)
    drifts = kicks.cumsum(axis=1)
    drifts -= (drifts @ shares)[:, None]
    counts = 3 * rng.poisson(steps * shares * np.maximum(1 + drifts, 0) / 3)  # It stays 3 steps.
    visits = rng.binomial(counts, reference / means).sum(axis=1)
    return counts, visits / (reference.sum() * width)


def histograms_of(edges, counts, norms):
    return [
        bhm.Histogram.from_moments(edges, block.astype(int), norm=float(norm))
        for block, norm in zip(counts, norms, strict=True)
    ]


def raw_errors(counts, norms, bin_size):
    """Return the error of each bin's Σ counts/Σ norms, from the scatter of the blocks."""
    ratios = counts.sum(axis=0) / norms.sum()
    residuals = counts - np.multiply.outer(norms, ratios)
    return residuals.std(axis=0, ddof=1) * np.sqrt(norms.size) / norms.sum() / bin_size
