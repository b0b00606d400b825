"""The root's last step: from a Solution to the Fit with all its errors."""

from collections.abc import Iterable

import numpy as np

from bhm_mpi.acceptance.zero import zero_test
from bhm_mpi.analysis.result.coarse_bins import coarse_bins
from bhm_mpi.analysis.result.fit import Fit
from bhm_mpi.analysis.result.records import Details, Streams
from bhm_mpi.estimators.solve import Solved
from bhm_mpi.measurements import tree
from bhm_mpi.measurements.build import Data
from bhm_mpi.measurements.measurements import FEW_STREAMS, Measurements
from bhm_mpi.measurements.scatter import outliers
from bhm_mpi.spline.solution import square_root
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
    streams, trust, ratio = _streams(solved, noise)
    covariance = _covariance(solved, noise.blended(trust, ratio))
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
        Details(solution.curve, errors, ranks, rotation, shown, known),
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


def _covariance(solved: Solved, sampled: np.ndarray) -> np.ndarray:
    """The amplitudes' covariance: the `sampled` one, with what the bins' errors leave out."""
    jacobian, added = solved.solution.jacobian, solved.verdict.hierarchy.added_variance
    if (rows := solved.correlated_rows) and rows.spectrum is not None:
        sampled = rows.covariance(jacobian, solved.measured)
    # An empty bin is not exactly zero. A penalised estimator has that in its bias.
    if added is not None and not solved.estimator.is_penalised:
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


def _streams(solved: Solved, noise: propagated.Noise) -> tuple[Streams, float, float]:
    """What the streams say; and the two arguments of `Noise.blended`."""
    measured, scatter = solved.measured, solved.weighting.scatter
    if measured.samples is None and not solved.weighting.uses_streams:
        count = measured.deviations.streams if measured.deviations else 1
        return Streams(count, "given", None, None, ()), 0, 1
    if measured.deviations is None or scatter is None:
        return Streams(1, "samples", None, float(measured.samples or 0), ()), 0, 1
    ratio, count = noise.variance_ratio(solved.solution), measured.deviations.streams
    # Only the streams know the noise of a norm.
    from_streams = solved.weighting.uses_streams or (measured.norm is not None and ratio > 0)
    streams = Streams(
        count=count,
        bin_errors="streams" if solved.weighting.uses_streams else "samples",
        variance_ratio=ratio,
        effective_samples=measured.samples and measured.samples / (ratio if from_streams else 1),
        disagreeing=outliers(measured.deviations, measured, solved.options.min_count),
        level_ratios=tuple(scatter.means.tolist()),
    )
    # A few streams tell the size of the errors, but not their shape.
    trust = min(1, (count - 1) / (FEW_STREAMS - 1))
    return (streams, trust, ratio) if from_streams else (streams, 0, 1)
