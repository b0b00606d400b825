"""Sparing the command the work of Python's garbage collector, which would add a second to a run.

Our libraries load some hundred thousand objects that are never garbage. The collector would go
through them again and again as they load, and once more at exit.
"""

import atexit
import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def paused() -> Iterator[None]:
    """For short work that leaves little garbage. A user's sampler may leave any amount."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@contextmanager
def importing() -> Iterator[None]:
    """What exists after this is never collected, so it must come before any code of the user's."""
    with paused():
        yield
        gc.freeze()


def skip_at_exit() -> None:
    """Only where no code of the user's has run: it may count on the collector to close a file."""
    atexit.register(gc.freeze)
