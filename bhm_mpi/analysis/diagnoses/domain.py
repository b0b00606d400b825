"""The warning that the domain of a run lacks a part of its samples."""

from collections.abc import Iterator

from bhm_mpi.analysis.results.fit import Fit
from bhm_mpi.data.histogram.histogram import axis_of
from bhm_mpi.data.measurements.build import sampled

_OUTSIDE = 0.005  # of the samples


def about_outside(fit: Fit) -> Iterator[str]:
    data = sampled(fit.histogram)
    if data and axis_of(data).axes[0].ends == "pilot" and data.outside > _OUTSIDE * data.total:
        yield (
            f"{data.outside / data.total:.1%} of the samples lie outside the domain that the pilot "
            f"chose, {axis_of(data).domain_in_words(6)}, so the curve lacks a part. Give lower and "
            "upper, or thermalise longer, and say --restart"
        )
