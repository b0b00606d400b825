"""The weights that take the windows' biases off their samples, one sample at a time.

These are the multi-histogram equations with a cell for each sample, which is Shirts and Chodera's
MBAR. The samples come in groups, each with a stretch of every window.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bhm_mpi.errors import InputError
from bhm_mpi.likelihoods.multihistogram import Joined, joined_windows

_NUMBERS = 2**22  # biases that are held at once
Biases = Callable[[np.ndarray], np.ndarray]  # [window, sample] in kT, from [sample, variable]


class Group(NamedTuple):
    x: np.ndarray  # [sample, variable]
    windows: np.ndarray  # [sample]: the one that it comes from


class Unbiased(NamedTuple):
    biases: Biases
    sizes: np.ndarray  # Nₖ
    free_energies: np.ndarray
    response: np.ndarray  # of the free energies, to samples that their shares lack

    def parts(self, x: np.ndarray) -> Iterator[tuple[slice, Joined]]:
        step = max(_NUMBERS // self.sizes.size, 1)
        for part in (slice(i, i + step) for i in range(0, len(x), step)):
            u = self.biases(x[part])
            yield part, Joined.at(self.free_energies, u, np.ones(u.shape[1]), self.sizes)

    def shift(self, group: Group) -> np.ndarray:
        """What the noise of this group adds to the free energies."""
        expected = sum(joined.expected for _, joined in self.parts(group.x))
        return self.response @ (np.bincount(group.windows, minlength=self.sizes.size) - expected)


def unbiased_samples(groups: Sequence[Group], biases: Biases, names: Sequence[str]) -> Unbiased:
    """Solved on a part of the samples, and then refined by Newton's steps on all."""
    x, windows = (np.concatenate(parts) for parts in zip(*groups, strict=True))
    sizes = np.bincount(windows).astype(float)
    stride = -(-len(x) * len(names) // _NUMBERS)
    rows = [np.flatnonzero(windows == k)[::stride] for k in range(len(names))]
    u, few = biases(x[np.concatenate(rows)]), np.array([one.size for one in rows], float)
    first = joined_windows(u, np.ones(u.shape[1]), few, _first_guess(u, few))
    _require_overlap(first, names)
    found = Unbiased(biases, sizes, first.free_energies, first.response / stride)
    for _ in range(20):
        step = found.shift(Group(x, windows))
        found = found._replace(free_energies=found.free_energies + np.clip(step, -1, 1))
        if np.abs(step).max() < 1e-4:
            break
    return found


def _first_guess(u: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """From each window to its nearest, by the mean of their difference in both."""
    means = np.add.reduceat(u, (sizes.cumsum() - sizes).astype(int), axis=1) / sizes
    work = means - np.diag(means)  # [k, j]: ⟨uₖ − uⱼ⟩ in window j
    f, is_placed = np.zeros(sizes.size), np.arange(sizes.size) == 0
    while not is_placed.all():
        distances = np.where(np.outer(~is_placed, is_placed), work + work.T, np.inf)
        k, j = np.unravel_index(distances.argmin(), distances.shape)
        f[k], is_placed[k] = f[j] + (work[k, j] - work[j, k]) / 2, True
    return f


def _require_overlap(joined: Joined, names: Sequence[str]) -> None:
    from scipy.sparse.csgraph import connected_components

    count, labels = connected_components(joined.shares @ joined.shares.T > 0.5)
    if count > 1:
        raise InputError(
            f"no chain of overlapping windows leads from {names[0]} to "
            f"{names[int(np.argmax(labels != labels[0]))]}, so their weights are unknown: add "
            "windows between them"
        )
