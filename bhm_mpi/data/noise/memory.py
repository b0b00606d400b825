"""The noise of one quantity along Markov chains, from its means in consecutive blocks.

The cosine transform of a chain's blocks has nearly independent coefficients. If the correlation
decays as exp(−t/time), coefficient k has the variance S·shape(time, k). S is the noise at the
frequency 0, so that a mean of N steps has the variance S/N. Coefficient 0 is the chain's own mean,
and so the chains' scatter. S and the time are found by Whittle's likelihood.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

_TIMES = np.geomspace(1e-4, 1e2, 61)  # as shares of a chain's length
_STEP, _SHORT = np.log(_TIMES[1] / _TIMES[0]), 1e-3  # so short a time does not show in the blocks
_COEFFICIENTS, _FEWEST = 512, 4  # that are used of all chains, the slowest first; and of each
_REJECTED = 4.0  # −2 ln L


class Blocks(NamedTuple):
    """[chain, block]"""

    means: np.ndarray
    sizes: np.ndarray
    variance: float = 0.0  # of one step, if that is known

    def since(self, block: int) -> "Blocks":
        return Blocks(self.means[:, block:], self.sizes[:, block:], self.variance)

    @property
    def chain_means(self) -> np.ndarray:
        return np.average(self.means, axis=1, weights=self.sizes)

    @property
    def coefficients(self) -> np.ndarray:
        """[chain, k], each with the variance S·shape."""
        from scipy.fft import dct

        own, lengths = self.chain_means, self.sizes.sum(axis=1)
        found = dct((self.means - own[:, None]) * np.sqrt(self.sizes), norm="ortho")
        found[:, 0] = (own - np.average(own, weights=lengths)) * np.sqrt(lengths)
        return found[:, : max(_COEFFICIENTS // len(found), _FEWEST)]


class Spectrum(NamedTuple):
    """For each of the `_TIMES`."""

    noises: np.ndarray  # the likeliest S
    costs: np.ndarray  # −2 ln L
    dof: float

    @property
    def best(self) -> int:
        return int(self.costs.argmin())

    @property
    def noise(self) -> float:
        return float(self.noises[self.best])

    @property
    def time(self) -> float:
        """The likeliest, as a share of a chain's length."""
        return float(_TIMES[self.best])

    @property
    def least_time(self) -> float:
        """The shortest that the data allow, as a share of a chain's length."""
        return float(_TIMES[np.argmax(self.costs < self.costs.min() + _REJECTED)])


def spectrum_of(blocks: Blocks, with_scatter: bool = True, lost: int = 0) -> Spectrum:
    """`lost` chains have gone into a mean of each block. The scatter has lost one in any case."""
    squares, chains = blocks.coefficients**2, len(blocks.means)
    weights = np.full(squares.shape[1], 1 - lost / chains)
    weights[0] = (1 - 1 / chains) * with_scatter
    # The same time is a smaller share of a longer chain.
    lengths = blocks.sizes.sum(axis=1)
    shifts = np.rint(np.log(lengths.mean() / lengths) / _STEP).astype(int)
    sums, logs, dof = np.zeros(_TIMES.size), np.zeros(_TIMES.size), chains * weights.sum()
    for shift in np.unique(shifts):
        rows = np.clip(np.arange(_TIMES.size) + shift, 0, _TIMES.size - 1)
        shapes = _shapes(blocks.means.shape[1])[rows, : weights.size]
        sums += (squares[shifts == shift].sum(axis=0) * (weights > 0) / shapes).sum(axis=1)
        logs += np.count_nonzero(shifts == shift) * np.log(shapes) @ weights
    noises = np.maximum(sums / dof, 1e-300)
    costs = dof * np.log(noises) + logs
    if blocks.variance:
        # With a single exponential, S tells the time. That is taken, unless the data reject it.
        taus = noises / (2 * blocks.variance)
        times = np.maximum((taus - 0.25 / taus) / lengths.mean(), _SHORT)
        costs += np.minimum((np.log(np.maximum(_TIMES, _SHORT) / times) / _STEP) ** 2, _REJECTED)
    return Spectrum(noises, costs, dof)


