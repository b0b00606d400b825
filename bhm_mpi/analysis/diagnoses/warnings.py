"""What a user should be told about a fit before using it."""

from collections.abc import Iterator
from dataclasses import replace

from bhm_mpi.analysis.diagnoses.causes import USE_BLOCKS, failure, other_estimator
from bhm_mpi.analysis.diagnoses.features import about_negative_density, about_sharp_features
from bhm_mpi.analysis.diagnoses.knowledge import about_knowledge
from bhm_mpi.analysis.diagnoses.windows import about_disagreement, about_windows
from bhm_mpi.analysis.result.fit import Fit
from bhm_mpi.analysis.result.records import few_streams_warning
from bhm_mpi.analysis.result.windows import WindowReport
from bhm_mpi.estimators.solve import Solved
from bhm_mpi.measurements.build import sampled
from bhm_mpi.measurements.heavy_tails import dominated_at
from bhm_mpi.measurements.measurements import FEW_STREAMS

_NAMED = 10


def diagnosed(fit: Fit, solved: Solved) -> Fit:
    warnings = tuple(_warnings(fit, solved))
    if not solved.measured.windows:
        return replace(fit, warnings=warnings)
    odd = tuple(about_disagreement(report := WindowReport(fit)))
    return replace(
        fit, accepted=fit.accepted and not odd, warnings=(*odd, *warnings, *about_windows(report))
    )


def _warnings(fit: Fit, solved: Solved) -> Iterator[str]:
    if not fit.accepted:
        yield failure(solved) + other_estimator(solved, lambda one: one.is_penalised)
    if fit.consistent_with_zero:
        yield (
            f"the data are consistent with zero (p = {fit.zero_test.p_value:.2g}): "
            "the fit shows noise, so sample more before using it"
        )
    if fit.options.is_full:
        yield from _about_samples(fit, solved)
    if undefined := solved.measured.undefined:
        yield (
            f"the denominator is consistent with zero {solved.measured.stretches(undefined)}. The "
            "ratio is not determined there: fit a range without it, or sample more"
        )
    yield from about_knowledge(fit)
    yield from _about_streams(fit, solved)
    if fit.evolution and not fit.evolution.stable:
        yield (
            "the evolution error depends on the length or the start of the rounds: they may be "
            "shorter than the autocorrelation time, or the chains not thermalised"
        )


def _about_streams(fit: Fit, solved: Solved) -> Iterator[str]:
    streams, scatter, histogram = fit.streams, solved.weighting.scatter, sampled(fit.histogram)
    has_norm = bool(histogram and histogram.norm is not None and solved.measured.is_sum)
    if streams.disagreeing:
        names = ", ".join(map(str, streams.disagreeing[:_NAMED]))
        more = f" and {len(streams.disagreeing) - _NAMED} more" * (
            len(streams.disagreeing) > _NAMED
        )
        yield (
            f"the chains disagree. Streams that disagree with the rest: {names}{more} (counted "
            "from 0). The chains have not all explored the same region, so the curve and its "
            "errors may be wrong. Dropping some is no cure: the odd ones may be the only ones that "
            "have crossed a barrier. Run longer chains, thermalise longer, or use larger moves"
        )
    if scatter and scatter.identical:
        yield (
            "the streams are nearly identical. If they share a seed, they repeat the same "
            "samples, and the errors are too small"
        )
    if scatter and scatter.significant and streams.bin_errors == "samples":
        yield (
            "the streams scatter more than independent samples would, so with "
            "bin_errors = 'samples' the errors are too small"
        )
    if streams.are_few:
        if fit.replicates is not None:
            yield few_streams_warning(streams.count)
        if has_norm and streams.count == 1:
            yield "one histogram cannot tell the noise of its norm, so the errors leave it out"
        elif has_norm or streams.bin_errors == "streams":
            yield (
                f"the errors rest on the scatter of only {streams.count} streams, so they are "
                f"rough and the acceptance test is weak: use at least {FEW_STREAMS}"
            )


def _about_samples(fit: Fit, solved: Solved) -> Iterator[str]:
    """Warnings of what can make a fit wrong although it passes."""
    measured, weighting = solved.measured, solved.weighting
    yield from measured.trace.caveats
    if rows := solved.correlated_rows:
        yield (
            f"the table is far smoother than its errors: neighbouring rows scatter by "
            f"{rows.roughness:.2g} of them. So they are correlated, or the errors too large. "
            + (
                "The fit's errors may be many times too small"
                if rows.spectrum is None
                else "The fit's errors allow for that, by an estimate of the correlation"
            )
            + ". A table from each independent stream would give it exactly"
        )
    if weighting.scatter is None and measured.needs_streams:
        yield (
            "the entries of one step are correlated, and one stream cannot tell by how much, so "
            f"the errors may be wrong: use at least {FEW_STREAMS} streams"
        )
    elif weighting.scatter is None and measured.trace.is_correlated:
        yield (
            "the samples are correlated, as those of a Markov chain are, and one histogram cannot "
            f"tell by how much: the errors are too small, perhaps many times. {USE_BLOCKS}"
        )
    if dominated := dominated_at(measured):
        yield (
            f"a few samples carry the sum: one near {measured.place(dominated[0])} makes "
            f"{dominated[1]:.0%} of the sum around it. Still larger weights may not have "
            "come up yet, so the curve and its errors may be too low. Sample the places with large "
            "weights more often"
        )
    yield from about_sharp_features(fit, solved)
    yield from about_negative_density(fit, solved)
