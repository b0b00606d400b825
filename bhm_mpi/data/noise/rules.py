"""Choosing the Noise of some Measurements."""

from dataclasses import replace

import numpy as np
from scipy import special

from bhm_mpi.data.measurements import boxes, tree
from bhm_mpi.data.measurements.boxes import OnGrid
from bhm_mpi.data.measurements.measurements import FEW_STREAMS, Measurements
from bhm_mpi.data.noise.heavy_tails import with_effective_counts
from bhm_mpi.data.noise.model import Noise
from bhm_mpi.data.noise.pooling import roughness, tested_variance
from bhm_mpi.data.noise.scatter import scatter_of
from bhm_mpi.data.noise.variances import has_heavy_tail, independent_variances, pooled_given
from bhm_mpi.errors import InputError

_FEWEST_RUNS = 8  # that are taken to stand behind given errors
_FINEST_MERGED = 7  # the level that stays usable, however sparse a table is


def noise_of(measured: Measurements, bin_errors: str, min_count: int, is_full: bool) -> Noise:
    """Choose the bins' errors. Unless `is_full`, by the rules of `acceptance="paper"`."""
    if is_full:
        measured = _as_if_sampled(with_effective_counts(measured, min_count), min_count)
    scatter = scatter_of(measured, min_count)
    if scatter is None or measured.deviations is None:
        if bin_errors == "streams":
            raise InputError(
                "bin_errors = 'streams' needs at least 2 independent sub-histograms with samples"
            )
        return Noise(measured, None, False)
    if bin_errors == "streams" and scatter.identical:
        raise InputError("the streams are copies of one another, so their scatter is no error")
    differs = scatter.significant or measured.needs_streams
    if is_full and not (differs or scatter.identical):
        are_enough = measured.deviations.streams >= FEW_STREAMS
        differs = scatter.is_below if are_enough else measured.trace.is_correlated
    return Noise(measured, scatter, bin_errors == "streams" or (bin_errors == "auto" and differs))


def _as_if_sampled(measured: Measurements, min_count: int) -> Measurements:
    """Tables whose scatter is all their error get pooled variances, and counts."""
    if not (measured.deviations and measured.deviations.are_all_errors):
        return measured
    usual, counts = pooled_given(measured), _hits(measured, measured.deviations.groups, min_count)
    return replace(measured, counts=counts, variances=tree.sums(usual), pooled=usual)


def steadied(noise: Noise, min_count: int) -> Measurements | None:
    """With variances that a test can rely on; None if the bins' own will do.

    Given errors that come from S runs would lift χ²/ñ to (S − 1)/(S − 3), and a bin that happens
    to lack the large weights of a heavy tail would seem far too low.
    """
    measured, own = noise.measured, noise.measured.variances
    if noise.is_given and not np.array_equal(usual := pooled_given(measured), tree.leaves(own)):
        measured = replace(measured, counts=_hits(measured, _FEWEST_RUNS, min_count))
    elif has_heavy_tail(measured):
        usual = independent_variances(measured, noise.weighted)
        return replace(measured, variances=np.maximum(tested_variance(tree.sums(usual), own), own))
    else:
        return None
    return replace(measured, variances=tested_variance(tree.sums(usual), own))


def _hits(measured: Measurements, streams: int, min_count: int) -> np.ndarray:
    """Counts for a table that has none, so that its sparse bins are merged as a histogram's are.

    If a bin has n hits, ln(variance) has the variance 1/n, beside that from few normal `streams`.
    """
    own = OnGrid(measured.axis)(measured.variances * measured.noisy)
    excess = roughness(own) ** 2 - 1.5 * special.polygamma(1, (streams - 1) / 2)
    if excess < 1 / min_count or np.isfinite(measured.counts[1]):
        return measured.counts
    hits = max(1 / excess, 1.01 * min_count * 2.0 ** (_FINEST_MERGED + 1 - measured.depth))
    return tree.sums(boxes.from_grid(measured.axis, np.full(own.shape, hits)))
