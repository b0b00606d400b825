"""The autocorrelation of one quantity along Markov chains, from its means in consecutive blocks.

Runs, stored series, histograms, windows and reweighting all get their autocorrelation times here.

The cosine transform of a chain's block means has nearly independent coefficients cₖ. If the
autocorrelation is a mode that decays as exp(−t/T), beside noise that is much faster than a block,
they have the variances

    var cₖ = S·[(1 − w)·shape(T, k) + w].

S is the noise power at frequency 0, so that the mean of N ≫ T steps has the variance S/N, and w is
the share of the fast noise in it. Coefficient 0 holds the chain's own mean, and so measures the
scatter between the chains. S, T and w are fitted by Whittle's likelihood,

    −2 ln L = Σ [ln var cₖ + cₖ²/var cₖ],

where the sum is over the chains and over k. T is given as a fraction of a chain's length.
"""

from collections.abc import Iterable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

DECAY_TIMES = np.geomspace(1e-4, 1e2, 61)  # The values of T that are tried, ten to a decade.
LOG_TIME_STEP = np.log(DECAY_TIMES[1] / DECAY_TIMES[0])
WHITE_SHARES = np.array([0, 0.5, 0.3, 0.15, 0.07, 0.03, 0.01, 0.003, 0.001])  # The values of w.
WHITE_SHARE_COST = 4.0  # A w above 0 must lower −2 ln L by this much, or w = 0 is kept.
MAX_SLOW_MODE_TIME = 0.5  # A weak mode that is slower than this cannot be told from a constant.
MIN_RESOLVED_TIME = 1e-3  # A shorter T leaves no trace in the blocks.
MAX_COEFFICIENTS = 512  # Of all chains together. The slowest are used, which say most about S.
MIN_COEFFICIENTS_PER_CHAIN = 4  # Even very many chains must show how the variance depends on k.
ONE_SIGMA_COST = 1.0  # The rise of −2 ln L at one standard deviation from its minimum.
TWO_SIGMA_COST = 4.0  # The data reject a T at which −2 ln L has risen by this much.
RESOLVED_COST = 9.0  # The blocks show a decay time if independent ones would cost this much more.
POSSIBLE_COST = 9.0  # A fit is ruled out, even for one of many quantities, if it costs this much.
TINY = 1e-300  # Keeps logarithms and quotients finite.


