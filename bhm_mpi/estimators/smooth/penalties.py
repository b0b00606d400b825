"""The candidate penalties ∫ w·(f⁽ᵐ⁾)², with w = h^(2mp)·σ^(−2q).

h(x) is the width of the knot search's piece, which maps where f needs resolution, and σ(x) is the
noise. Which order and which powers suit a function is left to the data.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from bhm_mpi.splines.basis import knot_vector


class Penalty(NamedTuple):
    """The order m of the derivative, and the powers p and q in its weight."""

    m: int
    p: float
    q: float


_AXES = ((2, 3, 4, 5), (0, 0.5, 1, 2, 3), (0, 1, 2))
START = Penalty(4, 0.5, 1)


@dataclass(frozen=True)
class Penalties:
    knots: np.ndarray
    order: int
    log_widths: np.ndarray  # ln h, for each piece
    log_noise: np.ndarray  # ln σ
    log_relaxation: np.ndarray  # where a narrow feature must not be flattened
    _differences: dict[int, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict, init=False)

    def root(self, penalty: Penalty) -> np.ndarray:
        """The matrix whose product with the coefficients has the penalty as its square."""
        rows, places = self._derivative(penalty.m)
        logarithms = (
            penalty.m * penalty.p * self.log_widths
            - penalty.q * self.log_noise
            - self.log_relaxation
        )
        logarithms = np.interp(places, (self.knots[1:] + self.knots[:-1]) / 2, logarithms)
        return rows * np.exp(np.maximum(logarithms - logarithms.max(), -25))[:, None]

    def _derivative(self, m: int) -> tuple[np.ndarray, np.ndarray]:
        """The B-spline coefficients of f⁽ᵐ⁾, each times the root of its width; and their places."""
        if m not in self._differences:
            vector = knot_vector(self.knots - self.knots[0], self.order) / np.ptp(self.knots)
            rows = np.eye(self.knots.size - 1 + self.order)
            for degree in range(self.order, self.order - m, -1):
                spans = vector[degree + 1 : -1] - vector[1 : -degree - 1]
                # A span of zero is a break, across which nothing is penalised.
                rows = (
                    np.diff(rows, axis=0)
                    * np.divide(degree, spans, where=spans > 0, out=0 * spans)[:, None]
                )
                vector = vector[1:-1]
            lower, upper = vector[: len(rows)], vector[-len(rows) :]
            places = self.knots[0] + np.ptp(self.knots) * (lower + upper) / 2
            is_wide = upper > lower
            self._differences[m] = (
                (rows * np.sqrt((upper - lower) / (self.order - m + 1))[:, None])[is_wide],
                places[is_wide],
            )
        return self._differences[m]

    def explore(self, risk_of: Callable[[Penalty], float], most: int) -> None:
        """Call `risk_of` for up to `most` penalties: always those next to the best so far."""
        risks = {START: risk_of(START)}
        while True:
            best = min(risks, key=risks.__getitem__)
            fresh = [penalty for penalty in self._neighbours(best) if penalty not in risks]
            if not fresh or len(risks) >= most:
                return
            risks |= {penalty: risk_of(penalty) for penalty in fresh[: most - len(risks)]}

    def _neighbours(self, penalty: Penalty) -> Iterator[Penalty]:
        matters = (True, np.ptp(self.log_widths) > 0.1, np.ptp(self.log_noise) > 0.1)
        for (i, values), step in itertools.product(enumerate(_AXES), (1, -1)):
            if matters[i] and 0 <= (j := values.index(penalty[i]) + step) < len(values):
                yield Penalty._make((*penalty[:i], values[j], *penalty[i + 1 :]))
