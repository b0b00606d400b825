"""One independent random sequence or Markov chain, with its own histogram of each observable."""

from collections.abc import Callable, Collection, Mapping
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bhm_mpi.analysis.flow.averages import AVERAGE_AXIS
from bhm_mpi.errors import InputError, RunError, located
from bhm_mpi.guide.table import BiasTable
from bhm_mpi.histogram.axis import Binning
from bhm_mpi.histogram.ensemble import Ensemble
from bhm_mpi.histogram.histogram import (
    Histogram,
    axis_of,
    set_ensemble,
    set_trace,
    steps_of,
)
from bhm_mpi.histogram.trace import NO_TRACE, UNTRACED
from bhm_mpi.samplers import state
from bhm_mpi.samplers.loading import Sampler, own_traceback
from bhm_mpi.samplers.marking import fill_and_mark, first_length
from bhm_mpi.samplers.output import Entries, check_names, entries_of
from bhm_mpi.samplers.unbiasing import COUNTED, step_weights, unbiased

_FIRST_CHUNK, _LARGEST_CHUNK, _GROWTH = 512, 2**15, 64
_MOST_ENTRIES = 2**21  # of all observables in one call


def default_chunk(steps: int, entries: int) -> int:
    """The chunk of a stream that has made `steps` steps, for a sampler of unknown speed.

    A run can only stop between chunks, yet each chunk costs some microseconds. A slow sampler
    stays at small chunks, and a fast one soon reaches large ones. No clock may enter, or the
    samples would depend on it.
    """
    return min(
        max(steps // _GROWTH, _FIRST_CHUNK), _LARGEST_CHUNK, max(_MOST_ENTRIES // entries, 1)
    )


AxisFor = Callable[
    [str, bool], Binning
]  # of an observable by its name, and whether it is an average


class Steering(NamedTuple):
    """What a guide tells a stream."""

    observable: str
    bias: BiasTable
    counted: Collection[str]  # the observables that are over their counts


class Stream:
    def __init__(
        self, sampler: Sampler, seed: int, number: int, axis_for: AxisFor, horizon: int = 2**20
    ) -> None:
        """`horizon` is the number of its steps after which its blocks in time are first needed."""
        self.histograms: dict[str, Histogram] = {}  # none until the sampler has named them
        self.samples = self.discarded = 0
        self._entries = 1  # in a step of the first call
        self._axis_for, self._number = axis_for, number
        self._place = f"sampler '{sampler.name}', stream {number}"
        self._rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(number,)))
        self._ensemble = Ensemble(seeds=(seed,))
        self._block_length = first_length(horizon)
        self._chain = None
        self._steering: Steering | None = None
        if sampler.has_state:
            self._chain = self._call(partial(sampler.target, **sampler.params), self._rng)
            self._sample = self._chain.sample
        else:
            self._sample = partial(sampler.target, **sampler.params)

    @property
    def kinds(self) -> dict[str, bool]:
        """Whether each observable is an average."""
        return {name: axis_of(h) is AVERAGE_AXIS for name, h in self.histograms.items()}

    @property
    def is_whole(self) -> bool:
        """False if a chunk has failed after some of its observables were filled."""
        return all(steps_of(histogram) == self.samples for histogram in self.histograms.values())

    def expect(self, kinds: Mapping[str, bool]) -> None:
        """Make histograms for these observables, or insist that they are the ones so far."""
        if not self.histograms:
            check_names(kinds)
            self.histograms = {name: Histogram(self._axis_for(name, kinds[name])) for name in kinds}
            for histogram in self.histograms.values():
                set_trace(histogram, UNTRACED if self._number else NO_TRACE)
                set_ensemble(histogram, self._ensemble)
        elif kinds != self.kinds:
            raise InputError(
                f"{self._place}: the observables must be the same in every call and stream, but "
                f"they changed between {_listed(self.kinds, kinds)} and "
                f"{_listed(kinds, self.kinds)}"
            )

    def advance(self, quota: int, thermalization: int, chunk: int | None) -> int:
        """Draw one chunk, on the way to `quota` samples. Returns how many were kept."""
        warming, steps = self.discarded < thermalization, self.discarded + self.samples
        left = thermalization - self.discarded if warming else quota - self.samples
        n = min(left, chunk or default_chunk(steps, self._entries))
        drawn = self._call(self._sample, self._rng, n)
        with located(self._place):
            found = entries_of(drawn, n, self.histograms)
            found = self._unbiased(found, n, self._steering) if self._steering else found
            self.expect({name: entries.x is None for name, entries in found.items()})
            if not steps:
                sizes = (max(0 if e.x is None else e.x.size, e.values.size) for e in found.values())
                self._entries = max(sum(sizes) // n, 1)
            for name, entries in () if warming else found.items():
                self._fill(name, entries, n)
        self.discarded += n * warming
        self.samples += n * (not warming)
        return n * (not warming)

    def steer(self, steering: Steering) -> None:
        """From now on sample under this bias, and divide it out."""
        assert self._chain is not None
        self._steering = steering
        self._run_under(replace(self._ensemble, is_reweighted=True))
        self._call(self._chain.set_bias, steering.bias)

    def discard(self) -> None:
        """Empty its histograms. The chain goes on from where it is."""
        kinds, self.histograms = self.kinds, {}
        self.samples, self.discarded = 0, self.discarded + self.samples
        self.expect(kinds)

    def _run_under(self, ensemble: Ensemble) -> None:
        self._ensemble = ensemble
        for histogram in self.histograms.values():
            set_ensemble(histogram, ensemble)

    def _unbiased(
        self, found: dict[str, Entries], steps: int, steering: Steering
    ) -> dict[str, Entries]:
        if steering.observable not in found:
            raise InputError(f"it no longer gives the guided observable '{steering.observable}'")
        weights = step_weights(found[steering.observable], steps, steering.bias)
        for name in steering.counted:
            ones = np.ones(found[name].values.shape)
            found[name + COUNTED] = found[name]._replace(values=ones)
        for name, entries in found.items():
            with located(f"observable '{name}'") if name else nullcontext():
                variables = self._axis_for(name, entries.x is None).variables
                found[name] = unbiased(entries, weights, variables)
        return found

    def _fill(self, name: str, entries: Entries, steps: int) -> None:
        try:
            fill_and_mark(
                self.histograms[name],
                entries,
                self.samples,
                steps,
                self._block_length,
                self.discarded,
            )
        except InputError as error:
            raise InputError(f"observable '{name}': {error}" if name else str(error)) from None

    def save(self) -> bytes:
        """Everything but the histogram."""
        saved = {"discarded": self.discarded, "generator": self._rng.bit_generator.state}
        saved["entries"] = self._entries
        with located(self._place):
            if self._chain is not None:
                saved["sampler"] = self._call(self._chain.get_state)
                if not isinstance(saved["sampler"], dict):
                    kind = type(saved["sampler"]).__name__
                    raise InputError(f"get_state must return a dict, not {kind}")
            return state.encode(saved)

    def restore(self, data: bytes, histograms: dict[str, Histogram]) -> None:
        saved = state.decode(data)
        if (self._chain is not None) != ("sampler" in saved):
            raise InputError(f"{self._place}: it has changed between a function and a class")
        self.histograms, self._entries = histograms, saved.get("entries", 1)
        self.samples = next(map(steps_of, histograms.values()), 0)
        self._run_under(self._ensemble)
        if self._chain is not None:
            self._call(self._chain.set_state, saved["sampler"])
        if self._steering:  # which a state that is kept byte for byte may have overwritten
            self.steer(self._steering)
        self.discarded = saved["discarded"]
        self._rng.bit_generator.state = saved["generator"]

    def _call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return function(*arguments)
        except (InputError, RunError) as error:
            raise type(error)(f"{self._place}: {error}") from None
        except (Exception, SystemExit) as error:
            raise RunError(f"{self._place} failed:\n{own_traceback(error)}") from None


def _listed(kinds: Mapping[str, bool], others: Mapping[str, bool]) -> str:
    """Those of `kinds` that differ from `others`."""
    names = [
        f"the {'average' if is_average else 'curve'} '{name}'" if name else "one plain curve"
        for name, is_average in kinds.items()
        if others.get(name) != is_average
    ]
    return "having " + ", ".join(names[:5]) if names else "not having that"
