"""Diagrammatic Monte Carlo for G(k, τ) of the Fröhlich polaron, after Prokof'ev and Svistunov.

A diagram is its length τ and an unordered set of phonon lines (start, end, q), which may cross.
The electron's momentum p at any time is k minus the sum of the q above it. With ω₀ = m = 1, the
weight is

    exp(μτ − ∫p²/2) · Π 2√2πα/((2π)³q²) · exp(−(end − start)) d³q d(start) d(end).

A new line draws its length Δ from exp(−Δ)/√(πΔ), and its q with a uniform direction and a
half-normal size of variance 1/Δ. That cancels all of the line's weight but α · exp(q·P), where P
is the integral of the electron's momentum under the line, without the line itself.

k points along z. It is kept as the q of the last row of `lines`, which no line ever reaches.
"""

import math
from typing import Any

import numpy as np

from bhm_mpi.analysis.guide.kernels import NO_BIAS, Line, bias_at
from bhm_mpi.analysis.guide.table import BiasTable
from bhm_mpi.checks import real, whole
from bhm_mpi.compiled import Kernel, inlined
from bhm_mpi.errors import InputError, Json

_START, _END, _Q = 0, 1, 2  # the columns of a line
_K = _Q + 2
_UPDATES_PER_SAMPLE = 8
Norm = float | np.ndarray
Vector = tuple[float, float, float]


@inlined
def _momentum_under(lines: np.ndarray, order: int, start: float, end: float) -> Vector:
    """∫p from `start` to `end`, due to the first `order` lines."""
    x, y, z = 0.0, 0.0, lines[-1, _K] * (end - start)
    for i in range(order):
        overlap = max(min(end, lines[i, _END]) - max(start, lines[i, _START]), 0.0)
        x -= overlap * lines[i, _Q]
        y -= overlap * lines[i, _Q + 1]
        z -= overlap * lines[i, _Q + 2]
    return x, y, z


@inlined
def _coupling(lines: np.ndarray, i: int, p: Vector) -> float:
    return lines[i, _Q] * p[0] + lines[i, _Q + 1] * p[1] + lines[i, _Q + 2] * p[2]


@inlined
def _square(lines: np.ndarray, i: int) -> float:
    return lines[i, _Q] ** 2 + lines[i, _Q + 1] ** 2 + lines[i, _Q + 2] ** 2


@inlined
def _draw_line(
    rng: np.random.Generator, lines: np.ndarray, i: int, start: float, end: float
) -> None:
    x, y, z = rng.standard_normal(), rng.standard_normal(), rng.standard_normal()
    size = abs(rng.standard_normal()) / math.sqrt((end - start) * (x * x + y * y + z * z))
    lines[i, _START], lines[i, _END] = start, end
    lines[i, _Q], lines[i, _Q + 1], lines[i, _Q + 2] = size * x, size * y, size * z


@inlined
def _swap(lines: np.ndarray, i: int, j: int) -> None:
    for column in range(lines.shape[1]):
        lines[i, column], lines[j, column] = lines[j, column], lines[i, column]


@inlined
def _pick_last(rng: np.random.Generator, lines: np.ndarray, order: int) -> Vector:
    """Move a random line to the last place, and return P under it."""
    last = order - 1
    _swap(lines, int(rng.random() * order), last)
    return _momentum_under(lines, last, lines[last, _START], lines[last, _END])


@inlined
def _add(rng: np.random.Generator, lines: np.ndarray, order: int, tau: float, alpha: float) -> bool:
    start = tau * rng.random()
    end = start + 0.5 * rng.standard_normal() ** 2
    if not start < end < tau:
        return False
    _draw_line(rng, lines, order, start, end)
    gain = math.exp(_coupling(lines, order, _momentum_under(lines, order, start, end)))
    return rng.random() * (order + 1) < alpha * tau * gain


@inlined
def _remove(
    rng: np.random.Generator, lines: np.ndarray, order: int, tau: float, alpha: float
) -> bool:
    p = _pick_last(rng, lines, order)
    return rng.random() * alpha * tau * math.exp(_coupling(lines, order - 1, p)) < order


@inlined
def _redraw_momentum(rng: np.random.Generator, lines: np.ndarray, order: int) -> None:
    p, last = _pick_last(rng, lines, order), order - 1
    _draw_line(rng, lines, order, lines[last, _START], lines[last, _END])
    if rng.random() < math.exp(_coupling(lines, order, p) - _coupling(lines, last, p)):
        _swap(lines, order, last)


