"""The methods that the paper compares with, and a smoothing spline.

Each gives its estimate at the points `x`. Where one has a free choice, it gives one row for each
candidate, and the benchmark keeps the best, as only someone who knew the truth could.
"""

from itertools import pairwise

import numpy as np
from numpy.polynomial import legendre
from scipy.interpolate import BSpline, make_smoothing_spline
from scipy.ndimage import gaussian_filter1d

import bhm_mpi as bhm

_SMOOTHED_BINS = 256


def naive_histogram(
    samples: np.ndarray, values: np.ndarray, domain: tuple[float, float], x: np.ndarray
) -> np.ndarray:
    """Candidates: the number of bins."""
    rows = []
    for bins in np.unique(np.geomspace(2, 512, 25).astype(int)):
        sums, edges = np.histogram(samples, bins, domain, weights=values)
        rows.append((sums / np.diff(edges) / samples.size)[edges[1:-1].searchsorted(x, "right")])
    return np.array(rows)


def basis_projection(
    samples: np.ndarray, values: np.ndarray, knots: np.ndarray, x: np.ndarray
) -> np.ndarray:
    """Legendre polynomials up to the cubic, on each of the given pieces."""
    estimate = np.empty_like(x)
    for lower, upper in pairwise(knots):
        mine, here = ((points >= lower) & (points <= upper) for points in (samples, x))
        u, at = (2 * (points - lower) / (upper - lower) - 1 for points in (samples[mine], x[here]))
        moments = values[mine] @ legendre.legvander(u, 3) / samples.size
        estimate[here] = legendre.legval(at, moments * (2 * np.arange(4) + 1) / (upper - lower))
    return estimate


def elementary_fit(histogram: bhm.Histogram, knots: np.ndarray, x: np.ndarray) -> np.ndarray:
    """A cubic spline on the given knots through single bins, merged until each has 100 samples."""
    cuts, count = [0], 0
    for i, entries in enumerate(histogram.counts, 1):
        if (count := count + entries) >= 100:
            cuts, count = [*cuts, i], 0
    cuts[-1] = histogram.counts.size
    integrals, variances = _binned(histogram, np.array(cuts))
    vector = np.concatenate([[knots[0]] * 3, knots, [knots[-1]] * 3])
    basis = BSpline(vector, np.eye(knots.size + 2), 3)
    design = np.diff(basis.antiderivative()(histogram.edges[cuts]), axis=0)
    errors = np.sqrt(variances)
    return basis(x) @ np.linalg.lstsq(design / errors[:, None], integrals / errors)[0]


def reweighting(samples: np.ndarray, domain: tuple[float, float], x: np.ndarray) -> np.ndarray:
    """For exp(−3x), whose ratios it must be told. Candidates: the reach of a point's bin."""
    ordered = np.sort(samples)
    running = np.append(0, np.cumsum(np.exp(3 * ordered)))
    reach = np.geomspace(0.02, 2, 15)[:, None]
    lower, upper = np.clip(x - reach, *domain), np.clip(x + reach, *domain)
    sums = running[ordered.searchsorted(upper)] - running[ordered.searchsorted(lower)]
    return np.exp(-3 * x) * sums / (upper - lower) / samples.size


def smoothing_spline(histogram: bhm.Histogram, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With SciPy's own choice of λ by cross-validation, and with λ as the candidates.

    The variances are smoothed, since weights that follow the noise would bias the fit.
    """
    cuts = np.linspace(0, histogram.counts.size, _SMOOTHED_BINS + 1).astype(int)
    integrals, variances = _binned(histogram, cuts)
    edges = histogram.edges[cuts]
    width = edges[1] - edges[0]
    weights = 1 / gaussian_filter1d(variances + histogram.total**-2.0, 4)
    # In units of a bin, SciPy's search for λ covers the range that matters.
    centres, at = np.arange(_SMOOTHED_BINS) + 0.5, (x - edges[0]) / width
    rows = [
        make_smoothing_spline(centres / 8, integrals / width, weights / weights.mean(), lam)(at / 8)
        for lam in (None, *np.geomspace(1e-6, 1e5, 34))
    ]
    return rows[0], np.array(rows[1:])


def _binned(histogram: bhm.Histogram, cuts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Integrals between the cuts, and their variances."""
    sums = histogram.counts * histogram.means
    first, second = (
        np.add.reduceat(part, cuts[:-1]) / histogram.total
        for part in (sums, histogram.m2 + sums * histogram.means)
    )
    return first, (second - first**2) / (histogram.total - 1)
