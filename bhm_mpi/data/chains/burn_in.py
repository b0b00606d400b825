"""How much to discard at the start of each chain, before it has reached equilibrium.

A transient that all chains share may be invisible in each, and yet plain in their mean. So the
chains are tested together and also one by one, and the longer transient counts. Each test is
repeated on the first sixteenth and 256th, so that a short transient costs no more than it must.
"""

import itertools
import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from bhm_mpi.checks import real
from bhm_mpi.data.chains.autocorrelation import Blocks
from bhm_mpi.data.chains.drift import (
    DISCARD_SAFETY_FACTOR,
    MIN_BLOCKS_TO_TEST,
    has_steady_trend,
    transient_blocks,
)
from bhm_mpi.data.chains.series import Series
from bhm_mpi.data.chains.time_order import is_in_order_of_time
from bhm_mpi.data.grouping import group_bounds
from bhm_mpi.data.histogram.timeline import BLOCKS
from bhm_mpi.errors import InputError, Objection
from bhm_mpi.parallel.team import Team

AUTO = "auto"
Discard = float | str  # A fraction below 1, a number of samples, or AUTO.

# The chance that chains in equilibrium lose any samples. It holds for the test of all chains
# together, and again for the tests of the single chains.
SIGNIFICANCE_LEVEL = 0.01
WARNING_SIGNIFICANCE_LEVEL = 1e-3  # The same for a warning that windows still drift.
PREFIX_DIVISORS = (16, 256)
MIN_PREFIX_SAMPLES = 512  # A shorter prefix would have too few samples in each block.
MIN_KEPT_SAMPLES = 2  # Of a chain that is shorter than the transient of the others.
LATE_PREVIEW_SAMPLES = 1024  # From each chain's second half, to show where equilibrium lies.
LATE_QUANTILES = (0.001, 0.5, 0.999)  # The lower end, the median and the upper end of those.
CLIP_FACTOR = 2  # Samples are clipped at this multiple of the distance from the median to an end.
FAR_FACTOR = 1.5  # A start beyond this multiple of that distance is far outside,
MIN_FAR_SAMPLES = 3  # if so many samples are. A single one may belong to a long tail.
MAX_APPROACH_SHARE = 1 / 32  # Of a chain. A longer approach is left to the test of the blocks.
MAX_APPROACH_SAMPLES = 2**16  # So that the start fits into memory.


class BlockMeans(NamedTuple):
    """Some quantities in consecutive blocks of one chain."""

    means: np.ndarray  # [block, quantity]
    sizes: np.ndarray  # [block]: its steps


class ChainInTime(Protocol):
    """A chain of units that can be dropped one by one: samples, or blocks of them."""

    @property
    def length(self) -> int:
        """The number of its units."""

    def block_means(self, units: int, blocks: int) -> BlockMeans:
        """Return its quantities in so many blocks of its first `units`."""


def checked_discard(discard: object) -> Discard:
    """Return a user's `discard` as a number or as AUTO, and refuse anything else."""
    if discard is None:
        return AUTO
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


def burn_ins(
    team: Team, local_chains: Sequence[Series], discard: Discard, with_scatter: bool = True
) -> list[int]:
    """Return how many samples to discard from each of this rank's chains. All ranks call this.

    `with_scatter` says whether the chains share one equilibrium, which umbrella windows do not.
    """
    if not isinstance(discard, str):
        with team.collective_errors():
            counts = [fixed_burn_in(series.count, discard) for series in local_chains]
        return counts
    chains = _with_equilibria(team, local_chains, with_scatter)
    transients = find_transients(team, chains, SIGNIFICANCE_LEVEL, with_scatter)
    counts = []
    for chain, transient in zip(chains, transients, strict=True):
        series = chain.series
        transient = max(transient, chain.approach())
        if transient and is_in_order_of_time(series, transient):
            counts.append(max(min(transient, series.count - MIN_KEPT_SAMPLES), 0))
        else:
            counts.append(0)
    return counts


def fixed_burn_in(steps: int, discard: float) -> int:
    """Return the steps that `discard` stands for, and refuse to discard the whole chain."""
    count = int(discard) if discard >= 1 else round(discard * steps)
    if count >= steps:
        raise InputError(f"discard = {discard:g} leaves none of a chain's {steps:,} samples")
    return count


