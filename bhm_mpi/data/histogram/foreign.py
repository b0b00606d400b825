"""Other libraries' histograms, recognised by their shape so that none is a dependency.

Counts become a density, and sums of weights stay in weights per unit of x. Which of the two a
histogram holds is told by its storage, never by the numbers in it.
"""

from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from bhm_mpi.checks import floats
from bhm_mpi.data.histogram.histogram import Histogram
from bhm_mpi.data.histogram.integrals import Integrals, of_weights
from bhm_mpi.errors import InputError


class PlottableHistogram(Protocol):
    """A histogram that follows the UHI protocol, as those of hist, boost-histogram and ROOT do."""

    def values(self) -> ArrayLike: ...
    def variances(self) -> ArrayLike | None: ...


Foreign = PlottableHistogram | tuple[np.ndarray | list[np.ndarray], ...]  # or numpy.histogram's


def is_foreign(data: object) -> bool:
    """Whether `data` comes from one of NumPy's histogram functions or follows the UHI protocol."""
    if not isinstance(data, tuple | list):
        return all(
            hasattr(data, name) for name in ("axes", "kind", "values", "variances", "counts")
        )
    if len(data) == 2 and isinstance(data[1], list | tuple):  # of histogramdd
        data = [data[0], *data[1]]
    if len(data) < 2 or not all(isinstance(part, np.ndarray) for part in data):
        return False
    counts, *edges = data
    are_edges = all(row.ndim == 1 and (row[1:] > row[:-1]).all() for row in edges)
    return are_edges and counts.shape == tuple(row.size - 1 for row in edges)


def convert(data: Any) -> Histogram | Integrals:
    """Counts and profiles become a Histogram; sums of weights become Integrals."""
    if isinstance(data, tuple | list):
        if not _are_whole(floats("counts", data[0])):
            raise InputError(
                "the numpy.histogram pair does not hold whole counts: with density=True or "
                "weights its errors are unknown, so fill a bhm.Histogram with the samples instead"
            )
        return Histogram.from_moments(data[1] if len(data) == 2 else data[1:], data[0])
    edges = [_edges(axis) for axis in data.axes]
    values = floats("the histogram's values", data.values())
    if data.variances() is None:
        raise InputError(
            "the histogram has weights but no variances: fill it with the storage Weight"
        )
    variances = floats("the histogram's variances", data.variances())
    if data.kind == "MEAN":
        return _from_profile(data, edges, values, variances)
    keeps_weights = _keeps_weights(data)
    are_counts = np.array_equal(values, variances) and _are_whole(values)
    if keeps_weights or (keeps_weights is None and not np.array_equal(values, variances)):
        return of_weights(edges, values, variances)
    if not are_counts:
        raise InputError(
            "the histogram was weighted or scaled, but has no sums of squared weights, so its "
            "errors are unknown: fill it with the storage Weight, or after Sumw2()"
        )
    return Histogram.from_moments(edges, values, outside=_outside(data.values))


def _are_whole(values: np.ndarray) -> bool:
    return bool((values == np.floor(values)).all())


def _keeps_weights(data: Any) -> bool | None:
    """Whether it has sums of squared weights; None for a library that does not say."""
    if hasattr(data, "storage_type"):  # boost-histogram and hist
        return "Weight" in data.storage_type.__name__
    if hasattr(data, "GetSumw2N"):  # ROOT
        return bool(data.GetSumw2N())
    return getattr(data, "weighted", None)  # uproot


def _edges(axis: Any) -> np.ndarray:
    if axis.traits.discrete:
        raise InputError("the histogram's axis is discrete: a smooth fit needs a continuous one")
    return np.array([axis[0][0], *(upper for _, upper in axis)], float)


def _from_profile(
    data: Any, edges: list[np.ndarray], means: np.ndarray, variances: np.ndarray
) -> Histogram:
    counts = floats("the histogram's counts", _inside(data.counts))
    counts = np.nan_to_num(counts)  # 0/0 in empty bins
    if not (_are_whole(counts) and _has_unit_weights(data, counts)):
        raise InputError("the profile has weighted entries: fill it with weight · value instead")
    # `variances` are those of the means. ROOT divides M2 by n², boost-histogram by n(n − 1).
    from_root = type(data).__module__.split(".")[0] in ("uproot", "ROOT", "cppyy")
    m2 = np.where(counts > 1, variances, 0.0) * counts * (counts - (not from_root))
    return Histogram.from_moments(edges, counts, means, m2, _outside(data.counts))


def _has_unit_weights(profile: Any, counts: np.ndarray) -> bool:
    """Equal weights leave the effective counts whole, but not equal to the sums of weights."""
    if hasattr(profile, "storage_type") and _keeps_weights(profile):
        return np.array_equal(profile.view().sum_of_weights, counts)
    if hasattr(profile, "member"):  # uproot
        squares = profile.member("fBinSumw2")
        return not len(squares) or np.array_equal(squares, profile.member("fBinEntries"))
    return True


def _inside(entries: Any) -> Any:
    """Some versions of uproot include the overflow bins, unless they are told not to."""
    try:
        return entries(flow=False)
    except TypeError:
        return entries()


def _outside(entries: Any) -> int:
    """Entries in the underflow and overflow bins, which the protocol leaves optional."""
    try:
        return round(
            np.nansum(entries(flow=True), dtype=float) - np.nansum(_inside(entries), dtype=float)
        )
    except TypeError:
        return 0
