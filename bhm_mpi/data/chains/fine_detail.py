"""Whether raw samples have detail that their bins are too coarse for.

A spline needs about four bins for each of its pieces. So the bins are summed in fours, and a cubic
should follow any five such sums: their fourth difference should be noise.
"""

import numpy as np

from bhm_mpi.data.chains.bare_counts import MEDIAN_OF_CHI2

BINS_PER_PIECE = 4
FOURTH_DIFFERENCE = np.array([1, -4, 6, -4, 1])
MIN_SIGMAS = 5.5  # Noise exceeds this in about one of 100,000 histograms.


def has_fine_detail(sums: np.ndarray, squares: np.ndarray) -> bool:
    """Take the sums of the samples' values in each bin, and those of their squares."""
    starts = np.arange(0, sums.size, BINS_PER_PIECE)
    differences = np.convolve(np.add.reduceat(sums, starts), FOURTH_DIFFERENCE, "valid")
    variances = np.convolve(np.add.reduceat(squares, starts), FOURTH_DIFFERENCE**2, "valid")
    has_samples = variances > 0
    if not has_samples.any():
        return False
    chi2 = differences[has_samples] ** 2 / variances[has_samples]
    inefficiency = max(np.median(chi2) / MEDIAN_OF_CHI2, 1)  # A Markov chain repeats its samples.
    return bool(chi2.max() > inefficiency * MIN_SIGMAS**2)
