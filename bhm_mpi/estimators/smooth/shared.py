"""What the penalised fits in one and in several variables have in common."""

from dataclasses import dataclass

import numpy as np

from bhm_mpi.errors import InputError
from bhm_mpi.estimators.options import FitOptions
from bhm_mpi.measurements import tree
from bhm_mpi.measurements.measurements import LinearMap, Measurements

_NEGATIVE = 4.5  # errors, by which a bin of some level must be below zero
_BEST_KNOWN = 1e-6  # the variance of the bins' sum is at least this share of the sum of theirs
UNDETERMINED = (
    "too few samples: the bins do not determine the spline. Sample more, or fit a range in which "
    "the samples are"
)


@dataclass(frozen=True)
class LinearRefit:
    """A refit with the fit's own weights, which hardly depend on the data."""

    regression: LinearMap
    values: np.ndarray

    @property
    def nodes(self) -> np.ndarray:
        return np.arange(self.values.size, 2 * self.values.size)

    def __call__(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return self.regression(values - self.values)


def total_weight(weighted: Measurements, variances: np.ndarray) -> float:
    """The weight of the sum of all bins as one more datum; 0 unless the samples fix that sum."""
    own = weighted.variances[1]
    if weighted.trace.kT and weighted.deviations:  # the weights' own sum is the norm
        own = weighted.deviations.variances[1]
    if not weighted.is_sum or own >= 0.5 * tree.leaves(weighted.variances).sum():
        return 0.0
    return 1 / max(own, _BEST_KNOWN * variances.sum())


def require_positive(weighted: Measurements, options: FitOptions) -> None:
    """Refuse data that are clearly negative somewhere."""
    bounds = weighted.bounds(weighted.depth)
    signs = np.sign(tree.sums(weighted.masses(weighted.depth))) if weighted.measure else 1
    known = (weighted.counts >= options.min_count) & (weighted.variances > 0)
    sigmas = np.divide(
        weighted.values * signs, np.sqrt(weighted.variances), where=known, out=0 * weighted.values
    )
    if sigmas.min() < -_NEGATIVE:
        ends = bounds[np.concatenate(tree.span(sigmas.argmin(keepdims=True), weighted.depth))]
        raise InputError(
            f"the data are negative by {-sigmas.min():.1f}σ between {weighted.place(ends[0])} "
            f"and {weighted.place(ends[1])}, so the estimator 'positive' cannot fit them: "
            "use 'smooth'"
        )
    if not (weighted.values * signs)[1] > 0:
        raise InputError("the data do not add up to more than zero: use the estimator 'smooth'")
