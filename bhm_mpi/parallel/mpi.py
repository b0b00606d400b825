"""The team of an MPI communicator.

Every collective is the non-blocking kind, and a rank that must wait for long sleeps. MPI's own
waiting spins, which starves the working ranks wherever they outnumber the cores.
"""

import pickle
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, NoReturn

import numpy as np
from mpi4py import MPI

from bhm_mpi.errors import InputError
from bhm_mpi.parallel.team import Poll, T, Team
from bhm_mpi.welford import Moments, merge

_RECORD = np.dtype([("counts", np.int64), ("means", np.float64), ("m2", np.float64)])
_SPIN, _LONGEST_SLEEP = 2e-4, 5e-3  # seconds
LARGEST_MESSAGE = 2**30  # bytes
_CALLED_AHEAD = 32  # so that a rank has woken up by its turn


def _until(done: Callable[[], bool]) -> None:
    start = time.perf_counter()
    while not done():
        waited = time.perf_counter() - start
        if waited > _SPIN:
            time.sleep(min(waited / 50, _LONGEST_SLEEP))


def _wait(request: MPI.Request) -> None:
    _until(request.Test)


def _pieces(array: np.ndarray) -> list[np.ndarray]:
    """Some libraries count a message's bytes in 31 bits."""
    flat, step = array.reshape(-1), LARGEST_MESSAGE // array.itemsize
    return [flat[start : start + step] for start in range(0, flat.size, step)]


def _moments(records: np.ndarray) -> Moments:
    return Moments(*(records[name] for name in Moments._fields))


def _merge_into(source: Any, target: Any, datatype: MPI.Datatype) -> None:
    into = _moments(np.frombuffer(target, _RECORD))
    merged = merge(_moments(np.frombuffer(source, _RECORD)), into)
    for part, values in zip(into, merged, strict=True):
        part[:] = values


@cache
def _welford() -> tuple[MPI.Datatype, MPI.Op]:
    """A datatype of whole records, so that MPI never cuts one in two, and their merge."""
    record = MPI.Datatype.Create_struct([1, 2], [0, 8], [MPI.INT64_T, MPI.DOUBLE]).Commit()
    return record, MPI.Op.Create(_merge_into, commute=False)


class _Pending(Poll):
    def __init__(self, totals: np.ndarray, request: MPI.Request) -> None:
        super().__init__(totals)
        self._request = request

    def ready(self) -> bool:
        return self._request.Test()

    def result(self) -> np.ndarray:
        _wait(self._request)
        return self._totals


