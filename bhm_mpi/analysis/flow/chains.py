"""From every rank's raw chains to streams on common bins."""

import itertools
import shlex
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bhm_mpi.analysis.flow.distributed import fit_all
from bhm_mpi.analysis.result.observables import PLAIN, Observable
from bhm_mpi.errors import InputError
from bhm_mpi.estimators.options import FitOptions
from bhm_mpi.estimators.table import estimators_for, for_biased_runs
from bhm_mpi.histogram.axes import (
    Range,
    Transforms,
    per_axis,
    range_pairs,
    require_room,
    variable_names,
)
from bhm_mpi.histogram.axis import Binning
from bhm_mpi.histogram.histogram import Histogram, set_trace, trace_of
from bhm_mpi.histogram.transform import Transform, is_plain
from bhm_mpi.measurements.measurements import FEW_STREAMS
from bhm_mpi.parallel.team import Team
from bhm_mpi.raw import bins as choice
from bhm_mpi.raw import oddities, reweighting
from bhm_mpi.raw.bins import Bins, Extent, Glance
from bhm_mpi.raw.blocks import streams_of
from bhm_mpi.raw.burn_in import Discard, burn_in
from bhm_mpi.raw.series import Series, Variable

_HOPELESS = 1.5  # bins for the middle half of the samples, with which no fit is tried


@dataclass(frozen=True)
class Preparation:
    """What the user has said about raw samples. `bhm.read` describes it."""

    range: Range | None = None
    bins: Bins = None
    transform: Transforms = None
    periodic: bool | Sequence[bool] | None = None
    discard: Discard = 0
    independent: bool = False
    options: FitOptions | None = None  # of the fit that is to follow, if they are known
    command: str = ""  # that reads the files, for advice that is ready to run


class Chain(NamedTuple):
    streams: list[Histogram]
    note: str  # how they were made


def binned_chains(team: Team, mine: Sequence[Series], given: Preparation) -> list[Chain]:
    """This rank's chains as streams, on the first of the likely bins that give a clean fit."""
    variables = _variables(team, mine, given)
    with team.together():
        dropped = [burn_in(series, given.discard) for series in mine]
        periods = {
            a: np.array(one[1:3])
            for a, one in enumerate(variables)
            if one.is_periodic and np.isfinite(one[1:3]).all()
        }
        mine = [
            one.without_first(count).wrapped(periods)
            for one, count in zip(mine, dropped, strict=True)
        ]
    mine, weight_notes, doubts = _reweighted(team, mine)
    with team.together():
        glances = list(map(Glance.at, mine))
        first = (mine[0].preview()[0], mine[0].is_weighted) if mine else None
    preview, is_weighted = team.from_owner(first)
    glances = [*itertools.chain(*team.gather(glances))]
    count, dropped = team.broadcast(len(glances)), [*itertools.chain(*team.gather(dropped))]
    extent = Extent(variables, glances, preview, is_weighted)
    if team.first(next((True for one in mine if one.window), None)):
        given = replace(given, transform=given.transform or Transform())
    candidates = team.on_root(lambda: _candidates(extent, given))
    trial = (
        replace(given, options=for_biased_runs(given.options or FitOptions()))
        if weight_notes
        else given
    )
    for number, (binning, _) in enumerate(candidates):
        with team.together():
            require_room(binning, 24 * binning.bins * max(len(mine), FEW_STREAMS), "the streams of")
            chains = [Chain(*streams_of(one, binning, count, given.independent)) for one in mine]
        if number == len(candidates) - 1 or _is_clean(team, chains, binning, trial):
            break
    caveats, kT = (*candidates[number][1], *doubts), team.first(mine[0].kT if mine else None)
    notes = team.on_root(
        lambda: (
            *_about_burn_in(dropped, glances, given),
            *_about_map(binning, given),
            *weight_notes,
        )
    )
    for stream in (chain.streams[0] for chain in chains):
        trace = trace_of(stream)
        set_trace(stream, replace(trace, caveats=(*caveats, *trace.caveats), notes=notes, kT=kT))
    return chains


def _reweighted(
    team: Team, mine: list[Series]
) -> tuple[list[Series], tuple[str, ...], tuple[str, ...]]:
    """The chains with any bias in time as their weights; and the notes and warnings on those."""
    if not team.first(next((True for one in mine if one.kT and not one.window), None)):
        return mine, (), ()
    top = team.broadcast(max(team.gather(reweighting.largest_bias(mine)), default=0.0))
    mine = [one.reweighted(top) for one in mine]
    return mine, *reweighting.about_weights(team.sum(reweighting.weight_sums(mine)))


