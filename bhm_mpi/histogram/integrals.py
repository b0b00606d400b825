"""Integrals over bins whose errors are given, not sampled."""

import numpy as np
from numpy.typing import ArrayLike

from bhm_mpi.checks import MAX_VALUE, per_bin, require
from bhm_mpi.histogram.axis import Axis
from bhm_mpi.histogram.histogram import Binned


class Integrals(Binned):
    """The integral of a function over each bin, with independent errors.

    Parameters
    ----------
    edges : array_like
        Rising boundaries of at least 4 bins.
    integrals, errors : array_like
        For each bin, the integral and its standard error.
    counts : array_like, optional
        The (effective) number of samples in each bin, for `min_count`. Without it, every bin
        is usable.
    """

    def __init__(
        self,
        edges: ArrayLike | Axis,
        integrals: ArrayLike,
        errors: ArrayLike,
        counts: ArrayLike = np.inf,
    ) -> None:
        self._axis = Axis.of(edges)
        self.integrals = per_bin("integrals", integrals, self._axis.bins)
        self.errors = per_bin("errors", errors, self._axis.bins)
        self.counts = per_bin("counts", counts, self._axis.bins)
        require(np.abs(self.integrals) <= MAX_VALUE, "integrals", self.integrals, "must be finite")
        good = (self.errors >= 0) & (self.errors <= MAX_VALUE)
        require(good, "errors", self.errors, "an error must be finite and not negative")
        require(self.counts >= 0, "counts", self.counts, "a count must not be negative")

    def __repr__(self) -> str:
        return f"Integrals({self._axis}, with given errors)"
