"""The bins and the options of each observable. The sampler names them only once it is called."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path

import numpy as np

from bhm_mpi.analysis.flow.averages import AVERAGE_AXIS
from bhm_mpi.analysis.flow.collect import require_room_to_fit
from bhm_mpi.analysis.result.observables import PLAIN, Observable, check_denominators
from bhm_mpi.errors import InputError, located, suggest
from bhm_mpi.estimators.keywords import checked_options
from bhm_mpi.estimators.options import COUNTS, FitOptions
from bhm_mpi.estimators.table import estimator_for, suited_to
from bhm_mpi.histogram.axes import regular, single, with_edges
from bhm_mpi.histogram.axis import Binning
from bhm_mpi.histogram.crop import cropped_axis
from bhm_mpi.measurements.measure import of_function
from bhm_mpi.runner.settings import HistogramTable, ObservableTable, Settings
from bhm_mpi.samplers.loading import Sampler, load_function
from bhm_mpi.samplers.output import PARTS
from bhm_mpi.samplers.unbiasing import COUNTED
from bhm_mpi.spline.boundary import boundary_conditions
from bhm_mpi.spline.knots import break_knots, given_knots

_EVEN = ("lower", "upper", "bins")


class NoDomain(InputError):
    """Which is a fault only if a curve turns out to need it."""


@dataclass(frozen=True)
class Layout:
    settings: Settings
    sampler: Sampler
    folder: Path  # the config's
    axes: dict[str, Binning] = field(default_factory=dict)  # so far, or those of a checkpoint

    def axis_for(self, name: str, is_average: bool = False) -> Binning:
        if is_average:
            return AVERAGE_AXIS
        if name not in self.axes:
            with located(self._place(name, "histogram")):
                axis = _axis(self._binning(name), self.sampler)
            require_room_to_fit(axis)
            self.axes[name] = axis
        return self.axes[name]

    def observables(self, kinds: Mapping[str, bool]) -> dict[str, Observable]:
        """`kinds` tell for each name that the sampler gives whether it is an average."""
        wholes = {_whole(name) for name in kinds}
        for name in self.settings.observables:
            if name not in kinds and name not in wholes:
                hint = "it gives one plain curve" if PLAIN in kinds else suggest(name, kinds)
                raise InputError(
                    f"[observables.{name}]: the sampler does not give '{name}': {hint}"
                )
        found = {name: self.observable(name, is_average) for name, is_average in kinds.items()}
        # What [fit] says of `over` holds only where it can.
        for name, observable in found.items():
            below = observable.denominator
            cannot = below == name or (kinds[name] and not kinds.get(below or PLAIN))
            if cannot and "over" not in self._table(name).fit:
                found[name] = Observable(replace(observable.options, over=None), kinds[name])
        check_denominators(found)
        for name, observable in found.items():
            if (below := observable.denominator) and not kinds[below]:
                with located(f"'{name}' over '{below}'"):
                    self.axis_for(name).require_same(self.axis_for(below))
        return found

    def observable(self, name: str, is_average: bool = False) -> Observable:
        """With all checked that does not depend on the others."""
        options = self.options_for(name)
        if is_average:
            if self._table(name).model_fields_set - {"fit"}:
                raise InputError(f"[observables.{name}]: it is an average, which has no bins")
            return Observable(options, True)
        axis = self.axis_for(name)
        with located(self._place(name, "fit")):
            part = cropped_axis(axis, options.range)[0] if options.range else axis
            suited = suited_to(axis, options)
            if "knots" in estimator_for(suited, axis).options:
                boundary_conditions(single(part), suited.order, suited.boundary, suited.periodic)
                break_knots(single(part), options.breaks, options.order)
                given_knots(single(part), options.knots or ())
            if options.over and ":" in options.over:
                function = load_function(options.over, self.folder)
                return Observable(options, function=of_function(axis, function, part))
        return Observable(options)

    def options_for(self, name: str) -> FitOptions:
        with located(self._place(name, "fit")):
            options = checked_options(asdict(self.settings.fit) | self._table(name).fit)
        if name.endswith(COUNTED) and self.settings.guide:
            return FitOptions(range=options.range, periodic=options.periodic)
        is_counted = name and self.settings.guide and options.over == COUNTS
        return replace(options, over=name + COUNTED) if is_counted else options

    def _table(self, name: str) -> ObservableTable:
        """The table of a complex observable serves for a part that has none."""
        tables = self.settings.observables
        name = name.removesuffix(COUNTED) if self.settings.guide else name
        return tables.get(name) or tables.get(_whole(name)) or ObservableTable()

    def _binning(self, name: str) -> HistogramTable:
        own = self._table(name)
        given = {key: getattr(own, key) for key in own.model_fields_set - {"fit"}}
        if "edges" in given:
            given = dict.fromkeys(_EVEN) | given
        elif given.keys() & _EVEN:
            given["edges"] = None
        return self.settings.histogram.model_copy(update=given)

    @staticmethod
    def _place(name: str, table: str) -> str:
        return f"in [observables.{name}]" if name else f"in [{table}]"


def _whole(name: str) -> str:
    return name[:-3] if name.endswith(PARTS) else name


def _axis(table: HistogramTable, sampler: Sampler) -> Binning:
    transform = table.transform or sampler.suggests("transform")
    if table.edges is not None:
        if (table.lower, table.upper, table.bins) != (None, None, None):
            raise InputError("give either edges, or lower, upper and bins")
        return with_edges(table.edges, transform)
    own = sampler.suggests("domain")
    if own is not None and np.shape(own)[:1] != (2,):
        raise InputError(f"the sampler's domain must be (lower, upper), not {own!r}")
    ends = [table.lower, table.upper]
    if None in ends and own is None:
        raise NoDomain("lower and upper are needed, since the sampler has no domain of its own")
    lower, upper = (own[i] if end is None else end for i, end in enumerate(ends))
    return regular(lower, upper, table.bins, transform)