def about_drift_of_windows(team: Team, local_windows: Sequence[Series]) -> tuple[str, ...]:
    """Return a warning if what is kept of these umbrella windows drifts. All ranks call this."""
    chains = _with_equilibria(team, local_windows, is_shared=False)
    transients = find_transients(
        team, chains, WARNING_SIGNIFICANCE_LEVEL, with_scatter=False, includes_trends=True
    )
    longest = team.allreduce_max(max(transients, default=0))
    if longest == 0:
        return ()
    return (
        Objection(
            "the chains have not settled: the windows drift, so the profile may be off by many "
            f"errors. Discard at least {longest:,} more samples of each, or sample longer"
        ),
    )


def describe_burn_in(
    dropped: Sequence[int], kept: int | None, is_transient: bool, unit: str = "samples"
) -> tuple[str, ...]:
    """Return a note on what was `dropped` from each chain, and its share if `kept` is known."""
    if not any(dropped):
        return ()
    note = f"discarded the first {min(dropped):,}"
    if max(dropped) > min(dropped):
        note += f" to {max(dropped):,}"
    note += f" {unit} of each chain" if len(dropped) > 1 else f" {unit}"
    if kept is not None:
        note += f", {sum(dropped) / (sum(dropped) + kept):.1%} of all"
    if is_transient:
        note += ", as a transient"
    return (note,)


