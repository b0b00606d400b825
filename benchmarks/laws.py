"""Distributions with a known density, and independent or correlated samples of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import signal, special, stats

_NORMAL = np.linspace(-6.5, 6.5, 2**17 + 1)
Function = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Law:
    pdf: Function
    ppf: Function
    bounds: tuple[float, float] = (-np.inf, np.inf)  # the hard ones
    is_periodic: bool = False
    is_sharp: bool = False  # with a kink, a step, or an end that is infinitely steep
    parts: tuple[tuple[float, float, float], ...] = ()  # of a mixture: weight, mean and width

    @cached_property
    def _quantiles(self) -> np.ndarray:
        return np.interp(_NORMAL, _NORMAL[::16], self.ppf(special.ndtr(_NORMAL[::16])))

    def draw(self, rng: np.random.Generator, samples: float, time: float = 0) -> np.ndarray:
        """A Gaussian chain whose correlation decays as exp(−t/time), mapped onto the law."""
        memory = np.exp(-1 / time) if time else 0.0
        kicks = rng.normal(size=int(samples)) * np.sqrt(1 - memory**2)
        chain = signal.lfilter([1], [1, -memory], kicks, zi=[memory * rng.normal()])[0]
        place = np.clip((chain - _NORMAL[0]) / (_NORMAL[1] - _NORMAL[0]), 0, _NORMAL.size - 2)
        below, table = place.astype(int), self._quantiles
        return table[below] + (place - below) * (table[below + 1] - table[below])

    def options(self) -> dict[str, object]:
        """What a user would tell the fit: only that the law is periodic."""
        return {"range": self.bounds, "periodic": True} if self.is_periodic else {}

    def faintest_feature(self, samples: float) -> float:
        """In σ: how clearly a matched filter tells a mixture's part from one 3 times as wide."""
        x, found = np.linspace(-4, 4, 8001), [np.inf]
        for weight, mean, width in self.parts if len(self.parts) > 1 else ():
            shape = weight * (stats.norm.pdf(x, mean, width) - stats.norm.pdf(x, mean, 3 * width))
            is_near = np.abs(x - mean) < 2.5 * width
            found.append(np.sqrt(samples * np.sum((shape**2 / self.pdf(x))[is_near]) * 0.001))
        return min(found)


def of_scipy(law: stats.rv_continuous, **keywords: bool) -> Law:
    return Law(law.pdf, law.ppf, law.support(), **keywords)


def of_density(pdf: Function, lower: float, upper: float, **keywords: object) -> Law:
    """From a density up to its normalisation."""
    x = np.linspace(lower, upper, 200_001)
    cdf = np.append(0, (pdf((x[1:] + x[:-1]) / 2) * np.diff(x)).cumsum())
    keywords = {"bounds": (lower, upper)} | keywords
    return Law(lambda y: pdf(y) / cdf[-1], lambda p: np.interp(p * cdf[-1], cdf, x), **keywords)


def mixture(parts: Sequence[tuple[float, float, float]]) -> Law:
    def pdf(x: np.ndarray) -> np.ndarray:
        return sum(weight * stats.norm.pdf(x, mean, width) for weight, mean, width in parts)

    return of_density(pdf, -12, 12, bounds=(-np.inf, np.inf), parts=tuple(parts))


def periodic(pdf: Function) -> Law:
    return of_density(pdf, -np.pi, np.pi, is_periodic=True)


