"""A number that carries its error."""

import math
from collections.abc import Callable, Iterator
from typing import Self

import numpy as np

from bhm_mpi.errors import InputError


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
            raise InputError("only the total error has draws")
        return self._draws.copy()

    def __iter__(self) -> Iterator[float]:
        return iter((self.value, self.error))

    def __getitem__(self, index: int) -> float:
        return (self.value, self.error)[index]

    def __repr__(self) -> str:
        if not (0 < self.error < math.inf and math.isfinite(self) and self.value):
            return f"{self.value:.6g} ± {self.error:.2g}"
        digits = math.floor(math.log10(abs(self))) - math.floor(math.log10(self.error)) + 2
        return f"{self.value:#.{min(max(digits, 2), 12)}g} ± {self.error:#.2g}"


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

    def __getitem__(self, index: int) -> complex:
        return (self.value, self.error)[index]

    def __repr__(self) -> str:
        return "({}) + ({})i".format(*self._parts)


def estimate_of(
    value: np.ndarray, modes: np.ndarray, amplitudes: np.ndarray | None
) -> Estimate | ComplexEstimate:
    """From a value and what each mode of the error adds to it."""

    def real(part: Callable[[np.ndarray], np.ndarray]) -> Estimate:
        draws = None if amplitudes is None else part(value) + amplitudes @ part(modes)
        return Estimate(float(part(value)), float(np.linalg.norm(part(modes))), draws)

    if np.iscomplexobj(value):
        return ComplexEstimate(real(np.real), real(np.imag))
    return real(np.real)
