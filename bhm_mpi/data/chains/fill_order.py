"""What a histogram's history shows of the order of its samples: independent, sorted or a chain."""

import itertools

import numpy as np
from scipy import special

from bhm_mpi.data.chains.drift import MIN_BLOCKS_TO_TEST
from bhm_mpi.data.chains.quantities import normal_scores
from bhm_mpi.data.grouping import sum_in_groups
from bhm_mpi.data.histogram.histogram import (
    Histogram,
    ends_of_blocks,
    steps_of,
    trace_of,
    trials_of,
)

SIGNIFICANCE_LEVEL = 1e-3  # The chance that independent samples are taken for a chain.
SLABS = 16  # On each axis.
MIN_BLOCKS = 4  # Fewer show too little.
RELATIVE_ROUNDING = 1e-9  # A variance below this share of Σv² is zero.


def needs_blocks(histogram: Histogram, chance: float = SIGNIFICANCE_LEVEL) -> bool:
    """Return whether the errors of independent samples would be wrong, and blocks can mend that.

    That is so for correlated samples, for several samples in a step, and for a sampled norm.
    """
    ends = ends_of_blocks(histogram)
    if len(ends) < MIN_BLOCKS or is_sorted(histogram):
        return False
    has_sampled_norm = histogram.norm is not None and not is_norm_shared_out(histogram)
    if has_sampled_norm or steps_of(histogram) != histogram.total:
        return len(ends) >= MIN_BLOCKS_TO_TEST or trace_of(histogram).is_correlated
    return trace_of(histogram).is_correlated or _p_value_of_independence(histogram) < chance


def _p_value_of_independence(histogram: Histogram, stretch: slice = slice(None)) -> float:
    """Test whether a `stretch` of the blocks scatters more than independent samples would.

    A sum S of the N samples' values v has the variance V = Σv² − S²/N, and a block with the share p
    of them deviates from p·S with the variance p·V. That gives a χ² for the location, for the
    spread and for all slabs together, along each axis.
    """
    ends = ends_of_blocks(histogram)
    shares = np.diff([end.steps for end in ends], prepend=0)[stretch] / ends[-1].steps
    squares = histogram.m2 + histogram.counts * histogram.means**2
    p_values = []
    for axis in range(squares.ndim):
        cumulative = [_slabs(end.value_sums[:-1].reshape(squares.shape), axis) for end in ends]
        sums = np.diff(cumulative, axis=0, prepend=0)[stretch]  # [block, slab]
        counts = _slabs(histogram.counts, axis)
        scores = normal_scores(counts)
        single_slabs = np.eye(counts.size)[counts >= len(ends)]
        for features in (scores[None], np.abs(scores)[None], single_slabs):
            totals = features @ cumulative[-1]
            feature_squares = features**2 @ _slabs(squares, axis)
            variances = feature_squares - totals**2 / trials_of(histogram)
            is_noisy = variances > RELATIVE_ROUNDING * feature_squares
            expected = np.outer(shares / shares.sum(), features @ sums.sum(axis=0))
            residuals = (sums @ features.T - expected)[:, is_noisy]
            chi2 = np.sum(residuals**2 / np.outer(shares, variances[is_noisy]))
            dof = (len(sums) - 1) * np.count_nonzero(is_noisy)
            p_values.append(special.chdtrc(dof, chi2) if dof else 1.0)
    return min(p_values) * len(p_values)


def _slabs(bins: np.ndarray, axis: int) -> np.ndarray:
    """Return the sums in slabs along one axis of a grid."""
    others = tuple(other for other in range(bins.ndim) if other != axis)
    return sum_in_groups(bins.sum(axis=others), min(SLABS, bins.shape[axis]))


def is_sorted(histogram: Histogram) -> bool:
    """Return whether the samples came in the order of some variable, in all or in each fill."""
    if trace_of(histogram).is_sorted:
        return True
    cumulative = [end.counts[:-1] for end in ends_of_blocks(histogram)]
    if len(cumulative) < MIN_BLOCKS:
        return False
    has_samples = np.diff(cumulative, axis=0, prepend=0).reshape(-1, *histogram.counts.shape) > 0
    for axis in range(1, has_samples.ndim):
        others = tuple(other for other in range(1, has_samples.ndim) if other != axis)
        marginals = has_samples.sum(axis=others)  # [block, bin]
        bins_by_block = [np.flatnonzero(row) for row in marginals if row.any()]
        pairs = list(itertools.pairwise(bins_by_block))
        rises = all(earlier[-1] <= later[0] for earlier, later in pairs)
        falls = all(earlier[0] >= later[-1] for earlier, later in pairs)
        if rises != falls:  # Both hold if all samples have the same position.
            return True
    return False


def is_markov_chain(histogram: Histogram) -> bool:
    """Return whether the samples are correlated throughout, and do not just change at some time.

    The second half must scatter too much. If the first samples show no correlation, as when they
    are many particles at one time, each of its two quarters must do so by itself.
    """
    blocks = len(ends_of_blocks(histogram))
    second_half = slice(blocks // 2, None)
    quarters = [slice(blocks // 2, 3 * blocks // 4), slice(3 * blocks // 4, None)]
    stretches = [second_half] if trace_of(histogram).is_correlated else quarters
    if blocks < MIN_BLOCKS_TO_TEST:
        return False
    return all(
        _p_value_of_independence(histogram, stretch) < SIGNIFICANCE_LEVEL for stretch in stretches
    )


def is_norm_shared_out(histogram: Histogram) -> bool:
    return any(end.is_norm_shared_out for end in ends_of_blocks(histogram))
