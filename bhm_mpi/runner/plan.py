"""What a run will do: its settings, with the sampler loaded and every default filled in."""

import json
import math
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

from bhm_mpi.analysis.flow.averages import AVERAGE_AXIS
from bhm_mpi.analysis.result.observables import PLAIN
from bhm_mpi.analysis.summary.data import bins_data, transform_data
from bhm_mpi.checks import whole
from bhm_mpi.errors import InputError, Json, RunError, TooLittleData, located
from bhm_mpi.estimators.options import COUNTS, FitOptions
from bhm_mpi.guide.guide import Guide
from bhm_mpi.histogram.axes import corners, require_room
from bhm_mpi.histogram.axis import Axis, Binning
from bhm_mpi.measurements.measurements import FEW_STREAMS
from bhm_mpi.parallel.team import Team
from bhm_mpi.runner.layout import Layout, NoDomain
from bhm_mpi.runner.settings import Settings, read_settings
from bhm_mpi.samplers.loading import Sampler, load_sampler
from bhm_mpi.samplers.stream import Steering, Stream
from bhm_mpi.samplers.unbiasing import COUNTED, guided_name

_STREAMS, _ROUNDS = 128, 40
_GUIDED_STEPS = 250_000
_NEEDS_STREAMS = "bin_errors = 'streams' needs run.streams of at least 2"


