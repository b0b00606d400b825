"""The parallel fit, stage by stage.

One curve's failure must not cost the other curves their results. So a stage that fails returns its
error in place of its result, and the later stages pass that error on.
"""

from collections.abc import Sequence

from bhm_mpi.analysis.fitting.finish import finish_fit, plan_refits, solve_curve
from bhm_mpi.analysis.fitting.task import CurveTask, ReducedCurve, reduce_curve
from bhm_mpi.analysis.results.observables import Outcome
from bhm_mpi.errors import InputError
from bhm_mpi.estimators.problem import Solved
from bhm_mpi.method.errors.bootstrap import Replicates, merge_replicates, refit_replicates
from bhm_mpi.parallel.team import Team
from bhm_mpi.parallel.threads import one_thread


@one_thread()
def fit_distributed(
    team: Team, tasks: Sequence[CurveTask], to_all_ranks: bool = False
) -> list[Outcome]:
    """Fit the streams of all ranks, and return an outcome for each task. Every rank calls this.

    The curves are taken in batches of one for each rank. Rank k is the root of a batch's curve k,
    so that all searches run at once. The outcomes go to the team's root, or `to_all_ranks`.
    """
    outcomes: list[Outcome] = []
    for start in range(0, len(tasks), team.size):
        batch = tasks[start : start + team.size]
        ranks = range(len(batch))
        teams = [team.rooted_at(rank) for rank in ranks]
        has_curve = team.rank in ranks

        # 1. Reduce each curve's streams to its root, by Welford's formulas.
        curves = [_reduce(teams[k], batch[k]) for k in ranks]

        # 2. Each root searches the knots of its curve.
        solved = _search(curves[team.rank]) if has_curve else None

        # 3. Scatter each curve's bootstrap. Every rank refits its share on the fixed knots.
        local_replicates = [_scatter_bootstrap(teams[k], curves[k], solved) for k in ranks]

        # 4. Gather the statistics of those refits. Each root finishes its fit with them.
        replicates = [_gather_bootstrap(teams[k], local_replicates[k]) for k in ranks]
        outcome = None
        if solved is not None:
            outcome = _finish(team, curves[team.rank], solved, replicates[team.rank])
        outcomes_by_rank = team.gather(outcome)
        outcomes += [outcome for outcome in outcomes_by_rank if outcome is not None]

    # 5. Broadcast the results.
    if to_all_ranks:
        outcomes = team.broadcast(outcomes)
    return outcomes


def _reduce(team: Team, task: CurveTask) -> ReducedCurve | Exception:
    try:
        return reduce_curve(team, task)
    except InputError as error:  # Every rank has this error.
        return error


def _search(curve: ReducedCurve | Exception) -> Solved | Exception:
    if isinstance(curve, Exception):
        return curve
    try:
        return solve_curve(curve)
    except Exception as error:
        return error


def _scatter_bootstrap(
    team: Team, curve: ReducedCurve | Exception, solved: Solved | Exception | None
) -> list[Replicates] | Exception | None:
    """Return this rank's refits, or None on all ranks if the curve has no bootstrap.

    Only the `solved` of the curve's root counts.
    """
    if isinstance(curve, Exception) or not curve.task.options.replicates:
        return None
    options = curve.task.options
    local = curve.local
    try:
        bootstrap = None
        with team.collective_errors():
            if team.is_root and isinstance(solved, Solved):
                bootstrap = plan_refits(curve, solved)
        bootstrap = team.broadcast(bootstrap)
        if bootstrap is None:
            return None
        with team.collective_errors():
            local_sums = bootstrap.resampler.group_sums(local.histograms, local.first, local.total)
        group_sums = team.allreduce_sum(local_sums)
        with team.collective_errors():
            numbers = team.share(options.replicates)
            replicates = refit_replicates(bootstrap, group_sums, options.seed, numbers)
    except Exception as error:
        if not team.is_collective_error(error):
            raise
        return error
    return [replicates] if replicates else []


def _gather_bootstrap(
    team: Team, local_replicates: list[Replicates] | Exception | None
) -> Replicates | Exception | None:
    """Return, on the root, all refits with their merged statistics, if there are at least two."""
    if not isinstance(local_replicates, list):
        return local_replicates
    replicates_by_rank = team.gather(local_replicates)
    parts = [part for replicates in replicates_by_rank for part in replicates]
    if sum(len(part.amplitudes) for part in parts) < 2:
        return None
    return merge_replicates(parts)


def _finish(
    team: Team,
    curve: ReducedCurve | Exception,
    solved: Solved | Exception,
    replicates: Replicates | Exception | None,
) -> Outcome:
    if isinstance(curve, Exception):
        return Outcome(error=team.picklable(curve))
    data = curve.merged.data
    if isinstance(solved, Exception):
        return Outcome(error=team.picklable(solved), data=data)
    if isinstance(replicates, Exception):
        return Outcome(error=team.picklable(replicates), data=data)
    try:
        return Outcome(fit=finish_fit(curve, solved, replicates, team.size), data=data)
    except Exception as error:
        return Outcome(error=team.picklable(error), data=data)
