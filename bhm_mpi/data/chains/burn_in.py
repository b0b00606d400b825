"""How many samples to discard at the start of each chain, before it has reached equilibrium."""

import itertools
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from bhm_mpi.checks import real
from bhm_mpi.data.chains.autocorrelation import Blocks
from bhm_mpi.data.chains.drift import transient_blocks
from bhm_mpi.data.chains.series import Series, even_boundaries
from bhm_mpi.data.histogram.timeline import BLOCKS
from bhm_mpi.errors import InputError
from bhm_mpi.parallel.team import Team

AUTO = "auto"
Discard = float | str  # A fraction below 1, a number of samples, or AUTO.

# The chance that chains in equilibrium lose any samples. It holds for the test of all chains
# together, and again for the tests of the single chains.
SIGNIFICANCE_LEVEL = 0.02
LATE_PREVIEW_SAMPLES = 1024  # From each chain's second half, to show where equilibrium lies.
LATE_QUANTILES = (0.001, 0.5, 0.999)  # The lower end, the median and the upper end of those.
CLIP_FACTOR = 2  # Samples are clipped at this multiple of the distance from the median to an end.
PREFIX_DIVISORS = (16, 256)  # The first 1/16 and 1/256 of a chain resolve short transients.
MIN_PREFIX_SAMPLES = 512  # A shorter prefix would have too few samples in each block.


def checked_discard(discard: object) -> Discard:
    """Return a user's `discard` as a number or as AUTO, and refuse anything else."""
    if discard is None:
        return 0
    if isinstance(discard, str):
        if discard == AUTO:
            return discard
    else:
        number = real("discard", discard)
        if number >= 0 and (number < 1 or number.is_integer()):
            return number
    raise InputError(
        f"discard must be a share below 1, a whole number of samples or 'auto', not {discard!r}"
    )


def burn_ins(team: Team, local_chains: Sequence[Series], discard: Discard) -> list[int]:
    """Return how many samples to discard from each of this rank's chains. All ranks call this."""
    if isinstance(discard, str):
        return _detect_burn_ins(team, local_chains)
    with team.collective_errors():
        return [_fixed_burn_in(series, discard) for series in local_chains]


def _fixed_burn_in(series: Series, discard: float) -> int:
    """Return the samples that `discard` stands for, and refuse to discard the whole chain."""
    count = int(discard) if discard >= 1 else round(discard * series.count)
    if count >= series.count:
        raise InputError(f"discard = {discard:g} leaves none of a chain's {series.count:,} samples")
    return count


class _Equilibrium(NamedTuple):
    """What all ranks need to know of all chains, in order to look for transients."""

    quantiles: np.ndarray  # [quantile, axis]: the `LATE_QUANTILES` of their second halves.
    shortest_chain: int  # In samples.
    chain_count: int


def _detect_burn_ins(team: Team, local_chains: Sequence[Series]) -> list[int]:
    """Return the length of each local chain's transient, but at most half of the chain.

    A transient that all chains share may be invisible in each, and yet plain in their mean. So the
    chains are tested together and also one by one, and the longer transient counts. Each test is
    repeated on shorter prefixes, so that a short transient costs no more samples than it must.
    """
    equilibrium = _find_equilibrium(team, local_chains)
    common_transient = _common_transient(team, local_chains, equilibrium)
    counts = []
    for series in local_chains:
        transient = max(common_transient, _individual_transient(series, equilibrium))
        counts.append(min(transient, series.count // 2))
    return counts


def _find_equilibrium(team: Team, local_chains: Sequence[Series]) -> _Equilibrium:
    """Summarise the second halves of all ranks' chains, and return that on every rank."""
    local_previews = []
    for series in local_chains:
        second_half = series.without_first(series.count // 2)
        x, _ = second_half.preview(LATE_PREVIEW_SAMPLES)
        local_previews.append((x, series.count))
    previews_by_rank = team.gather(local_previews)
    previews = list(itertools.chain.from_iterable(previews_by_rank))
    return team.on_root(partial(_summarise_previews, previews))


def _summarise_previews(previews: list[tuple[np.ndarray, int]]) -> _Equilibrium:
    """Combine a pair from each chain: some late positions x[sample, axis], and its length."""
    late_positions = np.vstack([x for x, _ in previews])
    return _Equilibrium(
        quantiles=np.quantile(late_positions, LATE_QUANTILES, axis=0),
        shortest_chain=min(length for _, length in previews),
        chain_count=len(previews),
    )


def _common_transient(team: Team, local_chains: Sequence[Series], equilibrium: _Equilibrium) -> int:
    """Return the samples over which the chains of all ranks drift together."""
    prefixes = _prefix_lengths(equilibrium.shortest_chain)
    longest = 0
    for prefix in prefixes:
        local_means = [_block_means(series, prefix, equilibrium) for series in local_chains]
        means_by_rank = team.gather(local_means)
        transient = 0
        if team.is_root:
            means = list(itertools.chain.from_iterable(means_by_rank))
            transient = _transient_length(means, prefix, SIGNIFICANCE_LEVEL / len(prefixes))
        transient = team.broadcast(transient)
        longest = max(longest, transient)
    return longest


def _individual_transient(series: Series, equilibrium: _Equilibrium) -> int:
    """Return the samples over which one chain drifts by itself."""
    prefixes = _prefix_lengths(series.count)
    longest = 0
    for prefix in prefixes:
        means = _block_means(series, prefix, equilibrium)
        significance_level = SIGNIFICANCE_LEVEL / len(prefixes) / equilibrium.chain_count
        longest = max(longest, _transient_length([means], prefix, significance_level))
    return longest


def _prefix_lengths(chain_length: int) -> list[int]:
    """Return the lengths of the prefixes to test: the whole chain, and then shorter ones."""
    if chain_length < BLOCKS:
        return []
    shorter = [chain_length // divisor for divisor in PREFIX_DIVISORS]
    return [chain_length] + [length for length in shorter if length >= MIN_PREFIX_SAMPLES]


def _block_means(series: Series, prefix: int, equilibrium: _Equilibrium) -> np.ndarray:
    """Return the means [block, quantity] in consecutive blocks of the first `prefix` samples.

    The quantities are x − median for each variable, and then |x − median| for each. They are
    clipped, so that a long tail is not taken for a transient.
    """
    lower, median, upper = equilibrium.quantiles
    min_offset = CLIP_FACTOR * (lower - median)
    max_offset = CLIP_FACTOR * (upper - median)
    means = []
    for start, stop in itertools.pairwise(even_boundaries(prefix, BLOCKS)):
        part_sums = []
        for x, _ in series.parts(start, stop):
            offsets = np.clip(x - median, min_offset, max_offset)
            quantities = np.column_stack([offsets, np.abs(offsets)])
            part_sums.append(quantities.sum(axis=0))
        means.append(np.sum(part_sums, axis=0) / (stop - start))
    return np.array(means)


def _transient_length(
    block_means: Sequence[np.ndarray], prefix: int, significance_level: float
) -> int:
    """Return the samples to discard, given the `_block_means` of one or more chains."""
    by_quantity = np.moveaxis(np.array(block_means), -1, 0)  # [quantity, chain, block]
    varying_quantities = [means for means in by_quantity if np.ptp(means)]
    sizes = np.full((len(block_means), BLOCKS), prefix / BLOCKS)
    block_count = 0
    for means in varying_quantities:
        chance = significance_level / len(varying_quantities)
        block_count = max(block_count, transient_blocks(Blocks(means, sizes), chance))
    return block_count * prefix // BLOCKS
