"""Changes of variable for divergent functions and for wide or infinite domains."""

import math
from dataclasses import dataclass

import numpy as np

from bhm_mpi.checks import real
from bhm_mpi.errors import InputError, suggest

KINDS = ("identity", "arctan", "exp", "log", "asinh")


@dataclass(frozen=True)
class Transform:
    """The spline describes abs(x − origin)^power · f(x) as a function of y(x).

    Parameters
    ----------
    kind : str
        The map, with u = (x − origin)/scale: ``"arctan"`` is y = 2 arctan(u)/π, ``"exp"`` is
        y = 1 − exp(−u), ``"log"`` is y = ln u, ``"asinh"`` is y = asinh u, for long tails, and
        ``"identity"`` is y = x.
    power : float
        Power of the weight that cancels a divergence at `origin`.
    origin, scale : float
        Where the map starts, and the distance over which it changes.

    Examples
    --------
    >>> h = bhm.Histogram.regular(0, np.inf, transform=bhm.Transform("arctan", power=0.5))
    >>> h.fill(np.random.default_rng(1).standard_cauchy(100_000) ** 2)
    >>> print(f"{bhm.fit(h).integral(0, 1):.2f}")
    0.50
    """

    kind: str = "identity"
    power: float = 0.0
    origin: float = 0.0
    scale: float = 1.0

    def __post_init__(self) -> None:
        if self.kind not in KINDS:
            raise InputError(f"unknown transform {self.kind!r}: {suggest(str(self.kind), KINDS)}")
        for name in ("power", "origin", "scale"):
            number = real(f"the transform's {name}", getattr(self, name))
            object.__setattr__(self, name, number)  # The class is frozen.
        if self.scale <= 0:
            raise InputError(f"the transform's scale must be positive, not {self.scale}")


def is_plain(transform: Transform) -> bool:
    """Return whether the transform changes nothing, so that the spline is f(x) itself."""
    return transform.kind == "identity" and transform.power == 0


@np.errstate(all="ignore")
def forward(transform: Transform, x: np.ndarray) -> np.ndarray:
    """Return the spline's variable y(x), which is NaN where the map is not defined."""
    if transform.kind == "identity":
        return x
    u = (x - transform.origin) / transform.scale
    if transform.kind == "arctan":
        return np.arctan(u) / (np.pi / 2)
    if transform.kind == "asinh":
        return np.arcsinh(u)
    if transform.kind == "exp":
        return -np.expm1(-u)
    return np.log(u)


@np.errstate(all="ignore")
def inverse(transform: Transform, y: np.ndarray) -> np.ndarray:
    """Return the user's variable x(y)."""
    if transform.kind == "identity":
        return y
    if transform.kind == "arctan":
        # In doubles, tan(π/2) is large but finite.
        u = np.where(np.abs(y) == 1, y * np.inf, np.tan(y * (np.pi / 2)))
    elif transform.kind == "asinh":
        u = np.sinh(y)
    elif transform.kind == "exp":
        u = -np.log1p(-y)
    else:
        u = np.exp(y)
    return transform.origin + transform.scale * u


@np.errstate(all="ignore")
def weight(transform: Transform, x: np.ndarray) -> np.ndarray:
    """Return |x − origin|^power, the factor that cancels a divergence of f."""
    return np.abs(x - transform.origin) ** transform.power


@np.errstate(all="ignore")
def taylor_term(transform: Transform, x: np.ndarray, n: int) -> np.ndarray:
    """Return the n-th derivative of y(x) divided by n!, for n ≥ 1.

    It is (−1)ⁿ⁻¹·t/scaleⁿ. With r = √(1 + u²) and Legendre's polynomials P, the term t is

        arctan:  sin(n·arccot u)/(rⁿ·n·π/2),      exp:  exp(−u)/n!,
        asinh:   Pₙ₋₁(u/r)/(rⁿ·n),                log:  1/(uⁿ·n).
    """
    if transform.kind == "identity":
        return np.full(x.shape, 1.0 if n == 1 else 0.0)
    u = (x - transform.origin) / transform.scale
    if transform.kind == "arctan":
        r = np.hypot(1, u)
        term = np.sin(n * np.arctan2(1, u)) * r**-n / (n * np.pi / 2)
    elif transform.kind == "asinh":
        r = np.hypot(1, u)
        coefficients = np.eye(n)[-1]  # They select the polynomial of degree n − 1.
        term = np.polynomial.legendre.legval(u / r, coefficients) * r**-n / n
    elif transform.kind == "exp":
        term = np.exp(-u) / math.factorial(n)
    else:
        term = u**-n / n
    return (-1) ** (n - 1) * term / transform.scale**n


@np.errstate(all="ignore")
def chain_rule(transform: Transform, x: np.ndarray, derivative: int) -> np.ndarray:
    """Return the factors a[k, ...] that turn the derivatives of the spline into one of f.

    The d-th derivative of f(x) = s(y(x))/weight(x) is Σₖ aₖ·s⁽ᵏ⁾(y), for k from 0 to d. Here aₖ is
    d! times the coefficient of hᵈ in the Taylor series

        Tₖ(h) = (y(x + h) − y(x))ᵏ / (k!·weight(x + h)).
    """
    # T₀ = 1/weight(x + h) is a binomial series.
    series = np.zeros((derivative + 1, *x.shape))  # [power of h, ...]
    series[0] = 1 / weight(transform, x)
    if transform.power != 0:
        for n in range(1, derivative + 1):
            series[n] = series[n - 1] * (1 - n - transform.power) / (n * (x - transform.origin))

    # Tₖ = Tₖ₋₁·(y(x + h) − y(x))/k.
    highest_coefficients = [series[-1]]
    for k in range(1, derivative + 1):
        product = np.zeros_like(series)
        for n in range(1, derivative + 1):
            product[n:] += taylor_term(transform, x, n) * series[:-n]
        series = product / k
        highest_coefficients.append(series[-1])
    return math.factorial(derivative) * np.array(highest_coefficients)
