"""Replacing a file so that a reader, or a crash, finds the old one or the new one, whole."""

import json
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from bhm_mpi.io.storage import fence


@contextmanager
def replacing(path: Path, previous: Path | None = None, durable: bool = True) -> Iterator[Path]:
    """Yield a file to write, which then becomes `path`. The old one becomes `previous`."""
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
        yield partial
        if durable:
            sync(partial)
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
    fence.through(path).unlink(missing_ok=True)


def write_text(path: Path, text: str, durable: bool = True) -> None:
    with replacing(path, durable=durable) as partial:
        partial.write_text(text, encoding="utf-8")


def to_json(data: Any, indent: int | None = 2) -> str:
    """Strict JSON, in which an infinite number is the string "Infinity" and NaN is null."""
    plain = json.loads(
        json.dumps(data), parse_constant=lambda name: None if name == "NaN" else name
    )
    return json.dumps(plain, indent=indent) + "\n"
