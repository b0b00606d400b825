"""From every rank's raw chains to streams on common bins."""

import itertools
import shlex
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bhm_mpi.data.chains import bins as choice
from bhm_mpi.data.chains import oddities
from bhm_mpi.data.chains.bins import Bins, Extent, Glance
from bhm_mpi.data.chains.blocks import keep_time, streams_of
from bhm_mpi.data.chains.burn_in import Discard, burn_ins
from bhm_mpi.data.chains.series import Series, Variable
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
from bhm_mpi.data.histogram.trace import Trace
from bhm_mpi.data.histogram.transform import Transform, is_plain
from bhm_mpi.data.measurements.measurements import FEW_STREAMS
from bhm_mpi.errors import InputError
from bhm_mpi.parallel.team import Team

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
    symmetry: object = None  # of the fit that is to follow
    command: str = ""  # that reads the files, for advice that is ready to run


class Chain(NamedTuple):
    streams: list[Histogram]
    note: str  # how they were made


class Choice(NamedTuple):
    """This rank's chains on one choice of bins."""

    chains: list[Chain]
    is_last: bool  # whether there is no other choice
    notes: Trace  # the warnings and notes that go with this one
    in_order: Sequence[Series]  # those chains, unless their order means nothing

    @property
    def streams(self) -> list[Histogram]:
        return [stream for chain in self.chains for stream in chain.streams]

    def annotated(self) -> list[Chain]:
        for stream in (chain.streams[0] for chain in self.chains):
            trace = trace_of(stream)
            caveats = (*self.notes.caveats, *trace.caveats)
            set_trace(stream, replace(trace, caveats=caveats, notes=self.notes.notes))
        for series, chain in zip(self.in_order, self.chains, strict=False):
            keep_time(series, chain.streams)
        return self.chains


def binnings(team: Team, mine: Sequence[Series], given: Preparation) -> Iterator[Choice]:
    """This rank's chains as streams, on each of the likely bins in turn, the plainest first."""
    variables = _variables(team, mine, given)
    dropped = burn_ins(team, mine, given.discard)
    with team.collective_errors():
        periods = {
            a: np.array(one[1:3])
            for a, one in enumerate(variables)
            if one.is_periodic and np.isfinite(one[1:3]).all()
        }
        mine = [
            one.without_first(count).wrapped(periods)
            for one, count in zip(mine, dropped, strict=True)
        ]
    mine, weight_notes, doubts = with_bias_as_weights(team, mine)
    with team.collective_errors():
        glances = list(map(Glance.at, mine))
        first = (mine[0].preview()[0], mine[0].is_weighted) if mine else None
    preview, is_weighted = team.broadcast_from_owner(first)
    glances = [*itertools.chain(*team.gather(glances))]
    count, dropped = team.broadcast(len(glances)), [*itertools.chain(*team.gather(dropped))]
    extent = Extent(variables, glances, preview, is_weighted)
    if team.broadcast_first(next((True for one in mine if one.window), None)):
        given = replace(given, transform=given.transform or Transform())
    candidates = team.on_root(lambda: _candidates(extent, given))
    of_burn_in = team.on_root(
        lambda: tuple(about_burn_in(dropped, sum(one.samples for one in glances), given))
    )
    for number, (binning, caveats) in enumerate(candidates, 1):
        with team.collective_errors():
            require_room(binning, 24 * binning.bins * max(len(mine), FEW_STREAMS), "the streams of")
            chains = [Chain(*streams_of(one, binning, count, given.independent)) for one in mine]
        notes = (*of_burn_in, *_about_map(binning, given), *weight_notes)
        yield Choice(
            chains,
            number == len(candidates),
            Trace(caveats=(*caveats, *doubts), notes=notes),
            [] if given.independent else mine,
        )


def with_bias_as_weights(
    team: Team, mine: list[Series]
) -> tuple[list[Series], tuple[str, ...], tuple[str, ...]]:
    """The chains with any bias in time as their weights; and the notes and warnings on those."""
    if not team.broadcast_first(
        next((True for one in mine if one.ensemble.is_reweighted and not one.is_weighted), None)
    ):
        return mine, (), ()
    # Weights are taken relative to the largest, so that none overflows.
    top = max((bias.max() for one in mine for _, bias in one.parts()), default=-np.inf)
    top = team.broadcast(max(team.gather(top), default=0.0))
    mine = [one.reweighted(top) for one in mine]
    parts = (weights for one in mine for _, weights in one.parts())
    sums = sum((np.array([w.size, w.sum(), w @ w]) for w in parts), np.zeros(3))
    return mine, *oddities.about_weights(team.allreduce_sum(sums))


def _variables(team: Team, mine: Sequence[Series], given: Preparation) -> tuple[Variable, ...]:
    """What the first chain's file says, unless the user says otherwise."""
    variables = team.broadcast_from_owner(mine[0].variables if mine else None)
    with team.collective_errors():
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
    oddities.require_no_curve(extent, variable_names(even))
    names = variable_names(even)
    words = [one.word or name for one, name in zip(extent.variables, names, strict=True)]
    whole = given.command and f"{given.command} --x {shlex.quote(','.join(words))}"
    odd = [text for a in axes for text in oddities.about_point_mass(extent, even, a, whole)]
    odd += oddities.about_ridge(extent, words, given.command)
    found = [(even, tuple(odd))]
    if given.transform is None and any(choice.long_tailed(extent, ends)):
        maps = choice.long_tailed(extent, inner, given.symmetry)
        better = choice.even_bins(extent, inner, given.bins, maps)
        far = (
            text
            for a in axes
            if inner is not ends
            for text in oddities.about_outliers(extent, a, names[a])
        )
        is_hopeless = (choice.middle_shares(extent, ends) * even.shape).min() < _HOPELESS
        found = [*found[: not is_hopeless], (better, (*odd, *far))]
    if given.range is None and extent.is_weighted:
        narrower = choice.weighty_ends(extent, ends)
        found += [
            (choice.even_bins(extent, one, given.bins, given.transform), tuple(odd))
            for one in narrower
        ]
    return found


def about_burn_in(dropped: list[int], kept: int, given: Preparation) -> Iterator[str]:
    if given.discard:
        least, most = min(dropped), max(dropped)
        count = f"{least:,}" + f" to {most:,}" * (most > least)
        yield (
            f"discarded the first {count} samples{' of each chain' * (len(dropped) > 1)}, "
            f"{sum(dropped) / (sum(dropped) + kept):.1%} of all"
        )


def _about_map(binning: Binning, given: Preparation) -> Iterator[str]:
    for axis, name in zip(binning.axes, variable_names(binning), strict=True):
        if given.transform is None and not is_plain(axis.transform):
            yield f"{name} has long tails, so it is binned and fitted under the transform 'asinh'"
