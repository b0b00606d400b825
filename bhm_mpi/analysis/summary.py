"""A fit in words for a physicist, and as plain data for a script."""

import textwrap
from dataclasses import asdict
from typing import Any

import numpy as np

from bhm_mpi.analysis.estimate import Estimate
from bhm_mpi.analysis.result import Fit
from bhm_mpi.histogram.axis import Axis
from bhm_mpi.histogram.histogram import Histogram
from bhm_mpi.histogram.transform import inverse, is_plain, weight

_WIDTH, _INDENT = 100, 12


def even_points(axis: Axis, count: int) -> np.ndarray:
    """Points that are even in y, without an end at which the function cannot be finite."""
    x = inverse(axis.transform, np.linspace(axis.grid[0], axis.grid[-1], count))
    x[[0, -1]] = axis.edges[[0, -1]]
    return x[np.isfinite(x) & (weight(axis.transform, x) > 0)]


def centres(axis: Axis, count: int) -> np.ndarray:
    """The middles of `count` parts of the domain that are equal in y."""
    lower, upper = axis.grid[[0, -1]]
    return inverse(axis.transform, lower + (np.arange(count) + 0.5) / count * (upper - lower))


def as_data(fit: Fit) -> dict[str, Any]:
    """All that a summary has beyond the verdict."""
    data = fit.histogram
    sampled = isinstance(data, Histogram)
    evolution = fit.evolution
    return {
        "pieces": fit.knots.size - 1,
        "zero_test": asdict(fit.zero_test),
        "samples": data.total if isinstance(data, Histogram) else None,
        "outside": data.outside if isinstance(data, Histogram) else None,
        "bins": data._axis.bins,
        "streams": fit.streams.count,
        "ranks": fit._ranks,
        "bin_errors": fit.streams.bin_errors,
        "variance_ratio": fit.streams.variance_ratio,
        "effective_samples": fit.streams.effective_samples if sampled else None,
        "disagreeing_streams": list(fit.streams.disagreeing),
        "levels": [asdict(level) for level in fit.levels],
        "error_methods": list(fit.methods),
        "evolution": evolution
        and {"stable": evolution.stable, "checks": evolution.checks.tolist()},
        "units": _units(fit),
        "transform": asdict(data.transform),
        "options": asdict(fit.options),
        "inputs": fit._origin.get("inputs", []),
        "warnings": list(fit.warnings),
    }


def describe(fit: Fit) -> str:
    lines = [
        textwrap.fill(
            text,
            _WIDTH,
            initial_indent=label.ljust(_INDENT),
            subsequent_indent=" " * _INDENT,
            break_on_hyphens=False,
            break_long_words=False,
        )
        for label, text in _facts(fit)
    ]
    lines += ["", describe_levels(fit)]
    x = even_points(fit.histogram._axis, 5)
    lines += ["", f"{'x':>14}   f(x) ± total error"]
    lines += [
        f"{a:14.8g}   {Estimate(b, c)}" for a, b, c in zip(x, fit(x), fit.error(x), strict=True)
    ]
    return "\n".join(lines)


def describe_levels(fit: Fit) -> str:
    rows = [
        f"{level.level:5} {level.bins:8} {level.reduced_chi2:9.3f} {level.limit:7.3f}"
        + "  fails" * (level.deviation > fit.threshold)
        for level in fit.levels
    ]
    return "\n".join([f"{'level':>5} {'bins':>8} {'χ²/ñ':>9} {'limit':>7}", *rows])


def _facts(fit: Fit) -> list[tuple[str, str]]:
    data, pieces, zero = fit.histogram, fit.knots.size - 1, fit.zero_test
    state = "accepted" if fit.accepted else "NOT ACCEPTED"
    facts = [
        (
            "Fit",
            f"{state} at threshold {fit.threshold:g}: "
            f"{pieces} piece{'s' * (pieces != 1)} of order {fit.options.order}",
        ),
        ("Knots", " ".join(f"{knot:.8g}" for knot in fit.knots[:33]) + " …" * (pieces > 32)),
        *(("Input", note) for note in fit._origin.get("inputs", [])),
    ]
    if isinstance(data, Histogram):
        count = fit.streams.count
        sample = f"{data.total:,} samples ({data.outside:,} outside) in {count} stream"
        facts.append(("Data", f"{sample}{'s' * (count != 1)}, {data._axis}"))
    else:
        facts.append(("Data", f"integrals with given errors, {data._axis}"))
    facts.append(("Units", _units(fit)))
    if not is_plain(data.transform):
        facts.append(
            ("Transform", ", ".join(f"{k} {v}" for k, v in asdict(data.transform).items()))
        )
    if constraints := _constraints(fit):
        facts.append(("Conditions", constraints))
    facts.append(("Bin errors", _bin_errors(fit)))
    verdict = "CONSISTENT WITH ZERO" if fit.consistent_with_zero else "not consistent with zero"
    p_value = f"p = {zero.p_value:.2g}" if zero.p_value > 1e-99 else "p < 1e-99"
    agree = "agree" if zero.consistent_by_paper == fit.consistent_with_zero else "disagree"
    facts.append(("Zero test", f"{verdict} ({p_value}); the paper's four conditions {agree}"))
    x = even_points(data._axis, 101)
    medians = {name: np.median(fit.error(x, name)) for name in fit._sound_methods}
    facts.append(("Errors", "medians: " + ", ".join(f"{k} {v:.2g}" for k, v in medians.items())))
    if fit.evolution and fit.evolution.checks.size:
        ratios = fit.evolution.checks[:, 2]
        state = "within its noise" if fit.evolution.stable else "MORE THAN ITS NOISE"
        change = f"other Δ and k₀ give {ratios.min():.2f} to {ratios.max():.2f} times σ*"
        facts.append(("Evolution", f"{change}, {state}"))
    return facts


def _units(fit: Fit) -> str:
    if not isinstance(fit.histogram, Histogram):
        return "those of the given integrals, per unit of x"
    if fit.histogram.norm is None:
        return (
            "sum of values per sample and per unit of x (for plain counts, a probability density)"
        )
    return "sum of values per unit of norm and per unit of x"


def _constraints(fit: Fit) -> str:
    options = fit.options
    parts = [f"f{'′' * order}({side}) = {value:g}" for side, order, value in options.boundary]
    parts += ["periodic"] * options.periodic + ["jumps suppressed"] * options.suppress_jumps
    return ", ".join(parts)


def _bin_errors(fit: Fit) -> str:
    streams = fit.streams
    if streams.bin_errors == "given":
        return "as given, and taken to be independent"
    if streams.variance_ratio is None:
        return "per sample; one stream cannot show whether its samples are correlated"
    source = "per sample" if streams.bin_errors == "samples" else "from the scatter between streams"
    return (
        f"{source}; variance ratio {streams.variance_ratio:.3g}, "
        f"{streams.effective_samples:.3g} effective samples"
    )