def _variables(team: Team, mine: Sequence[Series], given: Preparation) -> tuple[Variable, ...]:
    """What the first chain's file says, unless the user says otherwise."""
    variables = team.from_owner(mine[0].variables if mine else None)
    with team.together():
        if any(len(series.variables) != len(variables) for series in mine):
            raise InputError("the chains have different numbers of variables")
        ranges = None if given.range is None else range_pairs(given.range, len(variables))
        periodic = per_axis("periodic", given.periodic, len(variables))
    found = []
    for a, one in enumerate(variables):
        if ranges is not None:
            is_period = one.is_periodic and np.isclose(
                np.ptp(ranges[a]), one.upper - one.lower, 1e-3
            )
            one = one._replace(lower=ranges[a, 0], upper=ranges[a, 1], is_periodic=bool(is_period))
        found.append(one if periodic[a] is None else one._replace(is_periodic=bool(periodic[a])))
    return tuple(found)


def _candidates(extent: Extent, given: Preparation) -> list[tuple[Binning, tuple[str, ...]]]:
    """The bins to try in turn, each with its warnings. The first are even, over all samples."""
    axes = range(len(extent.variables))
    if given.range is None:
        ends, inner = (
            np.array([extent.ends(a, skip(a)) for a in axes])
            for skip in (lambda a: (0, 0), extent.outliers)
        )
    else:
        ends = inner = range_pairs(given.range, len(axes))
    even = choice.even_bins(extent, ends, given.bins, given.transform)
    names = variable_names(even)
    words = [one.word or name for one, name in zip(extent.variables, names, strict=True)]
    whole = given.command and f"{given.command} --x {shlex.quote(','.join(words))}"
    odd = [text for a in axes for text in oddities.about_point_mass(extent, even, a, whole)]
    odd += oddities.about_ridge(extent, words, given.command)
    found = [(even, tuple(odd))]
    if given.transform is None and any(choice.long_tailed(extent, ends)):
        maps = choice.long_tailed(extent, inner, given.options and given.options.symmetry)
        better = choice.even_bins(extent, inner, given.bins, maps)
        far = (
            text
            for a in axes
            if inner is not ends
            for text in oddities.about_outliers(extent, a, names[a])
        )
        is_hopeless = (choice.middle_shares(extent, ends) * even.shape).min() < _HOPELESS
        found = [*found[: not is_hopeless], (better, (*odd, *far))]
    elif given.range is None and extent.is_weighted:
        narrower = choice.weighty_ends(extent, ends)
        found += [
            (choice.even_bins(extent, one, given.bins, given.transform), tuple(odd))
            for one in narrower
        ]
    return found


def _is_clean(team: Team, chains: list[Chain], binning: Binning, given: Preparation) -> bool:
    """Whether the fit has no warning; or, if its options are not known, that of any estimator."""
    streams = [stream for chain in chains for stream in chain.streams]
    each = [FitOptions(estimator=one.name) for one in estimators_for(binning)]
    for options in each if given.options is None else [given.options]:
        trial = {PLAIN: Observable(replace(options, replicates=0, over=None))}
        outcome = fit_all(team, trial, {PLAIN: streams}).get(PLAIN)
        if team.broadcast(bool(outcome and outcome.fit and not outcome.warnings)):
            return True
    return False


def _about_burn_in(dropped: list[int], glances: list[Glance], given: Preparation) -> Iterator[str]:
    if given.discard:
        least, most, total = (
            min(dropped),
            max(dropped),
            sum(dropped) + sum(one.samples for one in glances),
        )
        count = f"{least:,}" + f" to {most:,}" * (most > least)
        yield (
            f"discarded the first {count} samples{' of each chain' * (len(dropped) > 1)}, "
            f"{sum(dropped) / total:.1%} of all"
        )


def _about_map(binning: Binning, given: Preparation) -> Iterator[str]:
    for axis, name in zip(binning.axes, variable_names(binning), strict=True):
        if given.transform is None and not is_plain(axis.transform):
            yield f"{name} has long tails, so it is binned and fitted under the transform 'asinh'"
