"""A number that carries its error."""

import math
from collections.abc import Iterator
from typing import Self


class Estimate(float):
    """A float with an `error`. It also unpacks: ``value, error = estimate``."""

    error: float

    def __new__(cls, value: float, error: float = math.nan) -> Self:
        estimate = super().__new__(cls, value)
        estimate.error = float(error)
        return estimate

    @property
    def value(self) -> float:
        return float(self)

    def __iter__(self) -> Iterator[float]:
        return iter((self.value, self.error))

    def __getitem__(self, index: int) -> float:
        return (self.value, self.error)[index]

    def __repr__(self) -> str:
        if not (0 < self.error < math.inf and math.isfinite(self) and self.value):
            return f"{self.value:.6g} ± {self.error:.2g}"
        digits = math.floor(math.log10(abs(self))) - math.floor(math.log10(self.error)) + 2
        return f"{self.value:#.{min(max(digits, 2), 12)}g} ± {self.error:#.2g}"
