"""What a user should be told about a fit before using it."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bhm_mpi.analysis.diagnoses.causes import USE_BLOCKS, about_lattice, failure
from bhm_mpi.analysis.diagnoses.features import about_negative_density, about_sharp_features
from bhm_mpi.analysis.diagnoses.green import about_mesh, about_moments
from bhm_mpi.analysis.diagnoses.knowledge import about_knowledge
from bhm_mpi.analysis.diagnoses.windows import about_disagreement, about_windows
from bhm_mpi.analysis.results.fit import Fit
from bhm_mpi.analysis.results.records import details_of, few_streams_warning
from bhm_mpi.analysis.results.windows import window_report
from bhm_mpi.data.chains.filled_histograms import about_noise_of_norm
from bhm_mpi.data.histogram.axes import range_pairs
from bhm_mpi.data.histogram.histogram import Histogram, axis_of
from bhm_mpi.data.measurements.build import sampled
from bhm_mpi.data.measurements.measurements import FEW_STREAMS
from bhm_mpi.data.noise.heavy_tails import dominant_sample_of_histogram, dominant_sample_of_table
from bhm_mpi.estimators.problem import Solved

_OUTSIDE = 0.005  # of the samples


class Alternatives(NamedTuple):
    """Estimators whose fit of the same data is accepted."""

    penalised: str | None = None
    positive: str | None = None


def with_warnings(fit: Fit, solved: Solved, others: Alternatives) -> Fit:
    warnings = tuple(_warnings(fit, solved, others))
    if report := window_report(fit):
        warnings = (*about_disagreement(report), *warnings, *about_windows(report))
    return replace(fit, warnings=warnings)


def _cure(estimator: str | None) -> str:
    return f". With estimator = '{estimator}', the fit is accepted" if estimator else ""


def _warnings(fit: Fit, solved: Solved, others: Alternatives) -> Iterator[str]:
    yield from _about_outside(fit)
    if levels := about_lattice(fit, solved):  # all else would only be its symptoms
        yield levels
        return
    yield from about_moments(solved)
    yield from about_mesh(fit, solved)
    if not (fit.accepted or solved.verdict.accepted):
        yield failure(solved) + _cure(others.penalised)
    if fit.consistent_with_zero:
        yield (
            f"the data are consistent with zero (p = {fit.zero_test.p_value:.2g}): "
            "the fit shows noise, so sample more before using it"
        )
    if not fit.options.follows_paper:
        yield from _about_samples(fit, solved)
        yield from (text + _cure(others.positive) for text in about_negative_density(fit, solved))
    if len(temperatures := solved.measured.ensemble.temperatures) > 1:
        yield (
            f"the streams ran at different kT, {temperatures[0]:g} and {temperatures[1]:g}. Unless "
            "that is one temperature in two units, they sample different functions: fit them apart"
        )
    if undefined := solved.measured.undefined:
        yield (
            f"the denominator is consistent with zero {solved.measured.stretches(undefined)}. The "
            "ratio is not determined there: fit a range without it, or sample more"
        )
    yield from about_knowledge(fit)
    yield from _about_range(solved)
    yield from _about_streams(fit, solved)
    if fit.evolution and not fit.evolution.stable and not details_of(fit).chains.length:
        yield (
            "the fit changes from round to round as if the chains were not thermalised, and they "
            "have no blocks in time to tell. Sample at least as much again, which gives them blocks"
        )


def _about_outside(fit: Fit) -> Iterator[str]:
    data = sampled(fit.histogram)
    if data and axis_of(data).axes[0].ends == "pilot" and data.outside > _OUTSIDE * data.total:
        yield (
            f"{data.outside / data.total:.1%} of the samples lie outside the domain that the pilot "
            f"chose, {axis_of(data).domain_in_words(6)}, so the curve lacks a part. Give lower and "
            "upper, or thermalise longer, and say --restart"
        )


def _about_range(solved: Solved) -> Iterator[str]:
    binning, given = solved.measured.axis, solved.options.range
    pairs = range_pairs(given, binning.variables) if given else ()
    for axis, ends in zip(binning.axes, pairs, strict=False):
        beyond = np.nan_to_num((ends - np.nan_to_num(axis.edges[[0, -1]])) * (-1, 1), posinf=0)
        if (beyond > 1.01 * np.diff(np.nan_to_num(axis.edges))[[0, -1]]).any():
            yield (
                f"the range reaches beyond the data, so the fit ends with them, on "
                f"{binning.domain_in_words()}. For a G(τ) whose points stop short of β, give beta"
            )
            return


def _about_streams(fit: Fit, solved: Solved) -> Iterator[str]:
    streams, scatter, histogram = fit.streams, solved.noise.scatter, sampled(fit.histogram)
    has_norm = bool(histogram and histogram.norm is not None and solved.measured.is_sum)
    if scatter and scatter.identical:
        yield (
            "the streams are nearly identical. If they share a seed, they repeat the same "
            "samples, and the errors are too small"
        )
    if scatter and scatter.is_above and streams.bin_errors == "samples":
        yield (
            "the streams scatter more than independent samples would, so with "
            "bin_errors = 'samples' the errors are too small"
        )
    if streams.are_few:
        if fit.replicates is not None:
            yield few_streams_warning(streams.count)
        if has_norm and streams.count == 1:
            yield about_noise_of_norm()
        elif has_norm or streams.bin_errors == "streams":
            yield (
                f"the errors rest on the scatter of only {streams.count} streams, so they are "
                f"rough and the acceptance test is weak: use at least {FEW_STREAMS}"
            )


def _about_samples(fit: Fit, solved: Solved) -> Iterator[str]:
    """Warnings of what can make a fit wrong although it passes."""
    measured, noise = solved.measured, solved.noise
    yield from measured.trace.warnings
    if rows := details_of(fit).correlated_rows:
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
    if noise.scatter is None and measured.needs_streams:
        yield (
            "the entries of one step are correlated, and one stream cannot tell by how much, so "
            f"the errors may be wrong: use at least {FEW_STREAMS} streams"
        )
    elif noise.scatter is None and measured.trace.is_correlated:
        yield (
            "the samples are correlated, as those of a Markov chain are, and one histogram cannot "
            f"tell by how much: the errors are too small, perhaps many times. {USE_BLOCKS}"
        )
    data = fit.histogram
    if (
        dominated := dominant_sample_of_histogram(measured)
        if isinstance(data, Histogram)
        else dominant_sample_of_table(data)
    ):
        yield (
            f"a few samples carry the sum: one near {measured.place(dominated[0])} makes "
            f"{dominated[1]:.0%} of the sum around it. Still larger weights may not have "
            "come up yet, so the curve and its errors may be too low. Sample the places with large "
            "weights more often"
        )
    yield from about_sharp_features(fit, solved)
