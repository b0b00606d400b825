"""The quantities of [derived]: formulas of averages, evaluated for each of their draws."""

from collections.abc import Callable, Iterator, Mapping

import numpy as np

from bhm_mpi.analysis.results.estimate import AnyAverage, average_from
from bhm_mpi.analysis.results.observables import Average, Derivation, Observable, Outcome
from bhm_mpi.data.chains.convergence import Convergence
from bhm_mpi.errors import InputError, Objection, TooLittleData, located
from bhm_mpi.formulas import Lookup, constant
from bhm_mpi.method.extensions.draws import DRAWS

MAX_BIAS_ERRORS = 0.5  # A larger bias says that the formula bends too much within the noise.
MAX_STD_PER_HALF_WIDTH = 1.5  # The draws have heavy tails if they exceed their 68% half-width so.
ONE_SIGMA_QUANTILES = (0.1587, 0.8413)
RELATIVE_ROUNDING = 1e-13  # An error below this share of the value is rounding.


def evaluate_formula(
    derivation: Derivation,
    observables: Mapping[str, Observable],
    value_of: Lookup,
    variance_of: Lookup,
) -> np.ndarray:
    """Check the formula's names and evaluate it. The lookups are asked only for valid names."""
    formula, parameters, prefix = derivation
    known = {
        name.removeprefix(prefix): observable
        for name, observable in observables.items()
        if name.startswith(prefix)
    }
    not_yet_defined: list[str] = []  # The formula's own name, and all that follow it.
    for name, observable in known.items():
        if not_yet_defined or observable.derivation is derivation:
            not_yet_defined.append(name)

    def value(name: str) -> np.ndarray:
        if name not in known:
            return constant(name, parameters, list(known))
        if name in parameters:
            raise InputError(f"'{name}' is both a parameter and an observable: rename one")
        if name in not_yet_defined:
            raise InputError(f"'{name}' is not defined yet: a formula may only use earlier ones")
        if not known[name].is_average:
            raise InputError(f"'{name}' is a curve, and a formula takes only averages")
        return value_of(prefix + name)

    def variance(name: str) -> np.ndarray:
        value(name)  # This checks the name.
        if name not in known or not known[name].columns or known[name].denominator:
            raise InputError(f"var({name}) needs an average of the sampler's, without `over`")
        return variance_of(prefix + name)

    return formula(value, variance)


def check_formulas(observables: Mapping[str, Observable]) -> None:
    """Evaluate all formulas for synthetic numbers of the right shapes, to find their faults."""
    ones = {}
    for name, observable in observables.items():
        if observable.columns:
            ones[name] = np.ones((*observable.columns.shape, 2))
    for name, observable in observables.items():
        derivation = observable.derivation
        if derivation is None:
            continue
        with located(f"derived.{name.removeprefix(derivation.prefix)}"):
            result = evaluate_formula(derivation, observables, ones.__getitem__, ones.__getitem__)
            if not result.size:
                raise InputError("its array is empty")
        ones[name] = np.ones((*result.shape[:-1], 2))


@np.errstate(all="ignore")
def derive_outcome(
    derivation: Derivation,
    observables: Mapping[str, Observable],
    outcomes: Mapping[str, Outcome],
    variance_of: Callable[[str], AnyAverage],
) -> Outcome:
    """Return a derived quantity, with the warnings and the notes of the averages that it uses."""
    used: list[Average] = []

    def use(name: str) -> Average:
        average = outcomes[name].average
        if average is None:
            error = outcomes[name].error or InputError()
            raise type(error)(f"'{name}': {error}")
        used.append(average)
        return average

    def mean_with_draws(name: str) -> np.ndarray:
        return _value_and_draws(use(name).estimate)

    def variance_with_draws(name: str) -> np.ndarray:
        use(name)
        return _value_and_draws(variance_of(name))

    try:
        results = evaluate_formula(derivation, observables, mean_with_draws, variance_with_draws)
    except InputError as error:
        return Outcome(error=error)
    results = np.broadcast_to(results, (*results.shape[:-1], 1 + DRAWS))
    value = results[..., 0]
    if not np.isfinite(value).any():
        return Outcome(error=TooLittleData(f'"{derivation.formula.text}" is {value.flat[0]}'))

    estimate, is_linear = _without_bias(value, np.moveaxis(results[..., 1:], -1, 0))
    inherited = [text for average in used for text in average.warnings]
    average = Average(
        estimate=estimate,
        streams=max((average.streams for average in used), default=0),
        warnings=tuple(dict.fromkeys([*_about_bending(is_linear), *inherited])),
        chains=Convergence(is_short=False),
        notes=tuple(dict.fromkeys(text for average in used for text in average.notes)),
    )
    return Outcome(average=average)


def _value_and_draws(estimate: AnyAverage) -> np.ndarray:
    """Return an array whose last axis has the value, and then the draws."""
    return np.moveaxis(np.concatenate([[estimate.value], estimate.draws()]), 0, -1)


def _without_bias(value: np.ndarray, drawn: np.ndarray) -> tuple[AnyAverage, np.ndarray]:
    """Return the estimate, and for each entry whether the formula is nearly linear in the noise.

    To second order, f(means) is biased by ⟨f(draws)⟩ − f(means). That is taken off.
    """
    errors = drawn.std(axis=0)
    bias = drawn.mean(axis=0) - value
    half_width = np.ptp(np.quantile(drawn, ONE_SIGMA_QUANTILES, axis=0), axis=0) / 2
    is_exact = errors <= RELATIVE_ROUNDING * np.abs(value)
    has_small_bias = np.abs(bias) < MAX_BIAS_ERRORS * errors
    has_light_tails = errors < MAX_STD_PER_HALF_WIDTH * half_width
    is_linear = is_exact | (has_small_bias & has_light_tails)
    bias = np.where(is_linear & ~is_exact, bias, 0)
    errors = np.where(is_exact, 0.0, errors)
    return average_from(value - bias, errors, drawn - 2 * bias, is_constant=is_exact), is_linear


def _about_bending(is_linear: np.ndarray) -> Iterator[str]:
    if is_linear.all():
        return
    where = f" in {np.count_nonzero(~is_linear)} of its entries" if is_linear.ndim else ""
    yield Objection(
        f"the formula is far from linear within the errors{where}, as when a denominator or "
        "the argument of a logarithm may be zero, so its error does not hold: sample more"
    )
