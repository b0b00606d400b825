"""The multi-histogram equations of Ferrenberg and Swendsen, in logarithms.

Window k has Nₖ samples that follow f·exp(−uₖ)/Zₖ. Cell b, a bin or a single sample, has nᵦ of all
windows' samples. The likeliest fₖ = −ln Zₖ minimise

    F = Σᵦ nᵦ·ln Dᵦ − Σₖ Nₖ·fₖ,    with Dᵦ = Σₖ Nₖ·exp(fₖ − uₖᵦ),

and a sample then has the weight 1/Dᵦ.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

_ITERATIONS, _CONVERGED = 200, 1e-9  # of a window's samples, that its shares miss them by
MIN_COMMON_SAMPLES = 3.0  # Two windows that share fewer independent ones do not overlap.


@dataclass(frozen=True)
class Joined:
    """The solution."""

    counts: np.ndarray  # nᵦ
    sizes: np.ndarray  # Nₖ
    free_energies: np.ndarray  # fₖ
    log_denominators: np.ndarray  # ln Dᵦ
    shares: np.ndarray  # [window, cell]: its part in Dᵦ

    @classmethod
    def at(cls, f: np.ndarray, u: np.ndarray, counts: np.ndarray, sizes: np.ndarray) -> "Joined":
        shares = (np.log(sizes) + f)[:, None] - u
        shares -= (largest := shares.max(axis=0))
        np.exp(shares, out=shares)
        shares /= (total := shares.sum(axis=0))
        return cls(counts, sizes, f, largest + np.log(total), shares)

    @cached_property
    def expected(self) -> np.ndarray:
        """The samples that fall to each window. The gradient of F is this less Nₖ."""
        return self.shares @ self.counts

    @cached_property
    def response(self) -> np.ndarray:
        """The inverse of F's Hessian."""
        hessian = np.diag(self.expected) - (self.shares * self.counts) @ self.shares.T
        return inverse_of_hessian(hessian, self.sizes)

    def fall_to(self, other: "Joined") -> float:
        """Of F, as a sum of differences, since F itself may be huge."""
        gain = self.sizes @ (other.free_energies - self.free_energies)
        return gain - self.counts @ (other.log_denominators - self.log_denominators)

    def changed_weights(self, counts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """[replicate, cell]: by what the weights are multiplied, for other counts and sizes."""
        logs = np.zeros(sizes.shape)
        for _ in range(12):
            factors = np.exp(logs)
            inverse = 1 / (factors @ self.shares)
            lack = sizes - factors * ((counts * inverse) @ self.shares.T)
            if np.abs(step := np.clip(lack @ self.response, -1, 1)).max() < 1e-6:
                break
            logs += step
        return inverse


def inverse_of_hessian(hessian: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return the inverse of F's Hessian. It leaves alone what no overlap determines."""
    values, directions = np.linalg.eigh(hessian)
    is_known = values > 1e-10 * sizes.max()
    return directions[:, is_known] / values[is_known] @ directions[:, is_known].T


def find_gaps(common_samples: np.ndarray, distances: np.ndarray) -> list[tuple[int, int]]:
    """Return the closest windows of groups that have next to no independent samples in common.

    `common_samples[k, j]` is window k's share in the independent samples of window j. The
    `distances` are not negative, and infinite for a window that is to be left out.
    """
    from scipy.sparse.csgraph import connected_components, minimum_spanning_tree

    _, labels = connected_components(common_samples + common_samples.T > MIN_COMMON_SAMPLES)
    lengths = np.where(labels[:, None] == labels, 1, distances + 2)
    tree = minimum_spanning_tree(np.where(np.isinf(distances), 0, lengths))  # 0 is no edge.
    return [(a, b) for a, b in np.transpose(tree.nonzero()).tolist() if labels[a] != labels[b]]


def joined_windows(
    u: np.ndarray, counts: np.ndarray, sizes: np.ndarray, start: np.ndarray
) -> Joined:
    """By Newton's method, from the fₖ of `start`. u is [window, cell]."""
    found = Joined.at(start, u, counts, sizes)
    for _ in range(_ITERATIONS):
        if (miss := np.abs(found.expected / sizes - 1).max()) < _CONVERGED:
            break
        step = found.response @ (sizes - found.expected)
        for length in (1, 1 / 4, 1 / 16, 1 / 256):
            trial = Joined.at(found.free_energies + length * step, u, counts, sizes)
            if found.fall_to(trial) > 0 or np.abs(trial.expected / sizes - 1).max() < miss / 2:
                break
        else:
            if miss < 1e-5:  # it is down to rounding
                break
            trial = found
        if length < 1 or found.expected.min() < 0.1 * sizes.min():  # the equations as they stand
            step = np.log(sizes / np.maximum(trial.expected, 1e-300))
            trial = Joined.at(trial.free_energies + step, u, counts, sizes)
        found = trial
    return found
