"""The noise of windows: the scatter of each one's blocks, and of its replicas."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from scipy import special

from bhm_mpi.data.chains.block_length import are_too_short, variance_factor
from bhm_mpi.data.grouping import sum_in_groups
from bhm_mpi.data.histogram.axes import mesh
from bhm_mpi.data.histogram.ensemble import Window
from bhm_mpi.data.measurements import boxes, tree
from bhm_mpi.data.measurements.measurements import Deviations
from bhm_mpi.likelihoods.window_counts import WindowCounts

_MIXED_GROUPS = 128
_DEALT = 16  # streams, into which the samples of a window with only one are dealt
_FALSE_ALARMS = 1e-3
_SHORT = 1.25  # by which blocks that are a little correlated may understate a variance


def block_deviations(windows: WindowCounts) -> Deviations | None:
    """Those of each window's streams about its own mean.

    A window with one stream gets those of independent samples, scaled by the others' inefficiency.
    """
    streams = np.array([len(one.counts) for one in windows.each])
    if streams.max() < 2:
        return None
    borrowed = np.sqrt(_inefficiency(windows)) if streams.min() < 2 else 1.0

    def of_window(window: Window) -> np.ndarray:
        if len(window.counts) > 1:
            return _about_their_mean(window.counts) * np.sqrt(variance_factor_of(window))
        dealt = np.random.default_rng(0).multinomial(window.counts[0], [1 / _DEALT] * _DEALT)
        return borrowed * _about_their_mean(dealt.T[dealt.any(axis=0)])

    typical = int(np.median(streams[streams > 1]) - 1)
    return replace(
        _as_deviations(windows, _mixed(windows, map(of_window, windows.each))),
        streams=int(streams.sum()),
        local_groups=min(min(streams.size, 2) * typical + 1, _MIXED_GROUPS),
    )


def variance_factor_of(window: Window) -> float:
    """Return by how much the scatter of a window's blocks understates its noise."""
    chains = int(window.replicas.max()) + 1
    return factor_for_short_blocks(window.relative_time, len(window.counts) // chains, chains)


def factor_for_short_blocks(relative_time: float, blocks: int, chains: int = 1) -> float:
    """Return the same for chains that each have so many blocks; 1 if those are long enough."""
    if not are_too_short(1, relative_time, blocks):
        return 1.0
    return variance_factor(1, relative_time, blocks, chains)


def replica_deviations(windows: WindowCounts) -> Deviations:
    """Those of each window's replicas.

    They are counted twice: as independent, and as sets, such that the first replicas of all windows
    move together. They do if one set of runs was made in another hidden state than the next.
    """
    each = [_about_their_mean(_by_replica(window)) for window in windows.each]
    sets = np.zeros((max(map(len, each)), windows.binning.bins))
    for window, rows in zip(windows.each, each, strict=True):
        sets[: len(rows), window.bins] += rows
    return _as_deviations(windows, np.vstack([_mixed(windows, each), sets]))


def replica_scatter(windows: WindowCounts) -> float:
    """The replicas' scatter over what their blocks explain; 0 unless that is significant.

    It is the F test for the place and the spread of each window, and for all of them together.
    """
    middles, ratios, chances = mesh(boxes.middles(windows.binning)), [], []
    for window in windows.each:
        between, sizes = window.replicas.max(), window.counts.sum(axis=1)
        if not (between and (within := sizes.size - between - 1)):
            continue
        ranks = np.column_stack(
            [_ranks(x, window.counts.sum(axis=0)) for x in middles[window.bins].T]
        )
        for sums in (window.counts @ np.c_[ranks, np.abs(ranks)]).T:
            means = (np.bincount(window.replicas, sums) / np.bincount(window.replicas, sizes))[
                window.replicas
            ]
            if noise := sizes @ (sums / sizes - means) ** 2 / within:
                noise *= factor_for_short_blocks(window.relative_time, sizes.size // (between + 1))
                ratios.append(sizes @ (means - sums.sum() / sizes.sum()) ** 2 / between / noise)
                chances.append(max(special.fdtrc(between, within, ratios[-1] / _SHORT), 1e-300))
    if not ratios:
        return 0.0
    if special.chdtrc(2 * len(chances), -2 * np.log(chances).sum()) < _FALSE_ALARMS:
        return float(np.sqrt(np.mean(ratios)))
    return float(np.sqrt(ratios[np.argmin(chances)])) * (
        min(chances) * len(chances) < _FALSE_ALARMS
    )


def _ranks(x: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Of bins at x among the samples, from −½ to ½."""
    which = np.unique(x, return_inverse=True)[1]
    shares = np.bincount(which, counts) / counts.sum()
    return (shares.cumsum() - shares / 2 - 0.5)[which]


def _by_replica(window: Window) -> np.ndarray:
    return np.add.reduceat(window.counts, np.flatnonzero(np.diff(window.replicas, prepend=-1)))


def _mixed(windows: WindowCounts, each: Iterable[np.ndarray]) -> np.ndarray:
    """All windows' rows in the same few. Each has its own rotation, so their squares add up."""
    rows, rng = np.zeros((_MIXED_GROUPS, windows.binning.bins)), np.random.RandomState(0)
    for window, own in zip(windows.each, each, strict=True):
        normal = rng.randn(_MIXED_GROUPS, len(own))
        rows[:, window.bins] += np.linalg.qr(normal - normal.mean(axis=0))[0] @ own
    return rows


def _as_deviations(windows: WindowCounts, rows: np.ndarray) -> Deviations:
    """From [row, bin], in samples."""
    leaves = boxes.to_leaves(windows.binning, rows)
    leaves = tree.coarsened(leaves, tree.full_depth(windows.binning.leaves)) / windows.sizes.sum()
    return Deviations(leaves, np.zeros(len(rows)), np.ones(len(rows)), len(rows), np.empty((0, 3)))


def _about_their_mean(counts: np.ndarray) -> np.ndarray:
    """D[group, bin] of one window, in samples."""
    groups = min(len(counts), _MIXED_GROUPS - 1)
    counts = sum_in_groups(counts, groups)
    sizes = counts.sum(axis=1, keepdims=True)
    scale = np.sqrt(sizes.sum() / sizes / max(groups - 1, 1))
    return (counts - sizes * (counts.sum(axis=0) / sizes.sum())) * scale


def _inefficiency(windows: WindowCounts) -> float:
    """The samples that are worth one for a window's mean rank, in those with several streams."""
    found = []
    for window in (one for one in windows.each if len(one.counts) > 1):
        counts = window.counts.sum(axis=0)
        ranks = _ranks(window.bins, counts)
        between = np.sum((_about_their_mean(window.counts) @ ranks) ** 2)
        found.append(between / max(counts @ ranks**2, 1e-300))
    return max(float(np.mean(found)), 1.0)
