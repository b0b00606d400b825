"""Plain averages. Their samples are kept in one bin of a histogram, so they merge as curves do."""

from functools import lru_cache

import numpy as np

from bhm_mpi.analysis.result.estimate import Estimate
from bhm_mpi.analysis.result.observables import Average
from bhm_mpi.checks import MIN_BINS
from bhm_mpi.errors import InputError
from bhm_mpi.histogram.axis import Axis
from bhm_mpi.histogram.histogram import Histogram, axis_of, from_slots, slots_of, steps_of, trace_of
from bhm_mpi.measurements.measurements import FEW_STREAMS, Measurements
from bhm_mpi.measurements.scatter import outliers
from bhm_mpi.uncertainty import draws

AVERAGE_AXIS = Axis.regular(0, 1, MIN_BINS, None)


@lru_cache(maxsize=2)
def average_places(steps: int) -> np.ndarray:
    """The x of an average's samples: inside the first bin, as the fill checks an edge twice."""
    return np.full(steps, 0.5 / MIN_BINS)


def average_of(measured: Measurements) -> Average:
    value, deviations = float(measured.values[1]), measured.deviations
    error, streams, warnings = float(np.sqrt(measured.variances[1])), 1, []
    rotation = None
    if deviations is None:
        warnings.append("one stream cannot show correlations, so the error may be far too small")
    else:
        by_group, streams = deviations.on_level(0), deviations.streams
        between = float(np.linalg.norm(by_group))
        if streams < FEW_STREAMS:
            error = max(error, between)
            warnings.append(
                f"the error rests on only {streams} streams: use at least {FEW_STREAMS}"
            )
        else:
            error = between
        rotation = by_group / (between or 1)
        if odd := outliers(deviations, measured, 1):
            warnings.append(
                f"the chains disagree: {len(odd)} streams, such as {odd[0]}, are far from the "
                "rest. Dropping some is no cure: run longer chains"
            )
    warnings += measured.trace.caveats
    amplitudes = draws.amplitudes(rotation, 1, 0, np.array([value / (error or 1)]))[:, 0]
    return Average(Estimate(value, error, value + error * amplitudes), streams, tuple(warnings))


def normalised(stream: Histogram, average: Histogram) -> Histogram:
    """The stream over an average, which is to have the sum of the average's samples as its norm."""
    if stream.norm not in (None, average.norm):  # under a guide, both have the sum of the weights
        raise InputError("it has a norm already, so it cannot be over an average too")
    norm = float(average.counts @ average.means)
    return from_slots(axis_of(stream), slots_of(stream), norm, trace_of(stream), steps_of(stream))
