"""The outcomes of all observables in words."""

from collections.abc import Mapping

import numpy as np

from bhm_mpi.analysis.result.observables import PLAIN, Outcome
from bhm_mpi.analysis.summary.text import describe
from bhm_mpi.histogram.histogram import axis_of


def describe_all(outcomes: Mapping[str, Outcome], verbose: bool = False) -> str:
    """A line for each; or all about a single plain curve."""
    if PLAIN in outcomes and (fit := outcomes[PLAIN].fit):
        return describe(fit, verbose)
    width = max(len("observable"), *map(len, outcomes))
    rows = [f"{name:{width}}  {in_a_line(outcome)}" for name, outcome in outcomes.items()]
    if verbose:
        rows += [
            f"\n{name}\n{describe(one.fit, True)}" for name, one in outcomes.items() if one.fit
        ]
    return "\n".join([f"{'observable':{width}}  result", *rows])


def in_a_line(outcome: Outcome) -> str:
    count = len(outcome.warnings)
    warnings = f"; {count} warning{'s' * (count != 1)}" * bool(count)
    if outcome.average:
        return value_of(outcome) + warnings
    return ": ".join(filter(None, [state_of(outcome), value_of(outcome)])) + warnings


def state_of(outcome: Outcome) -> str:
    """The verdict in a word or two. What is wrong is in capitals."""
    if (fit := outcome.fit) is None:
        return "average" if outcome.average else "NO RESULT"
    return (
        "accepted" if fit.accepted else "NOT ACCEPTED"
    ) + ", CONSISTENT WITH ZERO" * fit.consistent_with_zero


def value_of(outcome: Outcome) -> str:
    if (fit := outcome.fit) is None:
        return str(outcome.average.estimate) if outcome.average else ""
    over = f"over {fit.options.over}, " * bool(fit.options.over)
    return f"{over}median error {np.median(fit.error(axis_of(fit.histogram).centres(101))):.2g}"
