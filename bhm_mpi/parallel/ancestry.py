"""Whether this process is one of a launcher's tasks, or has only inherited a task's variables.

A command has only inherited them if an MPI program calls it, or if it runs in the shell of
`srun --pty`. It must not join the job's ranks then.
"""

import os
import re
import stat
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

_MPI_LIBRARY = re.compile(rb"/libmpi(?:ch\w*|_\w+|\.|-)")
_PARENT_FIELD = 1  # In /proc/PID/stat, counted from the field after the command's name.
_TERMINAL_FIELD = 4


def has_only_inherited(variables: Sequence[str]) -> bool:
    """Return whether the launcher's `variables` were meant for an ancestor of this process."""
    descriptor = os.environ.get("PMI_FD", "")
    if descriptor.isdigit() and not _is_socket(int(descriptor)):
        return True  # The launcher's connection was not handed on.
    with suppress(OSError, ValueError):
        ancestors = list(_ancestors_in_same_task(variables))
        if any(_has_loaded_mpi(process) for process in ancestors):
            return True
        if ancestors and "SLURM_PTY_PORT" in os.environ:
            return _is_shell_of_srun(ancestors[-1])
    return False


def _is_socket(descriptor: int) -> bool:
    with suppress(OSError):
        return stat.S_ISSOCK(os.fstat(descriptor).st_mode)
    return False


def _has_loaded_mpi(process: Path) -> bool:
    return _MPI_LIBRARY.search((process / "maps").read_bytes()) is not None


def _is_shell_of_srun(process: Path) -> bool:
    has_terminal = _stat_fields(process)[_TERMINAL_FIELD] != "0"
    return has_terminal and "slurmstepd" in (_parent_of(process) / "comm").read_text()


def _ancestors_in_same_task(variables: Sequence[str]) -> Iterator[Path]:
    """Yield the /proc folders of the ancestors that have our values of these variables."""
    names = [name.encode() for name in variables]
    process = Path("/proc/self")
    with suppress(OSError):
        while True:
            process = _parent_of(process)
            environment = _environment_of(process)
            if any(environment.get(name) != os.environb.get(name) for name in names):
                return
            yield process


def _environment_of(process: Path) -> dict[bytes, bytes]:
    environment = {}
    for entry in (process / "environ").read_bytes().split(b"\0"):
        name, _, value = entry.partition(b"=")
        environment[name] = value
    return environment


def _parent_of(process: Path) -> Path:
    return Path("/proc", _stat_fields(process)[_PARENT_FIELD])


def _stat_fields(process: Path) -> list[str]:
    """Return the fields after the command's name, which may itself hold spaces and brackets."""
    _, _, after_name = (process / "stat").read_text().rpartition(")")
    return after_name.split()
