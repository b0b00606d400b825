"""The root's part of a fit: bin errors, the hierarchy, the knots and the spline."""

from contextlib import suppress
from dataclasses import dataclass

from bhm_mpi.analysis.collect import Collected
from bhm_mpi.errors import InputError, TooLittleData
from bhm_mpi.histogram.axis import Axis
from bhm_mpi.histogram.histogram import Histogram
from bhm_mpi.spline import hierarchy, search, voids
from bhm_mpi.spline.boundary import conditions_of
from bhm_mpi.spline.jumps import suppress_jumps
from bhm_mpi.spline.least_squares import Solver
from bhm_mpi.spline.options import FitOptions
from bhm_mpi.uncertainty.jacobian import Jacobian, jacobian_of
from bhm_mpi.uncertainty.response import Response, response_of
from bhm_mpi.uncertainty.scatter import Scatter, compare


@dataclass(frozen=True)
class Central:
    measured: hierarchy.Measured  # with the errors of independent samples
    scatter: Scatter | None
    uses_streams: bool  # whether the bin errors come from that scatter
    solver: Solver
    verdict: search.Verdict
    response: Response
    jacobian: Jacobian


def central_fit(collected: Collected, options: FitOptions) -> Central:
    merged, axis = collected.merged, collected.merged._axis
    conditions = conditions_of(axis, options)
    used = measured = hierarchy.measure(merged)
    scatter = None
    if collected.between is not None and isinstance(merged, Histogram):
        scatter = compare(collected.between, collected.streams, merged, measured, options.min_count)
    elif options.bin_errors == "streams":
        raise InputError(
            "bin_errors = 'streams' needs at least 2 independent sub-histograms with samples"
        )
    if scatter and (
        options.bin_errors == "streams" or (options.bin_errors == "auto" and scatter.significant)
    ):
        if scatter.identical:
            raise InputError("the streams are copies of one another, so their scatter is no error")
        used = measured._replace(variances=measured.variances * scatter.ratios)

    candidates = voids.hierarchies(axis.grid, used, options)
    solver = Solver(next(candidates), options.order, conditions)
    verdict = _verdict(solver, axis, options)
    if not verdict.accepted and (padded := next(candidates, None)):
        second = Solver(padded, options.order, conditions)
        with suppress(TooLittleData):
            if (better := _verdict(second, axis, options)).accepted:
                solver, verdict = second, better
    if options.suppress_jumps:
        verdict = suppress_jumps(solver, verdict, options)
    response = response_of(solver, verdict.solution)
    jacobian = jacobian_of(response, solver.hierarchy.depth)
    return Central(measured, scatter, used is not measured, solver, verdict, response, jacobian)


def _verdict(solver: Solver, axis: Axis, options: FitOptions) -> search.Verdict:
    if options.knots is None:
        return search.search_knots(solver, options)
    solution = solver.solve(search.given_knots(axis, options.knots))
    return search.judge(solver, solution, options.ladder)
