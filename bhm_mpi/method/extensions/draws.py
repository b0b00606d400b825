"""Random splines that scatter as the total error does, for the error of any derived quantity.

Draw r shifts group g of the streams by ξ[r, g] of its deviation. The ξ are the same for every
fit, so draws of observables from the same streams are correlated as the observables are. Each
run takes the draws in an order of its own, which makes those of different runs independent.
"""

import hashlib
from collections.abc import Iterable
from functools import cache, lru_cache

import numpy as np

from bhm_mpi.data.measurements.groups import MOST_GROUPS
from bhm_mpi.splines.solution import square_root

DRAWS = 1000
_BIASES = 256


@cache
def _common() -> np.ndarray:
    """ξ, and more columns for the bias. They have exactly no mean and unit covariance."""
    normal = np.random.RandomState(0).standard_normal((DRAWS, MOST_GROUPS + _BIASES))
    return np.linalg.qr(normal - normal.mean(axis=0))[0] * np.sqrt(DRAWS)


def group_shifts(groups: int) -> np.ndarray:
    return _common()[:, :groups]


def one_sided() -> np.ndarray:
    """Amplitudes for what can only add to a fit: 0 in half of the draws, with a variance of 1."""
    positive = np.maximum(np.random.RandomState(1).standard_normal(DRAWS), 0)
    return positive / positive.std()


def rotation_to_streams(between: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """U[group, mode], such that the draws ξ·U·√covariance follow ξ·`between` as closely as can be.

    It is the orthogonal factor of between·√covariance. If the covariance is that of the streams,
    the two are equal.
    """
    left, singular, right = np.linalg.svd(between @ square_root(covariance), full_matrices=False)
    seen = singular > 1e-7 * singular.max(initial=0)
    return left[:, seen] @ right[seen]


def amplitudes(
    rotation: np.ndarray | None, modes: int, biases: int, fingerprint: np.ndarray
) -> np.ndarray:
    """[draw, mode], for the statistical modes and then for those of the bias.

    What the streams leave open is drawn with a seed from the fit itself: it is the same at every
    call, and independent of any other fit's.
    """
    seed = _digest(f"{x:.4g}" for x in fingerprint)
    own = np.random.RandomState(seed).randn(DRAWS, modes + biases)
    own -= own.mean(axis=0)
    if rotation is not None:
        own[:, :modes] += (group_shifts(len(rotation)) - own[:, :modes] @ rotation.T) @ rotation
        # The biases of observables that are alike cancel in their difference.
        shared = min(biases, _BIASES)
        own[:, modes : modes + shared] = _common()[:, MOST_GROUPS : MOST_GROUPS + shared]
    return own


def following(by_group: np.ndarray, values: np.ndarray, seeds: tuple[int, ...]) -> np.ndarray:
    """[draw, quantity]: normal numbers, for some `values` with the deviations [group, quantity]."""
    sizes = np.linalg.norm(by_group, axis=0)
    found = group_shifts(len(by_group)) @ (by_group / np.where(sizes, sizes, 1))
    if lone := int(np.sum(sizes == 0)):
        found[:, sizes == 0] = amplitudes(None, lone, 0, values)
    return found[order_for(seeds)]


@lru_cache(maxsize=16)
def order_for(seeds: tuple[int, ...]) -> np.ndarray:
    """The draws' order. Runs with other seeds have other streams, so they must not be paired."""
    return np.random.RandomState(_digest(seeds)).permutation(DRAWS) if seeds else np.arange(DRAWS)


def _digest(words: Iterable[object]) -> np.ndarray:
    return np.frombuffer(hashlib.sha256(" ".join(map(str, words)).encode()).digest(), np.uint32)
