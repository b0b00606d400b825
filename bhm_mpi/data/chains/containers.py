"""The chains in other libraries' objects. They are told by their attributes, and none is imported.

Dimensions go by their names. Only an array that has none goes by the rule of `_time_first`.
"""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from bhm_mpi.errors import InputError

CHAIN_NAMES = ("chain", "chains", "walker", "walkers")
_STEP_NAMES = ("draw", "draws", "step", "steps", "sample", "samples", "iteration", "time", "frame")


class Draws(NamedTuple):
    columns: dict[str, Sequence[np.ndarray]]  # for each name, its chains
    note: str  # how they were told apart


class Labelled(NamedTuple):
    """An array with named dimensions."""

    name: str
    values: Any
    dimensions: Sequence[str]
    labels: Sequence[Sequence[object] | None]  # along each


def draws_in(source: Any) -> Draws | None:
    """From ArviZ, xarray, emcee, an array of three dimensions, or {name: chains}."""
    if is_frame(source):
        return None
    source = getattr(source, "posterior", source)
    if hasattr(source, "get_chain"):
        return of_walkers(source.get_chain())
    if hasattr(source, "data_vars"):
        return of_labelled([_labelled(one) for one in source.data_vars.values()])
    if hasattr(source, "dims") and hasattr(source, "coords"):
        return of_labelled([_labelled(source)])
    if isinstance(source, Mapping):
        return _of_mapping(source)
    return of_unlabelled(source) if isinstance(source, np.ndarray) and source.ndim == 3 else None


def is_frame(source: object) -> bool:
    return hasattr(source, "columns") and hasattr(source, "reset_index")


def _labelled(array: Any) -> Labelled:
    labels = [array.coords[one].values if one in array.coords else None for one in array.dims]
    return Labelled(str(array.name or "x"), array.values, list(map(str, array.dims)), labels)


def of_labelled(arrays: Sequence[Labelled]) -> Draws:
    """An array such as theta[chain, draw, school] gives a column for each school."""
    columns: dict[str, Sequence[np.ndarray]] = {}
    for name, values, dimensions, labels in arrays:
        chain, step = (
            [a for a, one in enumerate(dimensions) if one.lower() in known][:1]
            for known in (CHAIN_NAMES, _STEP_NAMES)
        )
        if len(dimensions) == 1 and len(arrays) == 1 and not chain:
            step = [0]
        if not step or values.dtype.kind not in "biuf":
            continue
        rest = [a for a in range(len(dimensions)) if a not in chain + step]
        table = np.transpose(values[...], [*rest, *chain, *step])
        words = [range(values.shape[a]) if (one := labels[a]) is None else one for a in rest]
        for i, place in zip(
            np.ndindex(table.shape[: len(rest)]), itertools.product(*words), strict=True
        ):
            entry = f"[{','.join(map(str, place))}]" * bool(rest)
            columns[name + entry] = list(np.atleast_2d(table[i]))
    if not columns:
        found = ", ".join(dict.fromkeys(one for array in arrays for one in array.dimensions))
        raise InputError(
            f"there are no numbers along a dimension called {', '.join(_STEP_NAMES[::2])} or "
            f"frame: the dimensions are {found or 'none'}. Rename the one in time to draw, and any "
            "of independent runs to chain"
        )
    return _checked(columns, "by the names of the dimensions")


def of_walkers(chain: np.ndarray, note: str = "emcee's walkers as chains") -> Draws:
    """From [step, walker, parameter]. The parameters count from 1."""
    return _checked({f"x{i}": list(one) for i, one in enumerate(chain.T, 1)}, note)


def of_unlabelled(array: np.ndarray) -> Draws:
    if array.dtype.kind not in "biuf" or not array.size:
        raise InputError(f"an array of {array.dtype} with the shape {array.shape} has no samples")
    if _time_first(array):
        return of_walkers(array, "the array taken as [step, chain, parameter]")
    return of_walkers(array.swapaxes(0, 1), "the array taken as [chain, step, parameter]")


def _time_first(array: np.ndarray) -> bool:
    """Time is the axis along which neighbours are plainly more alike, or else the longer one."""
    if min(array.shape[:2]) >= 8:
        first, second = (np.abs(np.diff(array[..., 0] * 1.0, axis=a)).mean() for a in (0, 1))
        if min(first, second) < 0.7 * max(first, second):
            return bool(first < second)
    return array.shape[0] >= array.shape[1]


def _of_mapping(source: Mapping[Any, Any]) -> Draws:
    columns: dict[str, Sequence[np.ndarray]] = {}
    for name, given in source.items():
        try:
            chains = [np.asarray(one, float) for one in (given if np.ndim(given[0]) else [given])]
        except (TypeError, ValueError, LookupError):
            chains = []
        if not chains or any(one.ndim != 1 for one in chains):
            raise InputError(f"'{name}' must be a series of numbers, or a list of such chains")
        if isinstance(given, np.ndarray) and len(chains) > chains[0].size:
            raise InputError(
                f"'{name}' has {len(chains)} chains of {chains[0].size} steps. For steps × walkers "
                "give a.T; if it is meant so, give list(a)"
            )
        columns[str(name)] = chains
    return _checked(columns, "as given")


def _checked(columns: dict[str, Sequence[np.ndarray]], note: str) -> Draws:
    lengths = {tuple(map(len, chains)) for chains in columns.values()}
    if len(lengths) != 1 or not min(lengths.pop(), default=0):
        raise InputError("all columns need the same chains, each with some samples")
    return Draws(columns, note)
