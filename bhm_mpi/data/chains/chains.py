"""The pipeline from every rank's raw chains to streams on common bins."""

import itertools
import shlex
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from bhm_mpi.data.chains import oddities
from bhm_mpi.data.chains.bins import (
    Bins,
    ChainSummary,
    Extent,
    even_bins,
    long_tail_transforms,
    narrower_domains,
    relative_interquartile_ranges,
)
from bhm_mpi.data.chains.blocks import BYTES_PER_BIN, Chain, attach_timeline, make_streams
from bhm_mpi.data.chains.burn_in import (
    AUTO,
    Discard,
    about_drift_of_windows,
    burn_ins,
    describe_burn_in,
)
from bhm_mpi.data.chains.series import Series, Variable
from bhm_mpi.data.chains.window_bins import refine_for_windows
from bhm_mpi.data.histogram.axes import (
    Range,
    Transforms,
    per_axis,
    range_pairs,
    require_room,
    variable_names,
)
from bhm_mpi.data.histogram.axis import Binning
from bhm_mpi.data.histogram.histogram import Histogram, set_trace, trace_of
from bhm_mpi.data.histogram.transform import Transform, is_plain
from bhm_mpi.data.measurements.measurements import FEW_STREAMS
from bhm_mpi.errors import InputError
from bhm_mpi.parallel.team import Team

MIN_INTERQUARTILE_BINS = 1.5  # Even bins are not tried if half of the samples fall into fewer.
PERIOD_TOLERANCE = 1e-3  # A range this near to the period is one, as when π is typed as 3.1416.


@dataclass(frozen=True)
class Preparation:
    """The user's settings for raw samples. `bhm.read` describes them."""

    range: Range | None = None
    bins: Bins = None
    transform: Transforms = None
    periodic: bool | Sequence[bool] | None = None
    discard: Discard = AUTO
    independent: bool = False
    symmetry: object = None  # The symmetry of the fit that is to follow.
    command: str = ""  # The command that reads the files, from which advice is made ready to run.

    @property
    def effective_discard(self) -> Discard:
        """What to discard. Rows whose order means nothing have no transient to look for."""
        return 0 if self.independent and self.discard == AUTO else self.discard


class BinnedChains(NamedTuple):
    """This rank's chains on one candidate for the bins."""

    chains: list[Chain]
    is_last: bool  # Whether no other candidate follows.
    warnings: tuple[str, ...]
    notes: tuple[str, ...]  # What was done to the samples, for the summary.
    time_series: Sequence[Series]  # The chains' samples, or none if their order means nothing.

    @property
    def streams(self) -> list[Histogram]:
        """The streams of all these chains in one list."""
        return [stream for chain in self.chains for stream in chain.streams]

    def finalise(self) -> list[Chain]:
        """Attach the warnings, the notes and the timelines to the streams, and return the chains.

        A timeline takes another pass over the samples, so call this only for the final choice.
        """
        for chain in self.chains:
            first_stream = chain.streams[0]
            trace = trace_of(first_stream)
            warnings = (*self.warnings, *trace.warnings)
            notes = (*trace.notes, *self.notes)
            set_trace(first_stream, replace(trace, warnings=warnings, notes=notes))
        for series, chain in zip(self.time_series, self.chains, strict=False):
            attach_timeline(series, chain.streams)
        return self.chains


def try_binnings(
    team: Team, local_chains: Sequence[Series], settings: Preparation
) -> Iterator[BinnedChains]:
    """Yield this rank's chains as streams, on one candidate for the bins after the other.

    The simplest bins come first. All ranks must call this, and take the same number of candidates.
    """
    variables = _common_variables(team, local_chains, settings)
    has_windows = _is_true_on_any_rank(team, any(series.window for series in local_chains))
    local_burn_ins = burn_ins(team, local_chains, settings.effective_discard, not has_windows)
    with team.collective_errors():
        periods = _periods_of(variables)
        local_chains = [
            series.without_first(count).within_periods(periods)
            for series, count in zip(local_chains, local_burn_ins, strict=True)
        ]
    local_chains, weight_notes, weight_warnings = with_bias_as_weights(team, local_chains)

    extent = _gather_extent(team, local_chains, variables)  # Only the root's is complete.
    chain_count = team.broadcast(len(extent.summaries))
    burn_ins_by_rank = team.gather(local_burn_ins)
    drift_warnings: tuple[str, ...] = ()
    if has_windows:
        # Umbrella windows never get a transform that the user has not asked for.
        settings = replace(settings, transform=settings.transform or Transform())
        if not settings.independent:
            drift_warnings = about_drift_of_windows(team, local_chains)
    candidates = team.on_root(partial(_candidate_bins, extent, settings, has_windows))
    all_burn_ins = list(itertools.chain.from_iterable(burn_ins_by_rank))
    burn_in_notes = team.on_root(
        lambda: describe_burn_in(all_burn_ins, extent.samples, settings.discard == AUTO)
    )

    for number, (binning, bin_warnings, bin_notes) in enumerate(candidates, 1):
        with team.collective_errors():
            chains = _fill_streams(local_chains, binning, chain_count, settings.independent)
        transform_notes = _notes_on_transforms(binning, settings)
        yield BinnedChains(
            chains,
            is_last=number == len(candidates),
            warnings=(*bin_warnings, *weight_warnings, *drift_warnings),
            notes=(*burn_in_notes, *transform_notes, *bin_notes, *weight_notes),
            time_series=[] if settings.independent else local_chains,
        )


