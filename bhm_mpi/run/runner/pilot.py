"""The pilot, which does before the sampling what a user would do by hand.

It doubles its length until its second half shows no drift, and that is the thermalisation. While
nothing speaks of a transient, it takes at most 1/64 of a stream's steps. Once it has seen one, it
goes on until a stage outlasts the autocorrelation. The last stage also gives bins to the curves
that have no domain, and to the energy of [reweight].
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bhm_mpi.data.chains.autocorrelation import Blocks, spectrum_of
from bhm_mpi.data.chains.burn_in import describe_burn_in
from bhm_mpi.data.chains.drift import transient_blocks
from bhm_mpi.data.histogram.axes import DEFAULT_BINS, MAX_AXES
from bhm_mpi.data.histogram.axis import Binning
from bhm_mpi.data.histogram.timeline import BLOCKS
from bhm_mpi.data.histogram.transform import is_plain
from bhm_mpi.errors import InputError, located
from bhm_mpi.io.storage import checkpoint
from bhm_mpi.parallel.team import Team
from bhm_mpi.parallel.threads import one_thread
from bhm_mpi.run.runner.domains import Reach, chosen_bins
from bhm_mpi.run.runner.phases import Mine, Phase, phase_of
from bhm_mpi.run.runner.plan import Chosen, Plan
from bhm_mpi.run.samplers.survey import COUNT, HIGHEST, LOWEST, SQUARES, SUM, Survey, track_of
from bhm_mpi.run.samplers.unbiasing import COUNTED

_STREAMS = 256  # that are looked at
_STEPS, _LONGEST = 4096, 4096  # for a domain: at least, in all; at most, of each stream
HINT_SIGNIFICANCE_LEVEL = 0.25  # A drift with this chance of being noise earns one more stage.
DRIFT_SIGNIFICANCE_LEVEL = 0.01  # A drift with this chance is taken for a transient.
MIN_TIMES_PER_STAGE = 4  # A drift could hide in a stage of fewer autocorrelation times.
PRECAUTION_SHARE = 1 / 64  # Of a stream's steps: what the pilot may take without any sign of drift.
FIRST_STAGE_LENGTHS = (BLOCKS, 16 * BLOCKS, 256 * BLOCKS)  # In steps. A run takes what it affords.
MAX_PILOT_PER_RUN = 16  # The pilot gives up when it is this many times as long as the run,
MIN_RUN_STEPS = 256  # which counts as having at least this many steps in each stream.


class _Signs(NamedTuple):
    """What one stage says about a transient."""

    drifting: str | None  # The name of an observable that drifts beyond doubt, if one does.
    may_drift: bool
    is_short: bool  # Whether the stage is too short to tell.


def with_pilot(plan: Plan, shapes: Mapping[str, tuple[int, ...]]) -> Plan:
    """With its first stage, if it needs one. `shapes` are those of the curves' x."""
    layout, curves = plan.layout, [n for n in plan.curves if not plan.layout.has_domain(n)]
    for name in curves:
        shape, options = shapes.get(name, ()), layout.options_for(name)
        place = f"[observables.{layout.split(name)[1]}]" if name else "[histogram]"
        is_told = layout.variables_of(name) > 1 or layout.binning(name).bins
        if len(shape) > 1 and 1 < shape[-1] <= MAX_AXES and not is_told:
            raise InputError(
                f"{place} has no domain, and its x of shape (…, {shape[-1]}) may be points in "
                f"{shape[-1]} variables, or {shape[-1]} entries a step: say which by bins = "
                f"{[DEFAULT_BINS[shape[-1]]] * shape[-1]} or bins = {DEFAULT_BINS[1]}"
            )
        if np.any(options.periodic) or options.symmetry or options.moments or options.beta:
            raise InputError(
                f"in {place}: lower and upper are needed, since a period, a symmetry and β "
                "depend on the exact ends"
            )
    needs_bins = curves or (plan.energies and plan.guided is None)
    if not needs_bins and plan.thermalization is not None:
        return plan
    quota = plan.quota(0, plan.samples)
    if plan.thermalization is None:
        start = length = _first_stage_length(plan)
    else:
        start, length = plan.thermalization, BLOCKS
    if needs_bins:
        # A power of 16, so that a run that is made longer mostly has the bins of an unbroken one.
        steps = max(16 ** ((int(plan.samples).bit_length() - 1) // 4 - 1), _STEPS)
        length = max(length, min(steps // plan.streams, quota, _LONGEST))
        if plan.thermalization is None:  # The chains' very first steps must not set the domain.
            start = max(start, min(_STEPS // plan.streams, quota))
    return replace(plan, chosen=replace(plan.chosen, stage=(start, length), curves=curves))


def _first_stage_length(plan: Plan) -> int:
    """Return the steps of the first stage, which follows as many that are not looked at.

    The longer the run, the weaker a transient that matters. The lengths are far apart, so that a
    run that is made longer mostly has the samples of an unbroken one.
    """
    if plan.given.run.target_error:  # It may end long before run.samples.
        return BLOCKS
    budget = PRECAUTION_SHARE * plan.quota(0, plan.samples)
    return max((length for length in FIRST_STAGE_LENGTHS if 2 * length <= budget), default=BLOCKS)


@dataclass(frozen=True)
class Pilot(Phase):
    """One stage. With thermalization = "auto", it is the second half of all steps so far."""

    @property
    def unfinished(self) -> str:
        return checkpoint.PILOTING

    @property
    def aim(self) -> Plan:
        start, length = self.plan.chosen.stage
        steps = length * self.plan.streams
        return replace(self.plan, samples=steps, fit_every=steps, thermalization=start)

    def counted(self, samples: int) -> int:
        return 0

    @property
    def progress(self) -> str:
        return f"pilot, up to {sum(self.plan.chosen.stage):,} steps a stream"

    def begin(self, streams: Mine) -> None:
        super().begin(streams)
        for stream in streams:
            stream.survey = stream.survey or Survey(self.plan.chosen.stage[1])

    def following(self, streams: Mine) -> Phase:
        team, plan = self.team, self.plan
        numbered = zip(team.share(plan.streams), streams, strict=True)
        parts = team.gather([one.survey for number, one in numbered if number < _STREAMS])
        surveys = [one for part in parts for one in part if one]
        chosen, axes = team.on_root(lambda: _after_stage(plan, surveys))
        for stream in streams:
            stream.discard()
        if chosen.stage:
            return replace(self, plan=replace(plan, chosen=chosen))
        warming = sum(plan.chosen.stage) if plan.thermalization is None else plan.thermalization
        layout = replace(plan.layout, axes=plan.layout.axes | axes)
        with team.collective_errors():
            plan = replace(plan, chosen=chosen, layout=layout, thermalization=warming)
            plan = plan.with_kinds(plan.kinds)
            plan.require_memory(len(streams))
            return phase_of(team, plan)


def first_phase(team: Team, plan: Plan) -> Phase:
    """The one in which a run starts or resumes."""
    return Pilot(team, plan) if plan.chosen.stage else phase_of(team, plan)


def _after_stage(plan: Plan, surveys: Sequence[Survey]) -> tuple[Chosen, dict[str, Binning]]:
    chosen, steps, layout = plan.chosen, sum(plan.chosen.stage), plan.layout
    tracks = {name: np.array([one.tracks[name] for one in surveys]) for name in surveys[0].tracks}
    notes, doubts = list(chosen.notes), list(chosen.doubts)
    if plan.thermalization is None:
        with one_thread():
            signs = _signs_of_transient(tracks)
        if signs.drifting is not None:
            chosen = replace(chosen, has_drifted=True)
        if _needs_another_stage(signs, chosen.has_drifted, steps, plan.quota(0, plan.samples)):
            return replace(chosen, stage=(steps, steps)), {}
        notes.append(f"run.thermalization = {steps}")
        doubts += _about_pilot(signs.drifting, steps)
        has_outlasted_transient = chosen.has_drifted and signs.drifting is None
        (note,) = describe_burn_in([steps] * plan.streams, None, has_outlasted_transient, "steps")
        if not chosen.has_drifted:
            note += ", in case they hold a transient"
        chosen = replace(chosen, discard_notes=[note])
    axes: dict[str, Binning] = {}
    for name in chosen.curves:
        kin = _with_same_bins(plan, name)
        if given := [one for one in kin if one in axes or one not in chosen.curves]:
            axes[name] = axes.get(given[0]) or layout.axis_for(given[0])
        else:
            each = ([track_of(one, a) for one in kin] for a in range(layout.variables_of(name)))
            with located(f"the pilot's domain for {repr(name) if name else 'the curve'}"):
                reaches = [_reach(surveys, tracks, names) for names in each]
                axes[name] = chosen_bins(reaches, layout.binning(name), plan.guided not in kin)
        if name not in [one + COUNTED for one in plan.counted]:
            notes.append(f"for {name or 'the curve'}, {_in_words(axes[name])}")
    energies = {}
    for name in plan.energies if plan.guided is None else ():
        reach = _reach(surveys, tracks, [name])
        margin = max(reach.highest[0] - reach.lowest[0], 1e-9 * abs(reach.lowest[0]) or 1) / 4
        energies[name] = [reach.lowest[0] - margin, reach.highest[0] + margin]
    return replace(chosen, stage=(), notes=notes, doubts=doubts, energies=energies), axes


def _needs_another_stage(signs: _Signs, has_drifted: bool, steps: int, run_steps: int) -> bool:
    """Return whether to double a pilot of so many `steps`. Both numbers are those of one stream."""
    usual_limit = max(run_steps, MIN_RUN_STEPS)
    if signs.drifting is not None:
        return steps < MAX_PILOT_PER_RUN * usual_limit
    if signs.may_drift or (has_drifted and signs.is_short):
        return steps < usual_limit
    return signs.is_short and 2 * steps <= PRECAUTION_SHARE * run_steps


def _signs_of_transient(tracks: Mapping[str, np.ndarray]) -> _Signs:
    """Test the level and the spread of every track, which share the chance of a false alarm."""
    tests = 2 * len(tracks)
    may_drift = False
    is_short = False
    for name, table in tracks.items():
        for blocks in _level_and_spread(table):
            if transient_blocks(blocks, HINT_SIGNIFICANCE_LEVEL / tests):
                may_drift = True
                if transient_blocks(blocks, DRIFT_SIGNIFICANCE_LEVEL / tests):
                    observable, _, _ = name.partition(":")
                    return _Signs(observable, may_drift, is_short)
            if MIN_TIMES_PER_STAGE * spectrum_of(blocks, with_scatter=False).time > 1:
                is_short = True
    return _Signs(None, may_drift, is_short)


def _level_and_spread(table: np.ndarray) -> Iterator[Blocks]:
    """From a track's [stream, statistic, block]."""
    counts, sums, squares = (table[:, line] for line in (COUNT, SUM, SQUARES))
    if counts.any() and np.isfinite(squares).all():
        mean = sums.sum() / counts.sum()
        centred = squares - 2 * mean * sums + mean**2 * counts
        for one, scale in ((sums, np.abs(sums).max()), (centred, squares.max())):
            excess = one - counts * (one.sum() / counts.sum())
            if np.ptp(excess, axis=1).max() > 1e-9 * scale:
                yield Blocks(excess, np.ones(excess.shape))


def _about_pilot(drifting: str | None, steps: int) -> Iterator[str]:
    if drifting is not None:
        yield (
            f"the pilot has given up: after {steps:,} steps of each stream, "
            f"{drifting or 'the curve'} still drifts, so all results may be off by many errors. "
            "Set a larger run.thermalization, or use fewer streams or larger moves"
        )


def _with_same_bins(plan: Plan, name: str) -> list[str]:
    """The curves that are linked with this one by `over`."""
    pairs = [
        {n, one.denominator}
        for n, one in plan.observables.items()
        if one.denominator in plan.curves
    ]
    kin = {name}
    for _ in pairs:
        kin = kin.union(*(pair for pair in pairs if pair & kin))
    return [one for one in plan.curves if one in kin]


def _reach(surveys: Sequence[Survey], tracks: Mapping[str, np.ndarray], names: list[str]) -> Reach:
    table = np.concatenate([tracks[name] for name in names if name in tracks])
    is_seen = (table[:, COUNT] > 0) & np.isfinite(table[:, [LOWEST, HIGHEST]]).all(axis=1)
    if not is_seen.any():
        raise InputError("it has had no finite entry so far. For a curve, give lower and upper")
    distinct = [one.positions.get(name, np.empty(0)) for one in surveys for name in names]
    lowest, highest = (np.sort(table[:, line][is_seen]) for line in (LOWEST, HIGHEST))
    return Reach(lowest, highest[::-1], np.concatenate(distinct))


def _in_words(binning: Binning) -> str:
    if (axis := binning.axes[0]).is_lattice:
        lowest, highest = axis.levels[[0, -1]]
        return f"{axis.bins:,} levels of a lattice from {lowest:.10g} to {highest:.10g}"
    kinds = {one.transform.kind for one in binning.axes if not is_plain(one.transform)}
    return str(binning) + "".join(f", under the transform '{kind}'" for kind in sorted(kinds))
