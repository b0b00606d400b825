"""Raw samples that a user gives as an array, or as a list of chains."""

import re
from typing import Any

import numpy as np

from bhm_mpi.checks import MAX_VALUE, floats, require
from bhm_mpi.data.chains.containers import draws_in, is_frame
from bhm_mpi.data.chains.series import Series, Variable
from bhm_mpi.data.histogram import foreign
from bhm_mpi.data.histogram.axes import MAX_AXES
from bhm_mpi.errors import InputError, located

_NO_VARIABLE = re.compile(r"\W?(chain|walker|draw|(log_?)?weights?|logwt?|log_w)_*", re.I)


def are_raw(data: object, has_more: bool = False) -> bool:
    """Whether these are samples. With weights or a bias, a pair of arrays is no histogram."""
    if foreign.is_foreign(data) and not (has_more and isinstance(data, list | tuple)):
        return False
    if isinstance(data, list | tuple) and data and not _is_array(data):
        return all(map(_is_array, data))
    return _is_array(data)


def unpacked(data: Any) -> Any:
    """The chains of a container with one parameter, and anything else as it is."""
    if is_frame(data) and (odd := other_columns(data)):
        raise InputError(
            f"this table has a column '{odd[0]}', so its columns are not all variables: fit "
            "bhm.read(data, x=NAME), which knows chains and weights"
        )
    if isinstance(data, dict) or (draws := draws_in(data)) is None:
        return data
    name, *others = draws.columns
    if others:
        raise InputError(
            f"these chains have {len(others) + 1} parameters ({', '.join([name, *others[:9]])}): "
            f"choose among them, as in bhm.fit(bhm.read(data, x={name!r}))"
        )
    return list(draws.columns[name])


def other_columns(frame: Any) -> list[object]:
    """Those of a data frame that tell chains or weights."""
    names = [*frame.columns, *frame.index.names]
    return [one for one in names if _NO_VARIABLE.fullmatch(str(one))]


def _is_array(data: object) -> bool:
    if isinstance(data, list | tuple):
        return bool(data) and isinstance(data[0], float | int | np.number)
    if foreign.is_foreign(data) or not hasattr(data, "__array__"):
        return False
    return np.asarray(data).dtype != object and np.asarray(data).ndim > 0


def chains_of(data: Any, weights: Any = None) -> list[Series]:
    """One series for an array, or one for each array in a list."""
    if _is_array(data):
        return [_series(data, weights)]
    if weights is not None and (not hasattr(weights, "__len__") or len(weights) != len(data)):
        raise InputError(f"weights must be a list with an array for each of the {len(data)} chains")
    if not isinstance(data[0], np.ndarray) and max(map(len, data)) <= MAX_AXES:
        raise InputError("a list of points must be an array: give np.array(points)")
    chains = []
    for i, array in enumerate(data):
        with located(f"chain {i}"):
            chains.append(_series(array, None if weights is None else weights[i]))
    return chains


def _series(array: object, weights: object) -> Series:
    x = floats("the series", array)
    if x.ndim > 2 or not x.size or (x.ndim == 2 and not x.shape[1] <= min(MAX_AXES, len(x) // 8)):
        raise InputError(
            "a series of samples must be one row of numbers, or have a column for each of up to "
            f"{MAX_AXES} variables, not the shape {x.shape}. Give several chains as a list: "
            "list(a) for chains × draws, or list(a.T) for draws × walkers. For a row for each "
            "variable, give a.T; to choose among many columns, bhm.read(data, x=1)"
        )
    if not np.isfinite([x.min(), x.max()]).all():  # which takes no memory
        require(np.isfinite(x), "the series", x, "a sample must be finite")
    columns, values = x.reshape(len(x), -1), _weights(weights, len(x))
    variables = (Variable(),) * columns.shape[1]
    series = Series(
        len(x), lambda a, b: (columns[a:b], values[a:b]), variables, weights is not None
    )
    if len(variables) > 1 and weights is None and series.survey.is_sorted.any():
        raise InputError(
            f"column {series.survey.is_sorted.argmax()} of the array is in order, so these are no "
            "samples of several variables. Leave out a time; for a table, use bhm.Points or "
            "bhm.Integrals"
        )
    return series


def _weights(given: object, count: int) -> np.ndarray:
    if given is None:
        return np.broadcast_to(1.0, count)
    if (weights := floats("weights", given)).shape != (count,):
        raise InputError(f"weights has the shape {weights.shape}, for {count} samples")
    rule = "a weight must be finite and not negative. For signs, fill a Histogram"
    require((weights >= 0) & (weights <= MAX_VALUE), "weights", weights, rule)
    return weights
