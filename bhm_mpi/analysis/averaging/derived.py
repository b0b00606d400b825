"""The quantities of [derived]: formulas of averages, worked out for each of their draws."""

from collections.abc import Callable, Iterator, Mapping

import numpy as np

from bhm_mpi.analysis.results.estimate import average_from
from bhm_mpi.analysis.results.observables import Average, Derivation, Observable, Outcome
from bhm_mpi.data.chains.convergence import Convergence
from bhm_mpi.errors import InputError, TooLittleData, located
from bhm_mpi.formulas import Lookup, constant
from bhm_mpi.method.extensions.draws import DRAWS

_LINEAR = 0.5  # errors: a larger bias says that the formula bends too much within the noise
_HEAVY = 1.5  # the draws' standard deviation over their 68% half-width


def worked_out(
    derivation: Derivation,
    observables: Mapping[str, Observable],
    value_of: Lookup,
    variance_of: Lookup,
) -> np.ndarray:
    """The formula, with its names checked. The lookups are only asked for what they can have."""
    formula, parameters, prefix = derivation
    known = {n.removeprefix(prefix): one for n, one in observables.items() if n.startswith(prefix)}
    own = next((n for n, one in known.items() if one.derivation is derivation), None)
    later = list(known)[list(known).index(own) :] if own else []

    def value(name: str) -> np.ndarray:
        if name not in known:
            return constant(name, parameters, list(known))
        if name in parameters:
            raise InputError(f"'{name}' is both a parameter and an observable: rename one")
        if name in later:
            raise InputError(f"'{name}' is not defined yet: a formula may only use earlier ones")
        if not known[name].is_average:
            raise InputError(f"'{name}' is a curve, and a formula takes only averages")
        return value_of(prefix + name)

    def variance(name: str) -> np.ndarray:
        value(name)
        if name not in known or not known[name].columns or known[name].denominator:
            raise InputError(f"var({name}) needs an average of the sampler's, without `over`")
        return variance_of(prefix + name)

    return formula(value, variance)


def check_formulas(observables: Mapping[str, Observable]) -> None:
    """With made-up numbers of the right shapes."""
    ones = {n: np.ones((*one.columns.shape, 2)) for n, one in observables.items() if one.columns}
    for name, derivation in ((n, one.derivation) for n, one in observables.items()):
        if derivation:
            with located(f"derived.{name.removeprefix(derivation.prefix)}"):
                found = worked_out(derivation, observables, ones.__getitem__, ones.__getitem__)
                if not found.size:
                    raise InputError("its array is empty")
            ones[name] = np.ones((*found.shape[:-1], 2))


@np.errstate(all="ignore")
def derived(
    derivation: Derivation,
    observables: Mapping[str, Observable],
    outcomes: Mapping[str, Outcome],
    variance_of: Callable[[str], Average],
) -> Outcome:
    """f(means) is biased by ⟨f(draws)⟩ − f(means), to second order. That is taken off."""
    used: list[Average] = []

    def with_draws(name: str, is_variance: bool = False) -> np.ndarray:
        if (average := outcomes[name].average) is None:
            raise type(error := outcomes[name].error or InputError())(f"'{name}': {error}")
        used.append(average)
        estimate = (variance_of(name) if is_variance else average).estimate
        return np.moveaxis(np.concatenate([[estimate.value], estimate.draws()]), 0, -1)

    try:
        rows = worked_out(derivation, observables, with_draws, lambda n: with_draws(n, True))
    except InputError as error:
        return Outcome(error=error)
    rows = np.moveaxis(np.broadcast_to(rows, (*rows.shape[:-1], 1 + DRAWS)), -1, 0)
    value, drawn = rows[0], rows[1:]
    if not np.isfinite(value).any():
        return Outcome(error=TooLittleData(f'"{derivation.formula.text}" is {value.flat[0]}'))
    errors, bias = drawn.std(axis=0), drawn.mean(axis=0) - value
    is_exact = errors <= 1e-13 * np.abs(value)
    half_width = np.ptp(np.quantile(drawn, [0.1587, 0.8413], axis=0), axis=0) / 2
    is_sound = is_exact | (np.abs(bias) < _LINEAR * errors) & (errors < _HEAVY * half_width)
    bias = np.where(is_sound & ~is_exact, bias, 0)
    estimate = average_from(value - bias, np.where(is_exact, 0.0, errors), drawn - 2 * bias)
    inherited = (text for one in used for text in one.warnings)
    warnings = tuple(dict.fromkeys([*_about_bending(is_sound), *inherited]))
    streams = max((one.streams for one in used), default=0)
    return Outcome(average=Average(estimate, streams, warnings, Convergence(is_short=False)))


def _about_bending(is_sound: np.ndarray) -> Iterator[str]:
    if not is_sound.all():
        where = f" in {np.count_nonzero(~is_sound)} of its entries" * bool(is_sound.ndim)
        yield (
            f"the formula is far from linear within the errors{where}, as when a denominator or "
            "the argument of a logarithm may be zero. Its value and its error are rough, or NaN: "
            "sample more"
        )
