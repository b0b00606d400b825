"""Variances that do not follow the noise. Weights from a bin's own would pull a fit downwards."""

import numpy as np

from bhm_mpi.measurements import tree
from bhm_mpi.measurements.measurements import Measurements
from bhm_mpi.measurements.neighbourhoods import ENOUGH, smoothed

_WINDOWS = 32  # at least, where there are samples for as many
_FEWEST, _MOST = 30, 1000  # samples in a window


def smoothed_variances(measured: Measurements, weighted: Measurements) -> np.ndarray:
    """For each finest bin, Σv² of its surroundings; times its ratio from the streams, if any."""
    if measured.denominator and measured.denominator.smoothed_measure:
        widths, counts = np.diff(measured.bounds(measured.depth)), tree.leaves(measured.counts)
        return smoothed(tree.leaves(measured.variances), widths, counts, ENOUGH) * _ratios(weighted)
    if not measured.is_sum:
        return tree.leaves(weighted.variances)
    widths = tree.sums(np.diff(measured.bounds(measured.depth)))
    variances = _interpolated(measured, measured.squares, widths) * tree.leaves(widths)
    return variances * _ratios(weighted)


def dispersions(measured: Measurements, weighted: Measurements) -> np.ndarray:
    """For each finest bin, the variance over the value, which for plain counts is a constant."""
    if measured.windows:
        return np.full(measured.axis.leaves, common_dispersion(weighted))
    if not measured.is_sum:
        variances = tree.leaves(weighted.variances)
        return variances / np.maximum(tree.leaves(measured.values), np.sqrt(variances) + 1e-300)
    sizes = np.maximum(measured.values, np.sqrt(measured.squares))
    return _interpolated(measured, measured.squares, sizes) * _ratios(weighted)


def common_dispersion(weighted: Measurements) -> float:
    """One for all bins of plain counts, so that the fit is that of the greatest likelihood."""
    counts = tree.leaves(weighted.counts)
    return float(np.average(_ratios(weighted), weights=counts) / counts.sum())


def _ratios(weighted: Measurements) -> np.ndarray:
    return tree.leaves(np.broadcast_to(weighted.ratios, weighted.values.shape))


def _interpolated(measured: Measurements, above: np.ndarray, below: np.ndarray) -> np.ndarray:
    """above/below in windows with enough samples, interpolated in its logarithm."""
    bounds = measured.bounds(measured.depth)
    cumulative = np.append(0, tree.leaves(measured.counts).cumsum())
    total = cumulative[-1]
    size = np.clip(total / _WINDOWS, _FEWEST, _MOST)
    # Towards an end the windows shrink, so that they follow a tail as far as it has samples.
    steps = np.geomspace(_FEWEST / 6, size, 8).cumsum()
    steps = steps[steps < total / 2]
    inner = np.floor(cumulative / size)
    cuts = [cumulative.searchsorted(marks) for marks in (steps, total - steps)]
    is_inner = (cumulative > steps.max(initial=0)) & (cumulative < total - steps.max(initial=0))
    cuts += [np.flatnonzero((np.diff(inner, prepend=0) > 0) & is_inner), np.array([0])]
    first = np.unique(np.minimum(np.concatenate(cuts), bounds.size - 2))
    sums = [np.add.reduceat(tree.leaves(part), first) for part in (above, below)]
    middles = (bounds[first] + bounds[np.append(first[1:], bounds.size - 1)]) / 2
    known = (sums[0] > 0) & (sums[1] > 0)
    if not known.any():
        return np.ones(bounds.size - 1)
    logarithms = np.log(sums[0][known] / sums[1][known])
    return np.exp(np.interp((bounds[1:] + bounds[:-1]) / 2, middles[known], logarithms))
