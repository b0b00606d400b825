"""What a user gives to `bhm.fit`, converted once into streams: histograms or tables.

No later stage of a fit sees raw samples, or the objects of other libraries.
"""

import itertools
import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np

from bhm_mpi.analysis.fitting.choose_bins import bin_chains
from bhm_mpi.analysis.fitting.other_variables import pool_windows
from bhm_mpi.data.chains.arrays import are_raw, chains_of, unpack_container
from bhm_mpi.data.chains.blocks import MIN_BLOCKS_PER_WINDOW
from bhm_mpi.data.chains.burn_in import AUTO
from bhm_mpi.data.chains.chains import Preparation
from bhm_mpi.data.chains.fill_order import needs_blocks
from bhm_mpi.data.chains.filled_histograms import NO_ORDER_IN_TIME, drop_transients
from bhm_mpi.data.chains.given_blocks import prepare_chains
from bhm_mpi.data.chains.histogram_blocks import MergePlan, merge_blocks
from bhm_mpi.data.chains.series import Series
from bhm_mpi.data.chains.window_blocks import window_of_blocks
from bhm_mpi.data.histogram import foreign
from bhm_mpi.data.histogram.biasing import Bias
from bhm_mpi.data.histogram.histogram import Histogram, blocks_of_history, ensemble_of
from bhm_mpi.data.measurements.build import Data, IndependentStreams
from bhm_mpi.errors import InputError
from bhm_mpi.method.options import FitOptions
from bhm_mpi.parallel.team import Team


class FitStreams(NamedTuple):
    """This rank's independent streams, and those of the histograms that they are over."""

    streams: list[Data]
    denominators: list[Data]


class _Input(NamedTuple):
    """One rank's data. Only one of the three lists has entries."""

    series: list[Series]  # Raw samples.
    streams: list[Data]
    chains: list[list[Data]]  # Each as its blocks in time.


def convert_input(
    team: Team,
    data: object,
    over: object,
    weights: object,
    bias: object,
    other_variables: object,
    preparation: Preparation,
    options: FitOptions,
) -> FitStreams:
    """Return this rank's streams, each with its bias. Raw samples are put into bins.

    `over` is None unless the data are over other histograms.
    """
    has_other_variables = team.allreduce_count(other_variables is not None) > 0
    has_bias = team.allreduce_count(bias is not None) > 0
    with team.collective_errors():
        denominators = _recognise_binned(over)
        if has_other_variables:
            series = _pool_for_other_variables(
                team, data, weights, bias, other_variables, preparation
            )
            local = _Input(series, [], [])
        else:
            local = _recognise(data, weights, bias is not None, preparation)
    if has_other_variables:
        streams = _bin(team, local.series, replace(preparation, discard=0), options)
        return FitStreams(streams, denominators.streams)

    local_counts = np.array([len(local.series), len(local.streams), len(local.chains)])
    series_count, stream_count, chain_count = team.allreduce_sum(local_counts)
    if series_count and (stream_count or chain_count):
        team.raise_on_all(InputError("some ranks have raw samples, and some have histograms"))
    first_window = team.exscan(len(local.series) + len(local.streams) + len(local.chains))
    if series_count:
        with team.collective_errors():
            series = _as_windows(local.series, bias, first_window) if has_bias else local.series
        return FitStreams(_bin(team, series, preparation, options), denominators.streams)

    if not chain_count:
        local, denominators = _without_transients(
            team, local, denominators, preparation, options, has_bias
        )
    chains = local.chains or [[stream] for stream in local.streams]
    denominator_chains = denominators.chains or [[stream] for stream in denominators.streams]
    if chain_count and not preparation.independent:
        prepared = prepare_chains(team, chains, preparation.discard, denominator_chains, has_bias)
        chains, denominator_chains = prepared
    if has_bias:
        chains = _make_windows(team, chains, bias, first_window, preparation.independent)
    return FitStreams(list(itertools.chain(*chains)), list(itertools.chain(*denominator_chains)))


def convert_binned(data: object) -> list[Data]:
    """Return a list of our histograms and tables, for one or several of ours or of a library's."""
    if data is None:
        return []
    if foreign.is_foreign(data):
        return [foreign.convert(data)]
    items = data if isinstance(data, Iterable) and not isinstance(data, str) else [data]
    streams = []
    for item in items:
        if isinstance(item, Data):
            streams.append(item)
        elif foreign.is_foreign(item):
            streams.append(foreign.convert(item))
        elif isinstance(data, dict):
            raise InputError(f"fit one observable at a time, as in data[{item!r}]")
        else:
            raise InputError(
                f"cannot fit a {type(item).__name__}: give a Histogram or a list of them, "
                "an array of samples, or what bhm.read returns for a file"
            )
    return streams


def _recognise(data: object, weights: object, has_bias: bool, preparation: Preparation) -> _Input:
    data = unpack_container(data)
    if are_raw(data, has_weights_or_bias=weights is not None or has_bias):
        return _Input(chains_of(data, weights), [], [])
    local = _recognise_binned(data)
    if (local.streams or local.chains) and (weights is not None or preparation.bins is not None):
        raise InputError("bins and weights are for raw samples; for a file, give them to bhm.read")
    return local


