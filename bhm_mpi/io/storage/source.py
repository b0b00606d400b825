"""Opening a user's file, however it was saved: compressed, in UTF-16, or on Windows."""

import bz2
import codecs
import errno
import gzip
import io
import re
import shutil
import sys
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

from bhm_mpi.errors import InputError, Unreadable
from bhm_mpi.io.storage.opened import note_input

STDIN = "-"
NOT_TEXT = (
    "this is not text, .npy, HDF5, ROOT or UHI; save a spreadsheet as CSV, "
    "and unpack any archive but gzip and bzip2"
)
_OF_THE_FILE = (None, errno.ENOENT, errno.EISDIR, errno.EINVAL, errno.EOVERFLOW, errno.EFBIG)
NPY, HDF5 = b"\x93NUMPY", b"\x89HDF\r\n\x1a\n"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _as_code_page(error: UnicodeError) -> tuple[str, int]:
    """Bytes that are not UTF-8 are read as Windows-1252. No digit or separator depends on it."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("bhm-mpi-code-page", _as_code_page)


def name_of(path: str | Path) -> str:
    return "standard input" if str(path) == STDIN else str(path)


@contextmanager
def open_bytes(path: str | Path, is_input: bool = True) -> Iterator[IO[bytes]]:
    """The file's content, unpacked and seekable. Errors of reading become InputErrors.

    No output may later replace a file that `is_input`.
    """
    name = name_of(path)
    if is_input:
        note_input("/dev/stdin" if path == STDIN else path)
    try:
        with ExitStack() as stack:
            stream: Any = (
                sys.stdin.buffer if path == STDIN else stack.enter_context(open(path, "rb"))
            )
            if path == STDIN or not stream.seekable():
                spool = stack.enter_context(tempfile.TemporaryFile())
                shutil.copyfileobj(stream, spool)
                stream = spool
            if peek(stream, 2) == b"\x1f\x8b":
                stream = stack.enter_context(gzip.GzipFile(fileobj=stream, mode="rb"))
            elif re.fullmatch(rb"BZh[1-9]1AY&SY", peek(stream, 10)):
                stream = _unpacked_bzip2(
                    stream, stack.enter_context(tempfile.TemporaryFile()), name
                )
            yield stream
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise InputError(f"{name}: the gzip file is damaged or cut short ({error})") from None
    except UnicodeError as error:
        raise InputError(f"{name}: the text is damaged or cut short ({error})") from None
    except OSError as error:
        kind = Unreadable if may_pass(error) else InputError
        raise kind(f"{name}: cannot be read: {error.strerror or error}") from None


def _unpacked_bzip2(stream: IO[bytes], copy: IO[bytes], name: str) -> IO[bytes]:
    """Once, since it is slow and a text is read several times."""
    try:
        shutil.copyfileobj(bz2.BZ2File(stream), copy)
    except (EOFError, OSError) as error:
        if getattr(error, "errno", None):
            raise
        raise InputError(f"{name}: the bzip2 file is damaged or cut short ({error})") from None
    copy.seek(0)
    return copy


def may_pass(error: BaseException | None) -> bool:
    """Whether the system has failed. Damage gives no errno, or that of a senseless offset."""
    while error is not None:
        if isinstance(error, OSError) and error.errno not in _OF_THE_FILE:
            return True
        error = error.__cause__ or error.__context__
    return False


def peek(stream: IO[bytes], size: int) -> bytes:
    """The first bytes; the stream is left at its start."""
    stream.seek(0)
    head = stream.read(size)
    stream.seek(0)
    return head


def is_text(stream: IO[bytes]) -> bool:
    return not peek(stream, len(HDF5)).startswith((NPY, HDF5))


@contextmanager
def as_text(stream: IO[bytes], name: str) -> Iterator[IO[str]]:
    """The stream from its start, decoded, with every kind of line end as a line feed."""
    head = peek(stream, 512)
    encoding = next((encoding for mark, encoding in _MARKS if head.startswith(mark)), None)
    if encoding is None and 0 in head:
        even, odd = head[0::2].count(0), head[1::2].count(0)
        if max(even, odd) < len(head) / 4 or min(even, odd) > len(head) / 20:
            raise InputError(f"{name}: {NOT_TEXT}")
        encoding = "utf-16-le" if odd > even else "utf-16-be"
    errors = "strict" if encoding else "bhm-mpi-code-page"
    text = io.TextIOWrapper(stream, encoding or "utf-8-sig", errors)
    try:
        yield text
    finally:
        if not stream.closed:
            text.detach()


def read_text(path: str | Path) -> str:
    """A whole small file, such as a config."""
    with open_bytes(path) as stream, as_text(stream, name_of(path)) as text:
        content = text.read(2**26)
        if text.read(1):
            raise InputError(f"{name_of(path)}: this is too large for a file of settings")
    return content.replace("\ufeff", "").rstrip("\x1a")
