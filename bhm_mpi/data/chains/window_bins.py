"""Finer bins for raw umbrella windows that the usual ones would not resolve."""

from dataclasses import replace

import numpy as np

from bhm_mpi.data.chains.bins import SUMMARY_QUANTILES, Extent
from bhm_mpi.data.chains.lattices import align_to_lattice
from bhm_mpi.data.histogram.axes import product_of
from bhm_mpi.data.histogram.axis import Axis, Binning

MIN_WIDTH_IN_BINS = 0.7  # Bins are halved until each window's standard deviation spans so many.
MAX_BINS = 2**16  # On all axes together, since every window has a histogram of its own.
ONE_SIGMA_LEVELS = (0.16, 0.84)


def refine_for_windows(binning: Binning, extent: Extent) -> Binning:
    """Return the bins, halved as often as the narrowest of the chains in `extent` needs."""
    lower, upper = SUMMARY_QUANTILES.searchsorted(ONE_SIGMA_LEVELS)
    quantiles = np.array([summary.quantiles for summary in extent.summaries])
    narrowest = (quantiles[:, upper] - quantiles[:, lower]).min(axis=0) / 2
    spans = np.array([np.ptp(axis.edges) for axis in binning.axes])
    counts = np.array(binning.shape)
    while 2 * counts.prod() <= MAX_BINS:
        widths_in_bins = narrowest * counts / spans
        # A chain that hardly moves along an axis has no width that any bins could show.
        widths_in_bins[narrowest == 0] = np.inf
        if widths_in_bins.min() >= MIN_WIDTH_IN_BINS:
            break
        counts[widths_in_bins.argmin()] *= 2

    axes = list(binning.axes)
    for index in np.flatnonzero(counts > binning.shape):
        axis = axes[index]
        finer = Axis.regular(axis.edges[0], axis.edges[-1], int(counts[index]), axis.transform)
        if not axis.is_periodic:
            finer = align_to_lattice(finer, extent.preview[:, index], extent.samples)
        axes[index] = replace(axis, edges=finer.edges, grid=finer.grid)
    return product_of(axes)
