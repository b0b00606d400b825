"""The average of each column of stored chains, by the same steps as those of a run."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from bhm_mpi.analysis.averaging.estimates import averages_of
from bhm_mpi.analysis.averaging.stored import as_stream, observables_of
from bhm_mpi.analysis.averaging.tally import Tally, tally_of
from bhm_mpi.analysis.diagnoses.chains import with_doubts
from bhm_mpi.analysis.results.estimate import ColumnAverage
from bhm_mpi.analysis.results.observables import Average
from bhm_mpi.checks import require_memory
from bhm_mpi.data.chains.burn_in import burn_ins, describe_burn_in
from bhm_mpi.data.chains.chains import Preparation, with_bias_as_weights
from bhm_mpi.data.chains.series import Series, Variable
from bhm_mpi.errors import InputError, TooLittleData
from bhm_mpi.parallel.team import Team
from bhm_mpi.parallel.threads import one_thread

LEVELS = (0.025, 0.16, 0.5, 0.84, 0.975)


def column_averages(
    chains: Sequence[Series], given: Preparation
) -> tuple[dict[str, ColumnAverage], list[str]]:
    """And the notes on what was done to the chains."""
    variables, team = chains[0].variables, Team()
    if any(one.variables != variables for one in chains):
        raise InputError("the chains have different columns: choose the common ones with --x")
    require_memory(48 * len(variables) * sum(one.count for one in chains), "the chains")
    dropped = burn_ins(team, chains, given.effective_discard)
    kept = [one.without_first(count) for one, count in zip(chains, dropped, strict=True)]
    kept, notes, doubts = with_bias_as_weights(team, kept)
    if (shortest := min(one.count for one in kept)) < 2:
        raise TooLittleData(f"too few samples: a chain has only {shortest}")
    x, weights = map(np.concatenate, zip(*(one.read(0, one.count) for one in kept), strict=True))
    if not weights.any():
        raise InputError("all weights are zero")
    table = np.array(
        [_unwrapped(row, weights, one) for row, one in zip(x.T, variables, strict=True)]
    )
    is_weighted = any(one.is_weighted for one in kept)
    ends, streams = np.cumsum([one.count for one in kept]), []
    for rows in np.split(np.arange(ends[-1]), ends[:-1]):
        rows = np.random.RandomState(0).permutation(rows) if given.independent else rows
        streams.append(
            as_stream(
                table[:, rows], len(kept), weights[rows] if is_weighted else None, min(dropped)
            )
        )
    names = [one.name or one.word for one in variables]
    if len(set(names)) < len(names):
        names = [one.word for one in variables]
    each = observables_of({f"{i:09}": () for i in range(len(names))}, is_weighted)
    with one_thread():
        outcomes = averages_of(cast(Tally, tally_of(team, streams, with_time=True)), each)
    found = {}
    for (name, outcome), row in zip(
        with_doubts(dict(zip(names, outcomes.values(), strict=True))).items(), table, strict=True
    ):
        average = cast(Average, outcome.average)
        average = replace(average, warnings=(*average.warnings, *doubts))
        found[name] = _with_spread(average, row, weights if is_weighted else None)
    notes += tuple(describe_burn_in(dropped, sum(one.count for one in kept), given.discard))
    notes += tuple(
        f"{name} is an angle, and is taken within half a period of its circular mean"
        for name, one in zip(names, variables, strict=True)
        if one.is_periodic
    )
    return found, list(notes)


def _unwrapped(x: np.ndarray, weights: np.ndarray, variable: Variable) -> np.ndarray:
    if not variable.is_periodic:
        return x
    lower, period = variable.lower, variable.upper - variable.lower
    turn = np.angle(weights @ np.exp(2j * np.pi * (x - lower) / period)) / (2 * np.pi)
    return x - period * np.rint((x - lower) / period - turn % 1)


def _with_spread(average: Average, x: np.ndarray, weights: np.ndarray | None) -> ColumnAverage:
    own = cast(ColumnAverage, average.estimate)
    found = ColumnAverage(own.value, own.error, own.draws())
    found.tau, found.tau_error = own.tau, own.tau_error
    found.std = float(np.sqrt(np.average((x - own.value) ** 2, weights=weights)))
    found.effective_samples = (found.std / own.error) ** 2 if own.error else float(x.size)
    quantiles = np.quantile(x, LEVELS, weights=weights, method="inverted_cdf")
    found.quantiles = dict(zip(LEVELS, quantiles.tolist(), strict=True))
    found.drifts = bool(average.chains.discard)
    found.disagrees = bool(average.chains.scatter or average.odd_streams)
    found.warnings = average.warnings
    return found
