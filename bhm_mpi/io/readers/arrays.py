"""Rows of numbers in arrays, .npy files and data frames, read in blocks of bounded size."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from bhm_mpi.checks import floats, require_memory
from bhm_mpi.data.chains.arrays import are_raw, chain_and_weight_columns
from bhm_mpi.data.chains.containers import Draws, draws_from_unlabelled, draws_in, is_frame
from bhm_mpi.data.histogram.axes import MAX_AXES
from bhm_mpi.errors import InputError
from bhm_mpi.io.readers.blocks import Rows
from bhm_mpi.io.readers.names import is_chain
from bhm_mpi.io.readers.program_headers import Header
from bhm_mpi.io.readers.request import Request
from bhm_mpi.io.readers.sheet import Sheet

_NUMBERS = 2**18  # in a block
Read = Callable[
    [int, int, Sequence[int]], np.ndarray
]  # the rows from one to another; these columns


def sheet_of(name: str, rows: int, columns: int | list[str], read: Read) -> Sheet:
    """`columns` are their number or their names."""
    width = columns if isinstance(columns, int) else len(columns)
    size = max(_NUMBERS // max(width, 2), 1)

    def blocks(wanted: Sequence[int]) -> Iterator[Rows]:
        for start in range(0, rows, size):
            values = read(start, min(start + size, rows), wanted).astype(float)
            numbers = start + 1 + np.arange(len(values))
            block = Rows(name, numbers, np.full(len(values), len(wanted)), values, "row")
            for column in values.T:
                block.require(np.isfinite(column), "{} is not a finite number", column)
            yield block

    header = None if isinstance(columns, int) else Header(columns, "its list of names")
    return Sheet(name, header, read(0, min(rows, size, 2000), range(width)).astype(float), blocks)


def table_sheet(name: str, names: list[str], columns: Sequence[np.ndarray]) -> Sheet:
    def read(start: int, stop: int, wanted: Sequence[int]) -> np.ndarray:
        return np.column_stack([columns[i][start:stop] for i in wanted])

    return sheet_of(name, len(columns[0]), names or len(columns), read)


def draws_sheet(name: str, draws: Draws) -> Sheet:
    """The chains end to end, with their number in a last column."""
    columns = [np.concatenate(chains) for chains in draws.columns.values()]
    lengths = list(map(len, next(iter(draws.columns.values()))))
    numbers = np.repeat(np.arange(len(lengths)), lengths)
    sheet = table_sheet(name, [*draws.columns, "chain"], [*columns, numbers])
    return replace(
        sheet, header=Header(sheet.names, "its list of names", subject="rows", chains=draws.note)
    )


def object_sheet(source: Any, request: Request) -> Sheet | None:
    """Of a data frame, of a container of chains, or of arrays among whose columns one chooses.

    A frame of a few plain variables is an array of samples like any other.
    """
    if is_frame(source):
        sheet, is_open = (
            _frame_sheet(source),
            not (request.chosen or request.columns or request.wants_all),
        )
        is_array = sheet.width <= MAX_AXES and not any(map(sheet.is_in_order, range(sheet.width)))
        return None if is_open and is_array and not chain_and_weight_columns(source) else sheet
    if draws := draws_in(source):
        return draws_sheet("the data", draws)
    if not ((request.chosen or request.wants_all) and are_raw(source)):
        return None
    is_list = isinstance(source, list | tuple) and np.ndim(source[0])
    chains = [floats("the series", one) for one in (source if is_list else [source])]
    if (
        len({one.shape[1:] for one in chains}) > 1
        or chains[0].ndim > 2
        or len(chains[0]) < chains[0][:1].size
    ):
        raise InputError(
            "each chain needs a row for each step, and the same columns. For chains × draws, give "
            "list(a)"
        )
    columns = zip(*(one.reshape(len(one), -1).T for one in chains), strict=True)
    return draws_sheet(
        "the data", Draws({f"x{i}": one for i, one in enumerate(columns, 1)}, "as given")
    )


def _frame_sheet(frame: Any) -> Sheet:
    """The levels of its index that have names are columns too, after its own."""
    if not frame.size:
        raise InputError("the table is empty")
    named = [
        (one[0] if isinstance(one, tuple) else one, frame.iloc[:, i])
        for i, one in enumerate(frame.columns)
    ]
    named += [
        (one, frame.index.get_level_values(i)) for i, one in enumerate(frame.index.names) if one
    ]
    columns = []
    for name, column in named:
        if is_chain(str(name)):
            columns.append(column.factorize()[0])
        elif getattr(column.dtype, "kind", "O") in "biuf":
            columns.append(column.to_numpy(float, na_value=np.nan))
        else:
            columns.append(np.broadcast_to(np.nan, len(frame)))
    are_named = not all(isinstance(name, int) for name, _ in named)
    return table_sheet("the table", [str(name) for name, _ in named] * are_named, columns)


def npy_sheet(stream: IO[bytes], name: str, request: Request) -> Sheet:
    """The array of a .npy file. Pickled objects are refused, never loaded."""
    try:
        old = npy.read_magic(stream) == (1, 0)
        shape, fortran, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(
            stream
        )
    except Exception as error:
        raise InputError(f"{name}: the .npy header is damaged ({error})") from None
    if len(shape) == 3 and dtype.kind in "iuf":
        require_memory(3 * dtype.itemsize * math.prod(shape), name)
        stream.seek(0)
        try:
            return draws_sheet(name, draws_from_unlabelled(npy.read_array(stream)))
        except ValueError as error:
            raise InputError(f"{name}: the file is cut short ({error})") from None
    rows, width, across = layout_of(name, shape, dtype, request)
    origin = stream.tell()

    def numbers(first: int, count: int) -> np.ndarray:
        stream.seek(origin + first * dtype.itemsize)
        data = stream.read(count * dtype.itemsize)
        if len(data) < count * dtype.itemsize:
            raise InputError(f"{name}: the file is cut short; its header promises {rows} rows")
        return np.frombuffer(data, dtype)

    def read(start: int, stop: int, wanted: Sequence[int]) -> np.ndarray:
        if fortran != across:
            return np.column_stack([numbers(j * rows + start, stop - start) for j in wanted])
        return numbers(start * width, (stop - start) * width).reshape(-1, width)[:, wanted]

    return sheet_of(name, rows, width, read)


def layout_of(
    name: str, shape: tuple[int, ...], dtype: np.dtype, request: Request
) -> tuple[int, int, bool]:
    """Rows, columns, and whether the columns lie along the first axis, as in [x, values]."""
    if dtype.kind not in "iuf":
        raise InputError(f"{name}: the array holds {dtype}, not plain real numbers")
    if len(shape) not in (1, 2) or min(shape) < 1:
        raise InputError(f"{name}: an array of shape {shape} is no list of samples or bins")
    across = shape[0] < shape[-1] and shape[0] <= 64 and request.format != "slices"
    return shape[across], math.prod(shape) // shape[across], across
