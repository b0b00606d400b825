"""∫ exp(iωx)·f dx over the domain of a Curve, in closed form at any frequency.

On each panel f is a polynomial, exactly if it is a plain spline, and to 12 digits otherwise.
"""

import itertools
import math

import numpy as np

from bhm_mpi.data.histogram.transform import forward
from bhm_mpi.splines.curve import Curve

_DEGREE, _TERMS = 7, 26
_SMALL = 2.0  # below this z the recurrence would lose digits, and the series does not
_NODES = -np.cos(np.pi * (np.arange(_DEGREE + 1) + 0.5) / (_DEGREE + 1))
_TO_POWERS = np.linalg.inv(np.vander(_NODES, increasing=True))
_TOLERANCE, _HALVINGS = 1e-12, 30
# Entry [m, k] is the factor of zᵏ in ∫ uᵐ·exp(izu) du from −1 to 1, less the i of an odd m.
_SERIES = np.array(
    [
        [
            (m + k + 1) % 2 * 2 * (-1) ** (k // 2) / math.factorial(k) / (m + k + 1)
            for k in range(_TERMS)
        ]
        for m in range(_DEGREE + 1)
    ]
)


def fourier_rows(curve: Curve, omega: np.ndarray) -> np.ndarray:
    """[coefficient, frequency]: the transform of each B-spline, times any exponential."""
    rows = np.zeros((len(curve.coefficients), omega.size), complex)
    cuts, width, moments = _panels(curve), 0.0, np.empty(0)
    for lower, upper in sorted(itertools.pairwise(cuts), key=np.ptp):  # many are equally wide
        middle, half = (lower + upper) / 2, (upper - lower) / 2
        y = forward(curve.axis.transform, np.array([middle]))[0]
        first = curve.knots[1:-1].searchsorted(y, "right")
        values = curve.like(np.eye(len(rows), curve.order + 1, -first))(middle + half * _NODES)
        if not 0 <= half - width <= 2 * np.spacing(cuts[-1]):
            width, moments = half, _moments(omega * half)
        powers = (_TO_POWERS @ values).T
        local = powers[:, 0::2] @ moments[0::2] + 1j * (powers[:, 1::2] @ moments[1::2])
        rows[first : first + curve.order + 1] += local * (half * np.exp(1j * omega * middle))
    return rows


def _moments(z: np.ndarray) -> np.ndarray:
    """[m, z]: ∫ uᵐ·cos(zu) du from −1 to 1 for even m, and ∫ uᵐ·sin(zu) du for odd m."""
    is_small, moments = np.abs(z) < _SMALL, np.empty((_DEGREE + 1, z.size))
    moments[:, is_small] = _SERIES @ np.polynomial.polynomial.polyvander(z[is_small], _TERMS - 1).T
    z, rows = z[~is_small], [0 * z[~is_small]]
    sine, cosine = 2 * np.sin(z), 2 * np.cos(z)
    for m in range(_DEGREE + 1):  # by parts
        rows.append((m * rows[-1] - cosine if m % 2 else sine - m * rows[-1]) / z)
    moments[:, ~is_small] = rows[1:]
    return moments


def _panels(curve: Curve) -> np.ndarray:
    """The knots in x, with more between them until polynomials describe f."""
    cuts, checked = curve.axis_knots[0], np.array([-0.999, 0.0, 0.999])
    to_checked = np.vander(checked, _DEGREE + 1, increasing=True) @ _TO_POWERS
    for _ in range(_HALVINGS):
        middles, halves = (cuts[1:] + cuts[:-1]) / 2, np.diff(cuts) / 2
        x = middles + halves * np.append(_NODES, checked)[:, None]
        values = curve(x.ravel()).reshape(x.shape)
        misfits = np.abs(to_checked @ values[: _NODES.size] - values[_NODES.size :]).max(axis=0)
        is_open = misfits > _TOLERANCE * np.abs(values).max()
        if not is_open.any() or cuts.size > 4096:
            break
        cuts = np.union1d(cuts, middles[is_open])
    return cuts
