"""Choosing the bins for raw samples, as far as the user has left them open.

A *domain* is an array [axis, lower or upper] with the ends of the bins on each axis.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bhm_mpi.data.chains.lattices import align_to_lattice
from bhm_mpi.data.chains.series import EXTREME_SAMPLES, Series, Variable
from bhm_mpi.data.histogram.axes import Transforms, per_axis, product_of, regular
from bhm_mpi.data.histogram.axis import Binning
from bhm_mpi.data.histogram.transform import Transform
from bhm_mpi.errors import InputError

Bins = int | Sequence[int] | None  # The number of bins, for all axes or for each.

# Tails count as long if the interquartile range is below this fraction of the domain. For samples
# from a Gaussian it is about 0.15.
LONG_TAIL_IQR_FRACTION = 0.03
COMPACT = 3 * LONG_TAIL_IQR_FRACTION  # Above this fraction, the samples clearly have no long tail.
OUTLIER_GAP_SPANS = 10  # An outlier lies beyond a gap of this many times the span of the others.
NEAR_BOUND_SPANS = 0.25  # A hard bound this near, relative to the samples' span, becomes the end.
SUMMARY_PREVIEW_SAMPLES = 2**14  # A chain's quantiles come from a preview of this size.
SUMMARY_QUANTILES = (np.arange(64) + 0.5) / 64  # Each of them stands for 1/64 of its chain.
# The narrower domains for weighted samples cut off this many effective samples at each end.
NEGLIGIBLE_EFFECTIVE_SAMPLES = np.array([0.25, 2.0])
MAX_NEGLIGIBLE_WEIGHT = 0.01  # They never cut off more than this fraction of the weight.
MIN_END_SHIFT = 0.03  # Moving an end by a smaller fraction of the domain is not worth another fit.


class ChainSummary(NamedTuple):
    """The few numbers of one chain that the root needs in order to choose the bins for all."""

    samples: int
    lowest: np.ndarray  # [sample, axis]: the few lowest positions, the lowest first.
    highest: np.ndarray  # [sample, axis]: the few highest positions, the highest first.
    quantiles: np.ndarray  # [quantile, axis]: the weighted `SUMMARY_QUANTILES`.
    # [cut, axis, lower or upper]: the ends that cut off each of the `NEGLIGIBLE_EFFECTIVE_SAMPLES`.
    weighted_domains: np.ndarray

    @classmethod
    def of(cls, series: Series) -> "ChainSummary":
        """Summarise a chain. Its extremes are exact, and the rest comes from a preview."""
        x, values = series.preview(SUMMARY_PREVIEW_SAMPLES)
        weights = np.abs(values) if series.is_weighted and values.any() else np.ones(len(x))
        quantiles = [_weighted_quantiles(column, SUMMARY_QUANTILES, weights) for column in x.T]

        # This is Kish's effective sample size, scaled from the preview to the whole chain.
        effective_samples = weights.sum() ** 2 / (weights @ weights) * series.count / len(x)
        tails = np.minimum(NEGLIGIBLE_EFFECTIVE_SAMPLES / effective_samples, MAX_NEGLIGIBLE_WEIGHT)
        end_levels = np.column_stack([tails, 1 - tails])  # [cut, lower or upper]
        ends_by_axis = [_weighted_quantiles(column, end_levels, weights) for column in x.T]
        return cls(
            samples=series.count,
            lowest=series.survey.lowest,
            highest=series.survey.highest,
            quantiles=np.transpose(quantiles),
            weighted_domains=np.swapaxes(ends_by_axis, 0, 1),
        )


def _weighted_quantiles(x: np.ndarray, levels: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.quantile(x, levels, weights=weights, method="inverted_cdf")


class OutlierCounts(NamedTuple):
    """How many samples lie far below all others on an axis, and how many far above."""

    below: int = 0
    above: int = 0


@dataclass(frozen=True)
class Extent:
    """Where the samples of all chains lie."""

    variables: tuple[Variable, ...]
    summaries: Sequence[ChainSummary]
    preview: np.ndarray  # [sample, axis]: some positions from all over the first chain.
    is_weighted: bool

    @property
    def samples(self) -> int:
        """The number of samples in all chains."""
        return sum(summary.samples for summary in self.summaries)

    @cached_property
    def lowest(self) -> np.ndarray:
        """The few lowest positions as [sample, axis], the lowest first."""
        positions = np.vstack([summary.lowest for summary in self.summaries])
        return np.sort(positions, axis=0)[:EXTREME_SAMPLES]

    @cached_property
    def highest(self) -> np.ndarray:
        """The few highest positions as [sample, axis], the highest first."""
        positions = np.vstack([summary.highest for summary in self.summaries])
        descending = np.sort(positions, axis=0)[::-1]
        return descending[:EXTREME_SAMPLES]

    @cached_property
    def quartiles(self) -> np.ndarray:
        """The quartiles of all chains together, as [axis, lower or median or upper]."""
        chain_quantiles = np.vstack([summary.quantiles for summary in self.summaries])
        lengths = [summary.samples for summary in self.summaries]
        weights = np.repeat(lengths, SUMMARY_QUANTILES.size)
        levels = np.array([0.25, 0.5, 0.75])
        return np.array([_weighted_quantiles(x, levels, weights) for x in chain_quantiles.T])

    def domain(self, without_outliers: bool = False) -> np.ndarray:
        """Return the domain that the samples span, extended to any hard bounds near them."""
        ends = []
        for axis in range(len(self.variables)):
            skipped = self.outliers(axis) if without_outliers else OutlierCounts()
            ends.append(self._ends(axis, skipped))
        return np.array(ends)

    def _ends(self, axis: int, skipped: OutlierCounts) -> tuple[float, float]:
        """Return one axis of the domain. A periodic one always spans its period, if it is known."""
        lower = float(self.lowest[skipped.below, axis])
        upper = float(self.highest[skipped.above, axis])
        if lower == upper:
            raise InputError(f"every sample has x = {lower}")
        variable = self.variables[axis]
        max_extension = np.inf if variable.is_periodic else NEAR_BOUND_SPANS * (upper - lower)
        if lower - variable.lower < max_extension:
            lower = variable.lower
        if variable.upper - upper < max_extension:
            upper = variable.upper
        return lower, upper

    def origin_of_ends(self, axis: int, lower: float, upper: float) -> str:
        """Return where these ends of an axis come from, in the words of `Axis.ends`."""
        variable = self.variables[axis]
        if (lower, upper) != (variable.lower, variable.upper):
            return "samples"
        if lower <= self.lowest[0, axis] and self.highest[0, axis] <= upper:
            return "given"
        return "cut"

    def outliers(self, axis: int) -> OutlierCounts:
        """Count the samples that a wide gap separates from all others on an axis."""
        lowest = self.lowest[:, axis]
        highest = self.highest[:, axis]
        inner_span = highest[-1] - lowest[-1]  # The span without the extreme samples.
        # A long tail has wide gaps too, so outliers are only looked for around a compact bulk.
        interquartile_range = np.ptp(self.quartiles[axis])
        is_compact = inner_span > 0 and interquartile_range > COMPACT * inner_span
        if not is_compact:
            return OutlierCounts()
        min_gap = OUTLIER_GAP_SPANS * inner_span
        return OutlierCounts(
            below=_count_beyond_gap(lowest, min_gap), above=_count_beyond_gap(highest, min_gap)
        )


def _count_beyond_gap(extremes: np.ndarray, min_gap: float) -> int:
    """Return how many positions, the outermost first, lie beyond the innermost wide gap."""
    wide_gaps = np.flatnonzero(np.abs(np.diff(extremes)) > min_gap)
    if wide_gaps.size == 0:
        return 0
    return int(wide_gaps[-1]) + 1


def even_bins(extent: Extent, domain: np.ndarray, bins: Bins, transform: Transforms) -> Binning:
    """Return bins over the domain that are equally wide after the transform.

    Unless the user has set their number, they are aligned with any lattice that the samples lie on.
    """
    regular_axes = regular(domain[:, 0], domain[:, 1], bins, transform).axes
    axes = []
    for index, (axis, variable) in enumerate(zip(regular_axes, extent.variables, strict=True)):
        if bins is None and not variable.is_periodic:
            axis = align_to_lattice(axis, extent.preview[:, index], extent.samples)
        origin = extent.origin_of_ends(index, *domain[index])
        axis = replace(axis, name=variable.name, is_periodic=variable.is_periodic, ends=origin)
        axes.append(axis)
    return product_of(axes)


def relative_interquartile_ranges(extent: Extent, domain: np.ndarray) -> np.ndarray:
    """Return for each axis the fraction of the domain that holds the middle half of the samples."""
    return np.ptp(extent.quartiles, axis=1) / np.ptp(domain, axis=1)


def long_tail_transforms(
    extent: Extent, domain: np.ndarray, symmetry: object = None
) -> list[Transform | None]:
    """Return an asinh transform for each axis with long tails, and None for every other axis.

    Even bins would crowd the bulk of such samples into a few bins. The transform is centred on the
    median, or on the middle of the domain if the fit is to be symmetric about that.
    """
    has_long_tails = relative_interquartile_ranges(extent, domain) < LONG_TAIL_IQR_FRACTION
    symmetries = per_axis("symmetry", symmetry, len(domain))
    transforms: list[Transform | None] = []
    for axis, variable in enumerate(extent.variables):
        lower_quartile, median, upper_quartile = extent.quartiles[axis]
        transform = None
        if has_long_tails[axis] and not variable.is_periodic and upper_quartile > lower_quartile:
            transform = asinh_map(median, (upper_quartile - lower_quartile) / 2)
            if symmetries[axis]:
                transform = replace(transform, origin=domain[axis].mean())
        transforms.append(transform)
    return transforms


def asinh_map(origin: float, scale: float) -> Transform:
    """Return the transform asinh((x − origin)/scale), with round numbers since users read them.

    The scale keeps two significant digits, and the origin gets as many decimals.
    """
    decimals = 1 - int(np.floor(np.log10(scale)))
    return Transform("asinh", origin=round(origin, decimals), scale=round(scale, decimals))


def narrower_domains(extent: Extent, domain: np.ndarray) -> Iterator[np.ndarray]:
    """Yield ever narrower domains, which leave out tails that have next to no weight.

    They are for samples that reach far beyond their weight, as those of nested sampling do.
    """
    by_chain = [summary.weighted_domains for summary in extent.summaries]
    is_periodic = np.array([variable.is_periodic for variable in extent.variables])
    min_shifts = MIN_END_SHIFT * np.ptp(domain, axis=1)
    for chain_domains in np.swapaxes(by_chain, 0, 1):  # Each is [chain, axis, lower or upper].
        lower_ends = chain_domains[..., 0].min(axis=0)
        upper_ends = chain_domains[..., 1].max(axis=0)
        weighted_domain = np.column_stack([lower_ends, upper_ends])
        should_move = np.abs(weighted_domain - domain) > min_shifts[:, None]
        should_move[is_periodic] = False
        if should_move.any():
            yield np.where(should_move, weighted_domain, domain)
