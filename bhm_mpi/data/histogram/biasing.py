"""Histograms that were filled under a bias u(x) become one umbrella window."""

import hashlib
import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from bhm_mpi.checks import floats, vectorised
from bhm_mpi.data.histogram.axes import is_untransformed, mesh
from bhm_mpi.data.histogram.axis import Binning
from bhm_mpi.data.histogram.ensemble import Window, gauss_positions
from bhm_mpi.data.histogram.histogram import (
    Histogram,
    axis_of,
    combine,
    ensemble_of,
    set_ensemble,
    steps_of,
    with_unit_values,
)
from bhm_mpi.errors import InputError

Bias = Callable[[np.ndarray], ArrayLike]  # u(x), in kT.

# A window keeps a margin of bins around its samples, since it also matters that these are empty.
_MARGIN_SHARE = 0.3  # The margin on each side is this share of the samples' span,
_MIN_MARGIN_BINS = 2  # plus this many bins.
_HARD_WALL_KT = 1e6  # This stands for an infinite bias, and keeps the arithmetic finite.
_MIN_GAUSS_CELLS = 2048  # In one variable, wide bins are subdivided to resolve a steep bias.
_KEY_DECIMALS = 9  # Biases that agree to this many decimals count as the same.
_KEY_BYTES = 12  # Two different biases will not get the same hash of this size.


def make_window(
    streams: Sequence[Histogram], bias: Bias | None, name: str, relative_time: float = 0.0
) -> Histogram:
    """Merge the blocks of one chain that ran under `bias` into a histogram with a `Window`.

    The window keeps the counts of the blocks apart. `relative_time` is as in `Window`.
    """
    binning = axis_of(streams[0])
    _require_plain_counts(streams, binning)
    counts = np.array([stream.counts.ravel() for stream in streams])  # [block, bin]
    is_filled = counts.sum(axis=0) > 0

    middles = mesh([(axis.edges[1:] + axis.edges[:-1]) / 2 for axis in binning.axes])
    bias_at_middles = _evaluate_bias(bias, middles, binning)
    bins = _select_bins(is_filled, bias_at_middles, binning)

    nodes = gauss_positions(binning, bins, _nodes_per_bin(binning))
    bias_at_nodes = _evaluate_bias(bias, nodes, binning)  # [bin, node]
    is_forbidden = bias_at_nodes.min(axis=1, initial=np.inf) >= _HARD_WALL_KT
    if (is_forbidden & is_filled[bins]).any():
        raise InputError("there are samples where the bias is infinite")

    window = Window(
        name=name,
        key=_hash_bias(bias_at_middles),
        bins=bins,
        bias=bias_at_nodes,
        counts=counts[:, bins],
        replicas=np.zeros(len(streams), int),  # All blocks are of one chain.
        relative_time=relative_time,
    )
    merged = with_unit_values(combine(binning, streams))
    set_ensemble(merged, replace(ensemble_of(merged), windows=(window,)))
    return merged


def bias_at(bias: Bias | None, x: np.ndarray, most: float = _HARD_WALL_KT) -> np.ndarray:
    """Evaluate a user's bias at a row of points, and cap it at `most`. None means no bias.

    If the cap is infinite, an infinite bias is still replaced by a large finite one.
    """
    if bias is None or x.size == 0:
        return np.zeros(len(x))
    if not callable(bias):
        raise InputError(f"a bias must be a function u(x) in kT, or None, not {bias!r}")

    def finite_bias(points: np.ndarray) -> np.ndarray:
        capped = np.minimum(bias(points), most)
        return np.where(np.isposinf(capped), _HARD_WALL_KT, capped)

    evaluate = vectorised(finite_bias, "the bias")
    return floats("the bias", evaluate(x))


def _evaluate_bias(bias: Bias | None, points: np.ndarray, binning: Binning) -> np.ndarray:
    """Return u, as [...], at points of any shape [..., axis]."""
    x = points.reshape(-1, *binning.point_shape)
    return bias_at(bias, x).reshape(points.shape[:-1])


def _require_plain_counts(streams: Sequence[Histogram], binning: Binning) -> None:
    if binning.variables > 2 or not is_untransformed(binning):
        raise InputError("a bias is for one or two variables, without a transform")
    for stream in streams:
        if ensemble_of(stream).windows:
            raise InputError("these data have their bias already")
        if not _holds_plain_counts(stream):
            raise InputError("a bias is for plain counts, without values, weights or a norm")


def _holds_plain_counts(stream: Histogram) -> bool:
    """Return whether there is no norm, and each step made one sample with the value 1."""
    if stream.norm is not None or steps_of(stream) != stream.total:
        return False
    is_one_or_empty = (stream.means == 1) | (stream.counts == 0)
    return bool(is_one_or_empty.all()) and not stream.m2.any()


def _select_bins(is_filled: np.ndarray, bias: np.ndarray, binning: Binning) -> np.ndarray:
    """Return the flat indices of the bins that a window keeps.

    These are the bins near its samples, and those in which the bias is no higher than in some
    filled bin. The bias would have let samples go there, so their absence says that f is small.
    """
    highest_bias_reached = bias[is_filled].max(initial=-np.inf)
    accessible_bins = np.flatnonzero(bias <= highest_bias_reached)
    nearby_bins = _bins_near_samples(is_filled.reshape(binning.shape))
    return np.union1d(nearby_bins, accessible_bins)


def _bins_near_samples(is_filled: np.ndarray) -> np.ndarray:
    """Return the flat indices of the bins that lie within the margin along every axis."""
    if is_filled.ndim == 1:
        return np.flatnonzero(_add_margin(is_filled))
    is_near_row = _add_margin(is_filled.sum(axis=1) > 0)
    is_near_column = _add_margin(is_filled.sum(axis=0) > 0)
    return np.flatnonzero(np.logical_and.outer(is_near_row, is_near_column))


def _add_margin(is_filled: np.ndarray) -> np.ndarray:
    """Return which bins of one axis are filled, or lie within the margin of a filled one."""
    size = is_filled.size
    filled_bins = np.flatnonzero(is_filled)
    # The span is measured around the circle, in case the axis is periodic.
    gaps = np.diff(filled_bins, append=filled_bins[:1] + size)
    span = size - gaps.max(initial=0)
    margin = int(_MARGIN_SHARE * span) + _MIN_MARGIN_BINS

    # The running sum of +1 where a margin starts and −1 where it stops counts those over a bin.
    changes = np.zeros(size + 1, int)
    np.add.at(changes, np.maximum(filled_bins - margin, 0), 1)
    np.add.at(changes, np.minimum(filled_bins + margin + 1, size), -1)
    return changes.cumsum()[:-1] > 0


def _nodes_per_bin(binning: Binning) -> int:
    """Return at how many Gauss points in each bin the bias is kept. A cell has two per axis."""
    if binning.variables > 1:
        return 2**binning.variables
    cells_per_bin = math.ceil(_MIN_GAUSS_CELLS / binning.bins)
    return 2 * cells_per_bin


def _hash_bias(bias: np.ndarray) -> str:
    rounded = np.round(bias, _KEY_DECIMALS) + 0.0  # Adding zero turns −0 into 0.
    return hashlib.blake2b(rounded, digest_size=_KEY_BYTES).hexdigest()
