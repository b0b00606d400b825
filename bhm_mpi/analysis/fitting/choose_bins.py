"""Choosing among the likely bins of raw samples, by trying a fit on each."""

from collections.abc import Sequence
from dataclasses import replace

from bhm_mpi.analysis.diagnoses.chains import with_doubts
from bhm_mpi.analysis.fitting.distributed import fit_distributed
from bhm_mpi.analysis.fitting.task import CurveTask
from bhm_mpi.analysis.results.observables import PLAIN, Observable
from bhm_mpi.analysis.results.records import details_of
from bhm_mpi.data.chains.chains import Chain, Preparation, try_binnings
from bhm_mpi.data.chains.series import Series
from bhm_mpi.data.histogram.histogram import Histogram, axis_of, ensemble_of, trace_of
from bhm_mpi.estimators.table import estimators_for
from bhm_mpi.method.options import FitOptions
from bhm_mpi.parallel.team import Team


def bin_chains(
    team: Team, chains: Sequence[Series], preparation: Preparation, options: FitOptions | None
) -> list[Chain]:
    """Return this rank's chains as streams, on the first bins that give a clean fit.

    `options` are those of the fit that is to follow, if they are known.
    """
    for choice in try_binnings(team, chains, preparation):
        if choice.is_last or _gives_clean_fit(team, choice.streams, options):
            break
    return choice.finalise()


def _gives_clean_fit(team: Team, streams: list[Histogram], options: FitOptions | None) -> bool:
    """Return whether the fit passes by itself with no warning. Any estimator may, by default."""
    local_facts = (axis_of(streams[0]), ensemble_of(streams[0])) if streams else None
    binning, ensemble = team.broadcast_from_owner(local_facts)
    if options is not None:
        trials = [options]
    elif ensemble.is_reweighted:
        trials = [FitOptions()]
    else:
        trials = [FitOptions(estimator=estimator.name) for estimator in estimators_for(binning)]
    for trial in trials:
        # The user's constraints on f must not affect its bins.
        trial = replace(trial, replicates=0, over=None, conditions=(), boundary=(), symmetry=None)
        task = CurveTask(PLAIN, {PLAIN: Observable(trial)}, {PLAIN: streams})
        outcomes = fit_distributed(team, [task])
        fit = with_doubts({PLAIN: outcomes[0]})[PLAIN].fit if team.is_root else None
        is_clean = fit is not None and not details_of(fit).is_vouched_for
        if fit is not None:  # Other bins cannot cure what is wrong with the samples themselves.
            is_clean &= set(fit.warnings) <= set(trace_of(fit.histogram).warnings)
        is_clean = team.broadcast(is_clean)
        if is_clean:
            return True
    return False