class Blocks(NamedTuple):
    """One quantity in consecutive blocks of some chains."""

    means: np.ndarray  # [chain, block]
    sizes: np.ndarray  # [chain, block]: the number of steps.
    variance: float = 0.0  # The variance of a single step, or 0 if it is unknown.

    def without_first(self, count: int) -> "Blocks":
        """Return the same chains without their first `count` blocks."""
        return Blocks(self.means[:, count:], self.sizes[:, count:], self.variance)

    @property
    def chain_lengths(self) -> np.ndarray:
        """The number of steps in each chain."""
        return self.sizes.sum(axis=1)

    @property
    def coefficients(self) -> np.ndarray:
        """The slowest cosine coefficients cₖ, as [chain, k]. Each has the variance S·shape."""
        from scipy.fft import dct

        lengths = self.chain_lengths
        chain_means = np.average(self.means, axis=1, weights=self.sizes)
        overall_mean = np.average(chain_means, weights=lengths)
        fluctuations = (self.means - chain_means[:, None]) * np.sqrt(self.sizes)
        coefficients = dct(fluctuations, norm="ortho")
        coefficients[:, 0] = (chain_means - overall_mean) * np.sqrt(lengths)
        per_chain = max(MAX_COEFFICIENTS // len(coefficients), MIN_COEFFICIENTS_PER_CHAIN)
        return coefficients[:, :per_chain]


class Autocorrelation(NamedTuple):
    """How one quantity is correlated along some chains. All times are in steps."""

    tau: float  # The integrated time S/(2·variance): ½ for independent samples, or NaN if unknown.
    tau_error: float
    noise_power: float  # S. The mean of N steps has the variance S/N.
    # The time that a block must outlast to be independent of the next: the decay time T if the
    # blocks show one, and at least that which τ implies.
    slowest_time: float
    shortest_tau: float  # A lower bound on τ, which chance hardly ever puts above the true one.


def autocorrelation_of(blocks: Blocks, with_scatter: bool = True) -> Autocorrelation:
    """Estimate the autocorrelation. `with_scatter` says whether the chains have the same mean."""
    spectrum = spectrum_of(blocks, with_scatter)
    slowest_time = 0.0
    if spectrum.cost_of_independence > RESOLVED_COST:
        slowest_time = spectrum.time * float(blocks.chain_lengths.mean())
    is_possible = spectrum.costs <= spectrum.costs.min() + POSSIBLE_COST
    if not blocks.variance:  # Then the decay time stands for τ.
        shortest_time = DECAY_TIMES[is_possible.any(axis=0)].min() * blocks.chain_lengths.mean()
        return Autocorrelation(np.nan, np.nan, spectrum.noise, slowest_time, shortest_time)

    # The error of τ has two parts: that of S for a fixed shape, and that of the shape.
    taus = spectrum.noise_powers / (2 * blocks.variance)
    tau = float(taus[spectrum.best])
    is_likely = spectrum.costs <= spectrum.costs.min() + ONE_SIGMA_COST
    error = float(np.hypot(tau * np.sqrt(2 / spectrum.dof), np.ptp(taus[is_likely]) / 2))
    slowest_time = max(slowest_time, _decay_time_for(tau))
    return Autocorrelation(tau, error, spectrum.noise, slowest_time, taus[is_possible].min())


def slowest_time_of(quantities: Iterable[Blocks], with_scatter: bool = True) -> float:
    """Return the slowest decay time of any of these quantities, in steps."""
    return slowest_time_among(autocorrelation_of(blocks, with_scatter) for blocks in quantities)


def slowest_time_among(autocorrelations: Iterable[Autocorrelation]) -> float:
    """Return the time in steps that a block must outlast for all of these estimates."""
    return max((estimate.slowest_time for estimate in autocorrelations), default=0.0)


class Spectrum(NamedTuple):
    """The fit of Whittle's likelihood, for each of the `WHITE_SHARES` and the `DECAY_TIMES`."""

    noise_powers: np.ndarray  # [white share, time]: the likeliest S.
    costs: np.ndarray  # [white share, time]: −2 ln L at that S, up to a constant.
    dof: float  # The degrees of freedom of the coefficients that were fitted.
    cost_of_independence: float  # By how much −2 ln L would be higher for independent blocks.

    @property
    def best(self) -> tuple[int, int]:
        """The indices of the likeliest w and T."""
        share, time = np.unravel_index(self.costs.argmin(), self.costs.shape)
        return int(share), int(time)

    @property
    def noise(self) -> float:
        """The likeliest noise power S."""
        return float(self.noise_powers[self.best])

    @property
    def white_share(self) -> float:
        """The likeliest w."""
        share, _ = self.best
        return float(WHITE_SHARES[share])

    @property
    def time(self) -> float:
        """The likeliest decay time, as a fraction of a chain's length."""
        _, time = self.best
        return float(DECAY_TIMES[time])

    @property
    def shortest_time(self) -> float:
        """The shortest decay time that the data allow, as a fraction of a chain's length."""
        is_allowed = (self.costs < self.costs.min() + TWO_SIGMA_COST).any(axis=0)
        return float(DECAY_TIMES[np.argmax(is_allowed)])


def spectrum_of(
    blocks: Blocks, with_scatter: bool = True, lost: int = 0, is_single_mode: bool = False
) -> Spectrum:
    """Fit S, T and w to the blocks. If the chains are taken to have a single mode, w is 0.

    For a fixed shape, the likelihood is highest at S = Σ (cₖ²/shape)/dof, where

        −2 ln L = dof·ln S + Σ ln shape + constant.

    `with_scatter` says whether the chains' own means, c₀, take part. They lose one degree of
    freedom to the overall mean. Every other k loses `lost` of them, which is 1 if the mean over
    the chains was subtracted from each block.
    """
    chain_count, block_count = blocks.means.shape
    squares = blocks.coefficients**2
    dof_per_chain = np.full(squares.shape[1], 1 - lost / chain_count)  # [k]
    dof_per_chain[0] = 1 - 1 / chain_count if with_scatter else 0.0
    is_used = dof_per_chain > 0
    dof = chain_count * dof_per_chain.sum()
    white_shares = WHITE_SHARES[:1] if is_single_mode else WHITE_SHARES
    shapes = _shapes_with_white_noise(block_count, dof_per_chain.size)

    # The same time is a smaller fraction of a longer chain, which shifts it among the DECAY_TIMES.
    lengths = blocks.chain_lengths
    shifts = np.rint(np.log(lengths.mean() / lengths) / LOG_TIME_STEP).astype(int)
    scaled_squares = np.zeros((white_shares.size, DECAY_TIMES.size))  # Σ cₖ²/shape
    log_shapes = np.zeros_like(scaled_squares)  # Σ ln shape
    for shift in np.unique(shifts):
        has_shift = shifts == shift
        times = np.clip(np.arange(DECAY_TIMES.size) + shift, 0, DECAY_TIMES.size - 1)
        used_squares = squares[has_shift].sum(axis=0) * is_used
        scaled_squares += (shapes.inverses @ used_squares)[: white_shares.size, times]
        log_shapes += has_shift.sum() * (shapes.logs @ dof_per_chain)[: white_shares.size, times]

    noise_powers = np.maximum(scaled_squares / dof, TINY)
    costs = dof * np.log(noise_powers) + log_shapes
    costs[1:] += WHITE_SHARE_COST
    costs[1:, DECAY_TIMES > MAX_SLOW_MODE_TIME] = np.inf
    cost_of_independence = float(costs[0, 0] - costs.min())
    if blocks.variance:
        costs[0] += _single_mode_penalty(noise_powers[0], blocks.variance, lengths.mean())
    return Spectrum(noise_powers, costs, dof, cost_of_independence)


def _single_mode_penalty(
    noise_powers: np.ndarray, step_variance: float, chain_length: float
) -> np.ndarray:
    """Return a term of −2 ln L that favours the decay time which S itself implies for one mode.

    The penalty is the squared distance from that time, in steps of the grid. It is capped, so that
    the data can overrule it.
    """
    implied_times = _decay_time_for(noise_powers / (2 * step_variance)) / chain_length
    implied_times = np.maximum(implied_times, MIN_RESOLVED_TIME)
    tried_times = np.maximum(DECAY_TIMES, MIN_RESOLVED_TIME)
    distances = np.log(tried_times / implied_times) / LOG_TIME_STEP
    return np.minimum(distances**2, TWO_SIGMA_COST)


def _decay_time_for(tau: Any) -> Any:
    """Return the decay time of a single mode with the integrated time τ. For τ = ½ it is 0."""
    return np.maximum(tau - 0.25 / np.maximum(tau, TINY), 0)


def block_covariances(block_count: int, decay_time: Any) -> np.ndarray:
    """Return the covariance of two block means at each distance, in units of S over their steps.

    If a block lasts b decay times of a single mode, that is

        C(0) = 1 − (1 − exp(−b))/b,    C(d) = (1 − exp(−b))²/(2b) · exp(−b·(d − 1)).

    The distance is the last axis of the result, after any axes of `decay_time`.
    """
    block_length = 1 / (np.asarray(decay_time)[..., None] * block_count)
    variance = 1 + np.expm1(-block_length) / block_length
    of_neighbours = np.expm1(-block_length) ** 2 / (2 * block_length)
    further = of_neighbours * np.exp(-block_length * np.arange(block_count - 1))
    return np.concatenate([variance, further], axis=-1)


class _Shapes(NamedTuple):
    """Functions of var cₖ/S, as [white share, time, k]."""

    inverses: np.ndarray
    logs: np.ndarray


@lru_cache(maxsize=16)
def _shapes_with_white_noise(block_count: int, coefficient_count: int) -> _Shapes:
    white_shares = WHITE_SHARES[:, None, None]
    shapes = (1 - white_shares) * mode_shapes(block_count, coefficient_count) + white_shares
    return _Shapes(1 / shapes, np.log(shapes))


def mode_shapes(block_count: int, coefficient_count: int) -> np.ndarray:
    """Return shape(T, k) = var cₖ/S of a single mode as [time, k], for all `DECAY_TIMES`.

    It is the sum of C(d) times the overlap of cosine k with itself at the distance d.
    """
    distances = np.arange(block_count)[:, None]
    phases = np.pi * np.arange(1, coefficient_count) / block_count
    overlaps = np.empty((block_count, coefficient_count))  # [distance, k]
    overlaps[:, :1] = block_count - distances
    overlaps[:, 1:] = (block_count - distances) * np.cos(phases * distances)
    overlaps[:, 1:] -= np.sin(phases * distances) / np.sin(phases)
    overlaps[1:] *= 2  # Each pair of blocks counts in both directions.
    return block_covariances(block_count, DECAY_TIMES) @ overlaps / block_count
