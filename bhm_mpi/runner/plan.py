"""What a run will do: its settings, with the sampler loaded and every default filled in."""

import json
import math
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path

from bhm_mpi.analysis.flow.averages import AVERAGE_AXIS
from bhm_mpi.analysis.result.observables import PLAIN
from bhm_mpi.analysis.summary.data import bins_data, transform_data
from bhm_mpi.checks import whole
from bhm_mpi.errors import InputError, Json, RunError, TooLittleData, located
from bhm_mpi.estimators.options import FitOptions
from bhm_mpi.histogram.axes import corners, require_room
from bhm_mpi.histogram.axis import Axis, Binning
from bhm_mpi.parallel.team import Team
from bhm_mpi.runner.layout import Layout, NoDomain
from bhm_mpi.runner.settings import Settings, read_settings
from bhm_mpi.samplers.loading import Sampler, load_sampler
from bhm_mpi.samplers.stream import Stream

_STREAMS, _ROUNDS = 128, 40
_NEEDS_STREAMS = "bin_errors = 'streams' needs run.streams of at least 2"


@dataclass(frozen=True)
class Plan:
    given: Settings
    sampler: Sampler
    layout: Layout
    options: FitOptions
    samples: int
    seed: int
    streams: int
    chunk: int | None
    thermalization: int
    fit_every: int

    def round_end(self, done: int) -> int:
        """The samples of all streams at the end of the round that follows `done`."""
        return min((done // self.fit_every + 1) * self.fit_every, self.samples)

    def quota(self, stream: int, total: int) -> int:
        """One stream's share of `total` samples."""
        return total // self.streams + (stream < total % self.streams)

    def new_streams(self, numbers: range) -> list[Stream]:
        self.require_memory(len(numbers), self.layout.axes.values())
        return [Stream(self.sampler, self.seed, n, self.layout.axis_for) for n in numbers]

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
    streams = run.streams or math.ceil(_STREAMS / ranks) * ranks
    for name in settings.observables:
        if layout.options_for(name).bin_errors == "streams" and streams < 2:
            raise InputError(f"in [observables.{name}]: {_NEEDS_STREAMS}")
        with suppress(NoDomain):  # an average has none
            layout.observable(name)
    if options.bin_errors == "streams" and streams < 2:
        raise InputError(f"in [fit]: {_NEEDS_STREAMS}")
    if run.samples < options.min_count:
        raise TooLittleData(
            f"too few samples: run.samples is {run.samples}, "
            f"and a bin is usable from fit.min_count = {options.min_count}"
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
    return Plan(
        given=settings,
        sampler=sampler,
        layout=layout,
        options=options,
        samples=run.samples,
        seed=run.seed,
        streams=streams,
        chunk=_or_suggested(run.chunk, sampler, "chunk", 1),
        thermalization=_or_suggested(run.thermalization, sampler, "thermalization", 0) or 0,
        fit_every=run.fit_every or math.ceil(run.samples / _ROUNDS),
    )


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
