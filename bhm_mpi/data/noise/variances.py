"""The variances by which the finest bins are weighed. None follows the noise of its own bin."""

import numpy as np

from bhm_mpi.data.measurements import boxes, tree
from bhm_mpi.data.measurements.boxes import OnGrid
from bhm_mpi.data.measurements.measurements import LinearMap, Measurements
from bhm_mpi.data.noise.heavy_tails import finest_filled
from bhm_mpi.data.noise.model import Noise
from bhm_mpi.data.noise.pooling import (
    ENOUGH,
    around,
    blurred,
    inverse_of,
    pooled,
    roughness,
    smoothed,
    window_means,
)
from bhm_mpi.data.noise.scatter import pooling_reach

_WINDOWS = 32  # at least, where there are samples for as many
_FEWEST, _MOST = 30, 1000  # samples in a window
_LEAST = 1e-4  # of the mean variance, in several variables
_SMOOTH = 0.03  # roughness, below which given errors count as exact
_HEAVY = 0.5  # roughness of Σv²/n in bins of 30 samples: normal values have 0.26
_FOURTH = np.array([1.0, -4, 6, -4, 1])
_NEVER_EMPTY = 10  # hits, at which a bin of a table is not zero by chance


def weighing_variances(noise: Noise) -> np.ndarray:
    """For each leaf; 0 for one that gets no weight."""
    return independent_variances(noise.measured, noise.weighted) * stream_ratios(noise)


def independent_variances(measured: Measurements, weighted: Measurements) -> np.ndarray:
    """The same, as far as it does not come from the streams."""
    if measured.samples is None:
        return pooled_given(measured)
    if measured.axis.variables > 1:
        return _on_a_grid(measured, weighted)
    widths = np.diff(measured.bounds(measured.depth))
    if measured.is_sum:
        return _interpolated(measured, _steady(measured, measured.squares), widths) * widths
    own = tree.leaves(measured.variances)
    if measured.denominator and measured.denominator.smoothed_measure:
        return smoothed(own, widths, tree.leaves(measured.counts), ENOUGH)
    return own  # of a mean, which are pooled already


def dispersions(noise: Noise) -> np.ndarray:
    """For each leaf of a sum, the variance over the value, which for plain counts is a constant."""
    measured = noise.measured
    squares, values = _steady(measured, measured.squares), _steady(measured, measured.values)
    if measured.axis.variables == 1:
        sizes = np.maximum(values, np.sqrt(squares))
        return _interpolated(measured, squares, sizes) * stream_ratios(noise)
    values, squares, counts = (
        boxes.from_leaves(measured.axis, one)
        for one in (values, squares, tree.leaves(measured.counts))
    )
    sizes = around(values, squares, counts, ENOUGH)
    least = 0.1 * around(np.sqrt(squares), squares, counts, ENOUGH)
    return _leaves(measured, 1 / np.maximum(sizes, least)) * stream_ratios(noise)


def stream_ratios(noise: Noise) -> np.ndarray | float:
    """By which the streams' scatter multiplies the variance of each leaf."""
    if not (noise.scatter and noise.uses_streams):
        return 1.0
    measured, scatter = noise.measured, noise.scatter
    if measured.axis.variables > 1:
        return _leaves(measured, _blurred_ratios(noise.weighted))
    usual, own = tree.leaves(scatter.ratios), tree.leaves(scatter.own)
    reach = pooling_reach(scatter.groups)
    others = window_means(own, own > 0, reach, has_own=False)
    return np.maximum(np.where(np.isnan(others), usual, others), 1e-12)


def independent_counts(weighted: Measurements) -> np.ndarray:
    """On the grid."""
    return OnGrid(weighted.axis)(weighted.counts) / np.maximum(_blurred_ratios(weighted), 1)


def pooled_given(measured: Measurements) -> np.ndarray:
    """A table's variances, pooled if they are estimates whose noise shows."""
    if measured.pooled is not None:
        return measured.pooled
    axis = measured.axis
    masses = boxes.from_leaves(axis, np.abs(measured.masses(measured.depth)))
    masses = boxes.volumes(axis) if not masses.all() else masses
    values, own = (
        OnGrid(axis)(one) for one in (measured.values, measured.variances * measured.noisy)
    )
    values, own = values / masses, own / masses**2
    noise = roughness(own)
    if noise < _SMOOTH or not own.any():
        return tree.leaves(measured.variances)
    usual = pooled(own, noise)
    if not measured.needs_streams and _differ_for_a_reason(values, own, usual):
        return tree.leaves(measured.variances)
    # An error of 0 is unknown, unless the bin may well have had no hit.
    nearby = blurred(np.abs(values), 3) / (3**values.ndim - 1)
    is_empty = (values == 0) & (nearby**2 < _NEVER_EMPTY * usual)
    return _leaves(measured, usual * masses**2 * ((own > 0) | is_empty))


