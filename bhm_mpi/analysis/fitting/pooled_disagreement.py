"""Windows that disagree, or are short, once they are pooled for the density of other variables.

The features, the tests and the error modes are those of `disagreement`, but for single samples. The
windows are gone by the time of the fit, so the modes go with the streams, as changes of their bins.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from bhm_mpi.analysis.fitting.disagreement import (
    MIN_RESIDUAL_SHARE,
    Suspects,
    compressed,
    find_suspects,
)
from bhm_mpi.analysis.results.records import Disagreement
from bhm_mpi.data.chains.block_length import are_too_short, block_count
from bhm_mpi.data.chains.blocks import MIN_BLOCKS_PER_WINDOW
from bhm_mpi.data.grouping import sum_in_groups
from bhm_mpi.data.histogram.axis import Binning
from bhm_mpi.data.histogram.histogram import Histogram
from bhm_mpi.likelihoods.sample_residuals import PooledSamples, Residuals, WindowSamples
from bhm_mpi.likelihoods.window_noise import factor_for_short_blocks

FILLED_BIN_SAMPLES = 30  # A bin with fewer counts for less in the size of a disagreement.
REPLICA_SIGNIFICANCE_LEVEL = 1e-3
VARIANCE_MARGIN = 1.25  # Groups that are a little correlated may understate a variance by this.


class WeightErrors(NamedTuple):
    modes: np.ndarray  # [mode, *bins]: by what share of itself each bin may be off
    disagreement: Disagreement | None
    variance_factors: np.ndarray  # [window]: by how much the modes raise its own noise


def errors_of_weights(
    pooled: PooledSamples,
    relative_times: np.ndarray,
    places: np.ndarray,
    weights: np.ndarray,
    binning: Binning,
) -> WeightErrors:
    """Return what the scatter of the groups lacks, for samples with these places and weights.

    `relative_times` has each window's slowest decay time over its length.
    """
    sizes = pooled.unbiased.sizes[:, None]
    by_window = [WindowSamples(pooled, k, places).residuals() for k in range(sizes.size)]
    residuals = Residuals(*map(np.array, zip(*by_window, strict=True)))  # The window comes first.
    own_variances = np.array([_variance_of_sum(sums) for sums in residuals.by_group])
    factors = np.array(list(map(_variance_factors, residuals.by_group, relative_times)))

    residual_shares = np.maximum(residuals.residual_shares, MIN_RESIDUAL_SHARE)
    inefficiencies = _inefficiencies(factors * residuals.variances / (sizes * residual_shares))
    pulls = residuals.excess / np.sqrt(sizes * inefficiencies)
    sigmas = np.abs(pulls) / np.sqrt(residual_shares)
    replicas_differ = _do_replicas_differ(sigmas[pooled.replica_numbers > 0])
    suspects = find_suspects(
        sigmas,
        width_pulls=pulls[:, [pooled.biased_count]],
        missing=np.zeros(sizes.size),
        is_certain=replicas_differ,
    )

    bins = _Bins(pooled, places, weights, binning)
    lacking_errors = np.sqrt((factors - 1) * own_variances)
    modes = bins.modes(_count_changes(pooled, places, lacking_errors / sizes))
    disagreement = None
    if suspects is not None:
        amplitudes = residuals.excess / (sizes * residual_shares)
        odd_modes = bins.modes(_changes_for_suspects(pooled, places, amplitudes, suspects))
        disagreement = suspects.disagreement._replace(size=bins.rms_in_kt(odd_modes))
        modes = np.concatenate([modes, odd_modes])
    return WeightErrors(compressed(modes), disagreement, factors.max(axis=1))


def _variance_factors(sums: np.ndarray, relative_time: float) -> np.ndarray:
    """Return by how much one window's `sums` [group, feature] understate their noise.

    The groups may be too short for a slow window. It is then judged by fewer blocks, as it would be
    in a fit of the windows themselves.
    """
    if not are_too_short(1, relative_time, len(sums)):
        return np.ones(sums.shape[1])
    blocks = block_count(1, relative_time, MIN_BLOCKS_PER_WINDOW, len(sums))
    variances = _variance_of_sum(sum_in_groups(sums, blocks))
    variances *= factor_for_short_blocks(relative_time, blocks)
    shown = _variance_of_sum(sums)
    ratios = np.divide(variances, shown, out=np.ones(shown.size), where=shown > 0)
    return np.maximum(ratios, 1)


def _variance_of_sum(terms: np.ndarray) -> np.ndarray:
    return len(terms) * terms.var(axis=0, ddof=1)


def _inefficiencies(ratios: np.ndarray) -> np.ndarray:
    """Return the variance ratios [window, feature], of which a few groups may show too little."""
    return np.maximum(ratios, np.maximum(np.median(ratios, axis=0), 1))


def _do_replicas_differ(sigmas: np.ndarray) -> bool:
    """Return whether the pulls [replica, feature] of all replicas together are too large.

    Two replicas have nearly opposite residuals, so only half of the pulls count as independent.
    """
    if not sigmas.size:
        return False
    chi2 = np.sum(sigmas**2, axis=0) / VARIANCE_MARGIN
    chances = special.chdtrc(len(sigmas) / 2, chi2 / 2)
    return bool(chances.min() * chances.size < REPLICA_SIGNIFICANCE_LEVEL)


def _count_changes(
    pooled: PooledSamples, places: np.ndarray, amplitudes: np.ndarray
) -> Iterator[np.ndarray]:
    """Yield δₙ for each of the θ [window, feature] that is not 0."""
    for number in np.flatnonzero(amplitudes.any(axis=1)).tolist():
        window = WindowSamples(pooled, number, places)
        for feature, amplitude in zip(window.features, amplitudes[number], strict=True):
            if amplitude:
                yield amplitude * window.count_changes(feature)


def _changes_for_suspects(
    pooled: PooledSamples, places: np.ndarray, amplitudes: np.ndarray, suspects: Suspects
) -> Iterator[np.ndarray]:
    """Yield δₙ for each suspect feature, and for the mistakes that many windows share.

    The first replicas of all windows move together if they were made in another hidden state than
    the second ones.
    """
    yield from _count_changes(pooled, places, amplitudes * suspects.is_suspect)
    for number in range(1, pooled.replica_numbers.max() + 1):
        is_in_set = pooled.replica_numbers[:, None] == number
        changes = _count_changes(pooled, places, amplitudes * is_in_set)
        yield sum(changes, start=np.zeros(pooled.windows.size))
    if suspects.have_common_factor:
        yield _changes_for_common_factor(pooled, places)


def _changes_for_common_factor(pooled: PooledSamples, places: np.ndarray) -> np.ndarray:
    """Return δₙ if all biases u have a common factor. Then φ is u itself."""
    changes = np.zeros(pooled.windows.size)
    excess = 0.0
    variance = 0.0
    for number in range(pooled.unbiased.sizes.size):
        window = WindowSamples(pooled, number, places)
        changes += window.count_changes(window.bias)
        excess += window.bias[window.is_own].sum()
        variance += window.shares @ window.bias**2
    followed = changes @ pooled.weight_changes(changes)
    return changes * excess / max(variance - followed, MIN_RESIDUAL_SHARE * variance)


class _Bins:
    """Turns changes of the samples' counts into changes of the bins, as shares of themselves."""

    def __init__(
        self, pooled: PooledSamples, places: np.ndarray, weights: np.ndarray, binning: Binning
    ) -> None:
        self._pooled = pooled
        self._places = places.reshape(len(places), *binning.point_shape)
        self._weights = weights
        self._binning = binning
        self._unchanged = self._filled(weights)

    def _filled(self, values: np.ndarray) -> Histogram:
        histogram = Histogram(self._binning)
        histogram.fill(self._places, values)
        return histogram

    def modes(self, count_changes: Iterator[np.ndarray]) -> np.ndarray:
        """Return [mode, *bins]. The density stays normalised."""
        means = self._unchanged.means
        modes = []
        for changes in count_changes:
            shares = self._pooled.weight_changes(changes)
            shares -= np.average(shares, weights=self._weights)
            mean_changes = self._filled(self._weights * shares).means
            modes.append(np.divide(mean_changes, means, out=np.zeros(means.shape), where=means > 0))
        return np.reshape(modes, (-1, *means.shape))

    def rms_in_kt(self, modes: np.ndarray) -> float:
        """Return the rms of such modes where the samples are, apart from a constant."""
        rows = modes.reshape(len(modes), -1)
        weights = np.minimum(self._unchanged.counts.ravel(), FILLED_BIN_SAMPLES)
        if not weights.any():
            return 0.0
        centred = rows - np.average(rows, axis=1, weights=weights, keepdims=True)
        return float(np.sqrt(np.average(np.sum(centred**2, axis=0), weights=weights)))
