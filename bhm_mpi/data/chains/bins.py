"""The bins for raw samples, as far as the user has left them open."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bhm_mpi.checks import MIN_BINS
from bhm_mpi.data.chains.series import EXTREMES, Series, Variable
from bhm_mpi.data.histogram.axes import Transforms, per_axis, product_of, regular
from bhm_mpi.data.histogram.axis import Axis, Binning
from bhm_mpi.data.histogram.trace import lattice_of
from bhm_mpi.data.histogram.transform import Transform, forward, is_plain
from bhm_mpi.errors import InputError

Bins = int | Sequence[int] | None
NARROW = 0.03  # of the bins, for the middle half of the samples; a Gaussian has 0.15
_FAR = 10  # times the span of all others: so far away, a sample is an outlier
_NEAR_BOUND = 0.25  # of the samples' span: a hard bound that is closer becomes the end
_NEGLIGIBLE = np.array([0.25, 2.0])  # effective samples that a range of weighted ones leaves out
_MARKS = (np.arange(64) + 0.5) / 64


class Glance(NamedTuple):
    """A few numbers of one chain, from which the bins of all are chosen."""

    samples: int
    lowest: np.ndarray
    highest: np.ndarray
    quantiles: np.ndarray  # [mark, axis]
    weighty: np.ndarray  # [cut, axis, end]: beyond these, the weights add up to next to nothing

    @classmethod
    def at(cls, series: Series) -> "Glance":
        x, values = series.preview(2**14)
        weights = np.abs(values) if series.is_weighted and values.any() else np.ones(len(x))
        marks = [np.quantile(c, _MARKS, weights=weights, method="inverted_cdf") for c in x.T]
        effective = weights.sum() ** 2 / (weights @ weights) * series.count / len(x)
        shares = [(share, 1 - share) for share in np.minimum(_NEGLIGIBLE / effective, 0.01)]
        ends = [np.quantile(c, shares, weights=weights, method="inverted_cdf") for c in x.T]
        return cls(series.count, *series.survey[:2], np.transpose(marks), np.swapaxes(ends, 0, 1))


@dataclass(frozen=True)
class Extent:
    """Where the samples of all chains lie."""

    variables: tuple[Variable, ...]
    glances: Sequence[Glance]
    preview: np.ndarray  # [sample, axis], of the first chain
    is_weighted: bool

    @cached_property
    def extremes(self) -> np.ndarray:
        """[lower or upper, sample, axis]: the outermost first."""
        lowest = np.sort(np.vstack([one.lowest for one in self.glances]), axis=0)
        highest = np.sort(np.vstack([one.highest for one in self.glances]), axis=0)[::-1]
        return np.array([lowest[:EXTREMES], highest[:EXTREMES]])

    @cached_property
    def quartiles(self) -> np.ndarray:
        """[axis, lower or median or upper]"""
        marks = np.vstack([one.quantiles for one in self.glances]).T
        weights = np.repeat([one.samples for one in self.glances], _MARKS.size)
        return np.array(
            [
                np.quantile(row, [0.25, 0.5, 0.75], weights=weights, method="inverted_cdf")
                for row in marks
            ]
        )

    def ends(self, a: int, skipped: tuple[int, int] = (0, 0)) -> tuple[float, float]:
        """Of an axis: its outermost samples but for those `skipped`, or a hard bound near them."""
        lower, upper = self.extremes[[0, 1], skipped, a].tolist()
        if lower == upper:
            raise InputError(f"every sample has x = {lower}")
        least, most, is_periodic = self.variables[a][1:4]
        reach = np.inf if is_periodic else _NEAR_BOUND * (upper - lower)
        return least if lower - least < reach else lower, most if most - upper < reach else upper

    def kind_of(self, a: int, ends: np.ndarray) -> str:
        """Where these ends of an axis come from, as `Axis.ends` says it."""
        if tuple(ends) != self.variables[a][1:3]:
            return "samples"
        lowest, highest = self.extremes[:, 0, a]
        return "given" if ends[0] <= lowest and highest <= ends[1] else "cut"

    def outliers(self, a: int) -> tuple[int, int]:
        """How many samples lie far below all others, and how many far above."""
        lowest, highest = self.extremes[:, :, a]
        if not (span := highest[-1] - lowest[-1]) > 0:
            return 0, 0
        # The last of a long tail is far from the one before too, but that is far from the bulk.
        is_compact = np.ptp(self.quartiles[a]) > 3 * NARROW * span
        are_far = np.abs(np.diff([lowest, highest])) > _FAR * span
        below, above = (
            int(np.flatnonzero(row).max(initial=-1)) + 1 for row in are_far & is_compact
        )
        return below, above


def weighty_ends(extent: Extent, ends: np.ndarray) -> Iterator[np.ndarray]:
    """Ever narrower `ends`, if the samples reach far beyond their weight, as nested ones do."""
    for each in np.swapaxes([one.weighty for one in extent.glances], 0, 1):
        inner = np.c_[each[..., 0].min(axis=0), each[..., 1].max(axis=0)]
        inner = np.where(np.abs(inner - ends) > 0.03 * np.ptp(ends, axis=1)[:, None], inner, ends)
        is_periodic = [[one.is_periodic] for one in extent.variables]
        if ((inner := np.where(is_periodic, ends, inner)) != ends).any():
            yield inner


def even_bins(extent: Extent, ends: np.ndarray, bins: Bins, transform: Transforms) -> Binning:
    """Bins of equal width between the `ends` [axis, end], moved to suit any lattice."""
    axes = regular(ends[:, 0], ends[:, 1], bins, transform).axes
    if bins is None:
        count, columns = sum(one.samples for one in extent.glances), extent.preview.T
        axes = tuple(
            axis if variable.is_periodic else on_lattice(axis, x, count) or axis
            for axis, x, variable in zip(axes, columns, extent.variables, strict=True)
        )
    return product_of(
        [
            replace(
                axis, name=one.name, is_periodic=one.is_periodic, ends=extent.kind_of(a, ends[a])
            )
            for a, (axis, one) in enumerate(zip(axes, extent.variables, strict=True))
        ]
    )


def middle_shares(extent: Extent, ends: np.ndarray) -> np.ndarray:
    """For each axis, the share of the domain that has the middle half of the samples."""
    return np.ptp(extent.quartiles, axis=1) / np.ptp(ends, axis=1)


def long_tailed(
    extent: Extent, ends: np.ndarray, symmetry: object = None
) -> list[Transform | None]:
    """For each axis on which even bins would crowd the bulk into a few, the map that spreads it."""
    is_narrow = (middle_shares(extent, ends) < NARROW) & [
        not one.is_periodic for one in extent.variables
    ]
    found = [
        asinh_map(median, (upper - lower) / 2) if narrow and upper > lower else None
        for (lower, median, upper), narrow in zip(extent.quartiles, is_narrow, strict=True)
    ]
    each = zip(found, per_axis("symmetry", symmetry, len(ends)), ends.mean(axis=1), strict=True)
    return [replace(one, origin=middle) if one and word else one for one, word, middle in each]


def asinh_map(origin: float, scale: float) -> Transform:
    """With round numbers, since users read them."""
    digits = 1 - int(np.floor(np.log10(scale)))
    return Transform("asinh", origin=round(origin, digits), scale=round(scale, digits))


def on_lattice(axis: Axis, x: np.ndarray, count: int) -> Axis | None:
    """An axis with edges halfway between the only positions that occur, if even bins show them."""
    # A fixed number of digits rounds the largest numbers most.
    largest = x[np.abs(x) >= (decade := 10 ** np.floor(np.log10(np.abs(x).max() or 1)))]
    found = [
        lattice
        for part in (x, largest)
        if (lattice := lattice_of(part, MIN_BINS)) and np.unique(part).size < 0.7 * part.size
    ]
    if not found or not np.isfinite(axis.edges).all():
        return None
    origin, spacing = max(found, key=lambda lattice: round(np.log10(lattice[1] / found[0][1])))
    if np.diff(axis.edges).min() / spacing > 10 * np.sqrt(count):
        return None
    first, last = np.rint((axis.edges[[0, -1]] - origin) / spacing + [1e-6, -1e-6])
    each = np.ceil((last - first + 1) / axis.bins)
    cuts = (
        np.arange(first, last + 1 - each / 2, each)
        if is_plain(axis.transform)
        else np.unique(np.rint((axis.edges[:-1] - origin) / spacing))
    )
    edges = origin + (np.append(cuts[cuts <= last], last + 1) - 0.5) * spacing
    if spacing > 5 * found[0][1] or (len(found) == 1 and lattice_of(x, MIN_BINS) is None):
        finer = np.floor(np.log10(np.maximum(np.abs(edges), 1e-9 * decade) / decade))
        edges -= np.where(finer < 0, spacing * 10**finer / 2, 0)
    for end, inwards in ((0, spacing), (-1, -spacing)):
        point = edges[end] + inwards / 2
        if _is_half_covered(x, point, inwards) or not np.isfinite(
            forward(axis.transform, edges[[end]])
        ):
            edges[end] = point - 1e-9 * inwards * (point != 0)
    edges[np.abs(edges) < 1e-6 * spacing] = 0
    return Axis.of(edges, axis.transform) if edges.size > MIN_BINS else None


def _is_half_covered(x: np.ndarray, point: float, inwards: float) -> bool:
    """Whether samples are rounded to the end `point` from one side only, as they are to 0."""
    steps = np.rint((x - point) / inwards)
    beyond, own, near, far = (int(np.count_nonzero(steps == n)) for n in (-1, 0, 1, 2))
    expected = near**2 / max(far, 1) if min(near, far) > 400 else (near + far) / 2
    return not beyond and expected > 10 and 0.25 * expected < own < 0.72 * expected