@dataclass(frozen=True)
class Plan:
    given: Settings
    sampler: Sampler
    layout: Layout
    options: FitOptions
    samples: int  # without those from which a guide learns
    seed: int
    streams: int
    chunk: int | None
    thermalization: int
    fit_every: int
    guide: Guide | None = None  # as it is when the run starts or resumes
    counted: tuple[str, ...] = ()  # the observables that are over their counts, under a guide

    @property
    def learning(self) -> int:
        return self.guide.ends[-1] if self.guide else 0

    def round_end(self, done: int) -> int:
        """The samples of all streams at the end of the round that follows `done`."""
        return min((done // self.fit_every + 1) * self.fit_every, self.samples)

    def quota(self, stream: int, total: int) -> int:
        """One stream's share of `total` samples."""
        return total // self.streams + (stream < total % self.streams)

    def new_streams(self, numbers: range) -> list[Stream]:
        self.require_memory(len(numbers), self.layout.axes.values())
        first_verdict = self.round_end(0) if self.given.run.target_error else self.samples
        horizon = self.quota(0, first_verdict)
        return [Stream(self.sampler, self.seed, n, self.layout.axis_for, horizon) for n in numbers]

    @staticmethod
    def require_memory(streams: int, axes: Iterable[Binning]) -> None:
        if axes := sorted(axes, key=lambda axis: axis.bins):
            size = 24 * streams * sum(axis.bins for axis in axes)
            require_room(axes[-1], size, f"on one rank, {streams} streams of")

    @property
    def settings(self) -> Json:
        """The config that says all of this, as it is stored."""
        names = ("samples", "seed", "streams", "chunk", "thermalization", "fit_every")
        tables = {
            "sampler": self.given.sampler.model_dump(),
            "histogram": self._binning(PLAIN),
            "run": self.given.run.model_dump() | {name: getattr(self, name) for name in names},
            "fit": asdict(self.options),
        }
        tables["run"]["samples"] += self.learning
        if self.given.guide:
            tables["guide"] = self.given.guide.model_dump()
        if self.given.observables:
            tables["observables"] = {
                name: self._binning(name) | {"fit": table.fit}
                for name, table in self.given.observables.items()
            }
        return json.loads(json.dumps(tables, default=str))

    def _binning(self, name: str) -> Json:
        try:
            axis = self.layout.axis_for(name)
        except NoDomain:
            return {}
        lower, upper = _ends(axis)
        bins = bins_data(axis)
        return {"lower": lower, "upper": upper, "bins": bins, "transform": transform_data(axis)}


def _ends(binning: Binning) -> list[float | tuple[float, ...]]:
    """Two numbers, or two corners."""
    return [binning.per_variable(end) for end in corners(binning).tolist()]


def read_plan(team: Team, path: str, overrides: Sequence[str], ranks: int) -> Plan:
    """Only the root reads the config, so that all ranks have the same one."""
    settings = team.on_root(lambda: read_settings(path, overrides))
    with team.together(), located(path):
        return plan_of(settings, Path(path).parent, ranks)


def plan_of(settings: Settings, folder: Path, ranks: int) -> Plan:
    """Check all that can be checked without sampling. `folder` is the config's."""
    run, options = settings.run, settings.fit
    sampler = load_sampler(settings.sampler.name, settings.sampler.params, folder)
    layout = Layout(settings, sampler, folder)
    # Under a guide each stream must cross the whole range, so a short run gets fewer.
    usual = (
        np.clip(run.samples // _GUIDED_STEPS, FEW_STREAMS, _STREAMS) if settings.guide else _STREAMS
    )
    streams = run.streams or math.ceil(usual / ranks) * ranks
    for name in settings.observables:
        if layout.options_for(name).bin_errors == "streams" and streams < 2:
            raise InputError(f"in [observables.{name}]: {_NEEDS_STREAMS}")
        with suppress(NoDomain):  # an average has none
            layout.observable(name)
    if options.bin_errors == "streams" and streams < 2:
        raise InputError(f"in [fit]: {_NEEDS_STREAMS}")
    if run.samples < options.min_count:
        raise TooLittleData(
            f"too few samples: run.samples is {run.samples}, and a bin is usable from "
            f"fit.min_count = {options.min_count}"
        )
    try:
        axis = layout.axis_for(PLAIN)
    except NoDomain:
        if not (settings.observables or _has_only_averages(sampler)):
            raise
    else:
        sampler = sampler.on_domain(*_ends(axis))
        if not settings.observables:
            layout.observable(PLAIN)
            sampler.truth(axis.centres(4))  # its faults must not wait for the end of the run
    Plan.require_memory(-(-streams // ranks), layout.axes.values())
    guide, counted = _guide_of(settings, sampler, layout, streams) if settings.guide else (None, ())
    samples = run.samples - (guide.ends[-1] if guide else 0)
    return Plan(
        guide=guide,
        counted=counted,
        given=settings,
        sampler=sampler,
        layout=layout,
        options=options,
        samples=samples,
        seed=run.seed,
        streams=streams,
        chunk=_or_suggested(run.chunk, sampler, "chunk", 1),
        thermalization=_or_suggested(run.thermalization, sampler, "thermalization", 0) or 0,
        fit_every=run.fit_every or math.ceil(samples / _ROUNDS),
    )


def _guide_of(
    settings: Settings, sampler: Sampler, layout: Layout, streams: int
) -> tuple[Guide, tuple[str, ...]]:
    """With the sampler's forms checked by trial calls, of streams that are thrown away."""
    assert settings.guide
    if not (sampler.has_state and callable(sampler.suggests("set_bias"))):
        raise InputError(
            f"[guide] needs a sampler that takes a bias, and '{sampler.name}' has no set_bias: "
            "give its class the method set_bias(bias), or its library the function bhm_set_bias"
        )
    (first := Stream(sampler, 0, 0, layout.axis_for)).advance(1, 1, 1)
    name = guided_name(settings.guide.observable, first.kinds)
    curves = (one for one, is_average in first.kinds.items() if not is_average)
    counted = tuple(one for one in curves if layout.options_for(one).over == one + COUNTED)
    if PLAIN in first.kinds and settings.fit.over == COUNTS:
        raise InputError(
            "under a guide, over = 'counts' needs the curve to have a name: return a dict"
        )
    with located("in [guide]"):
        steps = round(settings.guide.share * settings.run.samples)
        guide = Guide.blank(name, layout.axis_for(name), steps, streams)
    (second := Stream(sampler, 0, 0, layout.axis_for)).steer(Steering(name, guide.bias, counted))
    for quota in (3, 8):
        second.advance(quota, 0, None)
    return guide, counted


def _has_only_averages(sampler: Sampler) -> bool:
    """By a trial call, of a stream that is thrown away."""
    with suppress(InputError, RunError):
        stream = Stream(
            sampler,
            0,
            0,
            lambda name, is_average: AVERAGE_AXIS if is_average else Axis.of(range(5)),
        )
        stream.advance(1, 1, 1)
        return all(stream.kinds.values())
    return False


def _or_suggested(given: int | None, sampler: Sampler, name: str, low: int) -> int | None:
    if given is not None or sampler.suggests(name) is None:
        return given
    return whole(f"the sampler's {name}", sampler.suggests(name), low)
