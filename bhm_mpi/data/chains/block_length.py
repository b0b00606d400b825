"""The one rule for how many blocks a chain is cut into, and what to do if they are too short.

Blocks serve as independent streams. Their scatter gives a variance that is too small by about T/L,
if they last L steps and the chain's slowest decay time is T.
"""

import numpy as np

from bhm_mpi.data.chains.autocorrelation import block_covariances
from bhm_mpi.errors import Objection

TIMES_PER_BLOCK = 25  # The variance from blocks of this many decay times is 4% too small.
MIN_TIMES_PER_BLOCK = 12  # Shorter blocks are too short. This allows for the noise of the time.
MIN_TIMES_IN_ALL = 50  # Shorter chains tell their decay time too roughly for `variance_factor`.
MIN_SHORTEST_TAUS = 150  # The same limit, in units of the shortest τ that the data allow.
MAX_RELATIVE_TIME = 0.5  # Of a chain's length. A longer decay time is only known to be long.


def block_count(steps: float, slowest_time: float, fewest: int, most: int) -> int:
    """Return as many blocks as are long enough, but no fewer than `fewest` and at most `most`."""
    if slowest_time <= 0:
        return most
    long_enough = int(steps / (TIMES_PER_BLOCK * slowest_time))
    return min(max(long_enough, fewest), most)


def are_too_short(steps: float, slowest_time: float, blocks: int) -> bool:
    """Return whether so many blocks of a chain are clearly too short to be independent."""
    return steps / blocks < MIN_TIMES_PER_BLOCK * slowest_time


def too_short(steps: int, slowest_time: float, blocks: int) -> str:
    """Return the warning for a chain whose blocks are too short."""
    # The time of a short chain tends to come out too small, so the advice is twice what it needs.
    advised_steps = 2 * blocks * TIMES_PER_BLOCK * slowest_time
    return Objection(
        f"the series is too short for its correlations: it has {steps:,} samples, and an "
        f"autocorrelation time of about {slowest_time:,.0f}. So short a chain cannot tell its "
        f"errors. Sample at least {advised_steps:.1g} steps, or fit more independent chains. If "
        "the order of the samples means nothing, say --independent (in Python, independent=True)"
    )


def variance_factor(steps: float, slowest_time: float, blocks: int, chains: int = 1) -> float:
    """Return the true variance of the mean, over that which the scatter of the blocks gives.

    Each of the `chains` has so many `steps` and `blocks`. With the covariance C(d) of two blocks,
    let V = Σ C(|i − j|)/blocks be what a chain's mean has. The scatter of all G blocks about their
    common mean then estimates (G·C(0) − V)/(G − 1) in its place.
    """
    if slowest_time <= 0 or blocks < 2:
        return 1.0
    covariances = block_covariances(blocks, min(slowest_time / steps, MAX_RELATIVE_TIME))
    pairs = 2 * (blocks - np.arange(1, blocks))
    true_variance = covariances[0] + pairs @ covariances[1:] / blocks
    groups = blocks * chains
    return float(true_variance * (groups - 1) / (groups * covariances[0] - true_variance))
