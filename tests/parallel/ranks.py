"""Run under mpiexec by test_collective.py. Each rank pickles what it got from each case."""

import pickle
import warnings
from pathlib import Path

from mpi4py import MPI
from support.data import streams, weighted

import bhm_mpi as bhm
from bhm_mpi.parallel import mpi

warnings.simplefilter("ignore")
world = MPI.COMM_WORLD
rank, last = world.rank, world.size - 1
parts, others = streams(0, 20), streams(0, 20, function=lambda x: 2 + x)


def share(comm, idle=0, of=parts):
    """The first `idle` ranks have no samples."""
    place, size = comm.rank - idle, comm.size - idle
    return of[20 * place // size : 20 * (place + 1) // size] if place >= 0 else []


half = world.Split(rank % 2, -rank)
empty = bhm.Histogram(parts[0].edges)
cases = {
    "all": lambda: bhm.fit(share(world), comm=world),
    "few replicates": lambda: bhm.fit(share(world), comm=world, replicates=2),
    "idle root": lambda: bhm.fit(share(world, idle=1), comm=world),
    "empty root": lambda: bhm.fit(share(world, idle=1) or empty, comm=world),
    "split": lambda: bhm.fit(share(half), comm=half),
    "self": lambda: bhm.fit(parts, comm=MPI.COMM_SELF),
    "one each": lambda: bhm.fit(parts[rank], comm=world),
    "mean": lambda: bhm.fit(share(world, idle=1), comm=world, over="counts"),
    "ratio": lambda: bhm.fit(share(world), comm=world, over=share(world, of=others)),
    "factor": lambda: bhm.fit(share(world), comm=world, over=lambda x: 1 + x),
    "edges": lambda: bhm.fit(
        bhm.Histogram.regular(0, 2) if rank == last else parts[rank], comm=world
    ),
    "type": lambda: bhm.fit(3.5 if rank == last else parts[0], comm=world),
    "option": lambda: bhm.fit(parts[rank], comm=world, order=9 if rank == last else 3),
    "too few": lambda: bhm.fit(weighted(rank, 3), comm=world),
    "nothing": lambda: bhm.fit([], comm=world),
    "no communicator": lambda: bhm.fit(parts, comm="world"),
    "after the errors": lambda: bhm.fit(share(world), comm=world),
}
found = {}
for name, case in cases.items():
    try:
        found[name] = case()
    except bhm.InputError as error:
        found[name] = str(error)
mpi.RANKS_CALLED_AHEAD = 3  # fewer than the ranks, as in a large job
for root in (0, last):
    with mpi.world().rooted_at(root).gather_in_turn([rank] * (rank % 3)) as arriving:
        found[f"gathered at {root}"] = arriving and list(arriving)
Path(f"rank{rank}.pickle").write_bytes(pickle.dumps(found))
