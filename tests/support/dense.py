"""The paper's least squares as a textbook would do it: one dense matrix and its SVD."""

from itertools import pairwise

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import null_space


def usable_bins(histogram, min_count=100, usable_fraction=0.25):
    """Rows of (level, first bin, end bin, integral, error), from raw sums."""
    size, total = histogram.counts.size, histogram.total
    sums = histogram.counts * histogram.means
    squares = histogram.m2 + sums * histogram.means
    rows = []
    for level in range((size - 1).bit_length() + 1):
        cuts = sorted({j * size // 2**level for j in range(2**level + 1)})
        parts = [(a, b) for a, b in pairwise(cuts) if histogram.counts[a:b].sum() >= min_count]
        if not parts or len(parts) < usable_fraction * (len(cuts) - 2):
            break
        for a, b in parts:
            mean = sums[a:b].sum() / total
            variance = (squares[a:b].sum() / total - mean**2) / (total - 1)
            rows.append((level, a, b, mean, np.sqrt(max(variance, 0))))
    return np.array(rows)


class DenseFit:
    """`pins` are rows of (x, derivative, value). `bins` keeps the choice of another fit."""

    def __init__(self, histogram, knots, order=3, pins=(), bins=None):
        vector = np.concatenate([[knots[0]] * order, knots, [knots[-1]] * order])
        size = len(knots) - 1 + order
        self.basis = BSpline(vector, np.eye(size), order)
        self.bins = usable_bins(histogram) if bins is None else _again(histogram, bins)
        levels, first, end, integrals, errors = self.bins[self.bins[:, 4] > 0].T
        primitive = self.basis.antiderivative()(histogram.edges)
        self.rows = primitive[end.astype(int)] - primitive[first.astype(int)]
        weights = 1 / (errors * np.sqrt(2**levels))
        fixed, free = np.zeros(size), np.eye(size)
        if pins:
            conditions = np.array([self.basis(x, derivative) for x, derivative, _ in pins])
            fixed = np.linalg.pinv(conditions) @ [value for *_, value in pins]
            free = null_space(conditions)
        u, s, vt = np.linalg.svd(self.rows * weights[:, None] @ free, full_matrices=False)
        self.modes = free @ vt.T / s
        self.coefficients = fixed + self.modes @ u.T @ ((integrals - self.rows @ fixed) * weights)
        pulls = (self.rows @ self.coefficients - integrals) / errors
        self.chi2 = np.bincount(levels.astype(int), pulls**2)
        self.jacobian = np.zeros((size, histogram.counts.size))  # to the elementary integrals
        for column, a, b in zip((self.modes @ u.T * weights).T, first, end, strict=True):
            self.jacobian[:, int(a) : int(b)] += column[:, None]

    def __call__(self, x):
        return self.basis(x) @ self.coefficients

    def error(self, x):
        return np.linalg.norm(self.basis(x) @ self.modes, axis=1)


def _again(histogram, bins):
    every = {tuple(row[:3]): row for row in usable_bins(histogram, 0, 0)}
    return np.array([every[tuple(row[:3])] for row in bins])
