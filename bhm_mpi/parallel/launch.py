"""Joining the ranks that a launcher started, and noticing when they cannot see each other."""

import os
import time
from collections.abc import Sequence
from typing import TYPE_CHECKING

from bhm_mpi.errors import InputError, RunError
from bhm_mpi.parallel.ancestry import has_only_inherited

if TYPE_CHECKING:
    from bhm_mpi.parallel.team import Team

OVERRIDE = "BHM_MPI"
_HEAD_START = 4.0  # seconds
_ANSWERS = dict.fromkeys(("0", "off", "no"), False) | dict.fromkeys(("1", "on", "yes"), True)
# mpiexec's variables come first: inside a job, SLURM's describe only mpiexec's helper step.
# SLURM_NTASKS is no sign of a launch, since a plain process in a batch script has it too.
_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_RANKS = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMI_ID", "PMIX_RANK", "PALS_RANKID", "ALPS_APP_PE")
_ON_THE_NODE = ("PALS_LOCAL_SIZE", "PMI_LOCAL_SIZE", "MPI_LOCALNRANKS")


class UnknownToFirstTask(RunError):
    """The launcher gave only ranks, so task 0 takes itself to be alone. The others must speak."""


def _first_set(names: Sequence[str]) -> tuple[str, int] | None:
    found = ((name, int(os.environ[name])) for name in names if os.environ.get(name, "").isdigit())
    return next(found, None)


def _known_tasks() -> tuple[str, int] | None:
    """How many tasks there are at least, and the variable that tells. None without a launcher."""
    size, rank = _first_set(_SIZES), _first_set(_RANKS)
    if rank and (size is None or size[0].startswith("SLURM")):
        bounds = (size, (rank[0], rank[1] + 1), _first_set(_ON_THE_NODE))
        return max(filter(None, bounds), key=lambda bound: bound[1])
    return size


def _wants_mpi() -> bool:
    if (answer := _ANSWERS.get(os.environ.get(OVERRIDE, "").lower())) is not None:
        return answer
    tasks = _known_tasks()
    if tasks is None or (tasks[1] == 1 and tasks[0] in _SIZES and "PMI_ID" not in os.environ):
        return False
    return not has_only_inherited((*_SIZES, *_RANKS, "PMI_FD", "SLURM_STEP_ID"))


def is_first_task() -> bool:
    """Whether this process speaks for the job. It holds even where MPI does not work."""
    in_step = "SLURM_STEP_NUM_TASKS" in os.environ
    rank = _first_set((*_RANKS, "SLURM_PROCID") if in_step else _RANKS)
    return rank is None or rank[1] == 0 or not _wants_mpi()


def let_first_task_speak() -> None:
    """Before a failure without MPI: a launcher may kill all tasks as soon as one has exited."""
    if not is_first_task():
        time.sleep(_HEAD_START)


def team_of(comm: object) -> "Team":
    """The team of a user's communicator; one process for None."""
    if comm is None:
        from bhm_mpi.parallel.team import Team

        return Team()
    from bhm_mpi.parallel.mpi import MpiTeam

    return MpiTeam(comm)


def join() -> "Team":
    """The team of all launched processes. MPI is loaded only if there may be several."""
    if (answer := os.environ.get(OVERRIDE, "")) and answer.lower() not in _ANSWERS:
        raise InputError(f"{OVERRIDE} must be 'on' or 'off', not '{answer}'")
    if not _wants_mpi():
        return team_of(None)
    alone = f"To run as one process all the same, set {OVERRIDE}=off"
    try:
        from bhm_mpi.parallel.mpi import world

        team = world()
    except (ImportError, RuntimeError) as error:
        raise RunError(
            f"a launcher started this process, but MPI cannot be loaded "
            f"({str(error).splitlines()[0]}). On a cluster, load the site's MPI module; "
            f"elsewhere, install bhm-mpi with the extra [mpich]. {alone}"
        ) from None
    if (tasks := _known_tasks()) and tasks[1] > 1 == team.size:
        refusal = UnknownToFirstTask if tasks[0] in _RANKS else RunError
        raise refusal(
            f"the launcher started {'' if tasks[0] in _SIZES else 'at least '}{tasks[1]} tasks "
            f"({tasks[0]}), but MPI sees only one, so each task would repeat the same work in the "
            "same folder. Nothing was written. With srun, add --mpi=pmi2 or --mpi=pmix (srun "
            "--mpi=list shows the choices). With mpiexec, use the one that belongs to the library "
            f"in use, {team.library}. {alone}"
        )
    return team