class MpiTeam(Team):
    def __init__(self, comm: object) -> None:
        super().__init__()
        if not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL:
            raise InputError(f"comm must be an mpi4py intracommunicator, not {comm!r}")
        self._comm = comm
        self.rank, self.size = comm.Get_rank(), comm.Get_size()
        self.library = " ".join(MPI.Get_library_version().splitlines()[0].split(",")[0].split())

    @contextmanager
    def neighbours(self, count: int) -> Iterator[Team]:
        if count == 1:
            yield Team()
            return
        comm = self._comm.Split(self.rank // count, self.rank)
        yield MpiTeam(comm)
        comm.Free()

    def broadcast(self, value: T, root: int | None = None) -> T:
        root = self.root if root is None else root
        data = np.frombuffer(pickle.dumps(value) if self.rank == root else b"", np.uint8).copy()
        self.traffic["bytes"] += data.size
        size = np.array([data.size])
        _wait(self._comm.Ibcast(size, root))
        if self.rank != root:
            data = np.empty(size[0], np.uint8)
        for piece in _pieces(data):
            _wait(self._comm.Ibcast(piece, root))
        return value if self.rank == root else pickle.loads(data.data)

    def send(self, value: T, source: int) -> T:
        """By a broadcast, since a user's communicator may have messages of its own under way."""
        if source == self.root:
            return value
        sent = self.broadcast(value, source)
        return sent if self.is_root else value

    def gather(self, value: T) -> list[T]:
        data = np.frombuffer(pickle.dumps(value), np.uint8)
        self.traffic["bytes"] += data.size
        if self.sum(np.array([data.size]))[0] > LARGEST_MESSAGE:
            each = (self.send(value, source) for source in range(self.size))
            return [one for one in each if self.is_root]
        size, sizes = np.array([data.size]), np.zeros(self.size if self.is_root else 0, np.int64)
        _wait(self._comm.Igather(size, sizes if self.is_root else None, self.root))
        everything = np.empty(sizes.sum(), np.uint8)
        target = (everything, sizes.tolist()) if self.is_root else None
        _wait(self._comm.Igatherv(data, target, self.root))
        return [pickle.loads(part.data) for part in np.split(everything, sizes.cumsum())[:-1]]

    def poll(self, values: np.ndarray) -> Poll:
        self.traffic["bytes"] += values.nbytes
        return _Pending(values, self._comm.Iallreduce(MPI.IN_PLACE, values, MPI.SUM))

    def sum(self, values: np.ndarray) -> np.ndarray:
        values = np.ascontiguousarray(values)
        for piece in _pieces(values):
            self.poll(piece).result()
        return values

    def lowest(self, value: int) -> int:
        buffer = np.array([value], np.int64)
        _wait(self._comm.Iallreduce(MPI.IN_PLACE, buffer, MPI.MIN))
        return int(buffer[0])

    def offset(self, count: int) -> int:
        mine, through = np.array([count]), np.array([0])
        _wait(self._comm.Iscan(mine, through, MPI.SUM))
        return int(through[0]) - count

    def reduce(self, moments: Moments) -> Moments | None:
        record, operation = _welford()
        mine, merged = np.zeros((2, moments.means.size), _RECORD)
        for part, values in zip(_moments(mine), moments, strict=True):
            part[:] = values
        self.traffic["bytes"] += mine.nbytes
        buffers: Any = [
            (records.view(np.uint8), records.size, record) for records in (mine, merged)
        ]
        _wait(
            self._comm.Ireduce(
                buffers[0], buffers[1] if self.is_root else None, operation, self.root
            )
        )
        return Moments(*map(np.ascontiguousarray, _moments(merged))) if self.is_root else None

    def add_up(self, values: np.ndarray) -> np.ndarray | None:
        self.traffic["bytes"] += values.nbytes
        total = np.empty_like(values) if self.is_root else None
        _wait(self._comm.Ireduce(values, total, MPI.SUM, self.root))
        return total

    def funnel(self, blocks: Iterable[T], consume: Callable[[Iterator[T]], None]) -> None:
        if self.is_root:
            arriving = self._receive(blocks)
            try:
                consume(arriving)
            finally:
                for _ in arriving:  # after a failure, too, the senders must be let go
                    pass
            return
        _wait(self._comm.Irecv(bytearray(), 0))
        try:
            for block in blocks:
                self._post(block, 0)
        finally:
            _wait(self._comm.Issend(b"", 0))

    def _receive(self, own: Iterable[T]) -> Iterator[T]:
        """A rank sends only once it is called, or MPI might buffer a block of every rank here."""
        for source in range(1, min(_CALLED_AHEAD, self.size)):
            _wait(self._comm.Isend(b"", source))
        yield from own
        for source in range(1, self.size):
            if (ahead := source + _CALLED_AHEAD - 1) < self.size:
                _wait(self._comm.Isend(b"", ahead))
            while data := self._next_message(source):
                yield pickle.loads(data)

    def deal(self, produce: Callable[[int], T]) -> T:
        if not self.is_root:
            value, error = pickle.loads(self._next_message(self.root))
            if error:
                raise error
            return value
        for rank in (rank for rank in range(self.size) if rank != self.root):
            try:
                dealt: tuple[object, object] = produce(rank), None
            except Exception as error:
                dealt = None, self.portable(error)
            self._post(dealt, rank)
        return produce(self.root)

    def _post(self, value: object, rank: int) -> None:
        """Synchronously, so that nothing piles up. A piece that is not full is the last."""
        data = memoryview(pickle.dumps(value))
        self.traffic["bytes"] += len(data)
        for start in range(0, len(data) + 1, LARGEST_MESSAGE):
            _wait(self._comm.Issend(data[start : start + LARGEST_MESSAGE], rank))

    def _next_message(self, source: int) -> bytearray:
        status, data = MPI.Status(), bytearray()
        while True:
            _until(lambda: self._comm.Iprobe(source, status=status))
            piece = bytearray(status.Get_count(MPI.BYTE))
            _wait(self._comm.Irecv(piece, source))
            data = data + piece if data else piece
            if len(piece) < LARGEST_MESSAGE:
                return data

    def abort(self, code: int) -> NoReturn:
        self._comm.Abort(code)


def world() -> MpiTeam:
    return MpiTeam(MPI.COMM_WORLD)
