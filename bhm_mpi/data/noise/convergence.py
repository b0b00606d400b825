"""Whether the chains have converged: they must agree with each other, and with their own past."""

from typing import NamedTuple

import numpy as np
from scipy import special

from bhm_mpi.data.histogram.timeline import NORM, STEPS, SUMS
from bhm_mpi.data.measurements.measurements import Timelines
from bhm_mpi.data.noise.memory import Blocks, disagreement, drifts, spectrum_of

_DISAGREE_BY_CHANCE, _DRIFT_BY_CHANCE = 8e-3, 1e-3  # for all observables of a run together
_HARMLESS = 1.5  # scatter over what the blocks explain: a second time scale can mimic this much
_AT_REST = 2.3  # σ of drift, below which the rest of a chain counts as settled
_MARGIN = 2  # on the steps to discard: the end of a transient hides in the noise
_TIMES_TO_FORGET, _TIMES_TO_TELL = 6, 20  # autocorrelation times of a chain
FEWEST_BLOCKS = 8


class Convergence(NamedTuple):
    """What is wrong with the chains, as one observable shows it."""

    scatter: float = 0.0  # if they disagree: their scatter over what their blocks explain
    discard: int = 0  # if they drift: the steps of each to leave out
    length: int = 0  # their steps; 0 if they have no blocks in time
    memory: int = 0  # if they are too young to have forgotten their start: their least time
    is_short: bool = True  # too short to tell
    name: str = ""  # of that observable

    @property
    def is_shown(self) -> bool:
        return not (self.scatter or self.discard or self.is_short)


UNTESTED = Convergence()


def convergence_of(timelines: Timelines | None, observables: int = 1) -> Convergence:
    if timelines is None or timelines.sums.shape[1] < FEWEST_BLOCKS:
        return UNTESTED
    each, steps = quantities_of(timelines), timelines.steps
    tests = observables * max(len(each), 1)
    scatter = 0.0
    if len(timelines.sums) > 1:
        limit = -special.ndtri(_DISAGREE_BY_CHANCE / tests)
        ratios = [ratio for ratio, sigmas in map(disagreement, each) if sigmas > limit]
        scatter = max((ratio for ratio in ratios if ratio > _HARMLESS), default=0.0)
    unsettled = max((unsettled_blocks(one, _DRIFT_BY_CHANCE / tests) for one in each), default=0)
    time = max((spectrum_of(one).least_time for one in each), default=0.0)
    in_steps = time * (steps[-1] - steps[0])
    return Convergence(
        memory=round(in_steps) if _TIMES_TO_FORGET * in_steps > timelines.warmed + steps[-1] else 0,
        scatter=scatter,
        discard=round(steps[min(unsettled, steps.size - 1)]) if unsettled else 0,
        length=round(steps[-1]),
        is_short=time * _TIMES_TO_TELL > 1 or steps[-1] - steps[0] < 2 * _TIMES_TO_TELL,
    )


def unsettled_blocks(blocks: Blocks, chance: float) -> int:
    """How many of the first to drop. It is 0 for settled chains, except by that `chance`."""
    sigmas, count = drifts(blocks), blocks.means.shape[1]
    if sigmas[0] < -special.ndtri(chance / 2 / (count // 2).bit_length()):
        return 0
    return _MARGIN * int(np.argmax(np.append(sigmas[1:] < _AT_REST, True)) + 1)


def quantities_of(timelines: Timelines) -> list[Blocks]:
    """Those that show a fault of the chains first: a level, a place and a spread.

    A curve's place and spread are those of the normal scores of its slabs, as in rank-normalised R̂.
    """
    sums, norms = timelines.sums[..., SUMS], timelines.sums[..., NORM]
    is_plain = np.array_equal(norms, timelines.sums[..., STEPS])
    columns: list[tuple[np.ndarray, float]] = []  # each with the variance of one step, or 0
    if timelines.slabs:
        for along in np.split(sums, timelines.variables, axis=-1):
            masses = np.abs(along.sum(axis=(0, 1))) + 1e-300
            shares, is_counted = masses / masses.sum(), np.isclose(masses.sum(), norms.sum(), 0.1)
            scores = special.ndtri(np.clip(shares.cumsum() - shares / 2, 0.005, 0.995))
            for one in scores, np.abs(scores):
                variance = shares @ one**2 - (shares @ one) ** 2
                columns.append((along @ one, variance * (is_plain and is_counted)))
        columns.append((along.sum(axis=-1), 0.0))
    else:
        mean = sums[..., 0].sum() / (norms.sum() or 1)
        squares = sums[..., 1] - 2 * mean * sums[..., 0] + mean**2 * norms
        has_spread = is_plain and squares.sum() > 1e-9 * sums[..., 1].sum()
        columns.append((sums[..., 0], squares.sum() / norms.sum() if has_spread else 0.0))
        columns += [(squares, 0.0)] * bool(has_spread)
    found = ((ratio_in_blocks(timelines, column), variance) for column, variance in columns)
    return [one._replace(variance=max(variance, 0)) for one, variance in found if one]


def ratio_in_blocks(timelines: Timelines, sums: np.ndarray) -> Blocks | None:
    """Of Σ sums/Σ norm, to first order in their noise; None if it has no noise."""
    steps, norms = timelines.sums[..., STEPS], timelines.sums[..., NORM]
    if not norms.sum():
        return None
    excess = sums - norms * (sums.sum() / norms.sum())
    if not np.abs(excess).max() > 1e-10 * np.abs(sums).max():
        return None
    return Blocks(excess / steps * (steps.sum() / norms.sum()), steps)