def _differ_for_a_reason(values: np.ndarray, own: np.ndarray, usual: np.ndarray) -> bool:
    """Whether a row scatters more where its `own` variance is larger, and to both sides alike."""
    from scipy.ndimage import convolve1d

    def cost(variances: np.ndarray) -> float:
        """−2 ln L of the fourth differences, with a common factor on the variances left open."""
        expected = convolve1d(variances, _FOURTH**2)[is_known]
        return float(np.log(expected * (np.mean(bends**2 / expected) + 1e-300)).sum())

    is_known = convolve1d((own == 0) * 1.0, np.ones(5), mode="constant", cval=1) == 0
    if not is_known.any():
        return False
    bends = convolve1d(values, _FOURTH)[is_known]
    sides, is_larger = np.sign(bends), np.sign(own - usual)[is_known]
    is_one_sided = abs((sides - sides.mean()) @ is_larger) > 3 * np.sqrt(sides.size)
    return not is_one_sided and cost(own) < cost(usual) - 10


def has_heavy_tail(measured: Measurements) -> bool:
    """Whether a few large values rule the Σv² of a bin."""
    level = finest_filled(measured)
    return level is not None and roughness(_per_sample(measured, measured.squares, level)) > _HEAVY


def _per_sample(measured: Measurements, sums: np.ndarray, level: int) -> np.ndarray:
    """On the grid of a level; 0 in a bin with few samples."""
    counts, sums = measured.sample_counts[tree.level(level)], np.abs(sums[tree.level(level)])
    return boxes.as_array(measured.axis, sums * inverse_of(counts * (counts >= _FEWEST / 3)))


def _steady(measured: Measurements, sums: np.ndarray) -> np.ndarray:
    """The leaves of Σv or Σv². With a heavy tail, what one sample adds is pooled."""
    if (level := finest_filled(measured)) is None or not has_heavy_tail(measured):
        return tree.leaves(sums)
    noise = roughness(_per_sample(measured, measured.squares, level))
    usual = boxes.as_level(measured.axis, pooled(_per_sample(measured, sums, level), noise))
    return tree.leaves(measured.sample_counts) * usual.repeat(1 << measured.depth - level)


def scatter_of_amplitudes(noise: Noise, jacobian: LinearMap) -> np.ndarray | None:
    """Rows whose squares add up to the amplitudes' covariance; None if the weights have it as 1."""
    if noise.deviations:
        return noise.deviations.mapped(jacobian)
    if not has_heavy_tail(noise.measured):
        return None
    variances, modes = np.linalg.eigh(jacobian.covariance(tree.leaves(noise.measured.squares)))
    return np.sqrt(np.maximum(variances, 0))[:, None] * modes.T


def _on_a_grid(measured: Measurements, weighted: Measurements) -> np.ndarray:
    if not (measured.is_sum or measured.needs_streams):
        return tree.leaves(measured.variances)
    squares = boxes.from_leaves(measured.axis, _steady(measured, measured.squares))
    volumes = boxes.volumes(measured.axis)
    variances = smoothed(squares, volumes, independent_counts(weighted), ENOUGH)
    least = _LEAST * min(1, 1e5 / measured.counts[1]) * variances.sum() * volumes / volumes.sum()
    return _leaves(measured, np.maximum(variances, least))


def _blurred_ratios(weighted: Measurements) -> np.ndarray:
    axes = weighted.axis
    ratios = OnGrid(axes)(np.broadcast_to(weighted.ratios, weighted.counts.shape))
    width = max(axes.shape) // 8 | 1
    return np.maximum(blurred(ratios, width) / blurred(np.ones(axes.shape), width), 1e-12)


def _leaves(measured: Measurements, grid: np.ndarray) -> np.ndarray:
    return boxes.from_grid(measured.axis, grid)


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
    sums = [np.add.reduceat(part, first) for part in (above, below)]
    middles = (bounds[first] + bounds[np.append(first[1:], bounds.size - 1)]) / 2
    known = (sums[0] > 0) & (sums[1] > 0)
    if not known.any():
        return np.ones(bounds.size - 1)
    logarithms = np.log(sums[0][known] / sums[1][known])
    return np.exp(np.interp((bounds[1:] + bounds[:-1]) / 2, middles[known], logarithms))
