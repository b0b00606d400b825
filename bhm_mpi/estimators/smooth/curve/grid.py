"""The knots of a smooth fit: those of the pilot fit, with more between them."""

import numpy as np

from bhm_mpi.estimators.options import MAX_PIECES
from bhm_mpi.estimators.smooth.curve import tuning
from bhm_mpi.spline.knots import with_breaks


def grid_of(
    pilot: np.ndarray, breaks: np.ndarray, order: int, bounds: np.ndarray, has_weight: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The knots; and for each piece ln h, the smoothed width of the pilot's piece around it.

    Each piece of the pilot is split, as far as the finest bins with a weight determine the spline.
    """
    coarse, before = np.unique(pilot), np.append(0, has_weight.cumsum())
    inside = np.diff(np.interp(coarse, bounds, before))
    wanted = np.maximum(np.ceil(tuning.LEAST_PIECES * np.diff(coarse) / np.ptp(coarse) - 1e-9), 2)
    wanted = np.minimum(wanted, max(MAX_PIECES // inside.size, 1))
    spare = max(before[-1] - order - breaks.size, 1) / max(before[-1], 1)
    parts = np.clip(np.floor(inside * min(spare, 0.6)), 1, wanted).astype(int)
    cuts = [
        np.linspace(a, b, n + 1)[1:] for a, b, n in zip(coarse, coarse[1:], parts, strict=False)
    ]
    knots = np.concatenate([coarse[:1], *cuts])
    is_given = np.isin(knots, coarse)
    knots = knots[is_given | (np.diff(np.interp(knots, bounds, before), prepend=0) > 0.5)]
    knots = with_breaks(knots, breaks)

    middles = (knots[1:] + knots[:-1]) / 2
    around = np.minimum(coarse.searchsorted(middles, "right") - 1, coarse.size - 2)
    kernel = np.array([1, 2, 3, 2, 1]) / 9
    padded = np.pad(np.log(np.diff(coarse))[around], kernel.size // 2, mode="edge")
    return knots, np.convolve(padded, kernel, "valid")
