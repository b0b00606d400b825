"""Numbers and arrays that carry their errors."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, Self, cast

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from bhm_mpi.errors import InputError, Json, with_error

_NO_DRAWS = "only the total error has draws"


class Estimate(float):
    """A float with an `error`. It also unpacks: ``value, error = estimate``."""

    error: float
    _draws: np.ndarray | None

    def __new__(
        cls, value: float, error: float = math.nan, draws: np.ndarray | None = None
    ) -> Self:
        estimate = super().__new__(cls, value)
        estimate.error, estimate._draws = float(error), draws
        return estimate

    @property
    def value(self) -> float:
        return float(self)

    def draws(self) -> np.ndarray:
        """Values that scatter as the error does, and belong with the rows of `Fit.draws`."""
        if self._draws is None:
            raise InputError(_NO_DRAWS)
        return self._draws.copy()

    def __iter__(self) -> Iterator[float]:
        return iter((self.value, self.error))

    def __repr__(self) -> str:
        return with_error(self.value, self.error)


class AverageEstimate(Estimate):
    """Of a run. `tau` is its integrated autocorrelation time in steps: ½ for independent samples.

    That and `tau_error` are None if the run has too few blocks in time to tell.
    """

    tau: float | None = None
    tau_error: float | None = None


class ColumnAverage(AverageEstimate):
    """Of a stored series, with what else its samples tell."""

    std: float
    effective_samples: float  # independent ones that would give this error
    quantiles: dict[float, float]
    drifts: bool
    disagrees: bool  # whether its chains do
    warnings: tuple[str, ...]


class ComplexEstimate(complex):
    """The same for a complex number. Each part of `error` belongs to that part of the value."""

    _parts: tuple[Estimate, Estimate]

    def __new__(cls, real: Estimate, imaginary: Estimate) -> Self:
        estimate = super().__new__(cls, real, imaginary)
        estimate._parts = real, imaginary
        return estimate

    def __reduce__(self) -> tuple[object, ...]:
        return ComplexEstimate, self._parts

    @property
    def value(self) -> complex:
        return complex(self)

    @property
    def error(self) -> complex:
        return complex(*(part.error for part in self._parts))

    def draws(self) -> np.ndarray:
        return self._parts[0].draws() + 1j * self._parts[1].draws()

    def __iter__(self) -> Iterator[complex]:
        return iter((self.value, self.error))

    def __repr__(self) -> str:
        return "({}) + ({})i".format(*self._parts)


class ArrayEstimate(np.lib.mixins.NDArrayOperatorsMixin):
    """The same for an array, real or complex. In arithmetic it stands for its `value`."""

    def __init__(
        self, value: np.ndarray, error: np.ndarray, draws: Callable[[], np.ndarray] | None
    ) -> None:
        self.value, self.error, self._draws = value, error, draws
        self.shape, self.real, self.imag = value.shape, value.real, value.imag

    def draws(self) -> np.ndarray:
        """[draw, ...]: arrays that scatter as the error does."""
        if self._draws is None:
            raise InputError(_NO_DRAWS)
        return self._draws()

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.value, dtype, copy=copy)

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: object, **keywords: object
    ) -> np.ndarray:
        plain = (one.value if isinstance(one, ArrayEstimate) else one for one in inputs)
        keywords.pop("out", None)  # `a += b` makes a new array, and leaves the estimate as it is
        return getattr(ufunc, method)(*plain, **keywords)

    def __iter__(self) -> Iterator[np.ndarray]:
        return iter((self.value, self.error))

    def __getitem__(self, index: Any) -> "AnyEstimate":
        """Return some entries with their errors and draws, as NumPy would index the values."""
        draws = None if self._draws is None else partial(_entries_of_draws, self, index)
        return _estimate(self.value[index], self.error[index], draws)

    def __repr__(self) -> str:
        return f"{self.value}\n± {self.error}"


class AverageArray(ArrayEstimate):
    """An array of averages. Its `tau` and `tau_error` are arrays too, with NaN for unknown."""

    tau: np.ndarray | None = None
    tau_error: np.ndarray | None = None

    def __getitem__(self, index: Any) -> "AnyAverage":
        draws = None if self._draws is None else _entries_of_draws(self, index)
        tau = None if self.tau is None else self.tau[index]
        tau_error = None if self.tau_error is None else self.tau_error[index]
        return average_from(self.value[index], self.error[index], draws, tau, tau_error)


AnyEstimate = Estimate | ComplexEstimate | ArrayEstimate
AnyAverage = AverageEstimate | AverageArray


def average_from(
    value: ArrayLike,
    error: ArrayLike,
    draws: np.ndarray | None,
    tau: ArrayLike | None = None,
    tau_error: ArrayLike | None = None,
) -> AnyAverage:
    value, error = np.asarray(value, float), np.asarray(error, float)
    found: Any = (
        AverageArray(value, error, None if draws is None else draws.copy)
        if value.ndim
        else AverageEstimate(value.item(), error.item(), draws)
    )
    if not np.isnan(times := np.array([tau, tau_error], float)).all():
        found.tau, found.tau_error = times if value.ndim else times.tolist()
    return found


def average_data(average: AnyAverage) -> Json:
    """As JSON has it."""
    names = ("value", "error", "tau", "tau_error")
    return {name: np.asarray(getattr(average, name)).tolist() for name in names}


def entries_by_name(name: str, average: AnyAverage) -> dict[str, AverageEstimate]:
    """Each entry of an array by itself, as G[0], G[1], …, without its draws."""
    if isinstance(average, AverageEstimate):
        return {name: average}
    parts = average.value, average.error, None, average.tau, average.tau_error
    return {
        f"{name}[{','.join(map(str, i))}]": cast(
            AverageEstimate,
            average_from(*(None if one is None else one[i] for one in parts)),  # type: ignore[arg-type]
        )
        for i in np.ndindex(average.shape)
    }


def from_modes(value: np.ndarray, modes: np.ndarray, amplitudes: np.ndarray | None) -> AnyEstimate:
    """From a value, what each mode of the error adds to it [..., mode], and the modes' draws."""
    error = _of_parts(lambda part: np.linalg.norm(part, axis=-1), modes)
    draws = None if amplitudes is None else partial(_drawn, value, modes, amplitudes)
    return _estimate(value, error, draws)


