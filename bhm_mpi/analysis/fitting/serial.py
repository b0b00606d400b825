"""One fit, from top to bottom. It knows nothing of ranks: `distributed` wraps it."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bhm_mpi.analysis.diagnoses.warnings import diagnosed
from bhm_mpi.analysis.fitting.alternatives import alternatives_to
from bhm_mpi.analysis.fitting.assemble import assemble, reviewed
from bhm_mpi.analysis.fitting.disagreement import with_disagreement
from bhm_mpi.analysis.fitting.knowledge import with_knowledge
from bhm_mpi.analysis.results.fit import Fit
from bhm_mpi.analysis.results.observables import Observable
from bhm_mpi.analysis.results.rounds import relative_error
from bhm_mpi.checks import within_doubles
from bhm_mpi.data.histogram.histogram import Histogram, divisor, steps_of
from bhm_mpi.data.measurements.build import sampled
from bhm_mpi.data.measurements.measurements import Measurements
from bhm_mpi.estimators.solve import Solved, solve
from bhm_mpi.likelihoods.kinds import Merged, measured_over
from bhm_mpi.likelihoods.plain import Observation
from bhm_mpi.method.errors.bootstrap import Replicates, Task, task_of
from bhm_mpi.method.options import COUNTS

MANY_CURVES = 16  # in one run: with more, their fits would take longer than most samplers
Rounds = Sequence[tuple[Histogram, Histogram | None]]  # a run's merged data, and what they are over


class Collected(NamedTuple):
    """All that there is of one observable."""

    merged: Merged
    below: Merged | None = None  # what it is over
    rounds: Rounds = ()
    ranks: int = 1
    observables: int = 1  # of the same chains, which share the chance of a false alarm
    curves: int = 1  # among those


@within_doubles()
def fit_of(
    data: Collected,
    observable: Observable,
    bootstrap: Callable[[Task | None], Replicates | None],
    is_round: bool = False,
) -> Fit:
    """`bootstrap` makes the refits, wherever it likes. A round of a run has no warnings."""
    solved = solve(measured_of(data, observable), observable.options)
    replicates = bootstrap(_refits(data, solved))
    chains = solved.observed.convergence(data.observables)
    history = _history(data, solved.observed)
    fit = assemble(data.merged.data, solved, replicates, history, data.ranks, chains)
    if is_round:
        quick = with_knowledge(fit, solved.observed)
        target = observable.target_error
        if not target or (relative_error(quick) or np.inf) > target:
            return quick  # the second opinion could only take it further from its target
    fit = with_knowledge(with_disagreement(reviewed(fit, solved), solved), solved.observed)
    return fit if is_round else diagnosed(fit, solved, alternatives_to(fit, solved))


def measured_of(data: Collected, observable: Observable) -> Measurements:
    is_mean = observable.options.over == COUNTS
    return measured_over(data.merged, data.below, observable.function, is_mean)


def _refits(data: Collected, solved: Solved) -> Task | None:
    """What the bootstrap needs, if there are streams to draw."""
    histogram = sampled(data.merged.data)
    if not (histogram and solved.measured.deviations and solved.options.replicates):
        return None
    is_linear = data.curves > MANY_CURVES and solved.options.is_full
    return task_of(solved.solution, solved.observed, histogram, is_linear)


def _history(data: Collected, observed: Observation) -> Iterator[Measurements]:
    """After each round of a run, and last the final ones."""
    if not data.rounds or (final := sampled(data.merged.data)) is None:
        return
    for above, below in data.rounds:
        is_earlier = steps_of(above) < steps_of(final) and divisor(above)
        if is_earlier and (measured := observed.in_earlier_round(above, below)):
            yield measured
    yield observed.measured
