"""The elementary bins of two to four variables: the product of one axis for each."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bhm_mpi.checks import MAX_BINS, floats, memory_at_hand, require_memory
from bhm_mpi.data.histogram.axis import Axis, Binning
from bhm_mpi.data.histogram.transform import Transform, forward, is_plain
from bhm_mpi.errors import InputError, TooLarge, located

MAX_AXES = 4
DEFAULT_BINS = {1: 1024, 2: 128, 3: 32, 4: 16}  # on each of so many axes

Range = tuple[float, float] | tuple[tuple[float, float], ...]
Transforms = Transform | Sequence[Transform | None] | None


@dataclass(frozen=True, eq=False)
class Axes(Binning):
    """Bins are counted with the last axis running fastest."""

    axes: tuple[Axis, ...]

    def __post_init__(self) -> None:
        if self.leaves > MAX_BINS:
            raise TooLarge(
                f"{self} are too many: with each axis rounded up to a power of two, the limit is "
                f"{MAX_BINS:,}. {shape_within(self.shape, MAX_BINS)} bins would do"
            )

    @property
    def edges(self) -> tuple[np.ndarray, ...]:
        return tuple(axis.edges for axis in self.axes)

    @property
    def transform(self) -> tuple[Transform, ...]:
        return tuple(axis.transform for axis in self.axes)

    def require_same(self, other: Binning) -> None:
        if other.variables != self.variables:
            raise InputError(f"the histograms have different axes: {self} and {other}")
        for mine, theirs in zip(self.axes, other.axes, strict=True):
            mine.require_same(theirs)

    def even_points(self, count: int) -> np.ndarray:
        return mesh([axis.even_points(self._each(count)) for axis in self.axes])

    def centres(self, count: int) -> np.ndarray:
        return mesh([axis.centres(self._each(count)) for axis in self.axes])

    def diagonal(self, count: int) -> np.ndarray:
        return np.column_stack([axis.centres(count) for axis in self.axes])

    def _each(self, count: int) -> int:
        return max(round(count ** (1 / self.variables)), 2)


def product_of(axes: Sequence[Axis]) -> Binning:
    return axes[0] if len(axes) == 1 else Axes(tuple(axes))


def single(binning: Binning, what: str = "this") -> Axis:
    """The one axis, for `what` is only defined in one variable."""
    if not isinstance(binning, Axis):
        raise InputError(f"{what} is for one variable, and the data have {binning.variables}")
    return binning


def with_edges(edges: Any, transform: Transforms = None) -> Binning:
    """From one row of edges, or from a row for each axis."""
    if isinstance(edges, Binning):
        return edges
    is_list = isinstance(edges, list | tuple) or np.ndim(edges) > 1
    rows = list(edges) if is_list and len(edges) and np.iterable(edges[0]) else [edges]
    return _built(Axis.of, len(rows), edges=rows, transform=transform)


def regular(lower: Any, upper: Any, bins: Any = None, transform: Transforms = None) -> Binning:
    """Even bins between two numbers, or between two corners."""
    count = max(
        len(list(end)) if np.iterable(end) and type(end) is not str else 1 for end in (lower, upper)
    )
    bins = DEFAULT_BINS.get(count) if bins is None else bins
    return _built(Axis.regular, count, lower=lower, upper=upper, bins=bins, transform=transform)


def _built(make: Callable[..., Axis], count: int, **given: Any) -> Binning:
    if count > MAX_AXES:
        raise InputError(
            f"{count} axes are too many: a histogram has at most {MAX_AXES}. "
            "Leave some variables out, which integrates over them"
        )
    columns = [per_axis(name, value, count) for name, value in given.items()]
    if count == 1:
        return make(*(column[0] for column in columns))
    axes = []
    for number, arguments in enumerate(zip(*columns, strict=True), 1):
        with located(f"axis {number}"):
            axes.append(make(*arguments))
    return Axes(tuple(axes))


def per_axis(name: str, value: Any, count: int) -> list[Any]:
    """One entry for each axis; a single one stands for all."""
    if not np.iterable(value) or isinstance(value, str | float):  # an Estimate unpacks
        return [value] * count
    if len(value := list(value)) != count:
        raise InputError(f"{name} has {len(value)} entries, but the axes are {count}")
    return value


def checked_range(given: object) -> Range:
    """(lower, upper), or such a pair for each axis. Corners pass where they can be no pairs."""
    ends = floats("range", given)
    for pairs in np.atleast_2d(ends), np.atleast_2d(ends.T):
        if pairs.shape[1:] == (2,) and len(pairs) and (pairs[:, 0] < pairs[:, 1]).all():
            found = tuple((lower, upper) for lower, upper in pairs.tolist())
            return found[0] if len(found) == 1 else found
    raise InputError(f"range must be (lower, upper), or such a pair for each axis, not {given!r}")


def range_pairs(domain: Range, count: int) -> np.ndarray:
    """[axis, lower or upper]"""
    if len(pairs := np.reshape(domain, (-1, 2))) != count:
        raise InputError(
            f"range needs a lower and an upper end for each of the {count} axes, not {domain}"
        )
    return pairs


def mesh(rows: Sequence[np.ndarray]) -> np.ndarray:
    """[point, axis]: all combinations, with the last axis running fastest."""
    return np.stack(np.meshgrid(*rows, indexing="ij"), axis=-1).reshape(-1, len(rows))


def is_untransformed(binning: Binning) -> bool:
    return all(is_plain(axis.transform) for axis in binning.axes)


def corners(binning: Binning) -> np.ndarray:
    """[lower or upper, axis]"""
    return np.array([axis.edges[[0, -1]] for axis in binning.axes]).T


def in_words(binning: Binning, x: np.ndarray) -> str:
    """A point, as `Axis.place` gives it."""
    pairs = zip(binning.axes, np.reshape(x, (-1, 1)), strict=True)
    each = [axis.place(forward(axis.transform, one)[0]).removeprefix("x = ") for axis, one in pairs]
    if len(each) == 1:
        return f"x = {each[0]}"
    names = ", ".join(variable_names(binning))
    label = f"({names})" if any(axis.name for axis in binning.axes) else "x"
    return f"{label} = ({', '.join(each)})"


def generic_names(binning: Binning) -> list[str]:
    """x, or x1, x2 and so on: the headers of our files."""
    return ["x"] if binning.variables == 1 else [f"x{a + 1}" for a in range(binning.variables)]


def variable_names(binning: Binning) -> list[str]:
    """For people: the columns' own names, where they have any."""
    pairs = zip(binning.axes, generic_names(binning), strict=True)
    return [axis.name or generic for axis, generic in pairs]


def require_room(binning: Binning, size: float, what: str) -> None:
    """Refuse bins for which `what` takes `size` bytes, and say how many would do."""
    bins = " × ".join(map(str, binning.shape))
    try:
        require_memory(size, f"{what} {bins} bins")
    except TooLarge as error:
        most = binning.bins * memory_at_hand() / size / 2
        raise TooLarge(f"{error}: {shape_within(binning.shape, most)} bins would do") from None


def shape_within(shape: Sequence[int], most: float) -> str:
    """Such as "64 × 32": powers of two, near `shape`, that make at most `most` bins."""
    sizes = [1 << size.bit_length() - 1 for size in shape]
    while math.prod(sizes) > most and max(sizes) > 4:
        sizes[sizes.index(max(sizes))] //= 2
    return " × ".join(map(str, sizes))
