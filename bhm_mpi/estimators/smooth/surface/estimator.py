"""From Measurements in several variables to a penalised spline, of f or of ln f.

The knots of an axis are halved for as long as the data show its roughest eigenfunctions. A feature
at one place gets a patch on finer knots instead, so that the rest of the domain stays smooth.
"""

import logging
import math
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from bhm_mpi.acceptance.levels import AcceptanceTest, Verdict
from bhm_mpi.estimators.options import FitOptions
from bhm_mpi.estimators.smooth.shared import require_positive
from bhm_mpi.estimators.smooth.surface import tuning
from bhm_mpi.estimators.smooth.surface.eigenbasis import Eigenbasis
from bhm_mpi.estimators.smooth.surface.patches import is_localised, patched
from bhm_mpi.estimators.smooth.surface.regression import Grid
from bhm_mpi.estimators.smooth.surface.sharpness import has_abrupt_edge, sharp_place
from bhm_mpi.estimators.smooth.surface.shrinkage import Prior, SurfaceFit, fit_terms
from bhm_mpi.estimators.smooth.surface.terms import Terms
from bhm_mpi.estimators.smooth.surface.windows import Suspects, suspect_windows
from bhm_mpi.histogram.axes import Axes, per_axis
from bhm_mpi.measurements import tree
from bhm_mpi.measurements.hierarchy import Hierarchy
from bhm_mpi.measurements.neighbourhoods import OnGrid
from bhm_mpi.measurements.sparse import with_sparse_bins
from bhm_mpi.measurements.weighting import Weighting
from bhm_mpi.spline.solution import Solution

_FIRST_LEVEL, _LAST_LEVEL = 3, 8  # of the knots
_MOST_PRODUCTS = 2**17
_TRIES, _RELAXATIONS = 12, 2
_DEAR = 1200  # terms
_LOST, _HOPELESS = 0.05, 0.3  # share of the terms that the limit on their number may cost


_log = logging.getLogger(__name__)


class _Try(NamedTuple):
    fit: SurfaceFit
    verdict: Verdict
    worst: float  # residual, in σ


def estimate(
    weighting: Weighting, options: FitOptions, is_logarithmic: bool = False
) -> tuple[Solution, Verdict]:
    """The penalised fit. While the data show more detail, it is made again with more terms."""
    measured = weighting.measured
    grid = Grid(weighting, cast(Axes, measured.axis), is_logarithmic)
    test = AcceptanceTest(measured, _hierarchy(grid, options), weighting.deviations, is_local=False)
    if is_logarithmic:
        require_positive(weighting.weighted, options)
    terms, prior, relaxations = _first_terms(grid, options), Prior(grid.start), 0
    has_edge, tries = not measured.windows and has_abrupt_edge(grid), list[_Try]()
    for _ in range(_TRIES):
        fit = fit_terms(grid, terms, prior, tuning.GLOBAL_RELAXATION**-relaxations)
        solution, prior = fit.solution, fit.prior
        windows = suspect_windows(grid, solution)
        verdict = test.verdict(
            test.agreement(solution), windows.large_residuals(grid), options.ladder
        )
        tries = [*tries[-1:], _Try(fit, verdict, np.abs(windows.sigmas).max(initial=0))]
        _log.info("fitted a surface of %d terms", fit.chosen.size)
        if fit.lost > _HOPELESS or (has_edge and _is_in_vain(tries)):
            break
        if finer := _refined(terms, fit, windows):
            terms = finer
        elif verdict.accepted or relaxations == _RELAXATIONS:
            break
        else:
            terms, relaxations = _halved(terms, [True] * len(terms.bases)) or terms, relaxations + 1
    fit, verdict, _ = tries[0] if tries[0].verdict.accepted > verdict.accepted else tries[-1]
    unresolved = None if measured.windows else sharp_place(grid, fit.prior.means)
    return fit.solution, replace(verdict, unresolved=unresolved, is_too_rough=fit.lost > _LOST)


def _is_in_vain(tries: list[_Try]) -> bool:
    """Whether more terms would be dear, and the last have not halved the worst residual.

    That only tells at an abrupt edge. A smooth function may need several more tries to pass.
    """
    if len(tries) < 2 or tries[1].fit.chosen.size < _DEAR:
        return False
    return tries[1].worst > tries[0].worst / 2 > 0


def _refined(terms: Terms, fit: SurfaceFit, windows: Suspects) -> Terms | None:
    """More terms, if the data ask for them: patches for a few small places, else finer knots."""
    return (
        (is_localised(windows) and patched(terms, windows))
        or _halved(terms, _need_finer_knots(terms, fit))
        or patched(terms, windows)
    )


def _hierarchy(grid: Grid, options: FitOptions) -> Hierarchy:
    """The bins for the test. One with few samples gets the variance by which the fit weighs it."""
    usual = OnGrid(grid.axes).tree(grid.variances)
    return with_sparse_bins(
        grid.weighting.weighted, options.min_count, options.usable_fraction, usual
    )


def _first_terms(grid: Grid, options: FitOptions) -> Terms:
    axes = grid.axes.axes
    periodic = per_axis("periodic", options.periodic, len(axes))
    levels = [min(_FIRST_LEVEL, axis.bins.bit_length() - 1) for axis in axes]
    bases = (
        Eigenbasis(axes[a], levels[a], grid.log_noise(a), periodic[a]) for a in range(len(axes))
    )
    return Terms(grid.axes, tuple(bases))


def _need_finer_knots(terms: Terms, fit: SurfaceFit) -> list[bool]:
    """For each axis, whether the fit has kept much of its roughest eigenfunctions."""
    is_product = fit.chosen < len(terms.frequencies)
    frequencies, kept = terms.frequencies[fit.chosen[is_product]], fit.kept[is_product]
    limits = 2 * tuning.ROUGHEST * terms.frequencies.max(axis=0)
    return [
        bool(kept[rough].max(initial=0) > tuning.KEPT_ROUGH) for rough in (frequencies > limits).T
    ]


def _halved(terms: Terms, chosen: list[bool]) -> Terms | None:
    """With twice the pieces on the chosen axes, as far as their bins and the memory allow."""
    bases = list(terms.bases)
    for a in sorted(np.flatnonzero(chosen), key=lambda a: bases[a].level):
        has_room = 2 * math.prod(one.frequencies.size for one in bases) <= _MOST_PRODUCTS
        if has_room and bases[a].level < min(tree.full_depth(bases[a].axis.bins), _LAST_LEVEL):
            bases[a] = replace(bases[a], level=bases[a].level + 1)
    is_new = any(new is not old for new, old in zip(bases, terms.bases, strict=True))
    return replace(terms, bases=tuple(bases)) if is_new else None