@inlined
def _relax_momentum(rng: np.random.Generator, lines: np.ndarray, order: int) -> None:
    """Draw q from the Gaussian about P/Δ, which leaves only 1/q² to the acceptance.

    Two lines with nearly the same ends may have large momenta that cancel. Neither can then be
    removed or redrawn, and without this update the chain would stay there for ages.
    """
    p, last = _pick_last(rng, lines, order), order - 1
    length = lines[last, _END] - lines[last, _START]
    width = 1 / math.sqrt(length)
    x = p[0] / length + width * rng.standard_normal()
    y = p[1] / length + width * rng.standard_normal()
    z = p[2] / length + width * rng.standard_normal()
    if rng.random() * (x * x + y * y + z * z) < _square(lines, last):
        lines[last, _Q], lines[last, _Q + 1], lines[last, _Q + 2] = x, y, z


@inlined
def _shift_vertex(rng: np.random.Generator, lines: np.ndarray, order: int, tau: float) -> None:
    """Move one end of a line, by about the time in which its own weight decays."""
    before, last = _pick_last(rng, lines, order), order - 1
    start, end = lines[last, _START], lines[last, _END]
    energy = 1 + _square(lines, last) / 2
    action = rng.standard_normal()
    if rng.random() < 0.5:
        start -= action / energy
    else:
        end += action / energy
    if 0 < start < end < tau:
        after = _momentum_under(lines, last, start, end)
        gain = _coupling(lines, last, after) - _coupling(lines, last, before)
        if rng.random() < math.exp(gain - action):
            lines[last, _START], lines[last, _END] = start, end


@inlined
def _move_end(
    rng: np.random.Generator, lines: np.ndarray, order: int, mu: float, lower: float, upper: float
) -> float:
    """A new τ beyond the last vertex, drawn exactly from exp(μτ)."""
    for i in range(order):
        lower = max(lower, lines[i, _END])
    u, length = rng.random(), upper - lower
    if mu == 0:
        return lower + u * length
    decay = -math.log1p(u * math.expm1(-abs(mu) * length)) / abs(mu)
    return lower + decay if mu < 0 else upper - decay


@inlined
def _stretch(
    rng: np.random.Generator,
    lines: np.ndarray,
    order: int,
    tau: float,
    mu: float,
    lower: float,
    upper: float,
    bias: Line,
) -> float:
    """Multiply all times by λ and all momenta by 1/√λ, which leaves ∫p²/2 as it is."""
    power = 1.5 * order + 1  # of λ, from the measure and from proposing in ln λ
    step = rng.standard_normal() * 2 / math.sqrt(power)
    factor, action = math.exp(step), -mu * tau
    for i in range(order):
        action += lines[i, _END] - lines[i, _START]
    if not lower <= tau * factor <= upper:
        return tau
    k, drag = lines[-1, _K], 0.0
    if k != 0:  # it stays as it is
        action += k * k * tau / 2
        drag = k * (_momentum_under(lines, order, 0.0, tau)[2] - k * tau) * (math.sqrt(factor) - 1)
    drag += bias_at(bias, tau * factor) - bias_at(bias, tau)
    if rng.random() >= math.exp(power * step - (factor - 1) * action - drag):
        return tau
    shrink = 1 / math.sqrt(factor)
    for i in range(order):
        for column in range(lines.shape[1]):
            lines[i, column] *= factor if column < _Q else shrink
    return tau * factor


@inlined
def _change_momentum(
    rng: np.random.Generator, lines: np.ndarray, order: int, tau: float, least: float, most: float
) -> None:
    step = rng.standard_normal() * min(1 / math.sqrt(tau), (most - least) / 2)
    action = step * _momentum_under(lines, order, 0.0, tau)[2] + step * step * tau / 2
    if least <= lines[-1, _K] + step <= most and rng.random() < math.exp(-action):
        lines[-1, _K] += step


@Kernel
def _walk(
    rng: np.random.Generator,
    points: np.ndarray,
    lines: np.ndarray,
    order: int,
    tau: float,
    model: tuple[float, float, float, float, float, float],
    max_order: int,
    bias: Line,
) -> tuple[int, int]:
    """Fill `points` with k, τ and whether the order is zero, or stop when `lines` may run out of
    room.

    Returns the number of samples and the final order.
    """
    alpha, mu, lower, upper, least, most = model
    for i in range(len(points)):
        if order + _UPDATES_PER_SAMPLE >= len(lines):
            return i, order
        for _ in range(_UPDATES_PER_SAMPLE - 2):
            choice = rng.random()
            if choice < 0.33:
                order += order < max_order and _add(rng, lines, order, tau, alpha)
            elif order and choice < 0.66:
                order -= _remove(rng, lines, order, tau, alpha)
            elif order and choice < 0.74:
                _redraw_momentum(rng, lines, order)
            elif order and choice < 0.9:
                _relax_momentum(rng, lines, order)
            elif order:
                _shift_vertex(rng, lines, order, tau)
        end = _move_end(rng, lines, order, mu - lines[-1, _K] ** 2 / 2, lower, upper)
        rise = bias_at(bias, end) - bias_at(bias, tau)
        if rise <= 0 or rng.random() < math.exp(-rise):
            tau = end
        tau = _stretch(rng, lines, order, tau, mu, lower, upper, bias)
        if most > least:
            _change_momentum(rng, lines, order, tau, least, most)
        points[i, 0], points[i, 1], points[i, 2] = lines[-1, _K], tau, order == 0
    return len(points), order


