"""Warnings about the chains. The observables of a run share their chains, and so these doubts."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

from bhm_mpi.analysis.results.observables import Outcome
from bhm_mpi.data.chains.convergence import UNTESTED, Convergence

_NAMED = 10


def with_doubts(outcomes: Mapping[str, Outcome]) -> dict[str, Outcome]:
    """Each with the same warnings, for the worst that any of them shows."""
    found = [one.chains._replace(name=name) for name, one in outcomes.items()]
    odd = max(map(_odd_streams, outcomes.values()), key=len, default=())
    drifting = max(found, key=lambda one: one.discard, default=UNTESTED)
    scattered = max(found, key=lambda one: one.scatter, default=UNTESTED)
    doubts = (*_about_drift(drifting), *_about_scatter(scattered, odd))
    doubts = doubts or tuple(
        _about_short_chains(max(found, key=lambda one: one.least_tau, default=UNTESTED))
    )
    return {name: _with_warnings(one, doubts) for name, one in outcomes.items()}


def _odd_streams(outcome: Outcome) -> tuple[int, ...]:
    if outcome.fit:
        return outcome.fit.streams.disagreeing
    return outcome.average.odd_streams if outcome.average else ()


def _with_warnings(outcome: Outcome, doubts: tuple[str, ...]) -> Outcome:
    if fit := outcome.fit:
        return replace(outcome, fit=replace(fit, warnings=(*fit.warnings, *doubts)))
    if average := outcome.average:
        return replace(outcome, average=replace(average, warnings=(*average.warnings, *doubts)))
    return outcome


def _about_drift(chains: Convergence) -> Iterator[str]:
    if chains.discard:
        is_open = chains.discard >= chains.length
        yield (
            f"the chains have not settled: {chains.name or 'the curve'} drifts, so all results may "
            f"be off by many errors. Discard {'at least' if is_open else 'about'} "
            f"{chains.discard:,} more steps of each chain{', and sample longer' * is_open}. In a "
            "run, add them to run.thermalization and say --restart; for stored chains, add them "
            "to --discard"
        )


def _about_short_chains(chains: Convergence) -> Iterator[str]:
    if chains.least_tau:
        yield (
            f"the chains are too short to have forgotten their start: {chains.name or 'the curve'} "
            f"has an autocorrelation time of at least {chains.least_tau:,} steps, and each has "
            f"{chains.length:,}. Unless they began in equilibrium, all results may be off by many "
            f"errors. Discard {10 * chains.least_tau:,} steps of each, or use fewer and longer "
            "chains"
        )


def _about_scatter(chains: Convergence, odd: tuple[int, ...]) -> Iterator[str]:
    if not (chains.scatter or odd):
        return
    names = ", ".join(map(str, odd[:_NAMED])) + f" and {len(odd) - _NAMED} more" * (
        len(odd) > _NAMED
    )
    ratio = f"{chains.scatter:.3g} times" if chains.scatter < 1e4 else "far"
    facts = (
        f" In {chains.name or 'the curve'} they scatter {ratio} more than their own blocks "
        "explain, and the errors now rest on that scatter."
        * bool(chains.scatter)
        + f" Streams that disagree with the rest: {names} (counted from 0)." * bool(odd)
    )
    yield (
        f"the chains disagree.{facts} They have not all explored the same region, so all results "
        "may still be wrong. Dropping some is no cure: the odd ones may be the only ones that have "
        "crossed a barrier. Run longer chains, thermalise longer, or use larger moves"
    )
