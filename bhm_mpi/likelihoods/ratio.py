"""A ratio r(x) of two sampled functions, or of one to a known function.

Two separate fits would leave two different biases, while their noise cancels. So the denominator
becomes the measure of the bins.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from typing import cast

import numpy as np

from bhm_mpi.data.histogram.axes import Axes
from bhm_mpi.data.histogram.axis import Axis
from bhm_mpi.data.histogram.histogram import (
    Histogram,
    divisor,
    with_unit_values,
)
from bhm_mpi.data.histogram.transform import Transform, inverse, taylor_term, weight
from bhm_mpi.data.measurements import boxes, tree
from bhm_mpi.data.measurements.boxes import OnGrid
from bhm_mpi.data.measurements.build import measure, moments_tree
from bhm_mpi.data.measurements.measure import BoxMeasure, Measure, PointMasses, measure_of_bins
from bhm_mpi.data.measurements.measurements import Denominator, Deviations, Measurements
from bhm_mpi.data.noise.pooling import (
    box_sums,
    moving_average,
    ratio_of_neighbours,
    smooth_by_neighbours,
)
from bhm_mpi.errors import InputError
from bhm_mpi.likelihoods.plain import Observation
from bhm_mpi.likelihoods.weighted import Weighted
from bhm_mpi.splines.curve import Curve

_FOR_VARIANCE, _FOR_RATIO, _FOR_SLOPE = 100, 100, 1000  # effective samples in a window
_FOR_STEP = 40
_GAP = 0.12  # of the domain, for each variable
_TESTED_LEVEL, _ZERO = 5, 3.0  # a denominator within this many errors of zero may be zero


class Ratio(Observation):
    """The numerator's bin should hold Eᵦ = ∫ᵦ r·g, where g is the sampled denominator:

        −2 ln L = Σᵦ (Iᵦ − Eᵦ)²/σᵦ²,    σᵦ² = var(Iᵦ − r·Gᵦ),

    with the denominator's value Gᵦ, and a rough r from the bin's surroundings.
    """

    def finest_bins(self, pilot: Curve) -> tuple[np.ndarray, PointMasses | None]:
        """As if the denominator had no noise."""
        (values, own), measured = super().finest_bins(pilot), self.measured
        if not (measured.denominator and measured.denominator.smoothed_measure):
            return values, own
        bounds, steady = measured.bounds(measured.depth), measured.denominator.smoothed_measure()
        return values + pilot.bin_integrals(bounds, steady) - pilot.bin_integrals(
            bounds, own
        ), steady

    def in_earlier_round(self, above: Histogram, below: Histogram | None) -> Measurements | None:
        """Shifted to first order, as if they had had the final denominator."""
        final, below = self.measured, below or with_unit_values(above)
        if not (final.denominator and divisor(below)):
            return None
        then, values, ratios = measure(above), *final.denominator[:2]
        change = (tree.leaves(measure(below).values) - values) * ratios
        return replace(
            final,
            values=then.values - tree.sums(change),
            variances=final.variances * (final.samples or 1) / (then.samples or 1),
            samples=then.samples,
        )


class WeightedRatio(Ratio, Weighted):
    """Both the numerator and the denominator have the weights of a biased run."""


def over_function(numerator: Measurements, measure: Measure) -> Measurements:
    """The same data, to be fitted against a known `measure`."""
    bounds, measure = _tested_bounds(numerator), measure.cut_to(numerator.axis)
    if not measure.masses.any():
        raise InputError("the function of `over` is zero everywhere")
    sizes = replace(numerator, measure=measure.with_masses(np.abs(measure.masses)))
    is_zero = (sizes.masses(tree.full_depth(bounds.size - 1)) == 0) & (np.diff(bounds) > 0)
    return replace(numerator, measure=measure, undefined=_stretches(bounds, is_zero))


def over_counts(numerator: Measurements, counts: Measurements, data: Histogram) -> Measurements:
    """Measurements of the mean of the values. Given x, its variance is that within the bins."""
    bins = moments_tree(data)
    # Values that happen to be all equal, as an efficiency's near 1, are not known exactly.
    windows = tree.smallest_with((bins.counts >= _FOR_VARIANCE) & (bins.m2 > 0))
    spread = bins.m2[windows] / np.maximum(bins.counts[windows] - 1, 1)
    if reach := min(spread.size // 128, 8):  # a bin with rare large values may have none by chance
        spread = (2 * moving_average(spread, spread >= 0, reach) + spread) / 3
    variances = spread * tree.leaves(bins.counts) / divisor(data) ** 2
    # With a transform, each value was multiplied by weight · dy/dx, and the spline has the weight.
    factors = _at_middles(numerator, lambda transform, x: taylor_term(transform, x, 1))
    return _divided(numerator, counts, factors, variances)


def over_histograms(numerator: Measurements, denominator: Measurements) -> Measurements:
    if numerator.deviations is None or denominator.deviations is None:
        raise InputError(
            "a ratio of histograms needs at least 2 streams, and better 16 or more: "
            "only their scatter tells how the two are correlated"
        )
    factors = 1 / _at_middles(numerator, weight)
    return replace(_divided(numerator, denominator, factors, None), needs_streams=True)


def _divided(
    numerator: Measurements, below: Measurements, factors: np.ndarray, variances: np.ndarray | None
) -> Measurements:
    """The numerator with the denominator `below` as its measure.

    `factors` turn the finest values of `below` into masses. `variances` are those of the finest
    bins, or None if the denominator has noise too, which only the streams can tell.
    """
    factors = np.nan_to_num(factors, posinf=0)
    masses, counts = tree.sums(tree.leaves(below.values) * factors), _effective_counts(below)
    undefined = _stretches(_tested_bounds(below), _may_be_zero(below))
    if undefined == (tuple(numerator.bounds(0)),) and counts[1] < _FOR_RATIO:
        raise InputError("the denominator is consistent with zero all over the domain: sample more")
    if variances is not None:
        undefined = _gaps(below)
    in_geometry = _in_boxes if isinstance(numerator.axis, Axes) else _on_a_line
    rough, measure, steady = in_geometry(numerator, masses, counts, below, variances is None)
    denominator = Denominator(tree.leaves(below.values), rough * factors, steady)
    if variances is None:  # only a scale, on which the streams' scatter is smoothed
        nodes = tree.smallest_with(counts >= _FOR_SLOPE)
        typical = _quotient(numerator.values[nodes], masses[nodes]) * factors
        variances = tree.leaves(numerator.squares) + typical**2 * tree.leaves(below.squares)
    return replace(
        numerator,
        counts=counts,
        variances=tree.sums(variances),
        norm=None,
        deviations=_net_deviations(numerator.deviations, below.deviations, denominator.ratios),
        measure=measure,
        denominator=denominator,
        undefined=undefined,
    )


def _effective_counts(below: Measurements) -> np.ndarray:
    """Kish's (Σv)²/Σv² for each node. Rounding must not make 100 plain counts fewer than 100."""
    counts = _quotient(below.values**2, np.maximum(below.squares, 0))
    return np.minimum(counts * (1 + 2 * below.anticorrelation + 1e-9), below.counts)


