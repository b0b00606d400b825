"""One BLAS thread for each rank, unless the user says otherwise."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

_BLAS_VARIABLES = (
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


def limit_process() -> None:
    """Limit the whole process. If NumPy is not imported yet, the other threads never start."""
    if not _has_user_chosen():
        os.environ.update(dict.fromkeys(_BLAS_VARIABLES, "1"))


@contextmanager
def one_thread() -> Iterator[None]:
    """Limit a block of the library, and leave the caller's threads as they were afterwards."""
    if _has_user_chosen():
        yield
        return
    with _controller().limit(limits=1, user_api="blas"):
        yield


def _has_user_chosen() -> bool:
    return any(name in os.environ for name in (*_BLAS_VARIABLES, "OMP_NUM_THREADS"))


@cache
def _controller() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
