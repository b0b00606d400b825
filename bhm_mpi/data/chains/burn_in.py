"""Cutting off the start of a chain, before it has forgotten where it began."""

import itertools
from collections.abc import Sequence

import numpy as np

from bhm_mpi.checks import real
from bhm_mpi.data.chains.series import Series
from bhm_mpi.data.histogram.timeline import BLOCKS
from bhm_mpi.data.noise.convergence import unsettled_blocks
from bhm_mpi.data.noise.memory import Blocks
from bhm_mpi.errors import InputError
from bhm_mpi.parallel.team import Team

AUTO = "auto"
Discard = float | str  # a share, a number of samples, or AUTO
_CHANCE = 0.02  # that settled chains lose anything
_PREVIEW, _SHORTEST_START = 1024, 512  # samples


def checked_discard(given: object) -> Discard:
    if given is None or (isinstance(given, str) and given == AUTO):
        return given or 0
    if (
        isinstance(given, str)
        or (number := real("discard", given)) < 0
        or (number > 1 and number % 1)
    ):
        raise InputError(
            f"discard must be a share below 1, a whole number of samples or 'auto', not {given!r}"
        )
    return number


def burn_ins(team: Team, mine: Sequence[Series], discard: Discard) -> list[int]:
    """How many samples to drop from each of this rank's chains."""
    if isinstance(discard, str):
        return _unsettled(team, mine)
    with team.collective_errors():
        counts = [int(discard) if discard >= 1 else round(discard * one.count) for one in mine]
        for length in (
            one.count for one, count in zip(mine, counts, strict=True) if count >= one.count
        ):
            raise InputError(f"discard = {discard:g} leaves none of a chain's {length:,} samples")
    return counts


def _unsettled(team: Team, mine: Sequence[Series]) -> list[int]:
    """As far as the chains drift together, or one by itself; at most half.

    A start that all share may be invisible in each, and plain in their mean. Ever shorter starts
    are looked at too, so that a short transient costs no more than it must.
    """
    late = [one.without_first(one.count // 2).preview(_PREVIEW)[0] for one in mine]
    each = [
        *itertools.chain(*team.gather(list(zip(late, (one.count for one in mine), strict=True))))
    ]
    reach, shortest, chains = team.on_root(
        lambda: (
            np.quantile(np.vstack([x for x, _ in each]), [0.001, 0.5, 0.999], axis=0),
            min(count for _, count in each),
            len(each),
        )
    )
    spans, common = _spans(shortest), []
    for span in spans:
        rows = [*itertools.chain(*team.gather([_means(one, span, reach) for one in mine]))]
        common.append(team.broadcast(_drop(rows, span, _CHANCE / len(spans)) if rows else 0))
    found = []
    for one in mine:
        spans = _spans(one.count)
        own = [_drop([_means(one, s, reach)], s, _CHANCE / len(spans) / chains) for s in spans]
        found.append(min(max([0, *common, *own]), one.count // 2))
    return found


def _spans(count: int) -> list[int]:
    """The whole, and ever shorter starts."""
    starts = [span for span in (count // 16, count // 256) if span >= _SHORTEST_START]
    return [count, *starts] if count >= BLOCKS else []


def _means(series: Series, span: int, reach: np.ndarray) -> np.ndarray:
    """[block, quantity] of the first samples: each variable, and its distance from the median."""
    (lower, middle, upper), means = reach, []
    for start, stop in itertools.pairwise((np.arange(BLOCKS + 1) * span // BLOCKS).tolist()):
        # Within twice the late samples' reach, so that a long tail is not taken for a transient.
        parts = (
            np.clip(x - middle, 2 * (lower - middle), 2 * (upper - middle))
            for x, _ in series.parts(start, stop)
        )
        means.append(np.sum([np.c_[x, np.abs(x)].sum(axis=0) for x in parts], 0) / (stop - start))
    return np.array(means)


def _drop(rows: Sequence[np.ndarray], span: int, chance: float) -> int:
    """From the `_means` of some chains."""
    each = [one for one in np.moveaxis(np.array(rows), -1, 0) if np.ptp(one)]
    sizes = np.full((len(rows), BLOCKS), span / BLOCKS)
    blocks = (unsettled_blocks(Blocks(means, sizes), chance / len(each)) for means in each)
    return max(blocks, default=0) * span // BLOCKS
