"""Fingerprints reveal two copies of one stream, which would make the errors too small.

A stream gets a fingerprint only if an independent stream cannot have the same one by chance.
"""

import hashlib
from collections.abc import Iterable, Iterator
from typing import TypeVar

import numpy as np

from bhm_mpi.data.histogram.histogram import Histogram, trace_of
from bhm_mpi.data.histogram.integrals import Table, numbers_of

T = TypeVar("T")

_MIN_SURPRISAL_NATS = 42.0  # Independent streams are then equal with a chance below 1e-18.
_NATS_PER_DISTINCT_M2 = 2  # This is a cautious figure for the agreement of two real numbers.
_RELATIVE_M2_ROUNDING = 1e-12  # An M2 below this share of the squared mean is a rounding error.
_MAX_SPARSE_COUNT = 2  # In a sparse histogram, no bin has more samples than this,
_MIN_SPARSE_BINS_PER_FILLED = 2  # and there are more than this many bins for each filled one.
_MIN_DISTINCT_NUMBERS = 4  # Tables with fewer, such as those of zeros and ones, may well be equal.
_LEADING_SAMPLES = 96  # A longer copy of a stream begins with the same samples.
_MIN_MOVES_EACH_WAY = _LEADING_SAMPLES / 8  # With fewer, they may be a grid that all streams use.
_FINGERPRINT_BYTES = 12  # Two different streams will not get the same hash of this size.


def fingerprints_of(stream: Histogram | Table) -> Iterator[bytes]:
    """Yield the fingerprints of a stream. A histogram may have one of its bins and of its start."""
    if not isinstance(stream, Histogram):
        numbers = numbers_of(stream)
        if np.unique(numbers).size >= _MIN_DISTINCT_NUMBERS:
            yield _hash_arrays(numbers)
        return

    if _has_random_bins(stream) and _estimate_surprisal(stream) > _MIN_SURPRISAL_NATS:
        yield _hash_arrays(stream.counts, stream.means)

    trace = trace_of(stream)
    x = trace.x[:_LEADING_SAMPLES]
    if len(x) == _LEADING_SAMPLES and _moves_both_ways(x):
        yield _hash_arrays(x, trace.values[:_LEADING_SAMPLES])


def find_first_duplicate(marked: Iterable[tuple[bytes, T]]) -> tuple[T, T] | None:
    """Return the first two owners that share a fingerprint, among pairs (fingerprint, owner)."""
    first_owners: dict[bytes, T] = {}
    for fingerprint, owner in marked:
        first_owner = first_owners.setdefault(fingerprint, owner)
        if first_owner != owner:
            return first_owner, owner
    return None


def _has_random_bins(histogram: Histogram) -> bool:
    """Return whether the bins look sampled, rather than filled evenly from a fixed grid."""
    counts = histogram.counts[histogram.counts > 0]
    if counts.size == 0:
        return False
    do_values_scatter = (histogram.m2 > _RELATIVE_M2_ROUNDING * histogram.means**2).any()
    do_counts_scatter = np.ptp(counts) > 1
    bins_per_filled = histogram.counts.size / counts.size
    is_sparse = counts.max() <= _MAX_SPARSE_COUNT and bins_per_filled > _MIN_SPARSE_BINS_PER_FILLED
    return bool(do_values_scatter or do_counts_scatter or is_sparse)


def _estimate_surprisal(histogram: Histogram) -> float:
    """Estimate −ln of the chance that an independent stream gives the same bins.

    Two Poisson counts near n are equal with the chance 1/√(4πn). The fullest bin is left out,
    since the total fixes it. Each distinct M2 makes an agreement less likely still.
    """
    counts = histogram.counts[histogram.counts > 0]
    of_counts = 0.5 * (np.log(4 * np.pi * counts).sum() - np.log(4 * np.pi * counts.max()))
    of_values = np.unique(histogram.m2).size * _NATS_PER_DISTINCT_M2
    return of_counts + of_values


def _moves_both_ways(x: np.ndarray) -> bool:
    moves = np.diff(x, axis=0)
    rises = (moves > 0).sum()
    falls = (moves < 0).sum()
    return bool(min(rises, falls) > _MIN_MOVES_EACH_WAY)


def _hash_arrays(*arrays: np.ndarray) -> bytes:
    """Hash the arrays in single precision, which a copy through a text file preserves.

    Each is divided by its largest magnitude, so that single precision has the range for it. Six
    digits of that magnitude are hashed too.
    """
    contents = b""
    magnitudes = []
    for array in arrays:
        magnitude = np.abs(array).max(initial=0)
        with np.errstate(over="ignore"):
            scaled = array / (magnitude or 1) + 0.0  # Adding zero turns −0 into 0.
            contents += scaled.astype(np.float32).tobytes()
        magnitudes.append(f"{magnitude:.6g}")
    contents += " ".join(magnitudes).encode()
    return hashlib.blake2b(contents, digest_size=_FINGERPRINT_BYTES).digest()
