"""Adding the knots that a Markov chain's data ask for, one test for each.

The χ² of a level is a poor judge of a single knot. A fine level has hundreds of bins, so a knot
that saves 15 goes unnoticed. With streams, each possible knot gets its own test:

    t = (the amplitude of the shape that this knot alone would add)/(its error from the streams).

For G groups of streams and no need of the knot, t follows Student's law with G − 1 degrees of
freedom, however the samples are correlated.
"""

import numpy as np
from scipy import special

from bhm_mpi.data.measurements import tree
from bhm_mpi.data.measurements.measurements import Deviations
from bhm_mpi.errors import TooLittleData
from bhm_mpi.method.errors.design import design_of, jacobian_of
from bhm_mpi.method.extensions.candidate import ExtendedCandidate
from bhm_mpi.method.extensions.sparse_bins import added_variances_of
from bhm_mpi.method.jumps import jump_matrix_of
from bhm_mpi.method.knot_search import Fitter, halve_pieces, refit_with_halves
from bhm_mpi.method.options import MAX_PIECES

# The chance that noise alone adds a knot to some inner piece. Each end has this chance to itself,
# since a missing knot biases a spline most at an end, where no data beyond hold it.
SIGNIFICANCE_LEVEL = 0.05


def add_significant_knots(
    fitter: Fitter[ExtendedCandidate], candidate: ExtendedCandidate, deviations: Deviations
) -> ExtendedCandidate:
    """Halve the pieces whose middle knot is significant, until none is."""
    highest_threshold = fitter.options.thresholds[-1]
    while True:
        chances = _chances_of_knots(fitter, candidate, deviations)
        # A missing knot also shows in the tests of the pieces beside it.
        padded = np.pad(chances, 1, constant_values=1)
        is_clearest = chances <= np.minimum(padded[:-2], padded[2:])
        limits = np.full(chances.size, SIGNIFICANCE_LEVEL / chances.size)
        limits[[0, -1]] = SIGNIFICANCE_LEVEL
        pieces = np.flatnonzero(is_clearest & (chances < limits))
        finer = refit_with_halves(fitter, candidate, pieces) if pieces.size else None
        if finer is None or finer.score > highest_threshold:
            return candidate
        candidate = finer


def _chances_of_knots(
    fitter: Fitter[ExtendedCandidate], coarse: ExtendedCandidate, deviations: Deviations
) -> np.ndarray:
    """Return for each piece the p-value of a knot in its middle, or 1 if it cannot be halved."""
    solver = fitter.solver
    min_level = fitter.options.min_level
    chances = np.ones(coarse.knots.size - 1)
    all_pieces = np.arange(chances.size)
    knots = halve_pieces(solver, coarse.knots, all_pieces, solver.order + 2, min_level)
    is_new = ~np.isin(knots, coarse.knots)
    if not is_new.any() or knots.size - 1 > MAX_PIECES:
        return chances
    try:
        finer = solver.solve(knots)
    except TooLittleData:
        return chances

    # The shape of one knot is the least one that has a jump there and at no other new knot.
    jumps = jump_matrix_of(finer)[is_new[1:-1]]  # [new knot, B-spline]
    jumps_of_modes = jumps @ finer.modes
    scales = np.linalg.norm(jumps_of_modes, axis=1, keepdims=True)
    shapes = np.linalg.pinv(jumps_of_modes / scales)  # [mode, new knot]
    amplitudes = shapes.T @ shapes @ (jumps / scales @ finer.coefficients)
    jacobian = jacobian_of(design_of(finer))
    by_group = deviations.mapped(jacobian) @ shapes
    between = deviations.variance_factor * (by_group**2).sum(axis=0)

    # In a tail that few streams have reached, their scatter misses the noise of rare samples.
    deepest = tree.level(jacobian.depth)
    bin_variances = coarse.test.observed.measured.squares[deepest]
    bin_variances = bin_variances + added_variances_of(solver.hierarchy)[deepest]
    within = np.vecdot(shapes.T @ jacobian.covariance(bin_variances), shapes.T)
    errors = np.sqrt(np.maximum(between, within))
    pulls = np.divide(amplitudes, errors, out=np.zeros(errors.size), where=errors > 0)

    halved_pieces = coarse.knots.searchsorted(knots[is_new]) - 1
    chances[halved_pieces] = 2 * special.stdtr(deviations.groups_per_position - 1, -np.abs(pulls))
    return chances
