"""On a terminal, showing what a long fit is doing."""

import logging
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

_QUIET = 1.0  # seconds
_ERASE = "\r\x1b[K"


class _OneLine(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.started, self.is_shown = time.monotonic(), False

    def emit(self, record: logging.LogRecord) -> None:
        if (seconds := time.monotonic() - self.started) > _QUIET:
            print(
                f"{_ERASE}{seconds:.0f} s: {record.getMessage()}",
                end="",
                file=sys.stderr,
                flush=True,
            )
            self.is_shown = True


@contextmanager
def shown() -> Iterator[None]:
    """The package's log messages, each in place of the one before."""
    logger, line = logging.getLogger("bhm_mpi"), _OneLine()
    if sys.stderr.isatty():
        logger.setLevel(logging.INFO)
        logger.addHandler(line)
    try:
        yield
    finally:
        logger.removeHandler(line)
        if line.is_shown:
            print(_ERASE, end="", file=sys.stderr, flush=True)