def _recognise_binned(data: object) -> _Input:
    """Tell independent streams from chains, which are lists inside the list."""
    if not isinstance(data, list | tuple) or foreign.is_foreign(data):
        return _Input([], convert_binned(data), [])
    chains: list[list[Data]] = []
    has_blocks = False
    for item in data:
        if isinstance(item, IndependentStreams):
            chains += [[stream] for stream in item]
        elif isinstance(item, list | tuple) and not foreign.is_foreign(item):
            chains.append(convert_binned(item))
            has_blocks = True
        else:
            chains.append(convert_binned([item]))
    if has_blocks:
        return _Input([], [], chains)
    return _Input([], list(itertools.chain(*chains)), [])


def _without_transients(
    team: Team,
    local: _Input,
    denominators: _Input,
    preparation: Preparation,
    options: FitOptions,
    are_windows: bool,
) -> tuple[_Input, _Input]:
    """Drop the start of histograms that a user has filled from Markov chains."""
    discard = preparation.effective_discard
    if discard == 0 or (discard == AUTO and options.follows_paper):
        return local, denominators
    all_streams = local.streams + denominators.streams
    are_histograms = all(isinstance(stream, Histogram) for stream in all_streams)
    are_paired = len(denominators.streams) in (0, len(local.streams))
    can_be_cut = team.allreduce_min(are_histograms and are_paired)
    if not can_be_cut:
        if discard != AUTO:
            team.raise_on_all(InputError(NO_ORDER_IN_TIME))
        return local, denominators
    streams, below = drop_transients(
        team,
        cast(list[Histogram], local.streams),
        cast(list[Histogram], denominators.streams),
        discard,
        are_windows,
    )
    return local._replace(streams=list(streams)), denominators._replace(streams=list(below))


def _bin(
    team: Team, chains: list[Series], preparation: Preparation, options: FitOptions
) -> list[Data]:
    binned = bin_chains(team, chains, preparation, options)
    return [stream for chain in binned for stream in chain.streams]


def _make_windows(
    team: Team, chains: list[list[Data]], bias: object, first_window: int, is_unordered: bool
) -> list[list[Data]]:
    """Make the histograms of each chain one umbrella window, which is named by its number.

    A filled histogram is cut into its blocks, unless enough others have the same bias.
    """
    histograms = cast(list[list[Histogram]], chains)
    names = [f"stream {first_window + number}" for number in range(len(chains))]
    with team.collective_errors():
        if not all(isinstance(block, Histogram) for chain in chains for block in chain):
            raise InputError("a bias is for histograms and raw chains, not for tables with errors")
        biases = _one_bias_for_each(bias, len(chains), "stream")
        windows = list(map(window_of_blocks, histograms, biases, names))
    keys = [ensemble_of(window).windows[0].key for window in windows]
    keys_by_rank = team.gather(keys)
    chains_with_bias = team.broadcast(Counter(itertools.chain(*keys_by_rank)))
    with team.collective_errors():
        for number, blocks in enumerate(histograms):
            fewest = math.ceil(MIN_BLOCKS_PER_WINDOW / chains_with_bias[keys[number]])
            if len(blocks) > 1 or fewest == 1 or is_unordered or not needs_blocks(blocks[0]):
                continue
            blocks = blocks_of_history(blocks[0])
            blocks = merge_blocks(blocks, MergePlan.of(blocks, fewest, len(blocks)), label=1)
            windows[number] = window_of_blocks(blocks, biases[number], names[number])
    return [[window] for window in windows]


def _as_windows(chains: list[Series], bias: object, first_window: int) -> list[Series]:
    biases = _one_bias_for_each(bias, len(chains), "chain")
    return [
        replace(chain, window=(f"chain {first_window + number}", biases[number]))
        for number, chain in enumerate(chains)
    ]


def _one_bias_for_each(bias: Any, count: int, kind: str) -> list[Bias | None]:
    if bias is None or callable(bias) or count == 0:  # None: other ranks have the biased runs.
        return [bias] * count
    if not isinstance(bias, list | tuple) or len(bias) != count:
        raise InputError(
            f"bias must be a list with a function u(x) for each of the {count} {kind}s. "
            "For a bias V in time, give weights=np.exp((V - V.max()) / kT)"
        )
    return list(bias)


def _pool_for_other_variables(
    team: Team,
    data: Any,
    weights: object,
    bias: object,
    other_variables: object,
    preparation: Preparation,
) -> list[Series]:
    """Return, on the root, all windows as one weighted series of the variables in `of`."""
    data = unpack_container(data)
    other_variables = unpack_container(other_variables)
    if not team.is_root:
        if data is not None and len(data):
            raise InputError("with `of`, the root must have all windows, and the other ranks none")
        return []
    are_chains = are_raw(data, True) and are_raw(other_variables, True)
    if bias is None or not are_chains:
        raise InputError("`of` needs raw chains, their `bias`, and another variable along each")
    chains = chains_of(data, weights)
    others = chains_of(other_variables)
    if [chain.count for chain in chains] != [other.count for other in others]:
        raise InputError(
            "`of` must have a chain for each window, with a row for each of its samples"
        )
    for series in (chains, others):
        if len({len(chain.variables) for chain in series}) > 1:
            raise InputError("the chains have different numbers of variables")
    joint_chains = [
        chain.with_variables_of(other) for chain, other in zip(chains, others, strict=True)
    ]
    windows = _as_windows(joint_chains, bias, first_window=0)
    biased_count = len(chains[0].variables)
    wanted = range(biased_count, len(windows[0].variables))
    return [pool_windows(windows, biased_count, wanted, preparation.effective_discard)]