def find_transients(
    team: Team,
    local_chains: Sequence[ChainInTime],
    chance: float,
    with_scatter: bool = True,
    includes_trends: bool = False,
) -> list[int]:
    """Return the units in each local chain's transient, but at most half of a typical chain.

    A chain that is much shorter than the others has no say in the test of all chains together, and
    may lie wholly inside their transient. A steady trend has no end. Unless the result
    `includes_trends`, it is then 0, so that the chains stay whole and get their warning.
    """
    lengths_by_rank = team.gather([chain.length for chain in local_chains])
    lengths = list(itertools.chain(*lengths_by_rank))
    common_length, chain_count = team.broadcast((_common_length(lengths), len(lengths)))

    prefixes = _prefix_lengths(common_length)
    common_transient = 0
    long_chains = [chain for chain in local_chains if chain.length >= common_length]
    for prefix in prefixes:
        with team.collective_errors():
            local_means = [chain.block_means(prefix, min(BLOCKS, prefix)) for chain in long_chains]
        means_by_rank = team.gather(local_means)
        means = list(itertools.chain(*means_by_rank))
        if prefix == common_length:
            has_trend = team.on_root(partial(_drift_steadily, means))
            if has_trend:
                transient = common_length // 2 if includes_trends else 0
                return [transient] * len(local_chains)
        test = partial(_transient_length, means, prefix, chance / len(prefixes), with_scatter)
        transient = team.on_root(test)
        common_transient = max(common_transient, transient)
    common_transient = min(common_transient, common_length // 2)
    if chain_count == 1:
        return [common_transient] * len(local_chains)
    with team.collective_errors():
        transients = [_single_transient(chain, chance / chain_count) for chain in local_chains]
    return [max(common_transient, transient) for transient in transients]


def _common_length(lengths: list[int]) -> int:
    """Return the least length among the chains that are at least half as long as a typical one."""
    if not lengths:
        return 0
    typical = np.quantile(lengths, 0.5, weights=lengths, method="inverted_cdf")
    return min(length for length in lengths if 2 * length >= typical)


def _single_transient(chain: ChainInTime, chance: float) -> int:
    """Return the units over which one chain drifts by itself, but at most half of them."""
    prefixes = _prefix_lengths(chain.length)
    longest = 0
    for prefix in prefixes:
        means = chain.block_means(prefix, min(BLOCKS, prefix))
        longest = max(longest, _transient_length([means], prefix, chance / len(prefixes), False))
    return min(longest, chain.length // 2)


def _prefix_lengths(chain_length: int) -> list[int]:
    """Return the lengths of the prefixes to test: the whole chain, and then shorter ones."""
    if chain_length < MIN_BLOCKS_TO_TEST:
        return []
    shorter = [chain_length // divisor for divisor in PREFIX_DIVISORS]
    return [chain_length] + [length for length in shorter if length >= MIN_PREFIX_SAMPLES]


def _transient_length(
    chains: Sequence[BlockMeans], prefix: int, chance: float, with_scatter: bool
) -> int:
    """Return the units to discard, given the block means of the first `prefix` units of chains."""
    quantities = _varying_quantities(chains)
    longest = 0
    for blocks in quantities:
        longest = max(longest, transient_blocks(blocks, chance / len(quantities), with_scatter))
    return math.ceil(longest * prefix / chains[0].sizes.size)


def _drift_steadily(chains: Sequence[BlockMeans]) -> bool:
    return any(map(has_steady_trend, _varying_quantities(chains)))


def _varying_quantities(chains: Sequence[BlockMeans]) -> list[Blocks]:
    """Return the blocks of all chains for each quantity that is not constant."""
    means = np.array([chain.means for chain in chains])  # [chain, block, quantity]
    sizes = np.array([chain.sizes for chain in chains], float)
    by_quantity = np.moveaxis(means, -1, 0)
    return [Blocks(means, sizes) for means in by_quantity if np.ptp(means, axis=1).any()]


class _SeriesInTime(NamedTuple):
    """Raw samples. Their quantities are x − median for each variable, and then |x − median|.

    These are clipped, so that a long tail is not taken for a transient.
    """

    series: Series
    quantiles: np.ndarray  # [quantile, axis]: the `LATE_QUANTILES` in equilibrium.

    @property
    def length(self) -> int:
        return self.series.count

    def approach(self) -> int:
        """Return the samples to discard if the chain begins far outside its later range, or 0.

        Such a start may be too brief to move the mean of a block. It is over when the chain first
        reaches its median.
        """
        lower, median, upper = self.quantiles
        longest = min(int(MAX_APPROACH_SHARE * self.length), MAX_APPROACH_SAMPLES)
        if longest < MIN_FAR_SAMPLES:
            return 0
        x, _ = self.series.read(0, longest)
        offsets = x - median
        is_above = offsets[:MIN_FAR_SAMPLES] > FAR_FACTOR * (upper - median)
        is_below = offsets[:MIN_FAR_SAMPLES] < FAR_FACTOR * (lower - median)
        has_crossed = offsets * offsets[0] <= 0
        begins_far = is_above.all(axis=0) | is_below.all(axis=0)  # [axis]
        has_approach = begins_far & has_crossed.any(axis=0) & (upper > lower)
        crossings = has_crossed.argmax(axis=0)[has_approach]
        return DISCARD_SAFETY_FACTOR * int(crossings.max(initial=0))

    def block_means(self, units: int, blocks: int) -> BlockMeans:
        lower, median, upper = self.quantiles
        width = np.where(upper > lower, upper - lower, 1)  # So that windows of any width compare.
        bounds = group_bounds(units, blocks)
        sums = np.zeros((blocks, 2 * median.size))
        start = 0
        for x, _ in self.series.parts(0, units):
            offsets = np.clip(
                x - median, CLIP_FACTOR * (lower - median), CLIP_FACTOR * (upper - median)
            )
            quantities = np.column_stack([offsets, np.abs(offsets)])
            first_rows = np.clip(bounds - start, 0, len(x))
            has_rows = np.diff(first_rows) > 0
            sums[has_rows] += np.add.reduceat(quantities, first_rows[:-1][has_rows])
            start += len(x)
        sizes = np.diff(bounds)
        return BlockMeans(sums / np.tile(width, 2) / sizes[:, None], sizes)


def _with_equilibria(
    team: Team, local_chains: Sequence[Series], is_shared: bool
) -> list[_SeriesInTime]:
    """Give each chain the equilibrium that its own second half shows, or those of all chains."""
    previews = []
    with team.collective_errors():
        for series in local_chains:
            x, _ = series.without_first(series.count // 2).preview(LATE_PREVIEW_SAMPLES)
            previews.append(x)
    if not is_shared:
        with team.collective_errors():
            equilibria = list(map(_own_equilibrium, local_chains, previews))
        return list(map(_SeriesInTime, local_chains, equilibria))
    previews_by_rank = team.gather(previews)
    all_previews = list(itertools.chain(*previews_by_rank))
    quantiles = team.on_root(lambda: np.quantile(np.vstack(all_previews), LATE_QUANTILES, axis=0))
    return [_SeriesInTime(series, quantiles) for series in local_chains]


def _own_equilibrium(series: Series, late_samples: np.ndarray) -> np.ndarray:
    """Return the ends of a chain's second half, with the median of the whole chain between them.

    About the second half's median, every chain would seem to spread more in its first half.
    """
    lower, _, upper = np.quantile(late_samples, LATE_QUANTILES, axis=0)
    x, _ = series.preview(2 * LATE_PREVIEW_SAMPLES)
    return np.array([lower, np.clip(np.median(x, axis=0), lower, upper), upper])
