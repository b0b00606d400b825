"""What the deviations of the merged streams show of a chain's autocorrelation.

Streams that a user gives as independent may really be consecutive pieces of one chain. Then
neighbours deviate alike, and are merged as the blocks of any chain are. And if blocks cannot be
made long enough, the variance that they give is raised by what the decay time implies.
"""

from dataclasses import replace

import numpy as np

from bhm_mpi.data.chains.autocorrelation import (
    Blocks,
    autocorrelation_of,
    slowest_time_of,
    spectrum_of,
)
from bhm_mpi.data.chains.block_length import (
    MIN_SHORTEST_TAUS,
    MIN_TIMES_IN_ALL,
    are_too_short,
    block_count,
    too_short,
    variance_factor,
)
from bhm_mpi.data.chains.drift import MIN_BLOCKS_TO_TEST
from bhm_mpi.data.chains.quantities import normal_scores, quantities_to_test
from bhm_mpi.data.grouping import sum_in_groups
from bhm_mpi.data.measurements import boxes, tree
from bhm_mpi.data.measurements.measurements import FEW_STREAMS, Deviations, Measurements
from bhm_mpi.errors import Objection

FEATURE_LEVEL = {1: 6, 2: 8, 3: 9, 4: 8}  # By the number of variables.
# Independent streams would cost this much more in −2 ln L. Chance does that about once in 3,000.
MIN_CORRELATION_COST = 14.0
ROUNDING = 1e-9  # A variance below this share of Σv² is zero.


def allow_for_autocorrelation(measured: Measurements) -> Measurements:
    """Return the measurements with deviations that allow for correlated blocks or streams."""
    deviations = measured.deviations
    if deviations is None or measured.ensemble.windows:
        return measured
    if deviations.chains is not None:
        return _allow_for_short_blocks(measured, deviations)
    is_from_a_run = bool(measured.ensemble.seeds)  # Its streams are independent by their seeds.
    if is_from_a_run or deviations.groups < MIN_BLOCKS_TO_TEST:
        return measured
    return _merge_correlated_neighbours(measured, deviations)


def statistical_inefficiency(measured: Measurements) -> float:
    """Return 2τ, the number of samples that are as good as one independent one.

    It is the variance between the streams over that of independent samples, for the slowest of the
    distribution's location, its spread and its total.
    """
    deviations = measured.deviations
    assert deviations is not None
    level, features = _smooth_features(measured, deviations)
    values = measured.values[tree.level(level)]
    rows = deviations.on_level(level) + np.outer(deviations.norm_deviations, values)
    between = ((rows @ features.T) ** 2).sum(axis=0) * deviations.variance_factor
    squares = features**2 @ measured.squares[tree.level(level)]
    independent = squares - measured.anticorrelation * (features @ values) ** 2
    is_noisy = independent > ROUNDING * squares
    return float(np.max(between[is_noisy] / independent[is_noisy], initial=0)) or 1.0


def _allow_for_short_blocks(measured: Measurements, deviations: Deviations) -> Measurements:
    assert deviations.chains is not None
    chains = int(deviations.chains.max()) + 1
    steps = deviations.sizes.sum() / chains
    blocks = deviations.groups // chains
    quantities = _quantities_in_time(measured)
    # Chains that disagree are dealt with apart, so their scatter does not count here.
    time = slowest_time_of(quantities, with_scatter=False)
    factor = variance_factor(steps, time, blocks, chains)

    trace = measured.trace
    is_too_short = chains * steps < MIN_TIMES_IN_ALL * time
    if blocks > 1 and is_too_short and any(map(_is_surely_short, quantities)):
        trace = trace.with_warning(too_short(round(steps), time, blocks))
    elif blocks > 1 and are_too_short(steps, time, blocks):
        trace = trace.with_note(
            f"the samples may span only {chains * steps / time:.0f} of their slowest decay times, "
            "so the errors are widened for the correlation between their blocks"
        )
    # Blocks that are far too short may scatter as little as independent samples would.
    needs_streams = measured.needs_streams or trace.is_correlated
    deviations = replace(deviations, variance_factor=factor)
    return replace(measured, deviations=deviations, needs_streams=needs_streams, trace=trace)


