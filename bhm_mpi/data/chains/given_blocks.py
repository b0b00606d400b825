"""Chains that a user gives as their blocks in time, as in `bhm.fit([[h1, h2, …], [k1, k2, …]])`."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np

from bhm_mpi.data.chains.blocks import MIN_BLOCKS_PER_WINDOW
from bhm_mpi.data.chains.burn_in import (
    AUTO,
    SIGNIFICANCE_LEVEL,
    BlockMeans,
    Discard,
    describe_burn_in,
    find_transients,
    fixed_burn_in,
)
from bhm_mpi.data.chains.histogram_blocks import MergePlan, merge_blocks, slab_sums
from bhm_mpi.data.chains.quantities import normal_scores
from bhm_mpi.data.chains.snapshots import are_cumulative, differences_of
from bhm_mpi.data.grouping import sum_in_groups
from bhm_mpi.data.histogram.header_norms import sum_header_norms
from bhm_mpi.data.histogram.histogram import Histogram, axis_of, steps_of, with_notes
from bhm_mpi.data.histogram.timeline import NORM, STEPS, SUMS
from bhm_mpi.data.measurements.build import Data, split_by_kind
from bhm_mpi.data.measurements.measurements import FEW_STREAMS
from bhm_mpi.errors import InputError
from bhm_mpi.parallel.team import Team

SNAPSHOT_NOTE = "each block holds all before it, so their differences were fitted"
RESIDUAL_ROUNDING = 1e-10  # A residual below this share of the largest sum is rounding.


class PreparedChains(NamedTuple):
    """This rank's chains, each as a list of independent streams."""

    chains: list[list[Data]]
    denominators: list[list[Data]]  # The same for the histograms that they are over, if any.

    @property
    def streams(self) -> list[Data]:
        return list(itertools.chain(*self.chains))

    @property
    def denominator_streams(self) -> list[Data]:
        return list(itertools.chain(*self.denominators))


def prepare_chains(
    team: Team,
    local_chains: Sequence[Sequence[Data]],
    discard: Discard = AUTO,
    local_denominators: Sequence[Sequence[Data]] = (),
    are_windows: bool = False,
) -> PreparedChains:
    """Drop each chain's transient, and merge its blocks into streams. All ranks call this.

    Any denominators must have the same blocks, and are cut and merged at the same places.
    """
    with team.collective_errors():
        chains = [_checked_blocks(chain) for chain in local_chains]
        denominators = [_checked_blocks(chain) for chain in local_denominators]
        if denominators and list(map(len, denominators)) != list(map(len, chains)):
            raise InputError("`over` needs the same chains, with the same blocks")
    chains = _sum_header_norms(team, chains)
    denominators = _sum_header_norms(team, denominators)
    chain_count = team.allreduce_count(len(chains))
    first_chain = team.exscan(len(chains))

    has_snapshots = False
    with team.collective_errors():
        for number, chain in enumerate(chains):
            if _are_histograms(chain) and are_cumulative(_histograms(chain)):
                has_snapshots = True
                for data in filter(None, (chains, denominators)):
                    data[number] = list(differences_of(_histograms(data[number])))
    has_snapshots = team.allreduce_count(has_snapshots) > 0

    dropped_blocks = _blocks_to_drop(team, chains, discard)
    notes = _describe(team, chains, dropped_blocks, discard)
    if has_snapshots:
        notes = (SNAPSHOT_NOTE, *notes)
    fewest = math.ceil(FEW_STREAMS / max(chain_count, 1))
    if are_windows:
        fewest = max(fewest, MIN_BLOCKS_PER_WINDOW)

    prepared = PreparedChains([], [])
    with team.collective_errors():
        for number, dropped in enumerate(dropped_blocks):
            blocks = chains[number][dropped:]
            below = denominators[number][dropped:] if denominators else []
            if _are_histograms(blocks) and len(blocks) > 1:  # Tables are merged on the root.
                plan = MergePlan.of(_histograms(blocks), fewest, most=len(blocks))
                label = first_chain + number + 1
                blocks = list(merge_blocks(_histograms(blocks), plan, label))
                below = list(merge_blocks(_histograms(below), plan, label)) if below else []
            prepared.chains.append([with_notes(blocks[0], notes), *blocks[1:]])
            prepared.denominators.append(below)
    return prepared


