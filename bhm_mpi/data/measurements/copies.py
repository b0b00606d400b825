"""Marks by which two copies of a stream are known. Copies would make the errors too small."""

import hashlib
from collections.abc import Iterable, Iterator
from typing import TypeVar

import numpy as np

from bhm_mpi.data.histogram.histogram import Histogram, trace_of
from bhm_mpi.data.histogram.integrals import Table, numbers_of

T = TypeVar("T")
_UNLIKELY = 42.0  # −ln of the chance that two independent streams are equal
_FIRST = 96  # samples, which a longer copy of a stream has too


def marks_of(stream: Histogram | Table) -> Iterator[bytes]:
    """Hashes that a copy of the stream shares; none if another stream may equal it by chance."""
    if not isinstance(stream, Histogram):
        if np.unique(numbers := numbers_of(stream)).size > 3:
            yield _digest(numbers)
        return
    counts, is_noisy = stream.counts[stream.counts > 0], (stream.m2 > 1e-12 * stream.means**2).any()
    if counts.size and (
        is_noisy or np.ptp(counts) > 1 or counts.max() <= 2 < stream.counts.size / counts.size
    ):
        surprise = 0.5 * (np.log(4 * np.pi * counts).sum() - np.log(4 * np.pi * counts.max()))
        if surprise + np.unique(stream.m2).size * 2 > _UNLIKELY:
            yield _digest(stream.counts, stream.means)
    yield from marks_of_start(trace_of(stream).x, trace_of(stream).values)


def marks_of_start(x: np.ndarray, values: np.ndarray) -> Iterator[bytes]:
    x, values = x[:_FIRST], values[:_FIRST]
    steps = np.diff(x, axis=0)
    if len(x) == _FIRST and min((steps > 0).sum(), (steps < 0).sum()) > _FIRST / 8:
        yield _digest(x, values)


def _digest(*arrays: np.ndarray) -> bytes:
    """In single precision, which a copy through a text file keeps."""
    with np.errstate(over="ignore"):
        scaled = (array / (np.abs(array).max(initial=0) or 1) + 0.0 for array in arrays)
        data = b"".join(array.astype(np.float32).tobytes() for array in scaled)
    sizes = " ".join(f"{np.abs(array).max(initial=0):.6g}" for array in arrays)
    return hashlib.blake2b(data + sizes.encode(), digest_size=12).digest()


def first_copies(marked: Iterable[tuple[bytes, T]]) -> tuple[T, T] | None:
    """The first two owners that share a mark."""
    owners: dict[bytes, T] = {}
    for mark, owner in marked:
        if owners.setdefault(mark, owner) != owner:
            return owners[mark], owner
    return None
