"""From histograms and the bias under which they were filled to one histogram with their window."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from bhm_mpi.checks import floats, vectorised
from bhm_mpi.data.histogram.axes import is_untransformed, mesh
from bhm_mpi.data.histogram.axis import Binning
from bhm_mpi.data.histogram.ensemble import Window, node_places
from bhm_mpi.data.histogram.histogram import (
    Histogram,
    axis_of,
    combine,
    counted,
    ensemble_of,
    set_ensemble,
    steps_of,
)
from bhm_mpi.errors import InputError

Bias = Callable[[np.ndarray], ArrayLike]

_MARGIN = 0.3  # of the samples' span, on each side: there the window should have had few or none
_WALL = 1e6  # kT; it stands for an infinite bias
_NODES = 2048  # at least, in one variable


def biased(streams: Sequence[Histogram], bias: Bias | None, name: str) -> Histogram:
    """The blocks of one chain in one histogram, which keeps them apart in its window."""
    binning = axis_of(streams[0])
    _require_plain_counts(streams, binning)
    counts = np.array([stream.counts.ravel() for stream in streams])
    is_filled = counts.sum(axis=0) > 0
    middles = mesh([(a.edges[1:] + a.edges[:-1]) / 2 for a in binning.axes])
    everywhere = _values(bias, middles, binning)
    # Wherever the bias would have let its samples go, their absence says that f is small.
    is_open = everywhere <= everywhere[is_filled].max(initial=-np.inf)
    bins = np.union1d(_around(is_filled.reshape(binning.shape)), np.flatnonzero(is_open))
    nodes = 2 * -(-_NODES // binning.bins) if binning.variables == 1 else 2**binning.variables
    u = _values(bias, node_places(binning, bins, nodes), binning)
    if (u.min(axis=1, initial=np.inf)[counts[:, bins].any(axis=0)] >= _WALL).any():
        raise InputError("there are samples where the bias is infinite")
    key = hashlib.blake2b(np.round(everywhere, 9) + 0.0, digest_size=12).hexdigest()
    window = Window(name, key, bins, u, counts[:, bins], np.zeros(len(streams), int))
    merged = counted(combine(binning, streams))
    set_ensemble(merged, replace(ensemble_of(merged), windows=(window,)))
    return merged


def _require_plain_counts(streams: Sequence[Histogram], binning: Binning) -> None:
    if binning.variables > 2 or not is_untransformed(binning):
        raise InputError("a bias is for one or two variables, without a transform")
    for stream in streams:
        if ensemble_of(stream).windows:
            raise InputError("these data have their bias already")
        is_plain = stream.norm is None and not stream.m2.any() and steps_of(stream) == stream.total
        if not (is_plain and ((stream.means == 1) | (stream.counts == 0)).all()):
            raise InputError("a bias is for plain counts, without values, weights or a norm")


def _around(is_filled: np.ndarray) -> np.ndarray:
    """The flat indices of the bins that are near filled ones along each axis."""
    near = []
    for a, size in enumerate(is_filled.shape):
        filled = np.flatnonzero(np.moveaxis(is_filled, a, 0).reshape(size, -1).any(axis=1))
        # The span is taken around the circle, in case the axis is periodic.
        span = size - np.diff(filled, append=filled[:1] + size).max(initial=0)
        reach, marks = int(_MARGIN * span) + 2, np.zeros(size + 1, int)
        np.add.at(marks, np.maximum(filled - reach, 0), 1)
        np.add.at(marks, np.minimum(filled + reach + 1, size), -1)
        near.append(marks.cumsum()[:-1] > 0)
    return np.flatnonzero(np.logical_and.outer(*near) if len(near) > 1 else near[0])


def _values(bias: Bias | None, places: np.ndarray, binning: Binning) -> np.ndarray:
    """u at the places [..., axis]."""
    return bias_at(bias, places.reshape(-1, *binning.point_shape)).reshape(places.shape[:-1])


def bias_at(bias: Bias | None, x: np.ndarray, most: float = _WALL) -> np.ndarray:
    """At a row of points. It is never above `most`, nor infinite."""
    if bias is None or not x.size:
        return np.zeros(len(x))
    if not callable(bias):
        raise InputError(f"a bias must be a function u(x) in kT, or None, not {bias!r}")

    def finite(at: np.ndarray) -> np.ndarray:
        return np.where(np.isposinf(u := np.minimum(bias(at), most)), _WALL, u)

    return floats("the bias", vectorised(finite, "the bias")(x))
