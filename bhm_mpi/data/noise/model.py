"""The noise of the bins: that of independent samples, or the scatter between streams."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bhm_mpi.data.measurements.measurements import Deviations, Measurements
from bhm_mpi.data.noise.scatter import Scatter

MIN_VARIANCE_RATIO = 1e-12  # Streams that agree exactly must not give a bin an infinite weight.


@dataclass(frozen=True)
class Noise:
    """The bins' variances and deviations. All weights of a fit come from here."""

    measured: Measurements  # With the variances that independent samples would have.
    scatter: Scatter | None  # None without at least two streams.
    uses_streams: bool  # Whether the bins' errors come from that scatter.
    # [leaf]: the noise of broad bins over that of their finest parts, which is 1 for white noise.
    slow_factors: np.ndarray | float = 1.0

    @property
    def deviations(self) -> Deviations | None:
        """The streams' deviations, if the errors come from them."""
        return self.measured.deviations if self.uses_streams else None

    @property
    def chain_deviations(self) -> Deviations | None:
        """The same, but only if the streams scatter clearly more than independent samples would."""
        return self.deviations if self.scatter and self.scatter.is_above else None

    @property
    def is_given(self) -> bool:
        """Whether the errors are those that a table came with."""
        return self.measured.samples is None and not self.uses_streams

    @property
    def error_dof(self) -> np.ndarray | None:
        """The degrees of freedom of each level's errors, if the streams estimate them."""
        return self.scatter.dof if self.scatter and self.uses_streams else None

    @cached_property
    def weighted(self) -> Measurements:
        """The measurements with the variances by which a fit weighs them."""
        if not (self.scatter and self.uses_streams):
            return self.measured
        ratios = np.maximum(self.scatter.ratios, MIN_VARIANCE_RATIO)
        return replace(self.measured, variances=self.measured.variances * ratios, ratios=ratios)
