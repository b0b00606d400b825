"""Adding samples to bins: all of them, or none."""

from weakref import WeakKeyDictionary

import numba
import numpy as np

from bhm_mpi.checks import MAX_VALUE, require
from bhm_mpi.data.histogram import kernels
from bhm_mpi.data.histogram.axes import is_untransformed
from bhm_mpi.data.histogram.axis import Axis, Binning
from bhm_mpi.data.histogram.transform import forward, taylor_term, weight
from bhm_mpi.errors import InputError
from bhm_mpi.welford import Moments

_MANY = 2  # samples a bin
_EVEN = (np.empty(0, np.uint32), 0)
_EVEN_SLACK = 1e-3  # beyond this, so many samples are near an edge that the look-up is faster
_prepared: WeakKeyDictionary[Binning, tuple[bool, tuple[kernels.Bins, ...]]] = WeakKeyDictionary()


def as_rows(binning: Binning, x: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One row of positions, or [point, axis]; and a value for each, or one for all."""
    count = binning.variables
    if count == 1 and x.ndim > 1:
        raise InputError(f"x must be one row of positions, not of shape {x.shape}")
    if count > 1 and x.shape[-1:] != (count,):
        raise InputError(
            f"the histogram has {count} axes, so the points must have the shape [..., {count}], "
            f"not {x.shape}: np.column_stack makes that of the coordinates"
        )
    rows = x.reshape(-1) if count == 1 else x.reshape(-1, count)
    if values.ndim and values.shape not in ((len(rows),), x.shape[:-1]):
        raise InputError(
            f"x and values must have the same length, but have shapes {x.shape} and {values.shape}"
        )
    return rows, values.reshape(-1) if values.ndim else values


def add_samples(binning: Binning, slots: Moments, x: np.ndarray, values: np.ndarray) -> None:
    """Add to `slots`, the bins and one more for what falls outside."""
    is_plain, axes = _for_kernels(binning)
    if not is_plain:
        _check(x, values)
        columns = list(x.reshape(len(x), binning.variables).T)
        for a, axis in enumerate(binning.axes):
            columns[a], values = _transformed(axis, columns[a], values)
        x = np.column_stack(columns) if x.ndim > 1 else columns[0]
    is_many = len(x) > _MANY * binning.bins and not numba.config.DISABLE_JIT
    if not values.ndim:
        values = values.repeat(min(len(x), kernels.BLOCK) if is_many else len(x))
    kernel = kernels.fill_many if is_many else kernels.fill_few
    if not kernel(_frozen(x).reshape(-1), _frozen(values), axes, *slots):
        _check(x, values)


def _for_kernels(binning: Binning) -> tuple[bool, tuple[kernels.Bins, ...]]:
    """Whether it has no transform, and its axes as the kernels take them."""
    if (found := _prepared.get(binning)) is None:
        axes: list[kernels.Bins] = []
        for axis in binning.axes:
            lookup = _EVEN if axis.slack < _EVEN_SLACK else axis.lookup
            axes.append((axis.grid, axis.slack, lookup[0], lookup[1]))
        found = _prepared[binning] = is_untransformed(binning), tuple(axes)
    return found


def _check(x: np.ndarray, values: np.ndarray) -> None:
    require(~np.isnan(x), "x", x, "a position must not be NaN")
    values = values.reshape(-1)
    require(np.isfinite(values), "values", values, "values must be finite, not NaN or infinite")
    require(np.abs(values) <= MAX_VALUE, "values", values, f"values end at ±{MAX_VALUE:g}")


def _transformed(axis: Axis, x: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Positions in y, and values whose density in y is weight(x) · f(x)."""
    inside = (x >= axis.edges[0]) & (x <= axis.edges[-1]) & np.isfinite(x)
    y = np.clip(forward(axis.transform, x), axis.grid[0], axis.grid[-1])
    with np.errstate(all="ignore"):
        factor = weight(axis.transform, x) * taylor_term(axis.transform, x, 1)
    factor = np.where(inside, factor, 0.0)
    require(np.isfinite(factor), "x", x, "the transform's weight is infinite there")
    return np.where(inside, y, np.inf), values * factor


def _frozen(array: np.ndarray) -> np.ndarray:
    """A contiguous read-only view, so that one compiled version serves every input."""
    view = np.ascontiguousarray(array).view()
    view.setflags(write=False)
    return view