def _common_variables(
    team: Team, local_chains: Sequence[Series], settings: Preparation
) -> tuple[Variable, ...]:
    """Return the variables of the first chain of all, with the user's range and periodicity."""
    local_variables = local_chains[0].variables if local_chains else None
    file_variables = team.broadcast_from_owner(local_variables)
    axis_count = len(file_variables)
    with team.collective_errors():
        if any(len(series.variables) != axis_count for series in local_chains):
            raise InputError("the chains have different numbers of variables")
        ranges = None if settings.range is None else range_pairs(settings.range, axis_count)
        periodic = per_axis("periodic", settings.periodic, axis_count)

    variables = []
    for axis, variable in enumerate(file_variables):
        if ranges is not None:
            variable = _with_range(variable, *ranges[axis])
        if periodic[axis] is not None:
            variable = variable._replace(is_periodic=bool(periodic[axis]))
        variables.append(variable)
    return tuple(variables)


def _with_range(variable: Variable, lower: float, upper: float) -> Variable:
    """Return the variable with new bounds. It stays periodic only if they span its period."""
    period = variable.upper - variable.lower
    is_periodic = variable.is_periodic and np.isclose(upper - lower, period, rtol=PERIOD_TOLERANCE)
    return variable._replace(lower=lower, upper=upper, is_periodic=bool(is_periodic))


def _periods_of(variables: Sequence[Variable]) -> dict[int, np.ndarray]:
    """Return {axis: [lower, upper]} for the periodic variables whose period is known."""
    periods = {}
    for axis, variable in enumerate(variables):
        ends = np.array([variable.lower, variable.upper])
        if variable.is_periodic and np.isfinite(ends).all():
            periods[axis] = ends
    return periods


class WeightedChains(NamedTuple):
    """This rank's chains once their bias has become weights, with what to tell the user."""

    chains: list[Series]
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def with_bias_as_weights(team: Team, local_chains: list[Series]) -> WeightedChains:
    """Turn a bias V that was recorded with each sample into the weight exp(V/kT).

    If no rank has such a bias, the chains stay as they are. All ranks must call this.
    """
    has_local_bias = any(
        series.ensemble.is_reweighted and not series.is_weighted for series in local_chains
    )
    has_bias = _is_true_on_any_rank(team, has_local_bias)
    if not has_bias:
        return WeightedChains(local_chains)

    # The weights are taken relative to the largest one, so that none overflows.
    part_maxima = (bias.max() for bias in _values_in_parts(local_chains))
    local_max_bias = max(part_maxima, default=-np.inf)
    maxima_by_rank = team.gather(local_max_bias)
    max_bias = team.broadcast(max(maxima_by_rank, default=0.0))
    local_chains = [series.with_weights_from_bias(max_bias) for series in local_chains]

    local_sums = np.zeros(3)
    for weights in _values_in_parts(local_chains):
        local_sums += [weights.size, weights.sum(), weights @ weights]
    rows, weight_sum, square_sum = team.allreduce_sum(local_sums)
    effective_samples = weight_sum**2 / square_sum  # Kish's effective sample size.
    note = oddities.note_on_weights(rows, effective_samples)
    warnings = tuple(oddities.about_uneven_weights(rows, effective_samples))
    return WeightedChains(local_chains, (note,), warnings)


def _values_in_parts(chains: Sequence[Series]) -> Iterator[np.ndarray]:
    """Yield the values of all samples of these chains, in parts of bounded size."""
    for series in chains:
        for _, values in series.parts():
            yield values