def _quantities_in_time(measured: Measurements) -> list[Blocks]:
    timelines = measured.timelines
    if timelines is None or timelines.sums.shape[1] < MIN_BLOCKS_TO_TEST:
        return []
    return quantities_to_test(timelines)


def _is_surely_short(blocks: Blocks) -> bool:
    """Return whether chains are short even without a weak slow mode, which chance can mimic."""
    single_mode = spectrum_of(blocks, with_scatter=False, is_single_mode=True)
    times_in_all = len(blocks.means) / single_mode.time  # That time is a share of one chain.
    # Without the variance of one step, the bound on τ is too weak to confirm a doubtful time.
    is_clear = single_mode.cost_of_independence > MIN_CORRELATION_COST or not blocks.variance
    if times_in_all < MIN_TIMES_IN_ALL and is_clear:
        return True
    shortest_tau = autocorrelation_of(blocks, with_scatter=False).shortest_tau
    return bool(blocks.sizes.sum() < MIN_SHORTEST_TAUS * shortest_tau)


def _merge_correlated_neighbours(measured: Measurements, deviations: Deviations) -> Measurements:
    level, features = _smooth_features(measured, deviations)
    sizes = deviations.sizes / deviations.sizes.mean()  # So the unit of time is one group.
    rows = deviations.on_level(level)
    scale = np.abs(rows).max()
    quantities = []
    for feature in features:
        means = rows @ feature / np.sqrt(sizes)
        if np.ptp(means) > ROUNDING * scale:
            quantities.append(Blocks(means[None] / scale, sizes[None]))
    costs = [spectrum_of(blocks).cost_of_independence for blocks in quantities]
    if max(costs, default=0) < MIN_CORRELATION_COST:
        return measured

    time = slowest_time_of(quantities)
    groups = block_count(deviations.groups, time, FEW_STREAMS, deviations.groups)
    merged_sizes = sum_in_groups(deviations.sizes, groups)

    def merge(rows: np.ndarray) -> np.ndarray:
        """Undo the scaling of each group's deviation, add neighbours up, and scale the sums."""
        residuals = rows.T * np.sqrt(deviations.sizes * (deviations.groups - 1))
        return (sum_in_groups(residuals, groups, axis=-1) / np.sqrt(merged_sizes * (groups - 1))).T

    merged = replace(
        deviations,
        rows=merge(deviations.rows),
        norm_deviations=merge(deviations.norm_deviations),
        sizes=merged_sizes,
        chains=np.zeros(groups, int),
        variance_factor=variance_factor(deviations.groups, time, groups),
        are_merged_anew=True,
    )
    note = (
        "neighbouring streams are correlated, as consecutive blocks of one chain are, so the "
        f"errors come from {groups} runs of them"
    )
    trace = measured.trace.with_note(note)
    if deviations.groups < MIN_TIMES_IN_ALL * time:
        trace = trace.with_warning(_about_short_sequence(deviations, time))
    return replace(measured, deviations=merged, trace=trace, timelines=None, needs_streams=True)


def _about_short_sequence(deviations: Deviations, time: float) -> str:
    streams_in_time = time * deviations.streams / deviations.groups
    return Objection(
        f"consecutive blocks are correlated: the {deviations.streams:,} streams have an "
        f"autocorrelation time of about {streams_in_time:.2g} streams, as running averages or the "
        "blocks of a short run do. They are too few to tell the errors. Write "
        "independent averages over longer times, or give the blocks as a chain"
    )


def _smooth_features(measured: Measurements, deviations: Deviations) -> tuple[int, np.ndarray]:
    """Return a coarse level, and weights [feature, bin] on it.

    The features are the normal score along each axis, its absolute value, and 1.
    """
    binning = measured.axis
    level = min(FEATURE_LEVEL[binning.variables], deviations.depth)
    counts = measured.sample_counts[tree.level(level)]
    masses = boxes.as_array(binning, counts if np.isfinite(counts).all() else np.ones(counts.size))
    features = [np.ones(counts.size)]
    for axis in range(masses.ndim):
        others = tuple(other for other in range(masses.ndim) if other != axis)
        scores = np.expand_dims(normal_scores(masses.sum(axis=others)), others)
        on_level = boxes.as_level(binning, np.broadcast_to(scores, masses.shape))
        features += [on_level, np.abs(on_level)]
    return level, np.array(features)
