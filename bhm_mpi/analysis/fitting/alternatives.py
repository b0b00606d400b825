"""Trying the other estimators on data that one has failed, so that a warning can name a cure."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace

from bhm_mpi.analysis.diagnoses.causes import is_beyond_any_estimator
from bhm_mpi.analysis.diagnoses.features import negative_dip
from bhm_mpi.analysis.diagnoses.warnings import Alternatives
from bhm_mpi.analysis.results.fit import Fit
from bhm_mpi.errors import InputError
from bhm_mpi.estimators.problem import Problem
from bhm_mpi.estimators.solve import Solved
from bhm_mpi.estimators.table import Estimator, estimator_for, estimators_for

_MOST_BINS, _MOST_PIECES = 2**16, 96  # beyond them, that would take too long for a message


def alternatives_to(fit: Fit, solved: Solved) -> Alternatives:
    if not _is_worth_trying(solved):
        return Alternatives()
    others = [one for one in estimators_for(solved.measured.axis) if one is not solved.estimator]
    penalised = (one for one in others if one.is_penalised and not fit.accepted)
    positive = (one for one in others if one.is_logarithmic and negative_dip(fit, solved))
    return Alternatives(_first_accepted(solved, penalised), _first_accepted(solved, positive))


def _is_worth_trying(solved: Solved) -> bool:
    observed, measured, options = solved.observed, solved.measured, solved.options
    is_quick = observed.is_steep or (
        measured.axis.bins <= _MOST_BINS and solved.solution.curve.pieces <= _MOST_PIECES
    )
    if observed.is_normalised or not (options.is_full and is_quick) or options.knots is not None:
        return False
    return not is_beyond_any_estimator(solved)


def _first_accepted(solved: Solved, estimators: Iterable[Estimator]) -> str | None:
    for estimator in estimators:
        with suppress(InputError):
            options = replace(solved.options, estimator=estimator.name, suppress_jumps=False)
            problem = Problem(solved.observed, options)
            verdict = estimator_for(options, solved.measured.axis).estimate(problem).verdict
            if verdict.accepted and verdict.unresolved is None:
                return estimator.name
    return None
