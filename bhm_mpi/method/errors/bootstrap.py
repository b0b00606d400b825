"""The paper's bootstrap: multinomial weights on the sub-histograms, and fixed-knot refits."""

from typing import NamedTuple

import numpy as np

from bhm_mpi.data.histogram.histogram import Histogram
from bhm_mpi.data.measurements.resampling import Resampler, Shifter
from bhm_mpi.likelihoods.plain import Observation
from bhm_mpi.splines.solution import Refit, Solution


class Replicates(NamedTuple):
    """Some refits, and their statistics."""

    amplitudes: np.ndarray  # [replicate, mode]
    mean: np.ndarray
    comoment: np.ndarray | None  # Σ(a − mean)(a − mean)ᵀ, unless it is larger than the amplitudes

    @property
    def covariance(self) -> np.ndarray:
        return self.squares / (len(self.amplitudes) - 1)

    @property
    def squares(self) -> np.ndarray:
        if self.comoment is not None:
            return self.comoment
        return (self.amplitudes - self.mean).T @ (self.amplitudes - self.mean)


class _Unchanged:
    """The refit of amplitudes that are known already."""

    nodes = np.empty(0, int)

    def __call__(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return values


Task = tuple[Refit, Resampler]


def task_of(
    solution: Solution, observed: Observation, merged: Histogram | None, is_linear: bool = False
) -> Task:
    """What the ranks need for their replicates: how to refit, and how to resample the groups.

    If the bins are too many to send, or a refit that `is_linear` will do, the groups' amplitudes
    are resampled in their place.
    """
    if (solution.has_many_bins or is_linear) and (deviations := observed.measured.deviations):
        return _Unchanged(), Shifter(deviations, 0.0, deviations.mapped(solution.jacobian))
    return solution.refit, observed.resampler(merged, solution.refit.nodes)


def merged_replicates(parts: list[Replicates]) -> Replicates:
    """All replicates, with their statistics merged by the Welford–Chan formula."""
    sizes, means = np.array([len(p.amplitudes) for p in parts]), np.array([p.mean for p in parts])
    mean = np.average(means, axis=0, weights=sizes)
    comoment = sum(p.squares for p in parts) + (means - mean).T * sizes @ (means - mean)
    return Replicates(np.concatenate([p.amplitudes for p in parts]), mean, comoment)


def replicate_weights(seed: int, replicates: range, groups: int) -> np.ndarray:
    """How often each replicate draws each group. Replicate r depends on (seed, r) alone."""
    generator = np.random.PCG64(seed).advance(replicates.start * groups)
    draws = (np.random.Generator(generator).random((len(replicates), groups)) * groups).astype(int)
    draws += np.arange(len(replicates))[:, None] * groups
    return np.bincount(draws.ravel(), minlength=draws.size).reshape(draws.shape).astype(float)


def refit_replicates(
    refit: Refit, resampler: Resampler, sums: np.ndarray, seed: int, replicates: range
) -> Replicates | None:
    """These replicates of the groups' `sums`, but for those that drew a norm of zero."""
    results, size = [], int(np.clip(2**22 // sums.shape[1], 4, 64))
    for start in range(0, len(replicates), size):
        drawn = replicate_weights(seed, replicates[start : start + size], len(sums))
        values, weights = resampler.bins(drawn @ sums)
        if len(values):
            results.append(refit(values, weights))
    if not results:
        return None
    amplitudes = np.concatenate(results)
    found = Replicates(amplitudes, amplitudes.mean(axis=0), None)
    if len(amplitudes) > amplitudes.shape[1]:
        return found._replace(comoment=found.squares)
    return found
