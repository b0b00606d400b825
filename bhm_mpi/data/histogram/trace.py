"""The first samples of a histogram in their order, which show what the bins cannot."""

from dataclasses import dataclass, field, replace

import numpy as np

LENGTH = 2048
_FEWEST = 64
_SIGMAS_NEXT, _SIGMAS_ANY = 3.7, 5.5  # false alarms of 1e-4, at lag 1 and at any lag
_ON_LATTICE = 0.02  # of its spacing


@dataclass(frozen=True)
class Trace:
    x: np.ndarray = field(default_factory=lambda: np.empty(0))
    values: np.ndarray = field(default_factory=lambda: np.empty(0))  # none if they were one number
    caveats: tuple[str, ...] = ()  # what the reader of the samples found doubtful
    notes: tuple[str, ...] = ()  # and what it did to them, for the summary
    is_wanted: bool = True  # of many streams, one is enough

    @property
    def is_full(self) -> bool:
        return len(self.x) >= LENGTH or not self.is_wanted

    def extended(self, x: np.ndarray, values: np.ndarray) -> "Trace":
        x = x[: LENGTH - len(self.x)]
        kept = self.values
        if values.ndim or len(x) == 1:
            kept = np.append(kept, values.reshape(-1)[: min(len(x), LENGTH - kept.size)])
        return replace(self, x=np.concatenate([self.x.reshape(-1, *x.shape[1:]), x]), values=kept)

    @property
    def is_correlated(self) -> bool:
        """Whether the samples remember those before them, as a Markov chain's do."""
        columns = np.atleast_2d(self.x.T)
        return not any(map(_is_in_order, columns)) and any(map(_remembers, [*columns, self.values]))


NO_TRACE, UNTRACED = Trace(), Trace(is_wanted=False)


def joined(traces: list[Trace]) -> Trace:
    """The first one with samples stands for all, with the caveats of all."""
    caveats = dict.fromkeys(caveat for trace in traces for caveat in trace.caveats)
    notes = dict.fromkeys(note for trace in traces for note in trace.notes)
    first = next((trace for trace in traces if trace.x.size), NO_TRACE)
    return replace(first, caveats=tuple(caveats), notes=tuple(notes), is_wanted=True)


def _is_in_order(x: np.ndarray) -> bool:
    """Sorted, or a grid that is gone through again and again: then the order tells nothing."""
    rises, falls = (x[1:] > x[:-1]).sum(), (x[1:] < x[:-1]).sum()
    return bool(min(rises, falls) < 0.05 * (rises + falls) and rises + falls > 20)


def _remembers(series: np.ndarray) -> bool:
    """By the autocorrelation of the ranks, which no heavy tail upsets."""
    if series.size < _FEWEST:
        return False
    _, which, ties = np.unique(series, return_inverse=True, return_counts=True)
    ranks = (ties.cumsum() - ties / 2)[which]
    if ties.max() > series.size - 20:  # so few are different that two in a row would be an alarm
        return False
    power = np.abs(np.fft.rfft(ranks - ranks.mean(), 2 * series.size)) ** 2
    lagged = np.fft.irfft(power)[: series.size // 2]
    sigmas = lagged[1:] / lagged[0] * np.sqrt(series.size)
    # Walkers that move together are filled in turn, and return at the lag of their number.
    # A quasi-random sequence returns too, but has negative correlations to make up for it.
    returns = sigmas.max() > max(_SIGMAS_ANY, -3 * sigmas.min(), 0.25 * np.sqrt(series.size))
    return bool(sigmas[0] > _SIGMAS_NEXT or returns)


def lattice_of(x: np.ndarray, fewest: int = 8) -> tuple[float, float] | None:
    """One point and the spacing, if the positions are whole numbers, rounded or on a mesh."""
    points = np.unique(x[np.isfinite(x)])
    if points.size < fewest:
        return None
    gaps = np.diff(points)
    gaps = gaps[gaps > 1e-12 * np.abs(points).max()]
    if gaps.size < fewest - 1:
        return None
    spacing = gaps.min()
    for longest in (1.5, 30, np.inf):  # each estimate is good enough to count the longer gaps
        short = gaps[gaps < longest * spacing]
        spacing = short.sum() / np.rint(short / spacing).sum()
    steps = (points - points[0]) / spacing
    if steps[-1] > 2**24 or np.abs(steps - np.rint(steps)).max() > _ON_LATTICE:
        return None
    return float(points[0]), float(spacing)


def lattice_bins(
    lattice: tuple[float, float], lower: float, upper: float, most: int
) -> tuple[float, float, int]:
    """Ends and a number of bins, each with as many points of the lattice, and none on an edge."""
    origin, spacing = lattice
    first = np.ceil((lower - origin) / spacing - _ON_LATTICE)
    points = int(np.floor((upper - origin) / spacing + _ON_LATTICE) - first) + 1
    each = -(-points // most)
    bins, start = points // each, origin + (first - 0.5) * spacing
    return float(start), float(start + bins * each * spacing), bins
