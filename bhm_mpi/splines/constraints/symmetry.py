"""Functions that are even or odd about the middle of their domain.

A fit is nearly linear in its data, so its average with its mirror image is the fit of the folded
data. Unlike folding, that needs no symmetric bins.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bhm_mpi.data.histogram.axes import Range, per_axis, range_pairs
from bhm_mpi.data.histogram.axis import Binning
from bhm_mpi.data.histogram.transform import weight
from bhm_mpi.errors import InputError
from bhm_mpi.splines.spline import Spline

Symmetry = str | tuple[str | None, ...] | None
_SIGNS = {"even": 1, "odd": -1, "none": 0, None: 0}
_POINTS = 512


class Asymmetry(NamedTuple):
    """Where the part of the fit that should vanish is clearest."""

    sigmas: float
    place: np.ndarray


def checked_symmetry(given: object) -> Symmetry:
    words: list[Any] = list(given) if isinstance(given, list | tuple) else [given]
    if not all(isinstance(word, str | None) and word in _SIGNS for word in words):
        raise InputError(
            f"symmetry must be 'even' or 'odd', or a list of those or 'none' for each axis, not "
            f"{given!r}"
        )
    found = tuple(word if _SIGNS[word] else None for word in words)
    return None if not any(found) else found[0] if len(found) == 1 else found


def symmetry_signs(symmetry: Symmetry, binning: Binning, domain: Range | None) -> list[int]:
    """For each axis 1, −1, or 0 for none. An axis that has no mirror image is refused."""
    signs = [_SIGNS[word] for word in per_axis("symmetry", symmetry, binning.variables)]
    for a in np.flatnonzero(signs).tolist():
        axis = binning.axes[a]
        if axis.ends in ("samples", "pilot"):
            raise InputError("symmetry needs a range for raw samples, whose middle is its centre")
        x = axis.centres(16)
        weights, centre, slack = weight(axis.transform, x), x[[0, -1]].mean(), 1e-6 * np.ptp(x)
        if np.ptp(x + x[::-1]) > slack or not np.allclose(weights, weights[::-1], atol=0):
            raise InputError("symmetry needs a transform whose origin is the middle of the domain")
        ends = np.clip(range_pairs(domain, len(signs))[a], -1e300, 1e300) if domain else [centre]
        if axis.ends == "cut" and abs(np.mean(ends) - centre) > slack:
            raise InputError(
                f"the bins in the range cover {axis.domain_in_words()}, which has another middle: "
                "for a symmetry, end the range on edges of the bins"
            )
    return signs


def asymmetry(curve: Spline, error_modes: Sequence[Spline], signs: Sequence[int]) -> Asymmetry:
    """The largest pull of fit − symmetric fit, at a point or summed over a part of the domain."""
    x = curve.axis.centres(_POINTS)
    side = round(len(x) ** (1 / len(signs)))
    columns = np.column_stack([one(x) for one in (curve, *error_modes)])
    columns = folded = columns.reshape(*[side] * len(signs), -1)
    for a in np.flatnonzero(signs).tolist():
        folded = (folded + signs[a] * np.flip(folded, a)) / 2
    rest, sizes, worst = columns - folded, np.abs(columns[..., 0]), Asymmetry(0.0, x[0])
    for width in (1, side // 8, side // 2):
        starts = np.arange(0, side, max(width, 1))
        sums, floors = rest, 1e-4 * sizes / np.sqrt(side) + 1e-9 * sizes.max() + 1e-300
        for a in range(len(signs)):
            sums, floors = (np.add.reduceat(one, starts, a) for one in (sums, floors))
        pulls = np.abs(sums[..., 0]) / np.hypot(np.linalg.norm(sums[..., 1:], axis=-1), floors)
        if pulls.max() > worst.sigmas:
            middle = starts[np.array(np.unravel_index(pulls.argmax(), pulls.shape))] + width // 2
            place = x[np.ravel_multi_index(middle, sizes.shape, mode="clip")]
            worst = Asymmetry(float(pulls.max()), place)
    return worst
