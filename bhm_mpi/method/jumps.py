"""Suppressing the jumps of the highest derivative, as far as the acceptance test allows."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bhm_mpi.method.candidate import Candidate, Search
from bhm_mpi.splines.basis import spread

_LOG_WEIGHTS = (-6.0, 8.0)  # from no visible effect to no visible jump
_BISECTIONS = 14


def suppress_jumps(search: Search, plain: Candidate, threshold: float) -> Candidate:
    """Refit on the same knots with the paper's penalty (λ/n) Σ λⱼ (jumpⱼ / former jumpⱼ)²."""
    if plain.knots.size == 2:
        return plain
    widths = np.diff(plain.knots)
    is_wide = widths > 0  # a break is a repeated knot, and its jump is meant
    scale = (2 / np.where(is_wide, widths, 1))[:, None, None] ** search.options.order
    jumps = np.diff(spread(plain.fit.powers[:, -1:] * scale), axis=0)
    jumps *= (is_wide[1:] & is_wide[:-1])[:, None]
    local = _knot_weights(plain.piece_slack(threshold))
    # A jump that is already closed must not get an infinite weight.
    closed = 1e-4 * np.linalg.norm(jumps @ plain.modes, axis=1)
    candidate = plain
    for _ in range(search.options.jump_iterations):
        former = np.maximum(np.abs(jumps @ candidate.fit.coefficients), closed)
        weights = np.divide(np.sqrt(local), former, out=np.zeros_like(former), where=former > 0)
        candidate = _strongest(search, candidate, jumps * weights[:, None], threshold)
    # These weights can push the jumps onto the knots without slack. Equal ones cannot raise them.
    before = np.linalg.norm(jumps @ plain.fit.coefficients)
    if np.linalg.norm(jumps @ candidate.fit.coefficients) >= before > 0:
        candidate = _strongest(search, plain, jumps / before, threshold)
    return candidate


def _knot_weights(slack: np.ndarray) -> np.ndarray:
    """λⱼ/n, where λⱼ is the least slack of the two pieces on either side of knot j."""
    local = sliding_window_view(np.pad(slack, 1, constant_values=np.inf), 4).min(axis=1)
    local = np.where(np.isfinite(local), np.maximum(local, 0), 0) / slack.size
    # Among few pieces, one without slack is near every knot.
    return local if local.any() else np.ones_like(local)


def _strongest(search: Search, best: Candidate, penalty: np.ndarray, threshold: float) -> Candidate:
    """The fit with the largest global weight λ that passes; `best` if none does."""
    low, high = _LOG_WEIGHTS
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        stiffer = search.penalised(best.knots, penalty * 10 ** (middle / 2))
        if stiffer.score <= threshold and not (
            stiffer.large_residuals and stiffer.large_residuals.fail
        ):
            best, low = stiffer, middle
        else:
            high = middle
    return best
