"""The error that the choice of the fewest knots leaves, which no fixed-knot error can see."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from bhm_mpi.data.measurements import tree
from bhm_mpi.errors import TooLittleData
from bhm_mpi.method.acceptance import StreamAgreement
from bhm_mpi.method.candidate import Candidate
from bhm_mpi.method.extensions import tuning
from bhm_mpi.method.extensions.residuals import Residuals
from bhm_mpi.method.knot_search import halve
from bhm_mpi.splines.basis import refine
from bhm_mpi.splines.curve import Curve
from bhm_mpi.splines.solution import Unresolved


def resolution_error(candidate: Candidate) -> tuple[Curve, Unresolved | None]:
    """On finer knots: the bias that a fit there shows, and the shapes in which more may hide."""
    solver, fit = candidate.solver, candidate.fit
    for spare in (-1, 1):  # the finer fit is only a probe, so it may be less well determined
        knots = halve(solver, fit.knots, spare=spare)
        with suppress(TooLittleData):
            finer = replace(candidate, fit=solver.solve(knots))
            difference = finer.fit.coefficients - refine(fit.knots, fit.coefficients, knots)
            saved = candidate.agreement.chi2 - _chi2_as_for(candidate, finer)
            gain = saved.max() / max(knots.size - fit.knots.size, 1)
            bias = finer.curve.like(np.sqrt(bias_share(gain)) * difference[:, None])
            return bias, _unresolved(candidate, finer) if candidate.options.is_full else None
    return candidate.curve.like(np.zeros((fit.coefficients.size, 1))), None


def _chi2_as_for(coarse: Candidate, finer: Candidate) -> np.ndarray:
    """The finer fit's χ² on each level, with the errors that the coarse one was tested with."""
    if not isinstance(coarse.agreement, StreamAgreement):
        return finer.fit.chi2
    hierarchy = coarse.solver.hierarchy
    residuals = Residuals(coarse.test.observed, finer.curve, hierarchy.depth).values
    return tree.level_sums(residuals**2 / coarse.agreement.variances * (hierarchy.precisions > 0))


def _unresolved(coarse: Candidate, finer: Candidate) -> Unresolved:
    """The finer fit's modes, without those that the coarse fit has too."""
    scale = np.linalg.norm(finer.modes, axis=1, keepdims=True)
    scale[scale == 0] = 1
    embedded = refine(coarse.knots, coarse.modes.T, finer.knots).T
    shared = np.linalg.qr(np.linalg.lstsq(finer.modes / scale, embedded / scale)[0])[0]
    modes = finer.modes - finer.modes @ shared @ shared.T
    return Unresolved(finer.curve.like(np.sqrt(tuning.HIDDEN_BIAS) * modes), finer.jacobian)


def bias_share(gain: float) -> float:
    """The squared bias over the squared difference to the finer fit.

    `gain` is the χ² that each added knot saves: about 1 if the difference is mere noise, and
    more if it is bias, of which the finer fit then keeps some.
    """
    return float(np.clip((gain - tuning.NOISE_GAIN) * tuning.BIAS_SLOPE, 0, tuning.MOST_BIAS))
