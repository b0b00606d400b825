"""Putting the root's fit and the ranks' statistics together as a Fit."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bhm_mpi.analysis.central import Central
from bhm_mpi.analysis.collect import Collected
from bhm_mpi.analysis.diagnose import diagnose
from bhm_mpi.analysis.result import Fit, Streams
from bhm_mpi.histogram.histogram import Histogram
from bhm_mpi.spline.acceptance import level_table
from bhm_mpi.spline.curve import Curve
from bhm_mpi.spline.options import FitOptions
from bhm_mpi.spline.zero import zero_test
from bhm_mpi.uncertainty import propagated
from bhm_mpi.uncertainty.bootstrap import FEW_STREAMS
from bhm_mpi.uncertainty.evolution import evolution_of
from bhm_mpi.uncertainty.refit import Refitter
from bhm_mpi.uncertainty.resolution import resolution_modes
from bhm_mpi.uncertainty.response import modes_of
from bhm_mpi.uncertainty.scatter import outliers


def assemble(
    collected: Collected,
    central: Central,
    options: FitOptions,
    between: np.ndarray | None,
    bootstrap: tuple[np.ndarray, np.ndarray] | None,
    history: Sequence[Histogram],
    ranks: int,
) -> Fit:
    """`between` and `bootstrap` are in z: the streams' covariance; the replicates and theirs."""
    merged, solver, axis = collected.merged, central.solver, collected.merged._axis
    solution, accepted, threshold = central.verdict
    covariance, streams = _propagated(collected, central, options, between)
    covariance += propagated.from_padding(central.jacobian, solver.hierarchy)
    modes = {"covariance": solution.modes, "propagated": modes_of(solution, covariance)}
    if not central.measured.noisy.any():  # all values are zero, and the weights made up
        modes["covariance"] = np.zeros_like(solution.modes)
    replicates = evolution = None
    if bootstrap:
        replicates = solution.coefficients + bootstrap[0] @ solution.modes.T
        modes["bootstrap"] = modes_of(solution, bootstrap[1])
    if history and isinstance(merged, Histogram):
        refitter = Refitter.of(central.response, merged)
        history = [*(earlier for earlier in history if earlier.total < merged.total), merged]
        if found := evolution_of(refitter, history, solution.coefficients, solution.modes):
            evolution, modes["evolution"] = found[0], modes_of(solution, found[1])
    errors = {name: Curve(axis, solution.knots, columns) for name, columns in modes.items()}
    errors["resolution"] = Curve(axis, *resolution_modes(solver, solution))
    error_dof = central.scatter.dof if central.scatter and central.uses_streams else None
    fit = Fit(
        accepted=accepted,
        threshold=threshold,
        levels=level_table(solution.chi2, solver.hierarchy.level_bins, threshold),
        zero_test=zero_test(solver.hierarchy, error_dof),
        histogram=merged,
        options=options,
        streams=streams,
        replicates=replicates,
        evolution=evolution,
        _curve=Curve(axis, solution.knots, solution.coefficients),
        _modes=errors,
        _ranks=ranks,
    )
    return replace(fit, warnings=tuple(diagnose(fit, central)))


def _propagated(
    collected: Collected, central: Central, options: FitOptions, between: np.ndarray | None
) -> tuple[np.ndarray, Streams]:
    """The best statistical covariance of z, and what the streams had to say about it."""
    merged, solution = collected.merged, central.verdict.solution
    within = propagated.from_samples(central.jacobian, central.measured, merged)
    if not isinstance(merged, Histogram):
        return within, Streams(1, "given", None, None, ())
    if between is None or collected.profiles is None or collected.numbers is None:
        return within, Streams(1, "samples", None, float(merged.total), ())

    grid = merged._axis.grid
    points = grid[0] + (np.arange(64) + 0.5) / 64 * (grid[-1] - grid[0])
    rows = Curve(merged._axis, solution.knots, solution.modes).spline(points)
    above, below = (np.vecdot(rows @ matrix, rows) for matrix in (between, within))
    ratio = float(np.median(above[below > 0] / below[below > 0])) if (below > 0).any() else 1.0
    odd = collected.numbers[outliers(collected.profiles, central.measured, options.min_count)]
    # Only the streams know the noise of a norm.
    from_streams = central.uses_streams or (merged.norm is not None and ratio > 0)
    streams = Streams(
        count=collected.streams,
        bin_errors="streams" if central.uses_streams else "samples",
        variance_ratio=ratio,
        effective_samples=merged.total / ratio if from_streams else float(merged.total),
        disagreeing=tuple(odd.tolist()),
        level_ratios=tuple(central.scatter.means.tolist()) if central.scatter else (),
    )
    if not from_streams:
        return within, streams
    # A few streams tell the size of the errors, but not their shape.
    trust = min(1, (collected.streams - 1) / (FEW_STREAMS - 1))
    return trust * between + (1 - trust) * ratio * within, streams
