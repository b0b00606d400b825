"""One chain of raw samples, which is read in parts so that any length needs the same memory."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bhm_mpi.data.histogram.axis import Binning
from bhm_mpi.data.histogram.biasing import Bias
from bhm_mpi.data.histogram.ensemble import DEEPEST, UNBIASED, Ensemble
from bhm_mpi.data.histogram.histogram import Histogram

PREVIEW = 2**16  # samples
EXTREMES = 8  # at each end, among which outliers are looked for
_AT_ONCE = 2**15
Part = tuple[np.ndarray, np.ndarray]  # x as [sample, axis], and the values


class Variable(NamedTuple):
    """What a file says about a column."""

    name: str = ""
    lower: float = -np.inf  # hard bounds
    upper: float = np.inf
    is_periodic: bool = False
    word: str = ""  # that chooses it on a command line


class Survey(NamedTuple):
    lowest: np.ndarray  # [sample, axis]: the few lowest on each axis, rising
    highest: np.ndarray  # and the few highest
    is_sorted: np.ndarray  # for each axis


@dataclass(frozen=True)
class Series:
    count: int
    read: Callable[[int, int], Part]  # from one sample to another
    variables: tuple[Variable, ...]
    is_weighted: bool = False  # whether the values are a chain's weights, whose sum is the norm
    ensemble: Ensemble = UNBIASED  # if it is to be reweighted, the values are at first its bias V
    window: tuple[str, Bias | None] | None = None  # its name, and the u(x) under which it ran
    starts: tuple[int, ...] = ()  # of the chains after the first, if its file has several
    # Its streams on some bins, if it is joined from windows and they are not plain blocks.
    own_streams: Callable[["Series", Binning], list[Histogram]] | None = None

    def parts(self, start: int = 0, stop: int | None = None) -> Iterator[Part]:
        stop = self.count if stop is None else stop
        return (self.read(i, min(i + _AT_ONCE, stop)) for i in range(start, stop, _AT_ONCE))

    def preview(self, count: int = PREVIEW) -> Part:
        """About `count` samples, in short runs from all over the series."""
        runs = min(1024, max(count // 4, 1))
        starts = np.unique(np.arange(runs + 1) * self.count // runs).tolist()
        if self.count <= min(count, 2 * PREVIEW):
            return self.read(0, self.count)
        parts = [self.read(a, min(a + count // runs, b)) for a, b in itertools.pairwise(starts)]
        return np.concatenate([x for x, _ in parts]), np.concatenate([v for _, v in parts])

    @cached_property
    def survey(self) -> Survey:
        lowest = highest = np.empty((0, len(self.variables)))
        rises = falls = np.zeros(len(self.variables), int)
        for x, _ in self.parts():
            lowest, highest = _least(np.vstack([lowest, x])), -_least(-np.vstack([highest, x]))
            rises, falls = rises + (x[1:] > x[:-1]).sum(0), falls + (x[1:] < x[:-1]).sum(0)
        # A first and a last line may be something else.
        is_sorted = (np.minimum(rises, falls) <= 2) & (np.maximum(rises, falls) >= 8)
        return Survey(lowest, highest, is_sorted)

    def between(self, start: int, stop: int) -> "Series":
        return replace(
            self, count=stop - start, read=lambda a, b: self.read(a + start, b + start), starts=()
        )

    def without_first(self, count: int) -> "Series":
        return self.between(count, self.count) if count else self

    def chains(self) -> list["Series"]:
        ends = itertools.pairwise([0, *self.starts, self.count])
        return [self.between(*pair) for pair in ends] if self.starts else [self]

    def beside(self, other: "Series") -> "Series":
        """With the variables of another that is as long."""

        def read(start: int, stop: int) -> Part:
            x, values = self.read(start, stop)
            return np.c_[x, other.read(start, stop)[0]], values

        return replace(self, read=read, variables=self.variables + other.variables)

    def reweighted(self, top: float) -> "Series":
        """With its bias V as the weights exp((V − top)/kT)."""

        def read(start: int, stop: int) -> Part:
            x, bias = self.read(start, stop)
            logs = (bias - top) / self.ensemble.kT
            return x, np.exp(logs) * (logs > -DEEPEST)

        return replace(self, read=read, is_weighted=True)

    def wrapped(self, periods: dict[int, np.ndarray]) -> "Series":
        """With the samples of these axes brought between these ends."""

        def read(start: int, stop: int) -> Part:
            x, values = self.read(start, stop)
            x = x.copy()
            for a, (lower, upper) in periods.items():
                is_outside = (x[:, a] < lower) | (x[:, a] > upper)
                x[is_outside, a] = np.minimum(
                    lower + (x[is_outside, a] - lower) % (upper - lower), upper
                )
            return x, values

        return replace(self, read=read) if periods else self


def _least(x: np.ndarray) -> np.ndarray:
    kept = min(EXTREMES, len(x))
    return np.transpose([np.sort(np.partition(column, kept - 1)[:kept]) for column in x.T])
