"""A bias that changes in time, as that of metadynamics: a row has the weight exp(V/kT)."""

from collections.abc import Sequence

import numpy as np

from bhm_mpi.raw.series import Series

_FEW = 100  # effective samples


def largest_bias(chains: Sequence[Series]) -> float:
    """Weights are taken relative to it, so that none overflows."""
    return max((bias.max() for one in chains for _, bias in one.parts()), default=-np.inf)


def weight_sums(chains: Sequence[Series]) -> np.ndarray:
    """The rows, and the sums of their weights and of the squares."""
    parts = (weights for one in chains for _, weights in one.parts())
    return sum((np.array([w.size, w.sum(), w @ w]) for w in parts), np.zeros(3))


def about_weights(sums: np.ndarray) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """A note on Kish's effective number of samples, and a warning if it is small."""
    rows, effective = sums[0], sums[1] ** 2 / sums[2]
    note = (
        f"with the bias as weights, the {rows:,.0f} rows are worth {effective:,.0f}, before any "
        "correlation"
    )
    warning = (
        f"a few rows carry the weight: the {rows:,.0f} are worth only {effective:.3g} samples, so "
        "the curve and its errors may be far off. Check kT and the units of the bias, and that "
        "the offset c(t) of metadynamics is taken off; or leave out the start with --discard"
    )
    return (note,), (warning,) * bool(effective < min(_FEW, rows / 10))
