"""The error that the choice of the fewest knots leaves, which no error on fixed knots can see.

The spline is fitted again with every piece halved. The difference between the two fits counts as a
bias, as far as the added knots save more χ² than noise would. A smaller bias can hide in the noise
of the shapes that the halving adds, so a share of that noise counts too.
"""

from typing import NamedTuple

import numpy as np

from bhm_mpi.data.measurements import tree
from bhm_mpi.errors import TooLittleData
from bhm_mpi.likelihoods.plain import Observation
from bhm_mpi.method.acceptance import Agreement, Candidate
from bhm_mpi.method.errors.design import design_of, jacobian_of
from bhm_mpi.method.extensions import tuning
from bhm_mpi.method.extensions.residuals import Residuals
from bhm_mpi.method.extensions.stream_test import StreamAgreement
from bhm_mpi.method.knot_search import halve_pieces
from bhm_mpi.method.least_squares import LeastSquaresFit, Solver
from bhm_mpi.splines.basis import refine
from bhm_mpi.splines.curve import Curve
from bhm_mpi.splines.solution import Unresolved

# A Markov chain has its largest noise in the broadest shapes, so a spline of one or two pieces may
# pass although it lacks several of them. If halving gives no more pieces than this, it is repeated.
FEW_PIECES = 4


class ResolutionError(NamedTuple):
    bias: Curve  # One error mode, on the finer knots.
    unresolved: Unresolved | None


def resolution_error(
    solver: Solver, observed: Observation, candidate: Candidate
) -> ResolutionError:
    """Return the bias that a fit on finer knots shows, and the shapes in which more may hide."""
    coarse = candidate.fit
    finer = _fit_with_all_pieces_halved(solver, coarse.knots)
    if finer is None:
        return ResolutionError(coarse.curve.like(np.zeros((coarse.coefficients.size, 1))), None)
    if observed.noise.chain_deviations and finer.knots.size <= FEW_PIECES + 1:
        finer = _fit_with_all_pieces_halved(solver, finer.knots) or finer
    difference = finer.coefficients - refine(coarse.knots, coarse.coefficients, finer.knots)
    saved_chi2 = candidate.agreement.chi2 - _chi2_with_errors_of(
        candidate.agreement, finer, observed
    )
    added_knots = max(finer.knots.size - coarse.knots.size, 1)
    share = _bias_share(saved_chi2.max() / added_knots)
    bias = finer.curve.like(np.sqrt(share) * difference[:, None])
    return ResolutionError(bias, _added_shapes(coarse, finer))


def _bias_share(gain: float) -> float:
    """Return the squared bias divided by the squared difference to the finer fit.

    `gain` is the χ² that each added knot saves. It is about 1 if the difference is mere noise. It
    is more if the difference is bias, of which the finer fit then keeps some.
    """
    return float(np.clip((gain - tuning.NOISE_GAIN) * tuning.BIAS_SLOPE, 0, tuning.MOST_BIAS))


def _fit_with_all_pieces_halved(solver: Solver, knots: np.ndarray) -> LeastSquaresFit | None:
    all_pieces = np.arange(knots.size - 1)
    # This fit is only a probe, so at first it may have fewer bins in a piece than the paper allows.
    for min_bins in (solver.order, solver.order + 2):
        try:
            return solver.solve(halve_pieces(solver, knots, all_pieces, min_bins))
        except TooLittleData:
            continue
    return None


def _chi2_with_errors_of(
    agreement: Agreement, fit: LeastSquaresFit, observed: Observation
) -> np.ndarray:
    """Return a fit's χ² on each level, with the errors that another fit was tested with."""
    if not isinstance(agreement, StreamAgreement):
        return fit.level_chi2
    residuals = Residuals(observed, fit.curve, fit.hierarchy.depth).values
    has_weight = fit.hierarchy.inverse_errors > 0
    return tree.level_sums(residuals**2 / agreement.variances * has_weight)


def _added_shapes(coarse: LeastSquaresFit, finer: LeastSquaresFit) -> Unresolved:
    """Return the finer fit's modes, with those of the coarse fit projected out."""
    scale = np.linalg.norm(finer.modes, axis=1, keepdims=True)
    scale[scale == 0] = 1
    coarse_modes = refine(coarse.knots, coarse.modes.T, finer.knots).T
    coarse_amplitudes, *_ = np.linalg.lstsq(finer.modes / scale, coarse_modes / scale)
    shared_basis, _ = np.linalg.qr(coarse_amplitudes)
    added_modes = finer.modes - finer.modes @ shared_basis @ shared_basis.T
    error_modes = finer.curve.like(np.sqrt(tuning.HIDDEN_BIAS) * added_modes)
    return Unresolved(error_modes, jacobian_of(design_of(finer)))
