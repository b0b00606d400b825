"""Plain averages. Their samples are kept in one bin of a histogram, so they merge as curves do."""

from functools import lru_cache

import numpy as np

from bhm_mpi.analysis.result.estimate import AverageEstimate
from bhm_mpi.analysis.result.observables import Average
from bhm_mpi.checks import MIN_BINS
from bhm_mpi.errors import InputError
from bhm_mpi.histogram.axis import Axis
from bhm_mpi.histogram.histogram import (
    Histogram,
    finished_timeline,
    set_timeline,
    slots_of,
    with_slots,
)
from bhm_mpi.histogram.timeline import NORM, STEPS, SUMS
from bhm_mpi.measurements.groups import MOST_GROUPS
from bhm_mpi.measurements.measurements import FEW_STREAMS, Measurements
from bhm_mpi.noise.convergence import convergence_of, ratio_in_blocks
from bhm_mpi.noise.memory import integrated_time
from bhm_mpi.noise.scatter import outliers
from bhm_mpi.uncertainty import draws

_TIMES = 400  # autocorrelation times of all streams together, from which blocks give the error
AVERAGE_AXIS = Axis.regular(0, 1, MIN_BINS, None)


@lru_cache(maxsize=2)
def average_places(steps: int) -> np.ndarray:
    """The x of an average's samples: inside the first bin, as the fill checks an edge twice."""
    return np.full(steps, 0.5 / MIN_BINS)


def average_of(measured: Measurements, observables: int = 1) -> Average:
    """Its error is the scatter of many streams, or else that of the blocks of a few long ones."""
    value, deviations, timelines = (
        float(measured.values[1]),
        measured.deviations,
        measured.timelines,
    )
    chains, streams = (
        convergence_of(timelines, observables),
        deviations.streams if deviations else 1,
    )
    by_group = deviations.on_level(0) if deviations else np.zeros((0, 1))
    between, independent = float(np.linalg.norm(by_group)), float(measured.variances[1])
    blocks = (
        timelines
        and chains.length
        and ratio_in_blocks(timelines, timelines.sums[..., SUMS][..., 0])
    )
    steps, error, warnings = measured.samples or 1, between, []
    tau = (
        integrated_time(blocks._replace(variance=independent * steps))
        if blocks and independent
        else None
    )
    if streams < FEW_STREAMS:
        is_told = tau is not None and not chains.is_short and steps > _TIMES * tau[0]
        error = np.sqrt(independent * (2 * tau[0] if tau else 1))
        error = (
            error if is_told and not chains.scatter else max(error, between, np.sqrt(independent))
        )
        if blocks and is_told and not chains.scatter:
            by_group = blocks.coefficients.T.reshape(-1, 1)[:MOST_GROUPS]
        warnings += [] if is_told or not error else [_warning_of_few(streams, tau)]
    rotation = by_group / (np.linalg.norm(by_group) or 1) if by_group.size else None
    amplitudes = draws.amplitudes(rotation, 1, 0, np.array([value / (error or 1)]))[:, 0]
    drawn = value + error * amplitudes[draws.order_for(measured.ensemble.seeds)]
    estimate = AverageEstimate(value, error, drawn).with_tau(*(tau or (None, None)))
    odd = outliers(deviations, measured, 1) if deviations else ()
    return Average(estimate, streams, (*warnings, *measured.trace.caveats), chains, odd)


def _warning_of_few(streams: int, tau: tuple[float, float] | None) -> str:
    return (
        f"the error rests on {streams} stream{'s' * (streams != 1)} too short for "
        f"{'its' if streams == 1 else 'their'} correlations, and may be far too small: sample "
        f"{f'{2 * _TIMES * tau[0]:.1g} steps in all' if tau else 'longer'}, or use at least "
        f"{FEW_STREAMS} streams"
    )


def normalised(stream: Histogram, average: Histogram) -> Histogram:
    """The stream over an average, which is to have the sum of the average's samples as its norm."""
    if stream.norm not in (None, average.norm):  # under a guide, both have the sum of the weights
        raise InputError("it has a norm already, so it cannot be over an average too")
    found = with_slots(stream, slots_of(stream), float(average.counts @ average.means))
    own, theirs = finished_timeline(stream), finished_timeline(average)
    if own and theirs and np.array_equal(own.marks[:, STEPS], theirs.marks[:, STEPS]):
        own.marks[:, NORM] = theirs.marks[:, SUMS][:, 0]
    set_timeline(found, own)
    return found
