"""From a Solution to the Fit with all its errors."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from bhm_mpi.analysis.diagnoses.causes import is_beyond_any_estimator
from bhm_mpi.analysis.diagnoses.features import negative_dip
from bhm_mpi.analysis.results.coarse_bins import coarse_bins
from bhm_mpi.analysis.results.fit import Fit, with_details
from bhm_mpi.analysis.results.records import Details, Streams, details_of
from bhm_mpi.checks import require_finite
from bhm_mpi.data.measurements import tree
from bhm_mpi.data.measurements.build import Data
from bhm_mpi.data.measurements.measurements import FEW_STREAMS, Measurements
from bhm_mpi.data.noise.convergence import UNTESTED, Convergence
from bhm_mpi.data.noise.scatter import outliers
from bhm_mpi.estimators.model_error.records import FirstFit
from bhm_mpi.estimators.model_error.unsampled import unsampled_error
from bhm_mpi.estimators.solve import Solved
from bhm_mpi.method.errors.bootstrap import Replicates
from bhm_mpi.method.errors.evolution import evolution_of
from bhm_mpi.method.extensions import draws
from bhm_mpi.method.extensions.propagated import Propagated, propagated
from bhm_mpi.method.sign_problem import zero_test
from bhm_mpi.splines.solution import Solution, square_root
from bhm_mpi.splines.spline import Spline


def assemble(
    data: Data,
    solved: Solved,
    bootstrap: Replicates | None = None,
    history: Iterable[Measurements] = (),
    ranks: int = 1,
    chains: Convergence = UNTESTED,
) -> Fit:
    """The Fit of a Solution. It keeps `data`; `history` has the measurements of earlier rounds."""
    solution, verdict, measured = solved.solution, solved.verdict, solved.measured
    noise = propagated(solution.jacobian, solved.observed)
    streams = _streams(solved, noise)
    trust, ratio = _blend(streams, solved)
    covariance = _covariance(solved, solution, noise.blended(trust, ratio))
    if chains.scatter and solved.options.is_full and (between := solved.observed.between_chains()):
        rows = between[0].mapped(solution.jacobian)
        covariance = covariance + (1 - trust * between[1]) * rows.T @ rows
    errors = {
        "propagated": solution.error_modes(covariance),
        "resolution": _resolution(solved, trust, ratio),
    }
    if not solved.estimator.is_penalised:  # if no bin has an error, the weights were made up
        errors["covariance"] = solution.curve.like(solution.modes * measured.noisy.any())
    require_finite(solution.curve.parameters, *(one.coefficients for one in errors.values()))
    replicates = evolution = rotation = None
    if bootstrap:
        replicates = solution.curve.parameters + bootstrap.amplitudes @ solution.modes.T
        errors["bootstrap"] = solution.error_modes(bootstrap.covariance)
    if found := evolution_of(solution, history, measured):
        evolution, errors["evolution"] = found[0], solution.error_modes(found[1])
    if not streams.are_few and streams.bin_errors != "given":
        rotation = draws.rotation_to_streams(noise.by_group, covariance)
    shown = coarse_bins(solved.observed, solution.curve)
    known = measured.measure if solved.options.over and not measured.denominator else None
    poles = solution.poles
    is_masked = solved.options.is_full and not solved.estimator.assumption
    return Fit(
        Details(
            solution.curve,
            errors,
            ranks,
            rotation,
            shown,
            measure=known,
            chains=chains,
            poles=poles and poles._replace(noise=poles.noise @ square_root(covariance)),
            support=solved.observed.support if is_masked else None,
            kT=measured.ensemble.kT,
            seeds=measured.ensemble.seeds,
            origin={"inputs": list(measured.trace.notes)},
        ),
        accepted=verdict.accepted,
        threshold=verdict.threshold,
        levels=verdict.levels,
        zero_test=zero_test(verdict.hierarchy, solved.noise.error_dof),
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
    details = details_of(fit)
    trust, ratio = _blend(fit.streams, solved)

    def noise_of(solution: Solution) -> Spline:
        if solution is solved.solution:
            return details.errors["propagated"]
        sampled = propagated(solution.jacobian, solved.observed).blended(trust, ratio)
        return solution.error_modes(_covariance(solved, solution, sampled))

    bias = details.errors["resolution"]
    first = FirstFit(
        solved.problem, solved.solution, solved.rival, bias, noise_of, _is_too_stiff(fit, solved)
    )
    bias, features, is_vouched_for, of_poles = solved.estimator.review(first)
    if details.poles and of_poles is not None:
        fit = with_details(
            fit, poles=details.poles._replace(bias=np.c_[details.poles.bias, of_poles])
        )
    errors = details.errors | {"resolution": bias}
    is_guessing = solved.estimator.is_penalised and not solved.estimator.assumption
    unsampled = unsampled_error(first) if is_guessing else None
    fit = replace(fit, accepted=fit.accepted or is_vouched_for)
    return with_details(
        fit, errors=errors, unsampled=unsampled, features=features, is_vouched_for=is_vouched_for
    )


def _is_too_stiff(fit: Fit, solved: Solved) -> bool:
    """Whether the fewest knots have fallen short, where more of them need not."""
    if solved.estimator.is_penalised or solved.options.knots is not None:
        return False
    verdict = solved.verdict
    is_short = not verdict.accepted or verdict.unresolved is not None or negative_dip(fit, solved)
    return bool(is_short) and not is_beyond_any_estimator(solved)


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
    covariance = propagated(unresolved.jacobian, solved.observed).blended(trust, ratio)
    hidden = unresolved.modes.coefficients @ square_root(covariance)
    return bias.like(np.hstack([bias.coefficients, hidden]))


def _streams(solved: Solved, noise: Propagated) -> Streams:
    """What the streams say about the samples."""
    measured, scatter = solved.measured, solved.noise.scatter
    count = measured.deviations.streams if measured.deviations else 1
    if solved.noise.is_given:
        return Streams(count, "given", None, None, ())
    if measured.deviations is None or scatter is None:
        return Streams(1, "samples", None, float(measured.samples or 0), ())
    streams = Streams(
        count=count,
        bin_errors="streams" if solved.noise.uses_streams else "samples",
        variance_ratio=noise.variance_ratio(solved.solution),
        effective_samples=None,
        disagreeing=outliers(measured.deviations, measured, solved.options.min_count),
        level_ratios=tuple(scatter.means.tolist()),
    )
    effective = measured.samples and measured.samples / _blend(streams, solved)[1]
    return replace(streams, effective_samples=effective)


def _blend(streams: Streams, solved: Solved) -> tuple[float, float]:
    """For `Propagated.blended`. A few streams tell the errors' size, but not their shape."""
    has_norm = solved.measured.norm is not None  # whose noise only the streams know
    ratio = streams.variance_ratio
    if ratio is not None and (solved.noise.uses_streams or (has_norm and ratio > 0)):
        groups = solved.measured.deviations.groups_at_a_place if solved.measured.deviations else 1
        return min(1, (groups - 1) / (FEW_STREAMS - 1)), ratio
    return 0, 1
