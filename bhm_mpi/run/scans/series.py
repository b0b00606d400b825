"""`bhm.reweight`: a scan from stored series."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from bhm_mpi.analysis.averaging.estimates import average_of
from bhm_mpi.analysis.averaging.stored import as_stream, observables_of
from bhm_mpi.analysis.averaging.tally import Tally, tally_of
from bhm_mpi.analysis.results.observables import Observable
from bhm_mpi.analysis.reweighting.reweighted import Reweighted, reweighted
from bhm_mpi.analysis.reweighting.windows import EnergyWindow, entries_in
from bhm_mpi.checks import floats
from bhm_mpi.data.histogram.averages import columns_of
from bhm_mpi.errors import InputError, Json, TooLittleData, located
from bhm_mpi.parallel.team import Team
from bhm_mpi.run.samplers.by_energy import ENERGY_BINS
from bhm_mpi.run.samplers.output import as_table
from bhm_mpi.run.scans.index import Index, Place
from bhm_mpi.run.scans.scan import Scan
from bhm_mpi.run.scans.sources import InMemory

_BLOCKS, _TIMES, _LEAST_TIMES = (
    (16, 64),
    50,
    10,
)  # of a chain; and the τ that one should, and must, last
_SHORTEST = 64  # samples


def reweight(
    betas: ArrayLike, /, energy: Sequence[ArrayLike], **others: Sequence[ArrayLike]
) -> Scan:
    """Use the chains of several temperatures together, for curves at all temperatures between.

    Parameters
    ----------
    betas : array_like
        A state has the weight exp(−beta · energy).
    energy, **others : list of array_like
        For each beta, one chain in its order, without its thermalisation. Other series may have a
        row for each step. Chains of equal length may come from replica exchange, if they are
        sorted by temperature: the same stretches of time are resampled in all of them.

    Returns
    -------
    Scan
        In the parameter `beta`, with an average for `energy` and for each of the others.

    Examples
    --------
    >>> rng, betas = np.random.default_rng(1), [0.8, 1.0, 1.2]
    >>> scan = bhm.reweight(betas, energy=[rng.gamma(10, 1 / b, 20_000) for b in betas])
    >>> print(f"{scan.curve('energy')(1.1):.1f}")
    9.1
    """
    couplings = floats("betas", betas)
    if (
        couplings.ndim != 1
        or not np.isfinite(couplings).all()
        or not 2 <= np.unique(couplings).size == couplings.size
    ):
        raise InputError(f"betas must be at least 2 different finite numbers, not {betas!r}")
    series = {
        name: _chains(name, given, couplings.size)
        for name, given in ({"energy": energy} | others).items()
    }
    kinds = {name: chains[0].shape[1:] for name, chains in series.items()}
    if kinds["energy"] or "beta" in kinds:
        raise InputError("energy needs one number for each step, and no series may be called beta")
    lengths = [len(chain) for chain in series["energy"]]
    for name, chains in series.items():
        if (shapes := [chain.shape for chain in chains]) != [(n, *kinds[name]) for n in lengths]:
            raise InputError(
                f"{name} must have a row for each energy, but its chains have the shapes {shapes}"
            )
    observables = observables_of(kinds)
    entries = entries_in(columns_of(kinds))
    places = [Place({"beta": beta}, str(k)) for k, beta in enumerate(couplings.tolist())]
    tallies, tables = {}, []
    for k, place in enumerate(places):
        tables.append(as_table([series[name][k] for name in entries]))
        with located(f"at beta = {couplings[k]:g}"):
            tallies[place.folder] = cast(
                Tally, tally_of(Team(), [as_stream(tables[k], 8)], with_time=True)
            )
    times = np.array([_time(one, observables["energy"]) for one in tallies.values()])
    blocks = np.array(lengths) / (_TIMES * times)
    if len(set(lengths)) == 1:
        blocks[:] = blocks.min()
    windows = [
        _window(
            table,
            int(np.clip(count, *_BLOCKS)),
            int(entries["energy"]),
            beta,
            _seed(tables[lengths.index(table.shape[1])]),
        )
        for table, count, beta in zip(tables, blocks, couplings.tolist(), strict=True)
    ]
    family = cast(Reweighted, reweighted(Team(), windows, entries, "beta", np.asarray, None))
    family = replace(
        family, doubts=(*family.doubts, *_about_length(couplings, np.array(lengths), times))
    )
    settings: Json = {"derived": {}, "reweight": {"parameter": "beta"}, "constants": {}}
    return Scan(
        InMemory(
            Index({"beta": couplings.tolist()}, places, settings, []), observables, tallies, family
        )
    )


def _chains(name: str, given: Any, count: int) -> list[np.ndarray]:
    if (
        not hasattr(given, "__len__")
        or len(given) != count
        or not all(np.ndim(one) for one in given)
    ):
        raise InputError(f"{name} must be a list with one chain for each of the {count} betas")
    chains = [floats(name, one) for one in given]
    if (shortest := min(map(len, chains))) < _SHORTEST:
        raise TooLittleData(f"too few samples: a chain of {name} has only {shortest}")
    return chains


def _time(tally: Tally, energy: Observable) -> float:
    assert energy.columns
    average = average_of(tally.sums_of(energy.columns), (), tally, 0, has_draws=False)
    return float(average.estimate.tau or 0.5)


def _seed(table: np.ndarray) -> int:
    """Of the first chain with its length, so that all of those are resampled together."""
    return int.from_bytes(hashlib.blake2b(table[:, :_SHORTEST].tobytes(), digest_size=7).digest())


def _window(table: np.ndarray, blocks: int, energy: int, beta: float, seed: int) -> EnergyWindow:
    energies, steps = table[energy], table.shape[1]
    scale = (ENERGY_BINS - 0.5) / (np.ptp(energies) or 1)
    cells = np.arange(steps) * blocks // steps * ENERGY_BINS + (
        (energies - energies.min()) * scale
    ).astype(int)
    size, centres = blocks * ENERGY_BINS, table.mean(axis=1)
    counts, centred = np.bincount(cells, minlength=size), table - centres[:, None]
    sums, squares = (
        np.transpose([np.bincount(cells, row, size) for row in rows])
        for rows in (centred, centred**2)
    )
    counts = counts.reshape(blocks, -1)
    is_filled = counts.any(axis=0)
    sums, squares = (one.reshape(*counts.shape, -1)[:, is_filled] for one in (sums, squares))
    return EnergyWindow(
        beta,
        beta,
        seed,
        counts[:, is_filled],
        counts[:, is_filled] * 1.0,
        sums,
        squares,
        centres,
        energy,
    )


def _about_length(betas: np.ndarray, lengths: np.ndarray, times: np.ndarray) -> Iterator[str]:
    if (blocks := lengths / times / _LEAST_TIMES).min() < _BLOCKS[0]:
        k = blocks.argmin()
        yield (
            f"the series is too short for its correlations: at beta = {betas[k]:g} it has "
            f"{lengths[k]:,} samples, and an autocorrelation time of {times[k]:,.0f}. The errors "
            f"are too small: sample at least {_BLOCKS[0] * _TIMES * times[k]:.1g} steps"
        )
