"""Tables: of values at points, of means or integrals in bins, or of counts."""

import numpy as np

from bhm_mpi.checks import MAX_VALUE, MIN_BINS
from bhm_mpi.data.histogram.histogram import Histogram
from bhm_mpi.data.histogram.integrals import Integrals, Points, with_file_norm
from bhm_mpi.data.measurements.build import Data
from bhm_mpi.errors import InputError
from bhm_mpi.io.readers import names
from bhm_mpi.io.readers.blocks import Rows
from bhm_mpi.io.readers.columns import ERRORS, QUANTITIES, Columns

_CENTRE_ROUNDING, _EDGE_ROUNDING = 0.05, 1e-3  # of a bin's width


def read_table(rows: Rows, columns: Columns, points: bool | None) -> tuple[Data, str]:
    """The data, and how they were read. `rows` have only the chosen columns."""
    if len(rows) < MIN_BINS:
        rows.refuse(-1, f"the table ends after {len(rows)} rows; a fit needs at least {MIN_BINS}")
    where = next(
        columns.roles.index(role) for role in ("x", "lower", "upper") if role in columns.roles
    )
    if np.median(np.diff(rows.values[:, where])) < 0:
        rows = rows[::-1]
    named = dict(zip(columns.roles, rows.values.T, strict=False))
    for role, column in named.items():
        rows.require(np.abs(column) <= MAX_VALUE, f"the {role} {{}} is too large", column)
    position, quantity = rows.values[:, where], next(role for role in QUANTITIES if role in named)
    errors, start = _errors(rows, named, named[quantity]), f"table of {len(rows)} rows, {columns}"
    cause = "the rows are out of order or repeated: {} next to {}"
    rows[1:].require(np.diff(position) > 0, cause, position[1:], position[:-1])
    if _are_points(columns, position, points):
        why = "" if points else ", as they start at 0 (see --no-points)"
        return Points(position, named["value"], errors), f"{start}; x are points{why}"
    edges, bins = _edges(rows, named)
    if quantity == "counts":
        return _counted(rows, edges, named["counts"], errors), f"{start}; {bins}, with counts"
    widths = np.diff(edges) if quantity == "value" else 1.0
    meant = "mean in" if quantity == "value" else "integral over"
    note = f"{start}; {bins}, with the {meant} each bin"
    if errors is not None and (exact := int((errors == 0).sum())):
        note += f"; {exact} rows with an error of 0 count only as parts of larger bins"
    return Integrals(
        edges, named[quantity] * widths, None if errors is None else errors * widths
    ), note


def _errors(rows: Rows, named: dict[str, np.ndarray], values: np.ndarray) -> np.ndarray | None:
    for role in set(ERRORS) & set(named):
        rows.require((given := named[role]) >= 0, f"the {role} {{}} is negative", given)
        if role in ("error", "variance"):
            return given if role == "error" else np.sqrt(given)
        return given * np.abs(values) / (100 if role == "percent_error" else 1)
    return None


def _are_points(columns: Columns, position: np.ndarray, points: bool | None) -> bool:
    """No bin's centre is exactly 0 if the bins start there, so such a mesh is of points."""
    if points is None and "x" in columns.roles and position[0] == 0:
        if columns.names and names.is_centre(columns.names[columns.roles.index("x")]):
            return False
        if "value" not in columns.roles:
            quantity = next(role for role in QUANTITIES if role in columns.roles)
            raise InputError(
                f"x starts at 0, so it may be the left edges of the bins with these {quantity}, "
                "or their centres: choose the column with --lower, or say --no-points"
            )
        return True
    if points and not {"x", "value"} <= set(columns.roles):
        raise InputError(f"points need an x and a value, not the {columns}")
    return bool(points)


def _edges(rows: Rows, named: dict[str, np.ndarray]) -> tuple[np.ndarray, str]:
    if "lower" in named and "upper" in named:
        return _between(rows, named["lower"], named["upper"]), "bins from lower to upper"
    role = next(role for role in ("x", "lower", "upper") if role in named)
    edges = edges_around(rows, named[role])
    if role != "x":
        first = named[role][0] - (edges[1] - edges[0]) * (role == "upper")
        edges = edges - edges[0] + (0.0 if abs(first) < 1e-9 * np.ptp(edges) else first)
    return edges, f"{role} is the {'centre' if role == 'x' else 'edge'} of even bins"


def _counted(rows: Rows, edges: np.ndarray, counts: np.ndarray, errors: np.ndarray | None) -> Data:
    """Counts make a probability density, whatever their errors are."""
    rows.require(counts >= 0, "the count {} is negative", counts)
    if errors is None:
        rows.require(
            counts == np.floor(counts),
            "the count {} is not a whole number, so its error is unknown",
            counts,
        )
    elif (counts != np.floor(counts)).any() or not np.allclose(
        errors, np.sqrt(counts), 0.01, 0.01 + (counts == 0)
    ):
        total = counts.sum() or 1
        effective = np.divide(counts, errors, out=np.zeros(counts.size), where=errors > 0) ** 2
        return with_file_norm(Integrals(edges, counts / total, errors / total, effective), total)
    return Histogram.from_moments(edges, counts)


def edges_around(rows: Rows, centres: np.ndarray) -> np.ndarray:
    """Uneven centres do not fix the edges, so only even ones are taken."""
    steps, index = np.diff(centres), np.arange(centres.size)
    typical = np.median(steps)
    advice = "Uneven bins need both their edges; for values at uneven points, say --points"
    cause = f"a gap or an overlap: x goes from {{}} to {{}}, but its usual step is {typical:.6g}. "
    even = np.abs(steps - typical) <= 4 * _CENTRE_ROUNDING * typical
    rows[1:].require(even, cause + advice, centres[:-1], centres[1:])
    step = (centres[-1] - centres[0]) / index[-1]
    even = np.abs(centres - centres[0] - step * index) <= 2 * _CENTRE_ROUNDING * step
    rows.require(
        even, "x = {} is off the even grid from the first x to the last. " + advice, centres
    )
    lower, upper = centres[0] - step / 2, centres[-1] + step / 2
    return np.linspace(0.0 if abs(lower) < 1e-9 * step else lower, upper, centres.size + 1)


def _between(rows: Rows, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    rows.require(upper > lower, "the upper edge {} is not above the lower edge {}", upper, lower)
    widths = upper - lower
    allowed, gaps = _EDGE_ROUNDING * np.minimum(widths[1:], widths[:-1]), lower[1:] - upper[:-1]
    for fault, good in (("a gap", gaps <= allowed), ("an overlap", gaps >= -allowed)):
        cause = f"{fault} between bins: this one begins at {{}}, and the one below ends at {{}}"
        rows[1:].require(good, cause, lower[1:], upper[:-1])
    return np.append(lower, upper[-1])