def integrated_time(blocks: Blocks) -> tuple[float, float]:
    """τ = S/(2·variance) in steps, and its error."""
    spectrum = spectrum_of(blocks)
    taus, is_likely = (
        spectrum.noises / (2 * blocks.variance),
        spectrum.costs <= spectrum.costs.min() + 1,
    )
    tau = taus[spectrum.best]
    return float(tau), float(np.hypot(tau * np.sqrt(2 / spectrum.dof), np.ptp(taus[is_likely]) / 2))


def disagreement(blocks: Blocks) -> tuple[float, float]:
    """The chains' scatter over what their blocks explain, and that as a normal deviate.

    It is a test of the likelihood ratio, so a longer time may explain the scatter if it can.
    """
    blocks = blocks._replace(variance=0.0)  # which a disagreement would have raised
    between, within = len(blocks.means) - 1, spectrum_of(blocks, with_scatter=False)
    variance = max(np.sum(blocks.coefficients[:, 0] ** 2) / between, 1e-300)
    ratio = variance / (within.noise * _shapes(blocks.means.shape[1])[within.best, 0])
    gain = spectrum_of(blocks).costs.min() - within.costs.min() - between * np.log(variance)
    skew = (np.sqrt(2 / between) - np.sqrt(2 / within.dof)) / 3  # of the signed root, for a χ²
    return float(np.sqrt(min(ratio, 1e300))), float(np.sqrt(max(gain, 0)) + skew) * (ratio > 1)


def drifts(blocks: Blocks) -> np.ndarray:
    """For each number of blocks that may be dropped: how far the rest drifts, as a normal deviate.

    The first 1, 2, 4, … blocks of all chains together are set against the later ones. Their noise
    is told by the second half, or by the chains' scatter if that is larger.
    """
    (chains, count), late = blocks.means.shape, blocks.since(blocks.means.shape[1] // 2)
    if lost := chains >= _FEWEST:  # what all chains do at once is no noise
        late = late._replace(means=late.means - np.average(late.means, axis=0, weights=late.sizes))
    spectrum, lengths = spectrum_of(late, with_scatter=lost, lost=lost), blocks.sizes.sum(axis=1)
    covariance = _covariance(count, _TIMES[spectrum.best] * late.means.shape[1] / count)
    shares, sizes, found = lengths / lengths.sum(), blocks.sizes.sum(axis=0), []
    for rows in _contrasts(count):
        early, later = (np.maximum(side * rows, 0) * sizes for side in (1, -1))
        weights = early / early.sum(axis=1, keepdims=True) - later / later.sum(
            axis=1, keepdims=True
        )
        each, scaled = blocks.means @ weights.T, weights / np.sqrt(sizes)
        variances = spectrum.noise * np.vecdot(scaled @ covariance, scaled)
        if lost:
            variances = np.maximum(
                variances, shares**2 @ (each - shares @ each) ** 2 * chains / (chains - 1)
            )
        found.append(np.max(np.abs(shares @ each) / np.sqrt(variances)))
    return -special.ndtri(np.maximum(special.stdtr(spectrum.dof / 2, -np.array(found)), 1e-300))


@cache
def _contrasts(count: int) -> list[np.ndarray]:
    """For each first block: rows with 1 for the early blocks, and −1 for those after them."""
    blocks, found = np.arange(count), []
    for first in range(count // 2 + 1):
        ends = first + (1 << np.arange(((count - first) // 2).bit_length()))
        found.append(np.where(blocks < ends[:, None], 1, -1) * (blocks >= first))
    return found


def _covariance(count: int, time: float) -> np.ndarray:
    """Of the blocks' means, in units of S over a block's steps."""
    from scipy.linalg import toeplitz

    length = 1 / (time * count)  # of a block, in those times
    apart = np.expm1(-length) ** 2 / (2 * length) * np.exp(-length * np.arange(count - 1))
    return toeplitz([1 + np.expm1(-length) / length, *apart])


@cache
def _shapes(count: int) -> np.ndarray:
    """[time, k]"""
    from scipy.fft import dct

    cosines = dct(np.eye(count), norm="ortho", axis=0)
    return np.array([np.vecdot(cosines @ _covariance(count, time), cosines) for time in _TIMES])