def _is_true_on_any_rank(team: Team, condition: bool) -> bool:
    first_true = team.broadcast_first(True if condition else None)
    return first_true is not None


def _gather_extent(
    team: Team, local_chains: Sequence[Series], variables: tuple[Variable, ...]
) -> Extent:
    """Return where the samples of all ranks lie. Only the root gets the chains' summaries."""
    with team.collective_errors():
        local_summaries = [ChainSummary.of(series) for series in local_chains]
        first_chain = None
        if local_chains:
            x, _ = local_chains[0].preview()
            first_chain = (x, local_chains[0].is_weighted)
    preview, is_weighted = team.broadcast_from_owner(first_chain)
    summaries_by_rank = team.gather(local_summaries)
    summaries = list(itertools.chain.from_iterable(summaries_by_rank))
    return Extent(variables, summaries, preview, is_weighted)


class _Candidate(NamedTuple):
    """Bins to try, with what the user is told if they are chosen."""

    binning: Binning
    warnings: tuple[str, ...]
    notes: tuple[str, ...] = ()


def _candidate_bins(extent: Extent, settings: Preparation, has_windows: bool) -> list[_Candidate]:
    """Return the bins to try, in this order:

    1. Even bins over the user's range or over all samples, unless they cannot resolve the bulk.
    2. If the tails are long: bins under an asinh transform, without any far outliers.
    3. If the samples are weighted: even bins over only the range that carries the weight.
    """
    if settings.range is None:
        domain = extent.domain()
        domain_without_outliers = extent.domain(without_outliers=True)
    else:
        domain = range_pairs(settings.range, len(extent.variables))
        domain_without_outliers = domain
    simplest_bins = even_bins(extent, domain, settings.bins, settings.transform)
    if has_windows and settings.bins is None:
        simplest_bins = refine_for_windows(simplest_bins, extent)
    names = variable_names(simplest_bins)
    oddities.require_joint_density(extent, names)
    warnings = tuple(_about_singular_density(extent, simplest_bins, settings.command))
    candidates = [_Candidate(simplest_bins, warnings)]

    if settings.transform is None and any(long_tail_transforms(extent, domain)):
        interquartile_bins = relative_interquartile_ranges(extent, domain) * simplest_bins.shape
        if interquartile_bins.min() < MIN_INTERQUARTILE_BINS:
            candidates.clear()
        transforms = long_tail_transforms(extent, domain_without_outliers, settings.symmetry)
        binning = even_bins(extent, domain_without_outliers, settings.bins, transforms)
        outlier_notes: list[str] = []
        if settings.range is None:
            for axis, name in enumerate(names):
                outlier_notes += oddities.notes_on_outliers(extent, axis, name)
        candidates.append(_Candidate(binning, warnings, tuple(outlier_notes)))

    if settings.range is None and extent.is_weighted:
        for narrower_domain in narrower_domains(extent, domain):
            binning = even_bins(extent, narrower_domain, settings.bins, settings.transform)
            candidates.append(_Candidate(binning, warnings))
    return candidates


def _about_singular_density(extent: Extent, binning: Binning, command: str) -> Iterator[str]:
    """Yield the warnings about point masses and ridges, with advice that builds on `command`."""
    names = variable_names(binning)
    words = [variable.word or name for variable, name in zip(extent.variables, names, strict=True)]
    command_with_columns = ""
    if command:
        command_with_columns = f"{command} --x {shlex.quote(','.join(words))}"
    for axis in range(len(words)):
        yield from oddities.about_point_mass(extent, binning, axis, command_with_columns)
    yield from oddities.about_ridge(extent, words, command)


def _fill_streams(
    local_chains: Sequence[Series], binning: Binning, chain_count: int, is_independent: bool
) -> list[Chain]:
    """Make this rank's chains into streams, if they fit into memory. `chain_count` counts all."""
    needed_bytes = BYTES_PER_BIN * binning.bins * max(len(local_chains), FEW_STREAMS)
    require_room(binning, needed_bytes, "the streams of")
    return [make_streams(series, binning, chain_count, is_independent) for series in local_chains]


def _notes_on_transforms(binning: Binning, settings: Preparation) -> Iterator[str]:
    """Yield a note for each axis that has got a transform which the user did not ask for."""
    if settings.transform is not None:
        return
    for axis, name in zip(binning.axes, variable_names(binning), strict=True):
        if not is_plain(axis.transform):
            yield f"{name} has long tails, so it is binned and fitted under the transform 'asinh'"
