"""The Measurements of an observable, divided by whatever it is over."""

from collections.abc import Iterator, Sequence
from typing import cast

from bhm_mpi.analysis.flow.collect import Merged
from bhm_mpi.analysis.result.observables import Observable
from bhm_mpi.errors import InputError
from bhm_mpi.estimators.options import COUNTS
from bhm_mpi.histogram.histogram import Histogram, divisor, steps_of
from bhm_mpi.measurements import ratio
from bhm_mpi.measurements.build import Data, measure, sampled
from bhm_mpi.measurements.measure import Measure, PointMasses, at_points, of_function
from bhm_mpi.measurements.measurements import Measurements


def prepared(observable: Observable, merged: Merged, below: Merged | None) -> Measurements:
    measured, function = measure(*merged), observable.function
    if function:
        if isinstance(function, Measure):
            known = function
        elif (points := measured.measure) is not None:
            known = at_points(cast(PointMasses, points), function)
        else:
            known = of_function(measured.axis, function)
        return ratio.over_function(measured, known)
    if below is None:
        return measured
    if observable.options.over == COUNTS and (histogram := sampled(merged.data)):
        if measured.trace.kT:
            raise InputError(
                "the counts of a biased run are biased: under a guide, over = 'counts' must be "
                "set for a named observable before the run"
            )
        return ratio.over_counts(measured, measure(*below), histogram)
    return ratio.over_histograms(measured, measure(*below))


def prepared_rounds(
    final: Measurements, rounds: Sequence[tuple[Histogram, Histogram | None]], data: Data
) -> Iterator[Measurements]:
    """From the merged numerator and denominator after each round of a run; and last `final`."""
    if not rounds or (histogram := sampled(data)) is None:
        return
    for above, below in rounds:
        if steps_of(above) < steps_of(histogram) and divisor(above):
            if final.denominator is None:
                yield measure(above)
            elif divisor(below := below or ratio.counted(above)):
                yield ratio.as_in(final, measure(above), measure(below))
    yield final
