"""Other libraries' histograms, recognised by their shape so that none is a dependency."""

from typing import Any

import numpy as np

from bhm_mpi.checks import floats
from bhm_mpi.errors import InputError
from bhm_mpi.histogram.histogram import Histogram
from bhm_mpi.histogram.integrals import Integrals


def is_foreign(data: Any) -> bool:
    """Whether `data` is a `numpy.histogram` pair or follows the UHI protocol."""
    if isinstance(data, tuple | list):
        return len(data) == 2 and all(isinstance(part, np.ndarray) for part in data)
    return all(hasattr(data, name) for name in ("axes", "kind", "values", "variances", "counts"))


def convert(data: Any) -> Histogram | Integrals:
    """Counts and profiles become a Histogram; sums of weights become Integrals."""
    if isinstance(data, tuple | list):
        counts = floats("counts", data[0])
        if (counts != np.floor(counts)).any():
            raise InputError(
                "the numpy.histogram pair does not hold whole counts: with density=True or "
                "weights its errors are unknown, so fill a bhm.Histogram with the samples instead"
            )
        return Histogram.from_moments(data[1], data[0])

    edges = _edges(data)
    values = floats("the histogram's values", data.values())
    if data.variances() is None:
        raise InputError(
            "the histogram has weights but no variances: fill it with the storage Weight"
        )
    variances = floats("the histogram's variances", data.variances())
    if data.kind == "MEAN":
        return _from_profile(data, edges, values, variances)
    if np.array_equal(values, variances) and (values == np.floor(values)).all():
        return Histogram.from_moments(edges, values, outside=_outside(data.values))
    # The number of samples is lost, so the fit stays in weights per unit of x.
    effective = np.divide(values**2, variances, out=np.zeros_like(values), where=variances > 0)
    return Integrals(edges, values, np.sqrt(variances), effective)


def _edges(data: Any) -> np.ndarray:
    if len(data.axes) != 1:
        raise InputError(f"the histogram has {len(data.axes)} axes: project it onto one first")
    axis = data.axes[0]
    if axis.traits.discrete:
        raise InputError("the histogram's axis is discrete: a smooth fit needs a continuous one")
    return np.array([axis[0][0], *(upper for _, upper in axis)], float)


def _from_profile(
    data: Any, edges: np.ndarray, means: np.ndarray, variances: np.ndarray
) -> Histogram:
    counts = floats("the histogram's counts", data.counts())
    if (counts != np.floor(counts)).any():
        raise InputError("the profile has weighted entries: fill it with weight · value instead")
    # `variances` are those of the means. ROOT divides M2 by n², boost-histogram by n(n − 1).
    from_root = type(data).__module__.split(".")[0] in ("uproot", "ROOT", "cppyy")
    m2 = np.where(counts > 1, variances, 0.0) * counts * (counts - (not from_root))
    return Histogram.from_moments(edges, counts, means, m2, _outside(data.counts))


def _outside(entries: Any) -> int:
    """Entries in the underflow and overflow bins, which the protocol leaves optional."""
    try:
        return round(np.nansum(entries(flow=True), dtype=float) - np.nansum(entries(), dtype=float))
    except TypeError:
        return 0