# Marron and Wand, Ann. Statist. 20, 712 (1992), table 1.
MIXTURES = {
    "Gaussian": [(1, 0, 1)],
    "skewed unimodal": [(1 / 5, 0, 1), (1 / 5, 1 / 2, 2 / 3), (3 / 5, 13 / 12, 5 / 9)],
    "strongly skewed": [(1 / 8, 3 * ((2 / 3) ** k - 1), (2 / 3) ** k) for k in range(8)],
    "kurtotic unimodal": [(2 / 3, 0, 1), (1 / 3, 0, 0.1)],
    "outlier": [(0.1, 0, 1), (0.9, 0, 0.1)],
    "bimodal": [(0.5, -1, 2 / 3), (0.5, 1, 2 / 3)],
    "separated bimodal": [(0.5, -1.5, 0.5), (0.5, 1.5, 0.5)],
    "skewed bimodal": [(3 / 4, 0, 1), (1 / 4, 1.5, 1 / 3)],
    "trimodal": [(9 / 20, -1.2, 0.6), (9 / 20, 1.2, 0.6), (0.1, 0, 0.25)],
    "claw": [(0.5, 0, 1), *((0.1, k / 2 - 1, 0.1) for k in range(5))],
    "double claw": [
        *((0.49, mean, 2 / 3) for mean in (-1, 1)),
        *((1 / 350, (k - 3) / 2, 0.01) for k in range(7)),
    ],
    "asymmetric claw": [
        (0.5, 0, 1),
        *((2 ** (1 - k) / 31, k + 0.5, 2.0**-k / 10) for k in range(-2, 3)),
    ],
    "asymmetric double claw": [
        *((0.46, mean, 2 / 3) for mean in (-1, 1)),
        *((1 / 300, -k / 2, 0.01) for k in (1, 2, 3)),
        *((7 / 300, k / 2, 0.07) for k in (1, 2, 3)),
    ],
    "smooth comb": [(2 ** (5 - k) / 63, (65 - 96 / 2**k) / 21, 32 / 63 / 2**k) for k in range(6)],
    "discrete comb": [
        *((2 / 7, (12 * k - 15) / 7, 2 / 7) for k in range(3)),
        *((1 / 21, 2 * k / 7, 1 / 21) for k in (8, 9, 10)),
    ],
}


def reported() -> dict[str, Law]:
    """No constant was chosen on these."""
    smooth = {
        "logistic": stats.logistic(),
        "Gumbel": stats.gumbel_r(),
        "skew normal(4)": stats.skewnorm(4),
        "t(8)": stats.t(8),
        "gamma(4)": stats.gamma(4),
        "Rayleigh": stats.rayleigh(),
        "half normal": stats.halfnorm(),
        "truncated exponential": stats.truncexpon(3),
        "beta(3, 3)": stats.beta(3, 3),
        "uniform": stats.uniform(),
        "cosine": stats.cosine(),
    }
    sharp = {
        "triangle": stats.triang(0.3),
        "trapezoid": stats.trapezoid(0.2, 0.7),
        "asymmetric Laplace": stats.laplace_asymmetric(1.5),
        "two steps": stats.rv_histogram(([2, 3, 2.5], [0, 0.31, 0.77, 1]), density=True),
        "semicircle": stats.semicircular(),
        "arcsine": stats.arcsine(),
        "Weibull(0.8)": stats.truncweibull_min(0.8, 0, 4),
    }
    circular = {
        "von Mises(4)": periodic(stats.vonmises(4, 1).pdf),
        "wrapped Cauchy": periodic(lambda x: stats.wrapcauchy(0.4).pdf(x % (2 * np.pi))),
    }
    laws = {name: mixture(parts) for name, parts in MIXTURES.items()}
    laws |= {name: of_scipy(law) for name, law in smooth.items()} | circular
    return laws | {name: of_scipy(law, is_sharp=True) for name, law in sharp.items()}


def tuning() -> dict[str, Law]:
    """The constants of the model error and of the search for singularities were chosen on these."""
    return {
        "von Mises, cut": of_density(lambda x: np.exp(2 * np.cos(x - 3)), -np.pi, np.pi),
        "shoulder": mixture([(0.6, 0, 1), (0.4, 3, 1)]),
        "three scales": mixture([(0.5, 0, 1.2), (0.3, 1, 0.3), (0.2, -1, 0.12)]),
        "spike": mixture([(0.8, 0, 1), (0.2, 0.4, 0.05)]),
        "Maxwell": of_scipy(stats.maxwell()),
        "beta(2, 5)": of_scipy(stats.beta(2, 5)),
        "exponential": of_scipy(stats.expon()),
        "sech": of_scipy(stats.hypsecant()),
        "double well": of_density(lambda x: np.exp(-3 * (x**2 - 1) ** 2), -2.5, 2.5),
        "torsion": periodic(lambda x: np.exp(np.cos(3 * x) + 0.5 * np.sin(x))),
        "Laplace": of_scipy(stats.laplace(), is_sharp=True),
        "roof": of_density(lambda x: 2 - np.abs(x - 0.2) + x**2 / 3, -1, 1, is_sharp=True),
        "ledge": of_density(lambda x: np.exp(-x) * (1 + 0.4 * (x > 0.83)), 0, 2, is_sharp=True),
        "χ²(1)": of_scipy(stats.chi2(1), is_sharp=True),
        "beta(0.6, 2)": of_scipy(stats.beta(0.6, 2), is_sharp=True),
        "χ²(3)": of_scipy(stats.chi2(3), is_sharp=True),
    }