class Polaron:
    """G(0, τ) to all orders, or up to `max_order` phonon lines, normalised by the bare diagram.

    For a flat histogram, `mu` should lie just below the ground-state energy. A guide makes up for
    any lower one.
    """

    chunk = 2**15
    domain = (0.0, 10.0)
    thermalization = 5000

    def __init__(
        self,
        rng: np.random.Generator,
        alpha: float = 2.0,
        mu: float = -2.07,
        max_order: int = 10**6,
        domain: tuple[float, float] = domain,
    ) -> None:
        alpha, mu, (lower, upper) = real("alpha", alpha), real("mu", mu), domain
        if alpha < 0:
            raise InputError(f"alpha must not be negative, not {alpha}")
        if not 0 <= lower < upper < math.inf:
            raise InputError(f"τ needs a finite domain from 0 or above, not [{lower}, {upper}]")
        self.model = (alpha, mu, float(lower), float(upper), 0.0, 0.0)
        self.max_order = whole("max_order", max_order)
        length = upper - lower
        self.bare_integral = math.exp(mu * lower) * (math.expm1(mu * length) / mu if mu else length)
        self.tau = lower + min(length / 2, 1.0)
        self.lines: np.ndarray = np.empty((0, 5))
        self.order, self.k, self.bias = 0, 0.0, NO_BIAS

    def set_bias(self, bias: BiasTable) -> None:
        if bias.table.ndim > 1:
            raise InputError("it takes a bias in τ alone, and none in k and τ")
        self.bias = bias.line

    def sample(self, rng: np.random.Generator, n: int) -> tuple[np.ndarray, np.ndarray, Norm]:
        points, norm = self.walk(rng, n)
        return points[:, 1], np.ones(n), norm

    def walk(self, rng: np.random.Generator, n: int) -> tuple[np.ndarray, Norm]:
        """[step, (k, τ)], and the norm: under a guide, that of each step."""
        points, done = np.empty((n, 3)), 0
        while done < n:
            if self.order + 2 * _UPDATES_PER_SAMPLE >= len(self.lines):
                self.lines = np.resize(self.lines, (2 * self.order + 64, 5))
            self.lines[-1, _K] = self.k
            steps, self.order = _walk(
                rng,
                points[done:],
                self.lines,
                self.order,
                self.tau,
                self.model,
                self.max_order,
                self.bias,
            )
            done += steps
            self.k, self.tau = points[done - 1, :2].tolist()
        is_bare = points[:, 2]
        return points[:, :2], (
            is_bare.sum() if self.bias is NO_BIAS else is_bare
        ) / self.bare_integral

    def get_state(self) -> Json:
        return {"k": self.k, "tau": self.tau, "lines": self.lines[: self.order].copy()}

    def set_state(self, state: Json) -> None:
        self.tau, self.lines = float(state["tau"]), np.array(state["lines"])
        self.order, self.k = len(self.lines), float(state.get("k", 0.0))


class MovingPolaron(Polaron):
    """G(k, τ) from one chain, which also walks in k. The domain is given by its corners."""

    domain: Any = ((0.0, 0.0), (1.0, 10.0))

    def __init__(
        self,
        rng: np.random.Generator,
        alpha: float = 1.0,
        mu: float = -0.95,
        max_order: int = 10**6,
        domain: Any = domain,
    ) -> None:
        if np.shape(domain) != (2, 2) or not np.isfinite(domain).all():
            raise InputError(f"the domain needs two finite corners (k, τ), not {domain}")
        (least, lower), (most, upper) = np.array(domain, float).tolist()
        super().__init__(rng, alpha, mu, max_order, (lower, upper))
        self.model, self.k = (*self.model[:4], least, most), least
        nodes, weights = np.polynomial.legendre.leggauss(200)
        k, tau = (a + (b - a) * (1 + nodes) / 2 for a, b in ((least, most), (lower, upper)))
        bare = np.exp(np.outer(mu - k**2 / 2, tau))
        self.bare_integral = float(weights @ bare @ weights) * (most - least) * (upper - lower) / 4

    def sample(self, rng: np.random.Generator, n: int) -> tuple[np.ndarray, np.ndarray, Norm]:
        points, norm = self.walk(rng, n)
        return points, np.ones(n), norm
