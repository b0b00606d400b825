"""The paper's test functions, each sampled independently as f/∫|f| with the value sign f."""

import math
from functools import cached_property

import numpy as np

from bhm_mpi.compiled import Kernel, inlined
from bhm_mpi.data.histogram.transform import Transform

CHUNK = 2**16  # two arrays of this length stay in the processor's cache
_CELLS = 2048
_CUBIC, _QUARTIC, _EXPONENTIAL, _OSCILLATING, _TRIPLE_GAUSSIAN = range(5)


@inlined
def _shape(kind: int, x: float) -> float:
    if kind == _CUBIC:
        return 1 - 1.5 * x + 2 * x**2 - 0.5 * x**3
    if kind == _QUARTIC:
        return x**4 - 0.8 * x**2
    if kind == _EXPONENTIAL:
        return math.exp(-3 * x)
    if kind == _OSCILLATING:
        return 10 + math.cos(10 * x)
    wings = math.exp(-0.5 * (x - 2) ** 2) + math.exp(-0.5 * (x + 2) ** 2)
    return math.exp(-0.5 * (x / 0.2) ** 2) + 0.4 * wings


@Kernel
def _shapes(kind: int, x: np.ndarray) -> np.ndarray:
    values = np.empty_like(x)
    for i in range(x.size):
        values[i] = _shape(kind, x[i])
    return values


@Kernel
def _draw(rng: np.random.Generator, x: np.ndarray, kind: int, cells: np.ndarray) -> np.ndarray:
    """Turn uniform numbers `x` into positions, and return their signs.

    This is rejection sampling under a staircase of cells with equal areas. One number picks a
    cell and a height in it. Below the lowest |f| of the cell the point is sure to be accepted,
    and that same number, stretched, serves as its position.
    """
    signs = np.empty(x.size)
    for i in range(x.size):
        u = x[i] * len(cells)
        while True:
            j, height = np.uint32(np.int32(u)), u - np.int32(u)
            if height < cells[j, 0]:
                x[i], signs[i] = cells[j, 1] + height * cells[j, 2], cells[j, 3]
                break
            x[i] = cells[j, 1] + rng.random() * cells[j, 4]
            value = _shape(kind, x[i])
            if height * cells[j, 5] < abs(value):
                signs[i] = math.copysign(1, value)
                break
            u = rng.random() * len(cells)
    return signs


class Example:
    """A sampler function that knows its domain and its true function."""

    chunk = CHUNK

    def __init__(self, kind: int, lower: float, upper: float) -> None:
        self._kind = kind
        self.domain = (lower, upper)

    def __call__(self, rng: np.random.Generator, n: int) -> tuple[np.ndarray, np.ndarray]:
        x = rng.random(n)
        return x, _draw(rng, x, self._kind, self._cells)

    def truth(self, x: np.ndarray) -> np.ndarray:
        inside = (x >= self.domain[0]) & (x <= self.domain[1])
        return np.where(inside, self._values(x) / self._cumulative[1][-1], 0.0)

    def _values(self, x: np.ndarray) -> np.ndarray:
        return _shapes(self._kind, np.array(x, float).ravel()).reshape(np.shape(x))

    @cached_property
    def _cumulative(self) -> tuple[np.ndarray, np.ndarray]:
        """∫|f| up to each point of a fine grid."""
        x, step = np.linspace(*self.domain, 2**17 + 1, retstep=True)
        return x, np.append(0, np.cumsum(np.abs(self._values(x[1:] - step / 2))) * step)

    @cached_property
    def _cells(self) -> np.ndarray:
        """For each cell: the sure share of its height, its left end, the stretch from that share
        to its width, the sign there, its width and its height."""
        x, mass = self._cumulative
        # The even part keeps cells narrow where f vanishes, so that none needs a large area.
        spacing = mass / mass[-1] + 0.2 * (x - x[0]) / (x[-1] - x[0])
        edges = np.interp(np.linspace(0, spacing[-1], _CELLS + 1), spacing, x)
        widths = np.diff(edges)
        values = self._values(edges[:-1, None] + widths[:, None] * np.linspace(0, 1, 17))
        margin = np.abs(np.diff(values)).max(axis=1)  # more than f can do between two probes
        heights = ((np.abs(values).max(axis=1) + margin) * widths).max() / widths
        sure = np.maximum(np.abs(values).min(axis=1) - margin, 0) / heights
        stretch = np.divide(widths, sure, out=np.zeros_like(sure), where=sure > 0)
        return np.column_stack([sure, edges[:-1], stretch, np.sign(values[:, 0]), widths, heights])


cubic = Example(_CUBIC, 1.0, 2.8)
quartic = Example(_QUARTIC, -1.0, 1.0)
exponential = Example(_EXPONENTIAL, 1.0, 2.8)
oscillating = Example(_OSCILLATING, 1.0, math.pi + 0.6)
triple_gaussian = Example(_TRIPLE_GAUSSIAN, -5.0, 5.0)


class _Divergent:
    """1/(π√x(1 + x)) on [0, ∞), by inverting its distribution function."""

    chunk = CHUNK
    domain = (0.0, math.inf)
    transform = Transform("arctan", power=0.5)

    def __call__(self, rng: np.random.Generator, n: int) -> tuple[np.ndarray, np.ndarray]:
        return np.tan(rng.random(n) * (np.pi / 2)) ** 2, np.ones(n)

    @np.errstate(divide="ignore")
    def truth(self, x: np.ndarray) -> np.ndarray:
        return 1 / (np.pi * np.sqrt(x) * (1 + x))


divergent = _Divergent()
