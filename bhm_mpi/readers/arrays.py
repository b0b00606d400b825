"""Rows of numbers in .npy files and HDF5 datasets, read in blocks of bounded size."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import IO, TYPE_CHECKING

import numpy as np
from numpy.lib import format as npy

from bhm_mpi.errors import InputError
from bhm_mpi.readers.blocks import Rows
from bhm_mpi.readers.program_headers import Header
from bhm_mpi.readers.request import Request, one_of
from bhm_mpi.readers.sheet import Sheet

if TYPE_CHECKING:
    import h5py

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


def npy_sheet(stream: IO[bytes], name: str, request: Request) -> Sheet:
    """The array of a .npy file. Pickled objects are refused, never loaded."""
    try:
        old = npy.read_magic(stream) == (1, 0)
        shape, fortran, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(
            stream
        )
    except Exception as error:
        raise InputError(f"{name}: the .npy header is damaged ({error})") from None
    rows, width, across = _layout(name, shape, dtype, request)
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


def hdf5_sheet(file: "h5py.File", name: str, request: Request) -> Sheet:
    """The named dataset, or the file's only one."""
    found: list[str] = []
    file.visititems(lambda path, item: found.append(path) if hasattr(item, "dtype") else None)
    path = one_of(found, request, "datasets")
    data, name = file[path], f"{name}, dataset {path}"
    rows, width, across = _layout(name, data.shape or (), data.dtype, request)

    def read(start: int, stop: int, wanted: Sequence[int]) -> np.ndarray:
        return (data[:, start:stop].T if across else data[start:stop].reshape(-1, width))[:, wanted]

    return sheet_of(name, rows, width, read)


def _layout(
    name: str, shape: tuple[int, ...], dtype: np.dtype, request: Request
) -> tuple[int, int, bool]:
    """Rows, columns, and whether the columns lie along the first axis, as in [x, values]."""
    if dtype.kind not in "iuf":
        raise InputError(f"{name}: the array holds {dtype}, not plain real numbers")
    if len(shape) not in (1, 2) or min(shape) < 1:
        raise InputError(f"{name}: an array of shape {shape} is no list of samples or bins")
    across = shape[0] < shape[-1] and shape[0] <= 64 and request.format != "slices"
    return shape[across], math.prod(shape) // shape[across], across
