"""The autocorrelation of one quantity along Markov chains, from its means in consecutive blocks.

The cosine transform of a chain's block means has nearly independent coefficients cₖ. If the
autocorrelation decays as exp(−t/T), they have the variances

    var cₖ = S·shape(T, k).

S is the noise power at frequency 0, so that the mean of N ≫ T steps has the variance S/N.
Coefficient 0 holds the chain's own mean, and so measures the scatter between the chains.
S and the decay time T are fitted by Whittle's likelihood,

    −2 ln L = Σ [ln(S·shape) + cₖ²/(S·shape)],

where the sum is over the chains and over k. T is given as a fraction of a chain's length.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

DECAY_TIMES = np.geomspace(1e-4, 1e2, 61)  # The values of T that are tried, ten to a decade.
LOG_TIME_STEP = np.log(DECAY_TIMES[1] / DECAY_TIMES[0])
MIN_RESOLVED_TIME = 1e-3  # A shorter T leaves no trace in the blocks.
MAX_COEFFICIENTS = 512  # Of all chains together. The slowest are used, which say most about S.
MIN_COEFFICIENTS_PER_CHAIN = 4  # Even very many chains must show how the variance depends on k.
ONE_SIGMA_COST = 1.0  # The rise of −2 ln L at one standard deviation from its minimum.
TWO_SIGMA_COST = 4.0  # The data reject a T at which −2 ln L has risen by this much.
MIN_CHAINS_FOR_SCATTER = 4  # The scatter of fewer chains is too rough to judge a drift by.
TINY = 1e-300  # Keeps logarithms and quotients finite.
HUGE = 1e300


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


class Spectrum(NamedTuple):
    """The fit of Whittle's likelihood, with an entry for each of the `DECAY_TIMES`."""

    noise_powers: np.ndarray  # [time]: the likeliest S.
    costs: np.ndarray  # [time]: −2 ln L at that S, up to a constant.
    dof: float  # The degrees of freedom of the coefficients that were fitted.

    @property
    def best_index(self) -> int:
        """The index of the likeliest decay time."""
        return int(self.costs.argmin())

    @property
    def noise(self) -> float:
        """The likeliest noise power S. The mean of N steps has the variance S/N."""
        return float(self.noise_powers[self.best_index])

    @property
    def time(self) -> float:
        """The likeliest decay time, as a fraction of a chain's length."""
        return float(DECAY_TIMES[self.best_index])

    @property
    def shortest_time(self) -> float:
        """The shortest decay time that the data allow, as a fraction of a chain's length."""
        is_allowed = self.costs < self.costs.min() + TWO_SIGMA_COST
        return float(DECAY_TIMES[np.argmax(is_allowed)])


