"""The distributed fit: reduce to the root, search there, and share out the bootstrap."""

import warnings
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bhm_mpi.analysis.assemble import assemble
from bhm_mpi.analysis.central import Central, central_fit
from bhm_mpi.analysis.collect import Collected, collect
from bhm_mpi.analysis.result import Fit
from bhm_mpi.errors import FitWarning
from bhm_mpi.histogram.histogram import Histogram, divisor
from bhm_mpi.parallel.launch import team_of
from bhm_mpi.parallel.team import Team
from bhm_mpi.parallel.threads import one_thread
from bhm_mpi.spline import tree
from bhm_mpi.spline.options import FitOptions
from bhm_mpi.uncertainty import bootstrap, propagated
from bhm_mpi.uncertainty.refit import Refitter


def fit(
    data: Any,
    *,
    comm: Any = None,
    order: int = FitOptions.order,
    threshold: float | tuple[float, float] = FitOptions.threshold,
    threshold_steps: int = FitOptions.threshold_steps,
    min_count: int = FitOptions.min_count,
    usable_fraction: float = FitOptions.usable_fraction,
    min_level: int = FitOptions.min_level,
    knots: ArrayLike | None = FitOptions.knots,
    boundary: Sequence[tuple[str, int, float]] | None = FitOptions.boundary,
    periodic: bool = FitOptions.periodic,
    suppress_jumps: bool = FitOptions.suppress_jumps,
    jump_iterations: int = FitOptions.jump_iterations,
    bin_errors: str = FitOptions.bin_errors,
    replicates: int = FitOptions.replicates,
    seed: int = FitOptions.seed,
) -> Fit:
    """Fit the spline with the fewest knots that agrees with the data on every level.

    Parameters
    ----------
    data : Histogram, list of Histogram, or Integrals
        A list holds independent sub-histograms (streams). A `numpy.histogram` pair or a UHI
        histogram may stand for a Histogram.
    comm : mpi4py communicator, optional
        Makes the call collective: each rank gives its own streams, possibly none, and gets the
        same Fit or the same error. The root's keywords hold, and only the root warns.
    order : int
        Polynomial degree, 0 to 7.
    threshold, threshold_steps
        A level passes with χ²/ñ ≤ 1 + T√(2/ñ). T rises from the first threshold to the second
        in this many steps.
    min_count : int
        Samples that make a bin usable.
    usable_fraction : float
        Share of usable bins that a level needs.
    min_level : int
        Usable levels that a piece must have below its own.
    knots : array_like, optional
        Fit on these knots, with no search.
    boundary : list of (side, derivative, value)
        Known values or derivatives at the ``"lower"`` or ``"upper"`` end.
    periodic : bool
        Join the ends as smoothly as two pieces.
    suppress_jumps, jump_iterations
        Lower the jumps of the highest derivative as far as the threshold allows, this often.
    bin_errors : {"auto", "samples", "streams"}
        Take the bins' errors from the samples, from the scatter between streams, or from that
        scatter where it is significantly larger.
    replicates, seed : int
        Size and seed of the bootstrap over the streams; 0 replicates for none.

    Returns
    -------
    Fit
        Also when it is not accepted or is consistent with zero: then with a FitWarning.
    """
    keywords = {name: value for name, value in locals().items() if name not in ("data", "comm")}
    team = team_of(comm)
    with team.together():
        options = FitOptions.of(keywords)
    result = fit_together(team, data, team.broadcast(options))
    if team.is_root:
        for message in result.warnings:
            warnings.warn(message, FitWarning, stacklevel=2)
    return result


def fit_together(
    team: Team, data: Any, options: FitOptions, history: Sequence[Histogram] = ()
) -> Fit:
    """`fit` for a team. The root's `history` is the merged histogram after each round."""
    return fit_collected(team, collect(team, data), options, history)


def fit_collected(
    team: Team, collected: Collected, options: FitOptions, history: Sequence[Histogram] = ()
) -> Fit:
    with one_thread():
        central: Any = None
        with team.together():
            if team.is_root:
                central = central_fit(collected, options)
        scatter = replicates = None
        if collected.streams > 1:
            scatter = _scatter(team, collected, central)
            if options.replicates:
                replicates = _bootstrap(team, collected, central, options)
        return team.on_root(
            lambda: assemble(collected, central, options, scatter, replicates, history, team.size)
        )


def _scatter(team: Team, collected: Collected, central: Central) -> np.ndarray:
    """On the root: the covariance of z from the scatter between the streams."""
    merged = collected.merged
    shared: Any = None
    assert isinstance(merged, Histogram)
    if team.is_root:
        hierarchy = central.solver.hierarchy
        shared = central.jacobian, hierarchy.integrals[tree.level(hierarchy.depth)], divisor(merged)
    jacobian, integrals, norm = team.broadcast(shared)
    with team.together():
        scatter = propagated.from_streams(jacobian, collected.mine, integrals, norm)
    return team.sum(scatter) * (merged.total / (collected.streams - 1))


def _bootstrap(
    team: Team, collected: Collected, central: Central, options: FitOptions
) -> tuple[np.ndarray, np.ndarray] | None:
    """On the root: the replicates' z, and their covariance."""
    shared: Any = (central.response, collected.merged) if team.is_root else None
    response, merged = team.broadcast(shared)
    first = team.offset(len(collected.mine))
    with team.together():
        refitter = Refitter.of(response, merged)
        sums = bootstrap.group_sums(refitter, collected.mine, first, collected.streams)
    sums = team.sum(sums)
    with team.together():
        z = bootstrap.refit_replicates(refitter, sums, options.seed, team.share(options.replicates))
    parts = [
        part for part in team.gather((z, bootstrap.CoMoments.of(z)) if len(z) else None) if part
    ]
    if sum(len(z) for z, _ in parts) < 2:
        return None
    moments = reduce(bootstrap.CoMoments.merge, (moments for _, moments in parts))
    return np.concatenate([z for z, _ in parts]), moments.comoment / (moments.size - 1)
