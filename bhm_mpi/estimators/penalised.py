"""The fit of every smooth estimator. They differ only in their prior on f."""

from typing import Protocol, Self, TypeVar

import numpy as np

from bhm_mpi.data.measurements import tree
from bhm_mpi.data.measurements.measurements import Measurements
from bhm_mpi.errors import InputError, TooLittleData
from bhm_mpi.method.extensions.verdict import Verdict
from bhm_mpi.method.options import FitOptions

_NEGATIVE = 4.5  # errors, by which a bin of some level must be below zero


class Diverged(TooLittleData):
    """Newton's method has run away from the data, so its last step is no fit of them."""


class Step(Protocol):
    """The least squares under a prior, linearised about some f."""

    def following(self) -> Self | None:
        """The next step of Newton's method, and of what the prior learns; None once both rest."""


S = TypeVar("S", bound=Step)


class Prior(Protocol[S]):
    def first_step(self) -> S: ...

    def judged(self, step: S) -> Verdict: ...

    def relaxed(self, step: S, verdict: Verdict) -> Self | None:
        """One that allows for more detail, if the data ask for that and it can be had."""


def penalised_fit(prior: Prior[S], tries: int) -> tuple[S, Verdict]:
    """Return the likeliest f under the prior, which is relaxed while the data show more detail.

    The result is the last try that was accepted, or the last of all if none was. A try that
    diverges does not count, and ends the search.
    """
    best: tuple[S, Verdict] | None = None
    has_passed = False
    for _ in range(tries):
        try:
            step = iterate_to_convergence(prior.first_step())
        except Diverged:
            if best is None:
                raise
            break
        verdict = prior.judged(step)
        if verdict.accepted or not has_passed:
            best = step, verdict
            has_passed = verdict.accepted
        weaker = prior.relaxed(step, verdict)
        if weaker is None:
            break
        prior = weaker
    assert best is not None
    return best


def iterate_to_convergence(step: S) -> S:
    """Newton's method. A fit of f itself under a fixed prior needs only its first step."""
    while (following := step.following()) is not None:
        step = following
    return step


def require_positive(weighted: Measurements, options: FitOptions) -> None:
    """Refuse data that are clearly negative somewhere."""
    bounds = weighted.bounds(weighted.depth)
    signs = np.sign(tree.sums(weighted.masses(weighted.depth))) if weighted.measure else 1
    known = (weighted.counts >= options.min_count) & (weighted.variances > 0)
    sigmas = np.divide(
        weighted.values * signs, np.sqrt(weighted.variances), where=known, out=0 * weighted.values
    )
    if sigmas.min() < -_NEGATIVE:
        ends = bounds[np.concatenate(tree.span(sigmas.argmin(keepdims=True), weighted.depth))]
        raise InputError(
            f"the data are negative by {-sigmas.min():.1f}σ between {weighted.place(ends[0])} "
            f"and {weighted.place(ends[1])}, so the estimator 'positive' cannot fit them: "
            "use 'smooth'"
        )
    if not (weighted.values * signs)[1] > 0:
        raise InputError("the data do not add up to more than zero: use the estimator 'smooth'")
