"""Windows that disagree, and what that means for the profile.

Real windows always disagree a little, as where a slow second variable has not settled. Let window k
have a bias of its own, −θ·φ(x), where φ is x or x² about its centre. That changes its counts by
θ·Eₖᵦ·(φᵦ − ⟨φ⟩). The fit follows the share h of this, its leverage, and leaves 1 − h in the
window's residual. So the residual tells θ, and the change of the fit that θ would undo.
"""

from dataclasses import replace
from typing import cast

import numpy as np
from scipy import sparse, special
from scipy.sparse import csr_array

from bhm_mpi.analysis.diagnoses.causes import is_beyond_any_estimator
from bhm_mpi.analysis.results.fit import Fit, with_details
from bhm_mpi.analysis.results.records import Disagreement, details_of
from bhm_mpi.analysis.results.windows import WindowReport, window_report
from bhm_mpi.estimators.regression import Amplitudes
from bhm_mpi.estimators.solve import Solved
from bhm_mpi.splines.spline import Spline
from bhm_mpi.splines.support import Support

TOLERATED = 1.0  # kT
_FALSE_ALARMS = 1e-4
_SUSPECT, _COMMON = 2.5, 5.0  # errors: of a window that counts in the size; of all together
_LEAST_LEFT = 0.02  # of 1 − h: a window that the fit follows more closely cannot be tested
_MOST_MODES = 64


def with_disagreement(fit: Fit, solved: Solved) -> Fit:
    """With any such change in its total error. It is accepted if that is small."""
    if (report := window_report(fit)) is None:
        return fit
    changes, left = _responses(report, solved)
    pulls = report.pulls / np.sqrt(left)
    worst = np.abs(pulls).max(axis=1)
    is_odd = (worst > -special.ndtri(_FALSE_ALARMS / pulls.size)) | (report.missing > 0)
    # A mistake that all have in common makes them all a little too wide or too narrow.
    widths = np.clip(report.pulls[:, pulls.shape[1] // 2 :], -3, 3)
    is_common = np.abs(widths.sum(axis=0)).max() > _COMMON * np.sqrt(len(pulls))
    explains_failure = worst.max() > _SUSPECT + 1 and not is_beyond_any_estimator(solved)
    if not (is_odd.any() or is_common or (explains_failure and not fit.accepted)):
        return fit
    shifts = changes * (report.pulls * np.sqrt(report.inefficiencies) / left).ravel()
    chosen = np.argsort(-np.abs(pulls).ravel())[
        : max(np.count_nonzero(np.abs(pulls) > _SUSPECT), 1)
    ]
    modes = shifts[:, chosen]
    if is_common:
        modes = np.c_[modes, _with_other_factor(report, solved)]
    if modes.shape[1] > _MOST_MODES:
        modes = np.transpose(np.linalg.qr(modes.T, "r"))
    details = details_of(fit)
    order = np.lexsort((-worst, -report.missing))[: max(np.count_nonzero(is_odd), 1)]
    found = Disagreement(
        windows=tuple(order.tolist()),
        sigmas=float(worst[order[0]]),
        missing=float(report.missing[order[0]]),
        is_common=bool(is_common or order.size > max(worst.size / 2, 3)),
        size=_size(details.curve.adjusted.like(modes), solved.observed.support),
    )
    bias = details.errors["resolution"]
    errors = details.errors | {"resolution": bias.like(np.c_[bias.coefficients, modes])}
    is_accepted = found.size < TOLERATED and (fit.accepted or explains_failure or bool(is_common))
    return with_details(replace(fit, accepted=is_accepted), errors=errors, odd_windows=found)


def _responses(report: WindowReport, solved: Solved) -> tuple[np.ndarray, np.ndarray]:
    """[coefficient, window and φ]: the fit's change if ⟨φ⟩ moves by one error; and 1 − h."""
    windows, total, rows = report.windows, report.windows.sizes.sum(), []
    for features, expected in zip(report.features, report.expected, strict=True):
        centred = features - expected @ features / expected.sum()
        norms = np.sqrt(total * expected @ centred**2 + 1e-300)
        rows.append(expected[:, None] * centred / norms)
    tables = [windows.table(column) for column in np.vstack(rows).T]
    by_window = np.arange(len(tables) * len(rows)).reshape(len(tables), -1).T.ravel()
    forces, changes = _followed(sparse.vstack(tables, format="csr")[by_window], solved)
    leverages = np.vecdot(forces, changes.T) * solved.observed.dispersions[0] * total
    return changes, np.clip(1 - leverages, _LEAST_LEFT, 1).reshape(len(rows), -1)


def _followed(counts: csr_array, solved: Solved) -> tuple[np.ndarray, np.ndarray]:
    """For changes of the bins: the forces [line, coefficient], and the changes of the fit."""
    jacobian = cast(Amplitudes, solved.solution.jacobian)
    forces = jacobian.regression.design.project_rows((counts * jacobian.regression.weights).tocsr())
    return forces, solved.solution.modes @ (forces @ jacobian.modes).T


def _with_other_factor(report: WindowReport, solved: Solved) -> np.ndarray:
    """The change of the fit if all biases have a common factor, as with a wrong kT or unit."""
    windows, rows, residual, variance = report.windows, [], 0.0, 0.0
    for window, expected in zip(windows.each, report.expected, strict=True):
        u = window.bias.mean(axis=1)
        u = u - expected @ u / expected.sum()
        rows.append(expected * u)
        residual += window.counts.sum(axis=0) @ u / windows.sizes.sum()
        variance += expected @ u**2
    line = csr_array(windows.table(np.concatenate(rows)).sum(axis=0)[None])
    forces, changes = _followed(line, solved)
    followed = forces[0] @ changes[:, 0] * solved.observed.dispersions[0]
    return changes[:, 0] * residual / max(variance - followed, _LEAST_LEFT * variance, 1e-300)


def _size(modes: Spline, support: Support) -> float:
    """In kT: the rms over the support, less the mean."""
    x = modes.axis.centres(1024)
    rows = modes(x[support(x)] if support(x).any() else x)
    return float(np.sqrt(rows.var(axis=0).sum()))
