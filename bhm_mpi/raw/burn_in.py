"""Cutting off the start of a chain, before it has forgotten where it began."""

import itertools

import numpy as np

from bhm_mpi.checks import real
from bhm_mpi.errors import InputError
from bhm_mpi.raw.series import Series

AUTO = "auto"
Discard = float | str  # a share, a number of samples, or AUTO
_SLICES = 1024
_MARGIN = 2  # MSER stops while the transient still hides in the noise of the mean


def checked_discard(given: object) -> Discard:
    if given is None or (isinstance(given, str) and given == AUTO):
        return given or 0
    if (
        isinstance(given, str)
        or (number := real("discard", given)) < 0
        or (number > 1 and number % 1)
    ):
        raise InputError(
            f"discard must be a share below 1, a whole number of samples or 'auto', not {given!r}"
        )
    return number


def burn_in(series: Series, discard: Discard) -> int:
    """How many samples to drop."""
    if isinstance(discard, str):
        return _by_mser(series)
    count = int(discard) if discard >= 1 else round(discard * series.count)
    if count >= series.count:
        raise InputError(f"discard = {discard:g} leaves none of a chain's {series.count:,} samples")
    return count


def _by_mser(series: Series) -> int:
    """By White's rule: the start from which the mean has the least standard error. At most half.

    It is applied to each variable and to its square distance from the late samples' median.
    """
    slices = min(_SLICES, series.count // 5)
    if slices < 4:
        return 0
    late = series.without_first(series.count // 2).preview(4096)[0]
    lower, middle, upper = np.quantile(late, [0.001, 0.5, 0.999], axis=0)
    ends, means = np.arange(slices + 1) * series.count // slices, []
    for start, stop in itertools.pairwise(ends.tolist()):
        # Within twice the late samples' reach, so that a long tail is not taken for a transient.
        parts = (
            np.clip(x - middle, 2 * (lower - middle), 2 * (upper - middle))
            for x, _ in series.parts(start, stop)
        )
        means.append(np.sum([np.c_[x, x**2].sum(axis=0) for x in parts], axis=0) / (stop - start))
    backwards, left = np.array(means[::-1]), np.arange(1, slices + 1)[:, None]
    squares = (backwards**2).cumsum(axis=0) - backwards.cumsum(axis=0) ** 2 / left
    first = (squares / left**2)[::-1][: slices // 2].argmin(axis=0).max()
    return int(ends[min(_MARGIN * first, slices // 2)])