def _checked_blocks(chain: Sequence[Data]) -> list[Data]:
    """Return a chain's blocks, without the empty ones. They must be of one kind, on the same bins."""
    histograms, tables = split_by_kind(chain)
    if histograms and tables:
        raise InputError("tables with given errors cannot be mixed with histograms")
    blocks: list[Data] = [*tables, *filter(steps_of, histograms)]
    if not blocks:
        raise InputError("a chain has no block with samples")
    for block in blocks:
        axis_of(blocks[0]).require_same(axis_of(block))
    return blocks


def _are_histograms(blocks: Sequence[Data]) -> bool:
    return isinstance(blocks[0], Histogram)


def _histograms(blocks: Sequence[Data]) -> Sequence[Histogram]:
    return cast(Sequence[Histogram], blocks)


def _sum_header_norms(team: Team, chains: list[list[Data]]) -> list[list[Data]]:
    blocks = iter(sum_header_norms(team, list(itertools.chain(*chains))))
    return [list(itertools.islice(blocks, len(chain))) for chain in chains]


def _blocks_to_drop(team: Team, chains: list[list[Data]], discard: Discard) -> list[int]:
    """Return how many of each chain's blocks hold its transient, or the samples to `discard`."""
    with team.collective_errors():
        sums = [slab_sums(chain) for chain in chains]
    if isinstance(discard, str):
        variables = axis_of(chains[0][0]).variables if chains else 1
        in_time = [_BlocksInTime.of(chain_sums, variables) for chain_sums in sums]
        counts = find_transients(team, in_time, SIGNIFICANCE_LEVEL, with_scatter=False)
        return [min(count, len(chain) - 1) for count, chain in zip(counts, chains, strict=True)]
    counts = []
    with team.collective_errors():
        for chain_sums in sums:
            ends = chain_sums[:, STEPS].cumsum()
            starts = ends - chain_sums[:, STEPS]
            count = int(np.count_nonzero(starts < fixed_burn_in(int(ends[-1]), discard)))
            if count == len(chain_sums):
                raise InputError(f"discard = {discard:g} leaves none of a chain's {count} blocks")
            counts.append(count)
    return counts


def _describe(
    team: Team, chains: list[list[Data]], dropped_blocks: list[int], discard: Discard
) -> tuple[str, ...]:
    """Return the note on what all ranks have discarded. A table counts as one block."""
    local_sizes = []
    for chain, count in zip(chains, dropped_blocks, strict=True):
        sizes = [steps_of(block) if isinstance(block, Histogram) else 1 for block in chain]
        local_sizes.append((sum(sizes[:count]), sum(sizes[count:])))
    has_tables = team.allreduce_count(any(not _are_histograms(chain) for chain in chains)) > 0
    sizes_by_rank = team.gather(local_sizes)
    dropped = [first for first, _ in itertools.chain(*sizes_by_rank)]
    kept = sum(rest for _, rest in itertools.chain(*sizes_by_rank))
    notes = describe_burn_in(dropped, kept, discard, "blocks" if has_tables else "samples")
    return team.broadcast(notes)


class _BlocksInTime(NamedTuple):
    """A chain's blocks as the location and the spread along each axis, and the total."""

    residuals: np.ndarray  # [block, quantity]: sum − R·norm, with the R of the chain's second half.
    steps: np.ndarray  # [block]

    @classmethod
    def of(cls, sums: np.ndarray, variables: int) -> "_BlocksInTime":
        late = slice(len(sums) // 2, None)
        columns = []
        for slabs in np.split(sums[:, SUMS], variables, axis=1):
            scores = normal_scores(slabs[late].sum(axis=0))
            columns += [slabs @ scores, slabs @ np.abs(scores)]
        quantities = np.column_stack([*columns, slabs.sum(axis=1)])
        norms = sums[:, NORM]
        ratios = quantities[late].sum(axis=0) / (norms[late].sum() or 1)
        residuals = quantities - np.outer(norms, ratios)
        scales = np.abs(quantities).max(axis=0)
        residuals[:, np.abs(residuals).max(axis=0) <= RESIDUAL_ROUNDING * scales] = 0
        return cls(residuals, sums[:, STEPS])

    @property
    def length(self) -> int:
        return len(self.steps)

    def block_means(self, units: int, blocks: int) -> BlockMeans:
        sizes = sum_in_groups(self.steps[:units], blocks)
        return BlockMeans(sum_in_groups(self.residuals[:units], blocks) / sizes[:, None], sizes)
