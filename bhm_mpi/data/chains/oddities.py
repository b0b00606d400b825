"""What no smooth density can describe in raw samples, with the way to fit the rest."""

import itertools
import shlex
from collections.abc import Iterator, Sequence

import numpy as np

from bhm_mpi.data.chains.bins import Extent
from bhm_mpi.data.histogram.axes import corners
from bhm_mpi.data.histogram.axis import Binning
from bhm_mpi.errors import InputError

_POINT_MASS = 0.01  # share of the samples; and it must be ten times that of any other value
_FEW = 100  # effective samples
_THIN = 1e-5  # of their spread: so near to one curve, samples have only been rounded off it
_RIDGE = 0.995  # correlation


def about_outliers(extent: Extent, a: int, name: str) -> Iterator[str]:
    below, above = extent.outliers(a)
    if far := [*extent.extremes[0, :below, a], *extent.extremes[1, :above, a]]:
        yield (
            f"{len(far)} sample{' lies' if len(far) == 1 else 's lie'} far from all others, at "
            f"{name} = {', '.join(f'{x:.6g}' for x in far)}. The fit leaves that out, as outside "
            "its domain: check whether it is a fault of the simulation"
        )


def about_point_mass(extent: Extent, binning: Binning, a: int, command: str) -> Iterator[str]:
    """If many samples inside the domain have exactly the same x, and the others do not."""
    x, axis = extent.preview[:, a], binning.axes[a]
    values, counts = np.unique(x, return_counts=True)
    value, most = values[counts.argmax()], counts.max()
    is_alone = most > max(
        _POINT_MASS * x.size, 20, 10 * np.sort(counts)[:-3].max(initial=x.size * (counts.size < 4))
    )
    if not (is_alone and axis.edges[0] <= value <= axis.edges[-1]):
        return
    ends, side = corners(binning).T, int((x < value).sum() > (x > value).sum())
    rest = x[x < value] if side else x[x > value]
    ends[a, side] = value + min(
        (rest[np.abs(rest - value).argmin()] - value) / 2,
        1e-6 * np.ptp(x) * (1 - 2 * side),
        key=abs,
    )
    numbers = " ".join(f"{end:.12g}" for end in ends.ravel())
    yield (
        f"{most / x.size:.0%} of the samples are exactly {value:.12g}, which no smooth density can "
        f"describe. To fit those {'below' if side else 'above'} it"
        + (
            f":\n    {command} --range {numbers}"
            if command
            else f", give range={ends.squeeze().tolist()}"
        )
    )


def about_ridge(extent: Extent, words: Sequence[str], command: str) -> Iterator[str]:
    """If two variables are so correlated that their samples lie in a strip as narrow as a bin."""
    if len(extent.variables) < 2 or not extent.preview.std(axis=0).all():
        return
    covariance = np.cov(extent.preview.T)
    correlations = np.triu(np.corrcoef(extent.preview.T), 1)
    a, b = np.unravel_index(np.abs(correlations).argmax(), correlations.shape)
    if abs(correlations[a, b]) < _RIDGE:
        return
    slope = covariance[a, b] / covariance[a, a]
    digits = int(np.clip(1 - 0.5 * np.log10(1 - correlations[a, b] ** 2 + 1e-16), 2, 9))
    factor = f"{abs(slope):.{digits}g}*".removeprefix("1*")
    combination = f"{words[b]}{'-' if slope > 0 else '+'}{factor}{words[a]}"
    chosen = shlex.quote(",".join([*words[:b], combination, *words[b + 1 :]]))
    spelt = f"{words[b]} {'−' if slope > 0 else '+'} {factor.replace('*', '·')}{words[a]}"
    yield (
        f"{words[a]} and {words[b]} have a correlation of {correlations[a, b]:.{2 * digits}g}, so "
        f"the samples lie on a ridge that the bins may not resolve. Fit {spelt} in place of "
        f"{words[b]}, "
        "which has the same density" + f":\n    {command} --x {chosen}" * bool(command)
    )


def about_weights(sums: np.ndarray) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """A note on Kish's effective number of samples, and a warning if it is small.

    `sums` are of the rows, of their weights and of the squares.
    """
    rows, effective = sums[0], sums[1] ** 2 / sums[2]
    note = (
        f"with the bias as weights, the {rows:,.0f} rows are worth {effective:,.0f}, before any "
        "correlation"
    )
    warning = (
        f"a few rows carry the weight: the {rows:,.0f} are worth only {effective:.3g} samples, so "
        "the curve and its errors may be far off. Check kT and the units of the bias, and that "
        "the offset c(t) of metadynamics is taken off; or leave out the start with --discard"
    )
    return (note,), (warning,) * bool(effective < min(_FEW, rows / 10))


def require_no_curve(extent: Extent, names: Sequence[str]) -> None:
    """Refuse two variables of which one is a function of the other: they have no joint density."""
    for a, b in itertools.permutations(range(len(names)), 2):
        x, first = np.unique(extent.preview[:, a], return_index=True)
        y = extent.preview[first, b]
        if min(x.size, np.unique(y).size) < max(_FEW, x.size / 4):
            continue
        between = y[:-2] + (y[2:] - y[:-2]) * (x[1:-1] - x[:-2]) / (x[2:] - x[:-2])
        if np.quantile(np.abs(y[1:-1] - between), 0.9) < _THIN * np.ptp(np.quantile(y, [0.1, 0.9])):
            raise InputError(
                f"{names[b]} is a function of {names[a]}, so the samples lie on a curve and have "
                f"no density in both. Fit {names[a]} without {names[b]}"
            )
