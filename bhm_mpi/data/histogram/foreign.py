"""Other libraries' histograms are recognised by their attributes, so none is a dependency.

Counts become a density, and sums of weights stay in weights per unit of x. A histogram's storage
type says which of the two it holds. The numbers in it decide only if its library does not say.
"""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from bhm_mpi.checks import floats
from bhm_mpi.data.histogram.histogram import Histogram
from bhm_mpi.data.histogram.integrals import Integrals, table_of_weights
from bhm_mpi.errors import InputError

_UHI_ATTRIBUTES = ("axes", "kind", "values", "variances", "counts")  # The protocol requires these.
_ROOT_PACKAGES = ("uproot", "ROOT", "cppyy")  # Their profiles follow ROOT's conventions.


class PlottableHistogram(Protocol):
    """Such a histogram follows the UHI protocol, as those of hist, boost-histogram and ROOT do."""

    def values(self) -> ArrayLike: ...
    def variances(self) -> ArrayLike | None: ...


# The tuple is what one of NumPy's histogram functions returns.
Foreign = PlottableHistogram | tuple[np.ndarray | list[np.ndarray], ...]


def is_foreign(data: object) -> bool:
    """Return whether `data` is the result of a NumPy histogram function, or a UHI histogram."""
    if isinstance(data, tuple | list):
        return _is_numpy_histogram(data)
    return all(hasattr(data, name) for name in _UHI_ATTRIBUTES)


def convert(data: Any) -> Histogram | Integrals:
    """Turn foreign counts or a profile into a Histogram, and sums of weights into Integrals."""
    if isinstance(data, tuple | list):
        return _convert_numpy(data)

    edges = [_read_edges(axis) for axis in data.axes]
    values = floats("the histogram's values", data.values())
    if data.variances() is None:
        raise InputError(
            "the histogram has weights but no variances: fill it with the storage Weight"
        )
    variances = floats("the histogram's variances", data.variances())
    if data.kind == "MEAN":
        return _convert_profile(data, edges, values, variances)

    has_poisson_variances = np.array_equal(values, variances)
    is_weighted = _stores_squared_weights(data)
    if is_weighted is None:
        is_weighted = not has_poisson_variances
    if is_weighted:
        return table_of_weights(edges, values, variances)
    if not (has_poisson_variances and _are_integers(values)):
        raise InputError(
            "the histogram was weighted or scaled, but has no sums of squared weights, so its "
            "errors are unknown: fill it with the storage Weight, or after Sumw2()"
        )
    return Histogram.from_moments(edges, values, outside=_count_outside(data.values))


def _is_numpy_histogram(parts: Sequence[Any]) -> bool:
    """Return whether these are an array of counts, and rising edges for each of its axes."""
    if len(parts) == 2 and isinstance(parts[1], list | tuple):
        parts = [parts[0], *parts[1]]  # numpy.histogramdd puts its edges into one list.
    if len(parts) < 2 or not all(isinstance(part, np.ndarray) for part in parts):
        return False
    counts, *edges = parts
    for row in edges:
        if row.ndim != 1 or not (row[1:] > row[:-1]).all():
            return False
    return counts.shape == tuple(row.size - 1 for row in edges)


def _convert_numpy(parts: Sequence[Any]) -> Histogram:
    counts = parts[0]
    if not _are_integers(floats("counts", counts)):
        raise InputError(
            "the numpy.histogram pair does not hold whole counts: with density=True or "
            "weights its errors are unknown, so fill a bhm.Histogram with the samples instead"
        )
    edges = parts[1] if len(parts) == 2 else parts[1:]  # numpy.histogram2d returns three parts.
    return Histogram.from_moments(edges, counts)


def _convert_profile(
    profile: Any, edges: list[np.ndarray], means: np.ndarray, variances: np.ndarray
) -> Histogram:
    """Recover each bin's M2 from the variance of its mean.

    That variance is M2/n² in ROOT, and M2/(n·(n − 1)) in boost-histogram.
    """
    counts = floats("the histogram's counts", _read_without_flow(profile.counts))
    counts = np.nan_to_num(counts)  # The effective count of an empty bin is 0/0.
    if not (_are_integers(counts) and _has_unit_weights(profile, counts)):
        raise InputError("the profile has weighted entries: fill it with weight · value instead")

    package = type(profile).__module__.split(".")[0]
    degrees_of_freedom = counts if package in _ROOT_PACKAGES else counts - 1
    m2 = np.where(counts > 1, variances, 0.0) * counts * degrees_of_freedom
    return Histogram.from_moments(edges, counts, means, m2, _count_outside(profile.counts))


def _are_integers(values: np.ndarray) -> bool:
    return bool((values == np.floor(values)).all())


def _stores_squared_weights(histogram: Any) -> bool | None:
    """Return whether the storage has sums of squared weights, or None if that is not known."""
    if hasattr(histogram, "storage_type"):  # boost-histogram and hist
        return "Weight" in histogram.storage_type.__name__
    if hasattr(histogram, "GetSumw2N"):  # ROOT
        return bool(histogram.GetSumw2N())
    return getattr(histogram, "weighted", None)  # uproot


def _has_unit_weights(profile: Any, counts: np.ndarray) -> bool:
    """Return whether a profile's entries have the weight 1, as far as its library shows that.

    Integer `counts` do not prove it, since equal weights of any size give those effective counts.
    """
    if hasattr(profile, "storage_type") and _stores_squared_weights(profile):
        return np.array_equal(profile.view().sum_of_weights, counts)
    if hasattr(profile, "member"):  # uproot
        squared_weights = profile.member("fBinSumw2")
        if len(squared_weights) > 0:
            return np.array_equal(squared_weights, profile.member("fBinEntries"))
    return True


def _read_edges(axis: Any) -> np.ndarray:
    """Return the edges of a UHI axis, which is a sequence of (lower, upper) pairs."""
    if axis.traits.discrete:
        raise InputError("the histogram's axis is discrete: a smooth fit needs a continuous one")
    first_edge = axis[0][0]
    upper_edges = [upper for _, upper in axis]
    return np.array([first_edge, *upper_edges], float)


def _read_without_flow(read_bins: Any) -> Any:
    """Call a method such as `counts`, and leave out the underflow and overflow bins.

    Some versions of uproot include them unless they are told not to.
    """
    try:
        return read_bins(flow=False)
    except TypeError:
        return read_bins()


def _count_outside(read_bins: Any) -> int:
    """Return the entries in the underflow and overflow bins, or 0 if the library has none."""
    try:
        total = np.nansum(read_bins(flow=True), dtype=float)
        inside = np.nansum(_read_without_flow(read_bins), dtype=float)
        return round(total - inside)
    except TypeError:  # The protocol does not require the argument `flow`.
        return 0
