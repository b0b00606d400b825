"""Replacing a file so that a reader, or a crash, finds the old one or the new one, whole."""

import errno
import json
import os
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from bhm_mpi.io.storage import fence, guard, ownership

# The files that `remove` has taken away. One that is written again gets its permissions back.
_removed: dict[Path, os.stat_result] = {}


@contextmanager
def replacing(
    path: Path, previous: Path | None = None, durable: bool = True, is_named: bool = False
) -> Iterator[Path]:
    """Yield a file to write, which then becomes `path`. The old one becomes `previous`.

    `is_named` says that the user chose this name. Otherwise the old file must be one of ours.
    """
    _require_replaceable(path, is_named)
    if previous:
        _require_replaceable(previous, is_named=False)
    if path.exists() and not path.is_file():  # such as /dev/stdout: nothing to replace
        yield path
        return
    job_folder, path = fence.job_folder_of(path), path.resolve()
    is_fenced = job_folder is not None and job_folder == fence.job_folder_of(
        path
    )  # unless a link leads elsewhere
    own = f".{path.name}.partial" if is_fenced else f".{path.name}.{secrets.token_hex(4)}.partial"
    partial = (job_folder if job_folder and is_fenced else path.parent) / own
    try:
        old_status = path.stat() if path.exists() else _removed.pop(path, None)
        if old_status:  # The old file may be private, so nobody else may read this one yet.
            os.close(os.open(partial, os.O_CREAT | os.O_WRONLY, 0o600))
        yield partial
        if durable:
            sync(partial)
        if old_status:
            _copy_permissions(old_status, partial)
        if previous and path.exists():
            _keep(fence.through(path), fence.through(previous))
        fence.require_open(job_folder)
        partial.replace(path)
    except OSError as error:
        fence.require_open(job_folder)
        raise OSError(error.errno, f"cannot write {path}: {error.strerror or error}") from None
    finally:
        with suppress(OSError):
            partial.unlink()
    if durable:
        with suppress(OSError):  # not every file system can sync a folder
            sync(path.parent)


def _require_replaceable(path: Path, is_named: bool) -> None:
    if is_named:
        guard.require_named_file(path)
    elif guard.is_foreign(path):  # It has appeared since the command looked at its folder.
        raise OSError(errno.EEXIST, f"cannot write {path}: it exists, and {guard.NOT_OURS}")


def _copy_permissions(old_status: os.stat_result, path: Path) -> None:
    """Give the file the old one's group, owner and mode, as far as the system allows."""
    with suppress(OSError):
        os.chown(path, -1, old_status.st_gid)
        os.chown(path, old_status.st_uid, -1)
    with suppress(OSError):
        path.chmod(stat.S_IMODE(old_status.st_mode))


def sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _keep(path: Path, previous: Path) -> None:
    """By a second link where there are links, so that `path` exists at every moment."""
    previous.unlink(missing_ok=True)
    try:
        os.link(path, previous)
    except OSError:
        path.replace(previous)


def remove(path: Path) -> None:
    """Remove a file if it is one of ours."""
    if ownership.is_ours(path):
        _removed[path.resolve()] = path.stat()
        fence.through(path).unlink(missing_ok=True)


def remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        fence.through(folder).rmdir()


def write_text(path: Path, text: str, durable: bool = True) -> None:
    with replacing(path, durable=durable) as partial:
        partial.write_text(text, encoding="utf-8")


def to_json(data: Any, indent: int | None = 2) -> str:
    """Strict JSON, in which an infinite number is the string "Infinity" and NaN is null."""
    plain = json.loads(
        json.dumps(data), parse_constant=lambda name: None if name == "NaN" else name
    )
    return json.dumps(plain, indent=indent) + "\n"
