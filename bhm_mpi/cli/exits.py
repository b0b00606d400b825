"""How a command ends: with one message and an exit code, on every rank."""

import io
import os
import signal
import sys
import traceback
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING

from bhm_mpi.errors import InputError, Interrupted, RunError
from bhm_mpi.parallel import launch

if TYPE_CHECKING:
    from bhm_mpi.parallel.team import Team

DONE, FAILURE, BAD_INPUT, ZERO, NO_FIT, STOPPED = 0, 1, 2, 3, 4, 75
WORST_FIRST = (FAILURE, BAD_INPUT, NO_FIT, ZERO)
EXIT_CODES = """\
exit codes:
  0 done, 1 failure, 2 bad usage or input, 3 consistent with zero,
  4 a result is not accepted, 75 stopped early and resumable
"""


class Session:
    """One command in one process, which may be one rank of many."""

    def __init__(self) -> None:
        self._team: Team | None = None

    def join(self) -> "Team":
        self._team = launch.join()
        return self._team

    def guard(self, work: Callable[[], int]) -> int:
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):
                stream.reconfigure(errors="replace")  # χ² must not crash a Latin-1 terminal
        try:
            code = work()
            sys.stdout.flush()
        except KeyboardInterrupt as error:
            code = self._failed(error, "", 128 + signal.SIGINT)
        except BrokenPipeError:
            _drop_output()
            code = 128 + signal.SIGPIPE
        except Exception as error:
            code = self._failed(error, *explained(error))
        # A launcher may kill all ranks when one exits, so none goes before the root has spoken.
        return self._team.broadcast(code) if self._team else code

    def _failed(self, error: BaseException, message: str, code: int) -> int:
        team = self._team
        is_alone = team is not None and team.size > 1 and not team.is_collective_error(error)
        is_speaker = team.is_root if team else launch.is_first_task()
        if message and (is_alone or is_speaker or isinstance(error, launch.UnknownToFirstTask)):
            with suppress(OSError):
                print(f"bhm-mpi: error: {message}", file=sys.stderr, flush=True)
        elif message and team is None:
            launch.let_first_task_speak()
        try:
            sys.stdout.flush()
        except OSError:
            _drop_output()
        if team and is_alone:
            team.abort(code)
        return code


def explained(error: Exception) -> tuple[str, int]:
    if isinstance(error, InputError):
        return str(error), BAD_INPUT
    if isinstance(error, RunError):
        return str(error), STOPPED if isinstance(error, Interrupted) else FAILURE
    if isinstance(error, OSError):
        place = f"{error.filename}: " if error.filename else ""
        return place + (error.strerror or str(error)), FAILURE
    if isinstance(error, MemoryError):
        return "out of memory: use fewer bins, streams or replicates", FAILURE
    report = "".join(traceback.format_exception(error)).rstrip()
    return f"a fault in bhm-mpi itself; please report it with this traceback\n{report}", FAILURE


def _drop_output() -> None:
    """Or Python would complain again, when it flushes at exit."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
