"""One set of samples, restored by BHM and by each baseline."""

from typing import NamedTuple

import numpy as np

import bhm_mpi as bhm
from benchmarks import baselines
from benchmarks.common import papers_example
from bhm_mpi.analysis.results.observables import PLAIN

CASES = (
    ("cubic", 1e4),
    ("quartic", 1e4),
    ("exponential", 1e4),
    ("oscillating", 1e4),
    ("oscillating", 1e6),
    ("triple_gaussian", 1e6),
)
METHODS = (
    "BHM",
    "Histogram",
    "Projection",
    "Elementary bins",
    "Reweighting",
    "Smoothing spline, GCV",
    "Smoothing spline, best λ",
)


class Comparison(NamedTuple):
    fit: bhm.Fit
    x: np.ndarray
    truth: np.ndarray
    estimates: dict[str, np.ndarray]  # one row for each candidate, where a method has some


def compare(name: str, samples: float, seed: int, with_baselines: bool = True) -> Comparison:
    plan = papers_example(name)
    assert plan.sampler.truth
    positions, values = plan.sampler.target(np.random.default_rng(seed), int(samples))
    histogram = bhm.Histogram(plan.layout.axis_for(PLAIN).edges)
    histogram.fill(positions, values)
    fit, x = bhm.fit(histogram, acceptance="paper"), plan.layout.axis_for(PLAIN).centres(500)
    domain = (fit.knots[0], fit.knots[-1])
    rows = [fit(x)]
    if with_baselines:
        rows += [
            baselines.naive_histogram(positions, values, domain, x),
            baselines.basis_projection(positions, values, fit.knots, x),
            baselines.elementary_fit(histogram, fit.knots, x),
            baselines.reweighting(positions, domain, x) if name == "exponential" else None,
            *baselines.smoothing_spline(histogram, x),
        ]
    estimates = {m: row for m, row in zip(METHODS, rows, strict=False) if row is not None}
    return Comparison(fit, x, plan.sampler.truth(x), estimates)
