"""The root's last step: from a Solution to the Fit with all its errors."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from bhm_mpi.acceptance.zero import zero_test
from bhm_mpi.analysis.result.coarse_bins import coarse_bins
from bhm_mpi.analysis.result.fit import Fit, details_of, with_details
from bhm_mpi.analysis.result.records import Details, Streams
from bhm_mpi.estimators.review.records import FirstFit
from bhm_mpi.estimators.review.unsampled import unsampled_error
from bhm_mpi.estimators.solve import Solved
from bhm_mpi.measurements import tree
from bhm_mpi.measurements.build import Data
from bhm_mpi.measurements.measurements import FEW_STREAMS, Measurements
from bhm_mpi.measurements.scatter import outliers
from bhm_mpi.spline.solution import Solution, square_root
from bhm_mpi.spline.spline import Spline
from bhm_mpi.uncertainty import draws, propagated
from bhm_mpi.uncertainty.bootstrap import Replicates
from bhm_mpi.uncertainty.evolution import evolution_of


def assemble(
    data: Data,
    solved: Solved,
    bootstrap: Replicates | None = None,
    history: Iterable[Measurements] = (),
    ranks: int = 1,
) -> Fit:
    """The Fit of a Solution. It keeps `data`; `history` has the measurements of earlier rounds."""
    solution, verdict, measured = solved.solution, solved.verdict, solved.measured
    noise = propagated.noise_of(solution.jacobian, measured)
    streams = _streams(solved, noise)
    trust, ratio = _blend(streams, solved)
    covariance = _covariance(solved, solution, noise.blended(trust, ratio))
    errors = {
        "propagated": solution.error_modes(covariance),
        "resolution": _resolution(solved, trust, ratio),
    }
    if not solved.estimator.is_penalised:  # if no bin has an error, the weights were made up
        errors["covariance"] = solution.curve.like(solution.modes * measured.noisy.any())
    replicates = evolution = rotation = None
    if bootstrap:
        replicates = solution.curve.parameters + bootstrap.amplitudes @ solution.modes.T
        errors["bootstrap"] = solution.error_modes(bootstrap.covariance)
    if found := evolution_of(solution, history, measured):
        evolution, errors["evolution"] = found[0], solution.error_modes(found[1])
    if not streams.are_few and streams.bin_errors != "given":
        rotation = draws.rotation_to_streams(noise.by_group, covariance)
    shown = coarse_bins(solved.weighting.weighted, solution.curve)
    known = measured.measure if solved.options.over and not measured.denominator else None
    return Fit(
        Details(
            solution.curve,
            errors,
            ranks,
            rotation,
            shown,
            measure=known,
            kT=measured.trace.kT or 1.0,
            origin={"inputs": list(measured.trace.notes)},
        ),
        accepted=verdict.accepted,
        threshold=verdict.threshold,
        levels=verdict.levels,
        zero_test=zero_test(verdict.hierarchy, solved.weighting.error_dof),
        histogram=data,
        options=solved.options,
        streams=streams,
        replicates=replicates,
        evolution=evolution,
    )


def reviewed(fit: Fit, solved: Solved) -> Fit:
    """The fit with a second opinion in its total error. A monitoring round goes without."""
    if not solved.options.is_full:
        return fit
    details, measured = details_of(fit), solved.measured
    trust, ratio = _blend(fit.streams, solved)

    def noise_of(solution: Solution) -> Spline:
        if solution is solved.solution:
            return details.errors["propagated"]
        sampled = propagated.noise_of(solution.jacobian, measured).blended(trust, ratio)
        return solution.error_modes(_covariance(solved, solution, sampled))

    bias = details.errors["resolution"]
    first = FirstFit(solved.weighting, solved.options, solved.solution, bias, noise_of)
    bias, features = solved.estimator.review(first)
    errors = details.errors | {"resolution": bias}
    is_guessing = solved.estimator.is_penalised and not solved.estimator.assumption
    unsampled = unsampled_error(first) if is_guessing else None
    return with_details(fit, errors=errors, unsampled=unsampled, features=features)


def _covariance(solved: Solved, solution: Solution, sampled: np.ndarray) -> np.ndarray:
    """The amplitudes' covariance: the `sampled` one, with what the bins' errors leave out."""
    jacobian, added = solution.jacobian, solved.verdict.hierarchy.added_variance
    if (rows := solved.correlated_rows) and rows.spectrum is not None:
        sampled = rows.covariance(jacobian, solved.measured)
    # An empty bin is not exactly zero. A penalised estimator has that in its bias.
    if added is not None and solution is solved.solution and not solved.estimator.is_penalised:
        return sampled + jacobian.covariance(tree.leaves(added))
    return sampled


def _resolution(solved: Solved, trust: float, ratio: float) -> Spline:
    """The modes of the bias, and of the noise in the shapes that the spline cannot take."""
    bias, unresolved = solved.solution.bias, solved.solution.unresolved
    if unresolved is None:
        return bias
    covariance = propagated.noise_of(unresolved.jacobian, solved.measured).blended(trust, ratio)
    hidden = unresolved.modes.coefficients @ square_root(covariance)
    return bias.like(np.hstack([bias.coefficients, hidden]))


def _streams(solved: Solved, noise: propagated.Noise) -> Streams:
    """What the streams say about the samples."""
    measured, scatter = solved.measured, solved.weighting.scatter
    count = measured.deviations.streams if measured.deviations else 1
    if measured.samples is None and not solved.weighting.uses_streams:
        return Streams(count, "given", None, None, ())
    if measured.deviations is None or scatter is None:
        return Streams(1, "samples", None, float(measured.samples or 0), ())
    streams = Streams(
        count=count,
        bin_errors="streams" if solved.weighting.uses_streams else "samples",
        variance_ratio=noise.variance_ratio(solved.solution),
        effective_samples=None,
        disagreeing=outliers(measured.deviations, measured, solved.options.min_count),
        level_ratios=tuple(scatter.means.tolist()),
    )
    effective = measured.samples and measured.samples / _blend(streams, solved)[1]
    return replace(streams, effective_samples=effective)


def _blend(streams: Streams, solved: Solved) -> tuple[float, float]:
    """The two arguments of `Noise.blended`. A few streams tell the errors' size, but not shape."""
    has_norm = solved.measured.norm is not None  # whose noise only the streams know
    ratio = streams.variance_ratio
    if ratio is not None and (solved.weighting.uses_streams or (has_norm and ratio > 0)):
        groups = solved.measured.deviations.groups_at_a_place if solved.measured.deviations else 1
        return min(1, (groups - 1) / (FEW_STREAMS - 1)), ratio
    return 0, 1
