"""Known moments ∫ ωᵏ·A(ω) dω of a fermion's spectrum, for k = 0, 1, 2, …"""

from typing import NamedTuple

import numpy as np

from bhm_mpi.checks import real, whole
from bhm_mpi.errors import InputError

MOST_MOMENTS = 5
Moments = tuple[tuple[float, float], ...]  # each with its error, which may be 0


class MissedMoment(NamedTuple):
    """One that the data contradict."""

    order: int
    value: float  # as the data give it, with the lower moments
    sigmas: float


def checked_moments(given: object) -> Moments:
    each = [] if given is None else given.tolist() if isinstance(given, np.ndarray) else given
    if not isinstance(each, list | tuple):
        raise InputError(f"moments must be a list, such as [1, 0.0, (1.5, 0.01)], not {given!r}")
    whole("the number of moments", len(each), 0, MOST_MOMENTS)
    moments = tuple(_with_error(order, one) for order, one in enumerate(each))
    if moments and moments[0][0] < 0:
        raise InputError(
            f"the zeroth moment is ∫A, which is 1 whatever the sign of G, not {moments[0][0]:g}"
        )
    if len(moments) > 2 and moments[0][0] > 0:
        (norm, _), (first, slack), (second, error) = moments[:3]
        least = max(abs(first) - 4 * slack, 0) ** 2 / norm
        if second + 4 * error < least * (1 - 1e-9):
            raise InputError(
                f"no spectrum has these moments: the second is ∫ω²·A, about ω = 0 and not about "
                f"the mean, so it is at least {least:g}, not {second:g}"
            )
    return moments


def _with_error(order: int, given: object) -> tuple[float, float]:
    pair = given if isinstance(given, list | tuple) else (given, 0.0)
    if len(pair) != 2:
        raise InputError(f"moment {order} must be a number or (value, error), not {given!r}")
    value, error = (real(f"moment {order}", number) for number in pair)
    if error < 0:
        raise InputError(f"the error of moment {order} must not be negative: {given!r}")
    return value, error
