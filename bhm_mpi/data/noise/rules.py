"""Choosing whether the bins' errors come from the samples or from the scatter between streams."""

from dataclasses import replace

import numpy as np
from scipy import special

from bhm_mpi.data.measurements import boxes, tree
from bhm_mpi.data.measurements.boxes import OnGrid
from bhm_mpi.data.measurements.measurements import FEW_STREAMS, Measurements
from bhm_mpi.data.noise.heavy_tails import with_effective_counts
from bhm_mpi.data.noise.model import Noise
from bhm_mpi.data.noise.pooling import roughness, variance_for_tests
from bhm_mpi.data.noise.scatter import scatter_of
from bhm_mpi.data.noise.slow_noise import locate_slow_noise
from bhm_mpi.data.noise.variances import has_heavy_tail, independent_variances, pool_table_variances
from bhm_mpi.errors import InputError

ASSUMED_RUNS = 8  # A table's errors are taken to come from at least this many runs.
DEEPEST_KEPT_LEVEL = 7  # This level of a table stays usable, however sparse the table is.
SCATTER_MARGIN = 1.5  # On the scatter of ln(variance) that few normal streams explain.


def choose_noise_for_paper(measured: Measurements, bin_errors: str, min_count: int) -> Noise:
    """Return the noise of independent samples, unless the streams clearly scatter more.

    `bin_errors` is the option of `bhm.fit`, which can also force either choice.
    """
    scatter = scatter_of(measured, min_count)
    if scatter is None or measured.deviations is None:
        if bin_errors == "streams":
            raise InputError(
                "bin_errors = 'streams' needs at least 2 independent sub-histograms with samples"
            )
        return Noise(measured, None, uses_streams=False)
    if bin_errors == "streams" and scatter.identical:
        raise InputError("the streams are copies of one another, so their scatter is no error")
    if bin_errors == "auto":
        return Noise(measured, scatter, scatter.is_above or measured.needs_streams)
    return Noise(measured, scatter, uses_streams=bin_errors == "streams")


def choose_noise(measured: Measurements, bin_errors: str, min_count: int) -> Noise:
    """Return the noise as for the paper's method, with four refinements.

    Weights with a heavy tail count as fewer samples. Tables without errors get pooled variances.
    The streams are also used if they scatter clearly less than independent samples would, or if
    they are too few to show what the order of the samples does show. And the slow noise of a chain
    counts only where it lies.
    """
    measured = with_effective_counts(measured, min_count)
    measured = _pool_tables_without_errors(measured, min_count)
    noise = choose_noise_for_paper(measured, bin_errors, min_count)
    if noise.scatter is None or measured.deviations is None:
        return noise
    if bin_errors == "auto" and not (noise.uses_streams or noise.scatter.identical):
        if measured.deviations.streams >= FEW_STREAMS:
            noise = replace(noise, uses_streams=noise.scatter.is_below)
        else:
            noise = replace(noise, uses_streams=measured.trace.is_correlated)
    return locate_slow_noise(noise)


def pool_variances(noise: Noise, min_count: int) -> Measurements | None:
    """Return the data with variances that a test can rely on, or None if the bins' own will do.

    Given errors that come from S runs would lift χ²/ñ to (S − 1)/(S − 3). And a bin that happens to
    lack the large weights of a heavy tail would seem far too low.
    """
    measured = noise.measured
    if noise.is_given:
        pooled = pool_table_variances(measured)
        if not np.array_equal(pooled, tree.leaves(measured.variances)):
            counts = _estimate_counts(measured, ASSUMED_RUNS, min_count)
            variances = variance_for_tests(tree.sums(pooled), measured.variances)
            return replace(measured, counts=counts, variances=variances)
    if has_heavy_tail(measured):
        pooled = independent_variances(measured, noise.weighted)
        variances = variance_for_tests(tree.sums(pooled), measured.variances)
        return replace(measured, variances=np.maximum(variances, measured.variances))
    return None


def _pool_tables_without_errors(measured: Measurements, min_count: int) -> Measurements:
    """Give pooled variances and counts to tables whose scatter is all that tells their error."""
    if not (measured.deviations and measured.deviations.is_only_error_source):
        return measured
    pooled = pool_table_variances(measured)
    counts = _estimate_counts(measured, measured.deviations.groups, min_count)
    return replace(measured, counts=counts, variances=tree.sums(pooled), pooled=pooled)


def _estimate_counts(measured: Measurements, streams: int, min_count: int) -> np.ndarray:
    """Return counts for a table that has none, so that its sparse bins merge as a histogram's do.

    If a bin has n hits, the logarithm of its variance scatters with a variance of 1/n. That adds to
    the scatter that a few normal `streams` give.
    """
    variances = OnGrid(measured.axis)(measured.variances * measured.noisy)
    from_streams = special.polygamma(1, (streams - 1) / 2)
    excess = roughness(variances) ** 2 - SCATTER_MARGIN * from_streams
    has_counts = np.isfinite(measured.counts[1])
    if has_counts or excess < 1 / min_count:
        return measured.counts
    # With this many hits, even a bin of that level that is half empty has over `min_count`.
    min_hits = 1.01 * min_count * 2.0 ** (DEEPEST_KEPT_LEVEL + 1 - measured.depth)
    hits = np.full(variances.shape, max(1 / excess, min_hits))
    return tree.sums(boxes.from_grid(measured.axis, hits))