def from_draws(value: np.ndarray, draws: np.ndarray) -> AnyEstimate:
    """From a value and its draws [draw, ...], whose standard deviation is the error."""
    return _estimate(value, _of_parts(lambda part: part.std(axis=0), draws), draws.copy)


def exact(value: np.ndarray) -> AnyEstimate:
    """A value with the error 0, or NaN with the error NaN."""
    return _estimate(value, 0 * value, None)


def _entries_of_draws(array: ArrayEstimate, index: Any) -> np.ndarray:
    """Return the draws [draw, ...] of `array[index]`."""
    positions = np.arange(array.value.size).reshape(array.shape)[index]
    draws = array.draws()
    return draws.reshape(len(draws), -1)[:, positions]


def _drawn(value: np.ndarray, modes: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
    return value + np.tensordot(amplitudes, modes, (1, -1))


def _of_parts(function: Callable[[np.ndarray], np.ndarray], array: np.ndarray) -> np.ndarray:
    """A function of a real array, or of each part of a complex one."""
    if np.iscomplexobj(array):
        return function(array.real) + 1j * function(array.imag)
    return function(array)


def _estimate(
    value: np.ndarray, error: np.ndarray, draws: Callable[[], np.ndarray] | None
) -> AnyEstimate:
    if np.ndim(value):
        return ArrayEstimate(value, error, draws)
    drawn = None if draws is None else draws()
    real, imaginary = (
        Estimate(float(part(value)), float(part(error)), None if drawn is None else part(drawn))
        for part in (np.real, np.imag)
    )
    return ComplexEstimate(real, imaginary) if np.iscomplexobj(value) else real
