"""Tests of whether Markov chains have converged.

The chains must agree with each other, they must not drift, and they must be long compared with
their autocorrelation time. Each test looks at a few quantities of an observable, in consecutive
blocks of time.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from bhm_mpi.data.chains.autocorrelation import Blocks, mode_shapes, spectrum_of
from bhm_mpi.data.chains.drift import MIN_BLOCKS_TO_TEST, has_steady_trend, transient_blocks
from bhm_mpi.data.chains.quantities import quantities_to_test
from bhm_mpi.data.measurements.measurements import Timelines

# These two are the chances of a false alarm for all observables of a run together.
DISAGREEMENT_SIGNIFICANCE_LEVEL = 8e-3
DRIFT_SIGNIFICANCE_LEVEL = 1e-3

MAX_HARMLESS_SCATTER_RATIO = 1.5  # A second time scale can mimic this much disagreement.
MIN_TIMES_TO_EQUILIBRATE = 6  # Autocorrelation times, after which a chain's start has no effect.
MIN_TIMES_TO_TEST = 20  # Autocorrelation times that a chain needs for the tests to be conclusive.
MIN_STEPS_TO_TEST = 2 * MIN_TIMES_TO_TEST  # Even independent samples must be this many.
TINY = 1e-300  # Keeps quotients finite.
HUGE = 1e300


class Convergence(NamedTuple):
    """What is wrong with the chains, as one observable shows it. A 0 means that nothing is."""

    # If the chains disagree: the scatter of their means, over what their blocks explain.
    scatter: float = 0.0
    discard: int = 0  # If they drift: the steps to leave out at the start of each.
    length: int = 0  # The steps of a typical chain, or 0 if the chains were not tested.
    # If they are too short to have equilibrated: a lower bound on their autocorrelation time.
    least_tau: int = 0
    is_short: bool = True  # Whether they are too short for the tests to be conclusive.
    name: str = ""  # The name of the observable.

    @property
    def has_converged(self) -> bool:
        """Whether the chains agree, do not drift, and are long enough for that to be conclusive."""
        return not (self.scatter or self.discard or self.is_short)


UNTESTED = Convergence()


def convergence_of(timelines: Timelines | None, observables: int = 1) -> Convergence:
    """Test the chains of one observable.

    The chance of a false alarm is divided among this many `observables`, and among the quantities
    that are tested for each (Bonferroni's correction).
    """
    if timelines is None or timelines.sums.shape[1] < MIN_BLOCKS_TO_TEST:
        return UNTESTED
    quantities = quantities_to_test(timelines)
    test_count = observables * max(len(quantities), 1)

    scatter = 0.0
    if len(timelines.sums) > 1:
        scatter = _worst_scatter_ratio(quantities, DISAGREEMENT_SIGNIFICANCE_LEVEL / test_count)
    discard = _steps_to_discard(quantities, timelines.steps, DRIFT_SIGNIFICANCE_LEVEL / test_count)

    last_step = timelines.steps[-1]
    steps_in_blocks = last_step - timelines.steps[0]
    relative_time = max((spectrum_of(blocks).shortest_time for blocks in quantities), default=0.0)
    time_in_steps = relative_time * steps_in_blocks
    is_unequilibrated = (
        MIN_TIMES_TO_EQUILIBRATE * time_in_steps > timelines.thermalisation_steps + last_step
    )
    is_short = relative_time * MIN_TIMES_TO_TEST > 1 or steps_in_blocks < MIN_STEPS_TO_TEST
    return Convergence(
        scatter=scatter,
        discard=discard,
        length=round(last_step),
        least_tau=round(time_in_steps) if is_unequilibrated else 0,
        is_short=is_short,
    )


def _worst_scatter_ratio(quantities: list[Blocks], significance_level: float) -> float:
    """Return the largest disagreement that is both significant and harmful, or 0 if none is."""
    critical_sigmas = -special.ndtri(significance_level)
    worst_ratio = 0.0
    for blocks in quantities:
        ratio, sigmas = disagreement_of(blocks)
        if sigmas > critical_sigmas and ratio > MAX_HARMLESS_SCATTER_RATIO:
            worst_ratio = max(worst_ratio, ratio)
    return worst_ratio


def _steps_to_discard(
    quantities: list[Blocks], block_boundaries: np.ndarray, significance_level: float
) -> int:
    """Return the step at which the longest transient is over, or 0 if no quantity drifts."""
    if any(map(has_steady_trend, quantities)):
        return round(block_boundaries[-1])
    block_counts = [transient_blocks(blocks, significance_level) for blocks in quantities]
    block_count = max(block_counts, default=0)
    if block_count == 0:
        return 0
    return round(block_boundaries[min(block_count, block_boundaries.size - 1)])


class Disagreement(NamedTuple):
    """How much more the chains' means scatter than the noise within the chains explains."""

    ratio: float  # The observed standard deviation of the means, over the expected one.
    sigmas: float  # The significance as a normal deviate, or 0 if the ratio is not above 1.


def disagreement_of(blocks: Blocks) -> Disagreement:
    """Test whether the means of two or more chains differ by more than their noise.

    This is a likelihood-ratio test. Under the null hypothesis one spectrum describes all
    coefficients, so a longer decay time may explain the scatter if it can. Under the alternative
    the chains' means, c₀, have a variance of their own.
    """
    blocks = blocks._replace(variance=0.0)  # A disagreement would have inflated this variance.
    chain_count, block_count = blocks.means.shape
    within = spectrum_of(blocks, with_scatter=False, is_single_mode=True)
    between_dof = chain_count - 1
    between_variance = max(np.sum(blocks.coefficients[:, 0] ** 2) / between_dof, TINY)
    _, time_index = within.best
    expected_variance = within.noise * mode_shapes(block_count, 1)[time_index, 0]
    variance_ratio = between_variance / expected_variance
    ratio = float(np.sqrt(min(variance_ratio, HUGE)))
    if variance_ratio <= 1:
        return Disagreement(ratio, sigmas=0.0)

    null_cost = spectrum_of(blocks, is_single_mode=True).costs.min()
    gain = null_cost - within.costs.min() - between_dof * np.log(between_variance)
    # The root of the gain is nearly normal, once it is corrected for the skewness of a χ².
    skew_correction = (np.sqrt(2 / between_dof) - np.sqrt(2 / within.dof)) / 3
    return Disagreement(ratio, sigmas=float(np.sqrt(max(gain, 0)) + skew_correction))