def _net_deviations(
    above: Deviations | None, below: Deviations | None, ratios: np.ndarray
) -> Deviations | None:
    """The deviations of numerator − ratio · denominator."""
    if not (above and below):
        return above
    rows = above.rows - ratios.reshape(1 << above.depth, -1).mean(axis=1) * below.rows
    return replace(above, rows=rows, norm_deviations=0 * above.norm_deviations)


def _effective_leaves(effective: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Effective samples for each leaf that add up. Signs cancel only between leaves."""
    nodes = tree.smallest_with(effective >= 4 * _FOR_RATIO)
    return tree.leaves(counts) * _quotient(effective[nodes], counts[nodes])


def _on_a_line(
    above: Measurements, masses: np.ndarray, counts: np.ndarray, below: Measurements, is_noisy: bool
) -> tuple[np.ndarray, Measure, Callable[[], PointMasses] | None]:
    """The rough ratio in each leaf, the measure, and how to get the measure without its noise."""
    bounds = above.bounds(above.depth)
    nodes, middles = _windows(counts, _FOR_RATIO, bounds)
    rough = np.interp(_middles(bounds), middles, _quotient(above.values[nodes], masses[nodes]))
    slopes, masses = _slopes(masses, counts, bounds), tree.leaves(masses)

    def without_noise() -> PointMasses:
        worth = _effective_leaves(counts, below.counts)
        return measure_of_bins(
            bounds, smooth_by_neighbours(masses, np.diff(bounds), worth, _FOR_STEP), slopes
        )

    return rough, measure_of_bins(bounds, masses, slopes), without_noise if is_noisy else None


def _in_boxes(
    above: Measurements, masses: np.ndarray, counts: np.ndarray, below: Measurements, is_noisy: bool
) -> tuple[np.ndarray, Measure, None]:
    """The same in several variables, where the measure holds its own smoothed masses."""
    axes, counts = cast(Axes, above.axis), tree.sums(_effective_leaves(counts, below.counts))
    values, masses, counts = map(OnGrid(axes), (above.values, masses, counts))
    signs, volumes = np.sign(box_sums(masses, max(axes.shape) // 8 | 1)), boxes.volumes(axes)
    rough = ratio_of_neighbours(values * signs, masses * signs, counts, _FOR_RATIO)
    usual = smooth_by_neighbours(masses, volumes, counts, _FOR_RATIO)
    densities = np.abs(np.where(counts >= _FOR_RATIO, masses, usual)) / volumes
    slopes = boxes.rises(axes, np.log(np.maximum(densities, 1e-12 * densities.max())))
    steady = (smooth_by_neighbours(masses, volumes, counts, _FOR_STEP), usual) if is_noisy else None
    measure = BoxMeasure(masses, np.clip(slopes, -2, 2) / 12, steady)
    return boxes.to_leaves(axes, rough.ravel()), measure, None


def _middles(bounds: np.ndarray) -> np.ndarray:
    return (bounds[1:] + bounds[:-1]) / 2


def _at_middles(
    measured: Measurements, function: Callable[[Transform, np.ndarray], np.ndarray]
) -> np.ndarray:
    """For each leaf, the product over the axes of a function of x."""
    if isinstance(axis := measured.axis, Axis):
        return function(
            axis.transform, inverse(axis.transform, _middles(measured.bounds(measured.depth)))
        )
    rows = map(function, [one.transform for one in axis.axes], boxes.middles_in_x(axis))
    with np.errstate(invalid="ignore"):
        factors = boxes.to_leaves(axis, reduce(np.multiply.outer, rows).ravel())
    return np.where(factors == 0, 1, factors)


def _quotient(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    return np.divide(above, below, out=np.zeros(above.size), where=below != 0)


def _windows(counts: np.ndarray, least: float, bounds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The smallest nodes with `least` samples that do not overlap, and their middles."""
    is_enough = counts >= least
    splits = np.append(is_enough[0::2] & is_enough[1::2], np.zeros(counts.size // 2, bool))
    nodes, found = np.array([1]), []
    while nodes.size:
        found.append(nodes[~splits[nodes]])
        nodes = (2 * nodes[splits[nodes], None] + np.arange(2)).ravel()
    nodes = np.concatenate(found)
    first, last = tree.span(nodes, counts.size.bit_length() - 2)
    order = np.argsort(first)
    return nodes[order], (bounds[first] + bounds[last])[order] / 2


def _slopes(masses: np.ndarray, counts: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """The slope of ln|g| in each bin.

    Its samples lean to one side, which many bins would add up.
    """
    nodes, middles = _windows(counts, _FOR_SLOPE, bounds)
    if nodes.size < 2 or not masses[nodes].all():
        return np.zeros(bounds.size - 1)
    densities = np.abs(masses[nodes]) / tree.sums(np.diff(bounds))[nodes]
    return np.interp(_middles(bounds), middles, np.gradient(np.log(densities), middles))


def _tested_bounds(measured: Measurements) -> np.ndarray:
    return measured.bounds(
        min(_TESTED_LEVEL + measured.axis.variables - 1, measured.axis.bins.bit_length() - 1)
    )


def _may_be_zero(below: Measurements) -> np.ndarray:
    """For each tested bin, whether it is within its errors of zero, or next to a change of sign."""
    part = tree.level(_tested_bounds(below).size.bit_length() - 1)
    values, variances = below.values[part], below.variances[part]
    if below.deviations:
        variances = np.maximum(variances, below.deviations.variances[part])
    is_zero = values**2 <= _ZERO**2 * variances
    changes = np.pad(values[1:] * values[:-1] < 0, 1)
    return is_zero | changes[1:] | changes[:-1]


def _gaps(counts: Measurements) -> tuple[tuple[float, float], ...]:
    """The wide stretches without any sample. A mean of few samples just has a large error."""
    bounds = _tested_bounds(counts)
    is_empty = counts.counts[tree.level(bounds.size.bit_length() - 1)] == 0
    least = _GAP * counts.axis.variables * np.ptp(bounds)
    return tuple((a, b) for a, b in _stretches(bounds, is_empty) if b - a > least)


def _stretches(bounds: np.ndarray, chosen: np.ndarray) -> tuple[tuple[float, float], ...]:
    ends = bounds[np.flatnonzero(np.diff(np.pad(chosen, 1).astype(int)))].tolist()
    return tuple(zip(ends[0::2], ends[1::2], strict=True))
