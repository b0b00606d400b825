"""Joining the ranks that a launcher started, and noticing when they cannot see each other."""

import os
import time
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from bhm_mpi.errors import InputError, RunError
from bhm_mpi.parallel.ancestry import has_only_inherited

if TYPE_CHECKING:
    from bhm_mpi.parallel.team import Team

OVERRIDE = "BHM_MPI"  # The variable by which a user says whether to use MPI.
HEAD_START_SECONDS = 4.0  # The first task gets this long to report a failure.

_OVERRIDE_VALUES = {"0": False, "off": False, "no": False, "1": True, "on": True, "yes": True}
_HOW_TO_RUN_ALONE = f"To run as one process all the same, set {OVERRIDE}=off"

# The launchers' variables. Those of mpiexec come first: inside a job, SLURM's describe only
# mpiexec's helper step. SLURM_NTASKS is no sign of a launch, since a plain process in a batch
# script has it too.
_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_RANKS = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMI_ID", "PMIX_RANK", "PALS_RANKID", "ALPS_APP_PE")
_SIZES_ON_THE_NODE = ("PALS_LOCAL_SIZE", "PMI_LOCAL_SIZE", "MPI_LOCALNRANKS")


class UnknownToFirstTask(RunError):
    """The launcher gave only ranks, so task 0 takes itself to be alone. The others must speak."""


class _Variable(NamedTuple):
    """A number that the launcher has put into the environment."""

    name: str
    value: int


def team_of(comm: object) -> "Team":
    """Return the team of a user's communicator, or a team of one process for None."""
    if comm is None:
        from bhm_mpi.parallel.team import Team

        return Team()
    from bhm_mpi.parallel.mpi import MpiTeam

    return MpiTeam(comm)


def join() -> "Team":
    """Return the team of all launched processes. MPI is loaded only if there may be several."""
    override = os.environ.get(OVERRIDE, "")
    if override and override.lower() not in _OVERRIDE_VALUES:
        raise InputError(f"{OVERRIDE} must be 'on' or 'off', not '{override}'")
    if not _needs_mpi():
        return team_of(None)
    try:
        from bhm_mpi.parallel.mpi import world

        team = world()
    except (ImportError, RuntimeError) as error:
        raise RunError(
            f"a launcher started this process, but MPI cannot be loaded "
            f"({str(error).splitlines()[0]}). On a cluster, load the site's MPI module; "
            f"elsewhere, install bhm-mpi with the extra [mpich]. {_HOW_TO_RUN_ALONE}"
        ) from None
    _require_all_tasks_in(team)
    return team


def is_first_task() -> bool:
    """Return whether this process speaks for the job. This holds even where MPI does not work."""
    is_slurm_step = "SLURM_STEP_NUM_TASKS" in os.environ
    rank = _first_variable((*_RANKS, "SLURM_PROCID") if is_slurm_step else _RANKS)
    return rank is None or rank.value == 0 or not _needs_mpi()


def let_first_task_speak() -> None:
    """Wait before a failure without MPI: a launcher may kill all tasks once one has exited."""
    if not is_first_task():
        time.sleep(HEAD_START_SECONDS)


def _require_all_tasks_in(team: "Team") -> None:
    tasks = _least_number_of_tasks()
    if tasks is None or tasks.value <= 1 or team.size > 1:
        return
    count = str(tasks.value) if tasks.name in _SIZES else f"at least {tasks.value}"
    error_type = UnknownToFirstTask if tasks.name in _RANKS else RunError
    raise error_type(
        f"the launcher started {count} tasks "
        f"({tasks.name}), but MPI sees only one, so each task would repeat the same work in the "
        "same folder. Nothing was written. With srun, add --mpi=pmi2 or --mpi=pmix (srun "
        "--mpi=list shows the choices). With mpiexec, use the one that belongs to the library "
        f"in use, {team.library}. {_HOW_TO_RUN_ALONE}"
    )


def _needs_mpi() -> bool:
    """Return whether this process may be one of several ranks."""
    override = os.environ.get(OVERRIDE, "").lower()
    if override in _OVERRIDE_VALUES:
        return _OVERRIDE_VALUES[override]
    tasks = _least_number_of_tasks()
    if tasks is None:
        return False
    if tasks.value == 1 and tasks.name in _SIZES and "PMI_ID" not in os.environ:
        return False
    return not has_only_inherited((*_SIZES, *_RANKS, "PMI_FD", "SLURM_STEP_ID"))


def _least_number_of_tasks() -> _Variable | None:
    """Return how many tasks there are at least, or None if no launcher started this process."""
    size = _first_variable(_SIZES)
    rank = _first_variable(_RANKS)
    has_size_from_mpiexec = size is not None and not size.name.startswith("SLURM")
    if rank is None or has_size_from_mpiexec:
        return size
    size_from_rank = _Variable(rank.name, rank.value + 1)
    bounds = (size, size_from_rank, _first_variable(_SIZES_ON_THE_NODE))
    return max(filter(None, bounds), key=lambda bound: bound.value)


def _first_variable(names: Sequence[str]) -> _Variable | None:
    for name in names:
        if os.environ.get(name, "").isdigit():
            return _Variable(name, int(os.environ[name]))
    return None
