"""Which errors the bins get: those of independent samples, or the scatter between streams."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from bhm_mpi.errors import InputError
from bhm_mpi.measurements.heavy_tails import with_effective_counts
from bhm_mpi.measurements.measurements import FEW_STREAMS, Deviations, Measurements
from bhm_mpi.measurements.scatter import Scatter, scatter_of


@dataclass(frozen=True)
class Weighting:
    measured: Measurements
    scatter: Scatter | None
    uses_streams: bool  # whether the bin errors come from that scatter
    memo: dict[object, Any] = field(default_factory=dict, init=False)  # work that estimators share

    @property
    def deviations(self) -> Deviations | None:
        """The streams' deviations, if the errors come from them."""
        return self.measured.deviations if self.uses_streams else None

    @property
    def error_dof(self) -> np.ndarray | None:
        """Each level's degrees of freedom in its errors, if the streams estimate them."""
        return self.scatter.dof if self.scatter and self.uses_streams else None

    @cached_property
    def weighted(self) -> Measurements:
        """The measurements with those errors."""
        if not (self.scatter and self.uses_streams):
            return self.measured
        ratios = np.maximum(self.scatter.ratios, 1e-12)
        return replace(self.measured, variances=self.measured.variances * ratios, ratios=ratios)


def weigh(measured: Measurements, bin_errors: str, min_count: int, is_full: bool) -> Weighting:
    """Choose the bins' errors. Unless `is_full`, by the rules of `acceptance="paper"`."""
    if is_full:
        measured = with_effective_counts(measured, min_count)
    scatter = scatter_of(measured, min_count)
    if scatter is None or measured.deviations is None:
        if bin_errors == "streams":
            raise InputError(
                "bin_errors = 'streams' needs at least 2 independent sub-histograms with samples"
            )
        return Weighting(measured, None, False)
    if bin_errors == "streams" and scatter.identical:
        raise InputError("the streams are copies of one another, so their scatter is no error")
    differs = scatter.significant or measured.needs_streams
    if is_full and not (differs or scatter.identical):
        are_enough = measured.deviations.streams >= FEW_STREAMS
        differs = scatter.is_below if are_enough else measured.trace.is_correlated
    return Weighting(
        measured, scatter, bin_errors == "streams" or (bin_errors == "auto" and differs)
    )