def spectrum_of(blocks: Blocks, with_scatter: bool = True, lost: int = 0) -> Spectrum:
    """Fit the noise power S and the decay time T to the blocks.

    For a fixed T, the likelihood is highest at S = Σ (cₖ²/shape)/dof, where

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

    # The same time is a smaller fraction of a longer chain, which shifts it among the DECAY_TIMES.
    lengths = blocks.chain_lengths
    shifts = np.rint(np.log(lengths.mean() / lengths) / LOG_TIME_STEP).astype(int)
    scaled_squares = np.zeros(DECAY_TIMES.size)  # Σ cₖ²/shape
    log_shapes = np.zeros(DECAY_TIMES.size)  # Σ ln shape
    for shift in np.unique(shifts):
        has_shift = shifts == shift
        time_indices = np.clip(np.arange(DECAY_TIMES.size) + shift, 0, DECAY_TIMES.size - 1)
        shapes = _spectral_shapes(block_count)[time_indices, : dof_per_chain.size]
        used_squares = squares[has_shift].sum(axis=0) * is_used
        scaled_squares += (used_squares / shapes).sum(axis=1)
        log_shapes += (np.count_nonzero(has_shift) * np.log(shapes)) @ dof_per_chain

    noise_powers = np.maximum(scaled_squares / dof, TINY)
    costs = dof * np.log(noise_powers) + log_shapes
    if blocks.variance:
        costs += _single_exponential_penalty(noise_powers, blocks.variance, lengths.mean())
    return Spectrum(noise_powers, costs, dof)


def _single_exponential_penalty(
    noise_powers: np.ndarray, step_variance: float, chain_length: float
) -> np.ndarray:
    """Return a term of −2 ln L that favours the decay time which S itself implies.

    If the decay is a single exponential, τ = S/(2·variance) fixes its time: about τ − 1/(4τ)
    steps, which is 0 for independent samples. The penalty is the squared distance from that time,
    in steps of the grid. It is capped, so that the data can overrule it.
    """
    taus = noise_powers / (2 * step_variance)
    implied_times = np.maximum((taus - 0.25 / taus) / chain_length, MIN_RESOLVED_TIME)
    tried_times = np.maximum(DECAY_TIMES, MIN_RESOLVED_TIME)
    distances = np.log(tried_times / implied_times) / LOG_TIME_STEP
    return np.minimum(distances**2, TWO_SIGMA_COST)


class IntegratedTime(NamedTuple):
    """An integrated autocorrelation time and its error, in steps."""

    tau: float
    error: float


def integrated_time(blocks: Blocks) -> IntegratedTime:
    """Return τ = S/(2·variance), which is ½ for independent samples, with its error.

    The error has two parts: that of S at a fixed decay time, and that of the decay time.
    """
    spectrum = spectrum_of(blocks)
    taus = spectrum.noise_powers / (2 * blocks.variance)
    tau = taus[spectrum.best_index]
    error_at_fixed_time = tau * np.sqrt(2 / spectrum.dof)
    is_likely = spectrum.costs <= spectrum.costs.min() + ONE_SIGMA_COST
    error_from_time = np.ptp(taus[is_likely]) / 2
    return IntegratedTime(float(tau), float(np.hypot(error_at_fixed_time, error_from_time)))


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
    within = spectrum_of(blocks, with_scatter=False)
    between_dof = chain_count - 1
    between_variance = max(np.sum(blocks.coefficients[:, 0] ** 2) / between_dof, TINY)
    expected_variance = within.noise * _spectral_shapes(block_count)[within.best_index, 0]
    variance_ratio = between_variance / expected_variance
    ratio = float(np.sqrt(min(variance_ratio, HUGE)))
    if variance_ratio <= 1:
        return Disagreement(ratio, sigmas=0.0)

    null_cost = spectrum_of(blocks).costs.min()
    gain = null_cost - within.costs.min() - between_dof * np.log(between_variance)
    # The root of the gain is nearly normal, once it is corrected for the skewness of a χ².
    skew_correction = (np.sqrt(2 / between_dof) - np.sqrt(2 / within.dof)) / 3
    return Disagreement(ratio, sigmas=float(np.sqrt(max(gain, 0)) + skew_correction))


def drift_sigmas(blocks: Blocks) -> np.ndarray:
    """Return how significantly the chains drift after their first 0, 1, 2, … blocks are dropped.

    The result has a normal deviate for each number of dropped blocks, up to half of them. Of the
    remaining blocks, the first 1, 2, 4, … are compared with all later ones, on average over the
    chains, and the largest difference counts. Its noise is estimated from the second half of the
    chains, or from the scatter between the chains if that is larger.
    """
    chain_count, block_count = blocks.means.shape
    has_many_chains = chain_count >= MIN_CHAINS_FOR_SCATTER
    second_half = blocks.without_first(block_count // 2)
    if has_many_chains:
        # What all chains do at once is drift, and must not be taken for noise.
        common_means = np.average(second_half.means, axis=0, weights=second_half.sizes)
        second_half = second_half._replace(means=second_half.means - common_means)
        spectrum = spectrum_of(second_half, with_scatter=True, lost=1)
    else:
        spectrum = spectrum_of(second_half, with_scatter=False)
    decay_time = spectrum.time * second_half.means.shape[1] / block_count  # Of the whole length.
    covariance = _block_covariance(block_count, decay_time)

    lengths = blocks.chain_lengths
    chain_weights = lengths / lengths.sum()
    block_sizes = blocks.sizes.sum(axis=0)
    largest_pulls = []
    for signs in _early_late_splits(block_count):
        weights = _difference_weights(signs, block_sizes)  # [split, block]
        differences = blocks.means @ weights.T  # [chain, split]
        mean_differences = chain_weights @ differences
        scaled_weights = weights / np.sqrt(block_sizes)
        variances = spectrum.noise * np.vecdot(scaled_weights @ covariance, scaled_weights)
        if has_many_chains:
            scatter = chain_weights**2 @ (differences - mean_differences) ** 2
            variances = np.maximum(variances, scatter * chain_count / (chain_count - 1))
        largest_pulls.append(np.max(np.abs(mean_differences) / np.sqrt(variances)))

    # The variances are estimates, so a pull is read as Student's t, with a cautious half of the
    # degrees of freedom.
    p_values = special.stdtr(spectrum.dof / 2, -np.array(largest_pulls))
    return -special.ndtri(np.maximum(p_values, TINY))


@cache
def _early_late_splits(block_count: int) -> list[np.ndarray]:
    """Return an array [split, block] for each number of dropped blocks, up to half of them.

    It has 0 for a dropped block, 1 for an early one and −1 for a late one. Split j has 2ʲ early
    blocks, and at least as many late ones.
    """
    indices = np.arange(block_count)
    splits = []
    for dropped in range(block_count // 2 + 1):
        max_early = (block_count - dropped) // 2
        early_counts = 1 << np.arange(max_early.bit_length())
        signs = np.where(indices < dropped + early_counts[:, None], 1, -1)
        signs[:, :dropped] = 0
        splits.append(signs)
    return splits


def _difference_weights(signs: np.ndarray, block_sizes: np.ndarray) -> np.ndarray:
    """Return the weights [split, block] that give the early blocks' mean minus the late ones'."""
    early_sizes = np.maximum(signs, 0) * block_sizes
    late_sizes = np.maximum(-signs, 0) * block_sizes
    early_weights = early_sizes / early_sizes.sum(axis=1, keepdims=True)
    late_weights = late_sizes / late_sizes.sum(axis=1, keepdims=True)
    return early_weights - late_weights


@cache
def _spectral_shapes(block_count: int) -> np.ndarray:
    """Return shape(T, k) = var cₖ/S as [time, k], for all `DECAY_TIMES`."""
    from scipy.fft import dct

    cosines = dct(np.eye(block_count), norm="ortho", axis=0)  # [k, block]
    shapes = []
    for decay_time in DECAY_TIMES:
        covariance = _block_covariance(block_count, decay_time)
        shapes.append(np.vecdot(cosines @ covariance, cosines))
    return np.array(shapes)


def _block_covariance(block_count: int, decay_time: float) -> np.ndarray:
    """Return the covariance matrix of a chain's block means, in units of S over a block's steps.

    If a block lasts b decay times, the entries for two blocks at the distance d are

        C(0) = 1 − (1 − exp(−b))/b,    C(d) = (1 − exp(−b))²/(2b) · exp(−b·(d − 1)).
    """
    from scipy.linalg import toeplitz

    block_length = 1 / (decay_time * block_count)
    variance = 1 + np.expm1(-block_length) / block_length
    neighbour_covariance = np.expm1(-block_length) ** 2 / (2 * block_length)
    covariances = neighbour_covariance * np.exp(-block_length * np.arange(block_count - 1))
    return toeplitz([variance, *covariances])
