"""Histograms from files whose header has a norm, by which their values are divided.

Each file's norm is its own noisy estimate. So several files must not be divided first and averaged
then, which gives a biased mean of ratios. A header's norm h on N samples stands for the sum h·N,
and those sums are added over all files before anything is divided. Among files with a norm, a 0
means that the file had no visit of the reference sector.
"""

from collections.abc import Sequence
from typing import TypeVar, cast

from bhm_mpi.data.histogram.histogram import (
    Histogram,
    header_norm_of,
    set_header_norm,
    slots_of,
    with_notes,
    with_slots,
)
from bhm_mpi.parallel.team import Team

T = TypeVar("T")

NOTE = (
    "the values were divided by the norm in the file's header, or by the mean of those of all files"
)


def _with_summed_norm(histogram: Histogram) -> Histogram:
    """Return a file's histogram with its values as they were written, and h·N as its norm."""
    header_norm = header_norm_of(histogram)
    assert header_norm is not None
    slots = slots_of(histogram).scaled(header_norm or 1.0)
    result = with_slots(histogram, slots, header_norm * histogram.total)
    set_header_norm(result, None)
    return with_notes(result, (NOTE,))


def sum_header_norms(team: Team, streams: Sequence[T]) -> list[T]:
    """Return this rank's streams with summed norms, if all come from files whose norms differ."""
    norms = [
        header_norm_of(stream) if isinstance(stream, Histogram) else None for stream in streams
    ]
    without_header = team.allreduce_count(norms.count(None))
    if without_header:
        return list(streams)
    first_norm = team.broadcast_first(norms[0] if norms else None)
    unlike_first = team.allreduce_count(sum(norm != first_norm for norm in norms))
    if not unlike_first:
        return list(streams)
    return [cast(T, _with_summed_norm(cast(Histogram, stream))) for stream in streams]
