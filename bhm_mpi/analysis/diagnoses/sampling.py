"""Warnings about samples and streams that cannot give the right errors."""

from collections.abc import Iterator

from bhm_mpi.analysis.diagnoses.causes import USE_BLOCKS
from bhm_mpi.analysis.results.fit import Fit
from bhm_mpi.analysis.results.records import details_of, few_streams_warning
from bhm_mpi.data.chains.filled_histograms import about_noise_of_norm
from bhm_mpi.data.histogram.histogram import Histogram
from bhm_mpi.data.measurements.build import sampled
from bhm_mpi.data.measurements.measurements import FEW_STREAMS
from bhm_mpi.data.noise.heavy_tails import dominant_sample_of_histogram, dominant_sample_of_table
from bhm_mpi.estimators.problem import Solved


def about_streams(fit: Fit, solved: Solved) -> Iterator[str]:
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


def about_samples(fit: Fit, solved: Solved) -> Iterator[str]:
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
