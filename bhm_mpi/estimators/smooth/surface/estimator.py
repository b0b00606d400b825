"""From an Observation in several variables to a penalised spline, of f or of ln f.

The knots of an axis are halved for as long as the data show its roughest eigenfunctions. A feature
at one place gets a patch on finer knots instead, so that the rest of the domain stays smooth.
"""

import logging
import math
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from bhm_mpi.data.histogram.axes import Axes, per_axis
from bhm_mpi.data.measurements import tree
from bhm_mpi.data.measurements.boxes import OnGrid
from bhm_mpi.estimators.penalised import penalised_fit, require_positive
from bhm_mpi.estimators.problem import Problem, Solved
from bhm_mpi.estimators.smooth.surface import tuning
from bhm_mpi.estimators.smooth.surface.eigenbasis import Eigenbasis
from bhm_mpi.estimators.smooth.surface.grid import Grid
from bhm_mpi.estimators.smooth.surface.patches import is_localised, patched
from bhm_mpi.estimators.smooth.surface.sharpness import has_abrupt_edge, sharp_place
from bhm_mpi.estimators.smooth.surface.shrinkage import Learnt, Step
from bhm_mpi.estimators.smooth.surface.terms import Terms
from bhm_mpi.likelihoods.plain import Observation
from bhm_mpi.method.extensions.local_test import local_test
from bhm_mpi.method.extensions.sparse_bins import sparse_hierarchy
from bhm_mpi.method.extensions.verdict import AcceptanceTest, Verdict, verdict_of
from bhm_mpi.method.hierarchy import Hierarchy
from bhm_mpi.method.options import FitOptions

_FIRST_LEVEL, _LAST_LEVEL = 3, 8  # of the knots
_MOST_PRODUCTS = 2**17
_TRIES, _RELAXATIONS = 12, 2
_DEAR = 1200  # terms
_LOST, _HOPELESS = 0.05, 0.3  # share of the terms that the limit on their number may cost


_log = logging.getLogger(__name__)


def estimate(problem: Problem, is_logarithmic: bool = False) -> Solved:
    observed, options = problem.observed, problem.options
    grid = Grid(observed, cast(Axes, observed.measured.axis), is_logarithmic)
    tested = problem.with_pooled_variances.observed
    test = AcceptanceTest(
        tested, _hierarchy(tested, grid, options), observed.noise.deviations, False
    )
    if is_logarithmic:
        require_positive(tested.noise.weighted, options)
    prior = _Detail(grid, test, options.thresholds, _first_terms(grid, options), Learnt(grid.start))
    step, verdict = penalised_fit(prior, _TRIES)
    unresolved = sharp_place(grid, step.learnt.means)
    return Solved(
        problem,
        step.solution,
        replace(verdict, unresolved=unresolved, is_too_rough=step.lost > _LOST),
    )


@dataclass(frozen=True)
class _Detail:
    """The prior: which terms the surface may have, and how large they are expected to be."""

    grid: Grid
    test: AcceptanceTest
    thresholds: list[float]
    terms: Terms
    learnt: Learnt
    relaxations: int = 0
    worst: float = np.inf  # pull, under the prior before this one

    def first_step(self) -> Step:
        lambda_factor = tuning.GLOBAL_RELAXATION**-self.relaxations
        return Step.first(self.grid, self.terms, self.learnt, lambda_factor)

    def judged(self, step: Step) -> Verdict:
        _log.info("fitted a surface of %d terms", step.solved.chosen.size)
        large = local_test([step.suspects.suspects(self.grid.observed.measured)])
        return verdict_of(
            self.test.hierarchy, self.test.agreement(step.solution), self.thresholds, large
        )

    def relaxed(self, step: Step, verdict: Verdict) -> "_Detail | None":
        """With patches for a few small places, else finer knots, else weaker penalties."""
        terms, windows = self.terms, step.suspects
        worst = np.abs(windows.pulls).max(initial=0)
        # A smooth function may need several more tries to pass, but at an edge none will.
        is_in_vain = step.solved.chosen.size >= _DEAR and worst > self.worst / 2 > 0
        if step.lost > _HOPELESS or (is_in_vain and has_abrupt_edge(self.grid)):
            return None
        after = replace(self, learnt=step.learnt, worst=worst)
        if finer := (
            (is_localised(windows) and patched(terms, windows))
            or _halved(terms, _need_finer_knots(terms, step))
            or patched(terms, windows)
        ):
            return replace(after, terms=finer)
        if verdict.accepted or self.relaxations == _RELAXATIONS:
            return None
        finer = _halved(terms, [True] * len(terms.bases))
        return replace(after, terms=finer or terms, relaxations=self.relaxations + 1)


def _hierarchy(tested: Observation, grid: Grid, options: FitOptions) -> Hierarchy:
    """The bins for the test. One with few samples gets the variance by which the fit weighs it."""
    usual = OnGrid(grid.axes).tree(grid.variances)
    return sparse_hierarchy(
        tested.noise.weighted, options.min_count, options.usable_fraction, usual
    )


def _first_terms(grid: Grid, options: FitOptions) -> Terms:
    axes = grid.axes.axes
    periodic = per_axis("periodic", options.periodic, len(axes))
    levels = [min(_FIRST_LEVEL, axis.bins.bit_length() - 1) for axis in axes]
    bases = (
        Eigenbasis(axes[a], levels[a], grid.log_noise(a), periodic[a]) for a in range(len(axes))
    )
    return Terms(grid.axes, tuple(bases))


def _need_finer_knots(terms: Terms, step: Step) -> list[bool]:
    """For each axis, whether the fit has kept much of its roughest eigenfunctions."""
    fit = step.solved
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
