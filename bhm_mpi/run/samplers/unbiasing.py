"""Dividing a guide's bias out of what a sampler returns: each step has the weight exp(+u)."""

import numpy as np

from bhm_mpi.analysis.guide.table import BiasTable
from bhm_mpi.analysis.results.observables import PLAIN
from bhm_mpi.data.histogram.averages import Kinds
from bhm_mpi.errors import InputError, suggest
from bhm_mpi.run.samplers.output import PARTS, Entries

COUNTED = ".counts"  # ends the name of the weights at an observable's x, for its mean against x


def guided_name(named: str | None, kinds: Kinds) -> str:
    """The observable that guide.observable names, or else the only curve."""
    curves = [name for name, shape in kinds.items() if shape is None and not name.endswith(COUNTED)]
    curves = [name for name in curves if not name.endswith(PARTS[1])]
    if named is None and len(curves) == 1:
        return curves[0]
    if named is None:
        raise InputError(
            f"guide.observable must name one of the sampler's curves: "
            f"{', '.join(curves) or 'it has none'}"
        )
    for name in (named, named + PARTS[0]):
        if name in curves:
            return name
    hint = (
        "it gives one plain curve, so leave that out" if PLAIN in kinds else suggest(named, curves)
    )
    raise InputError(f"guide.observable: the sampler gives no curve '{named}': {hint}")


def step_weights(guided: Entries | np.ndarray, steps: int, bias: BiasTable) -> np.ndarray:
    shape = (steps, 2) if bias.table.ndim == 2 else (steps,)
    if not isinstance(guided, Entries) or guided.x.shape not in (shape, (steps, 1, *shape[1:])):
        raise InputError(
            f"the guided observable must have one entry a step, so x needs the shape {shape}, "
            f"not {guided.x.shape if isinstance(guided, Entries) else ()}"
        )
    weights = np.asarray(bias(guided.x.reshape(shape)))
    return np.exp(weights, out=weights)


def unbiased(entries: Entries, weights: np.ndarray, variables: int) -> Entries:
    """Its values and its norm, times their steps' weights."""
    x, values, norm = entries
    rows = x.shape[: x.ndim - (variables > 1)]
    is_shared = values.shape[:1] in ((), (1,)) and rows[:1] == weights.shape  # by all steps
    if not (is_shared or values.shape[:1] == weights.shape):
        raise InputError(
            f"under a guide each entry must belong to a step, so it needs a row for each of the "
            f"{weights.size} steps, but x has the shape {rows} and the values {values.shape}"
        )
    if norm is not None and not np.ndim(norm):
        raise InputError("under a guide, norm needs a number for each step, and not their sum")
    is_one = not values.ndim and values == 1
    values = weights if is_one else values * weights.reshape(-1, *[1] * (values.ndim - 1))
    return Entries(x, values, weights if norm is None else norm * weights)
