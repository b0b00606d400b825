"""Choosing among the likely bins of raw samples, by trying them."""

from collections.abc import Sequence
from dataclasses import replace

from bhm_mpi.analysis.fitting.distributed import fit_all
from bhm_mpi.analysis.results.observables import PLAIN, Observable
from bhm_mpi.analysis.results.records import details_of
from bhm_mpi.data.chains.chains import Chain, Choice, Preparation, binnings
from bhm_mpi.data.chains.series import Series
from bhm_mpi.data.histogram.histogram import axis_of, ensemble_of
from bhm_mpi.estimators.table import estimators_for
from bhm_mpi.method.options import FitOptions
from bhm_mpi.parallel.team import Team


def binned_chains(
    team: Team, mine: Sequence[Series], given: Preparation, options: FitOptions | None
) -> list[Chain]:
    """On the first bins that give a clean fit. `options` are the final fit's, if they are known."""
    choices = binnings(team, mine, given)
    return next(one for one in choices if one.is_last or _is_clean(team, one, options)).annotated()


def _is_clean(team: Team, choice: Choice, options: FitOptions | None) -> bool:
    """Whether the fit passes by itself, with no warning. Without `options`, any estimator's."""
    streams = choice.streams
    binning, ensemble = team.broadcast_from_owner(
        (axis_of(streams[0]), ensemble_of(streams[0])) if streams else None
    )
    each = [FitOptions(estimator=one.name) for one in estimators_for(binning)]
    if options or ensemble.is_reweighted:
        each = [options or FitOptions()]
    for one in each:
        # What the user knows of f must have no say in its bins.
        trial = replace(one, replicates=0, over=None, conditions=(), boundary=(), symmetry=None)
        outcome = fit_all(team, {PLAIN: Observable(trial)}, {PLAIN: streams}).get(PLAIN)
        fit = outcome and outcome.fit
        if team.broadcast(bool(fit and not fit.warnings and not details_of(fit).is_vouched_for)):
            return True
    return False
