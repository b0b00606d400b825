"""Keeping a job that has lost its folder from ever writing there again.

Checking a lock is not enough: a job can be suspended between the check and the write. So a job
makes a subfolder with a name of its own. It prepares every file inside that job folder, and
reaches everything else by a path through it. The next job removes it, and from that moment
the file system itself refuses each of those steps.
"""

import os
import re
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bhm_mpi.errors import RunError

_PREFIX = ".job-"
_NAME = re.compile(r"\.job-[0-9a-f]{12}(-closed)?")  # Any other with that prefix is the user's.
_job_folders: list[Path] = []  # of this process


@contextmanager
def fenced(folder: Path) -> Iterator[Path]:
    """Take the folder over from any earlier job, and yield the job's own subfolder."""
    job_folder = folder.resolve() / f"{_PREFIX}{secrets.token_hex(6)}"
    job_folder.mkdir()
    _job_folders.append(job_folder)
    try:
        for other in job_folders_in(job_folder.parent):
            if other != job_folder:
                _close(other)
        yield job_folder
    finally:
        _job_folders.remove(job_folder)
        shutil.rmtree(job_folder, ignore_errors=True)


def job_folders_in(folder: Path) -> list[Path]:
    return [path for path in folder.glob(f"{_PREFIX}*") if _NAME.fullmatch(path.name)]


def _close(job_folder: Path) -> None:
    """The rename shuts it in one step. The removal also reaches a node that has cached the name."""
    closed = job_folder.with_name(f"{_PREFIX}{secrets.token_hex(6)}-closed")
    try:
        job_folder.rename(closed)
    except FileNotFoundError:
        return
    shutil.rmtree(closed, ignore_errors=True)


def job_folder_of(path: Path) -> Path | None:
    """The job's own subfolder, if the path lies in a folder that this process has taken."""
    inner_first, parent = reversed(_job_folders), path.parent.resolve()
    return next((one for one in inner_first if parent.is_relative_to(one.parent)), None)


def through(path: Path) -> Path:
    """The same file, by a path that exists only as long as this job has the folder."""
    if (job_folder := job_folder_of(path)) is None:
        return path
    return job_folder / os.pardir / path.parent.resolve().relative_to(job_folder.parent) / path.name


def require_open(job_folder: Path | None) -> None:
    if job_folder and not job_folder.exists():
        raise RunError(
            f"another job has taken over {job_folder.parent}, or it was removed. "
            "This job has written nothing there since, and ends"
        )
