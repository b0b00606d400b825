"""What a user gives to `bhm.fit`, converted once into streams: histograms or tables.

No later stage of a fit sees raw samples, or the objects of other libraries.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

from bhm_mpi.analysis.fitting.choose_bins import bin_chains
from bhm_mpi.analysis.fitting.other_variables import pool_windows
from bhm_mpi.data.chains.arrays import are_raw, chains_of, unpack_container
from bhm_mpi.data.chains.chains import Preparation
from bhm_mpi.data.chains.series import Series
from bhm_mpi.data.histogram import foreign
from bhm_mpi.data.histogram.biasing import Bias, make_window
from bhm_mpi.data.histogram.histogram import Histogram
from bhm_mpi.data.measurements.build import Data
from bhm_mpi.errors import InputError
from bhm_mpi.method.options import FitOptions
from bhm_mpi.parallel.team import Team


class _Input(NamedTuple):
    """One rank's data. At most one of the two lists has entries."""

    chains: list[Series]  # Raw samples.
    streams: list[Data]


def convert_input(
    team: Team,
    data: object,
    weights: object,
    bias: object,
    other_variables: object,
    preparation: Preparation,
    options: FitOptions,
) -> list[Data]:
    """Return this rank's streams, each with its bias. Raw samples are put into bins."""
    has_other_variables = team.allreduce_count(other_variables is not None) > 0
    has_bias = team.allreduce_count(bias is not None) > 0
    if has_other_variables:
        with team.collective_errors():
            chains = _pool_for_other_variables(
                team, data, weights, bias, other_variables, preparation
            )
        return _bin(team, chains, replace(preparation, discard=0), options)

    with team.collective_errors():
        local = _recognise(data, weights, bias is not None, preparation)
    total_chains = team.allreduce_count(len(local.chains))
    total_streams = team.allreduce_count(len(local.streams))
    if total_chains and total_streams:
        team.raise_on_all(InputError("some ranks have raw samples, and some have histograms"))
    if has_bias:
        first_window = team.exscan(len(local.chains) + len(local.streams))
        with team.collective_errors():
            local = _attach_biases(local, bias, first_window)
    if total_chains:
        return _bin(team, local.chains, preparation, options)
    return local.streams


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
        return _Input(chains_of(data, weights), [])
    is_empty = data is None or (isinstance(data, list | tuple) and not data)
    has_raw_keywords = (
        weights is not None
        or preparation.bins is not None
        or preparation.discard
        or preparation.independent
    )
    if has_raw_keywords and not is_empty:
        raise InputError(
            "bins, weights, discard and independent are for raw samples; for a file, give them "
            "to bhm.read"
        )
    return _Input([], convert_binned(data))


def _bin(
    team: Team, chains: list[Series], preparation: Preparation, options: FitOptions
) -> list[Data]:
    binned = bin_chains(team, chains, preparation, options)
    return [stream for chain in binned for stream in chain.streams]


def _attach_biases(local: _Input, bias: object, first_window: int) -> _Input:
    """Make each chain or histogram an umbrella window, which is named by its number."""
    if local.chains:
        return _Input(_as_windows(local.chains, bias, first_window), [])
    histograms = [stream for stream in local.streams if isinstance(stream, Histogram)]
    if len(histograms) < len(local.streams):
        raise InputError("a bias is for histograms and raw chains, not for tables with errors")
    biases = _one_bias_for_each(bias, len(histograms), "stream")
    windows: list[Data] = []
    for number, histogram in enumerate(histograms):
        windows.append(make_window([histogram], biases[number], f"stream {first_window + number}"))
    return _Input([], windows)


def _as_windows(chains: list[Series], bias: object, first_window: int) -> list[Series]:
    biases = _one_bias_for_each(bias, len(chains), "chain")
    return [
        replace(chain, window=(f"chain {first_window + number}", biases[number]))
        for number, chain in enumerate(chains)
    ]


def _one_bias_for_each(bias: Any, count: int, kind: str) -> list[Bias | None]:
    if callable(bias) or count == 0:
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
    return [pool_windows(windows, biased_count, wanted, preparation.discard)]
