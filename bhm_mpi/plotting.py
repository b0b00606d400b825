"""Pictures of a fit. They use no display unless the caller asks for pyplot's."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bhm_mpi.analysis.result import Fit
from bhm_mpi.analysis.rounds import curve_of
from bhm_mpi.errors import InputError, RunError
from bhm_mpi.formats.atomic import replacing
from bhm_mpi.histogram.histogram import Histogram
from bhm_mpi.histogram.transform import forward, inverse, is_plain, weight
from bhm_mpi.spline import hierarchy, tree
from bhm_mpi.spline.basis import interval_integrals, local_powers

_FIT, _DATA, _TRUTH, _ALARM = "#0b62a4", "#555555", "#e07b00", "#c1121f"
_SUFFIXES = (".png", ".pdf", ".svg")
_SHOWN_LEVEL = 6  # 64 bins
_SHOWN_ROUNDS = 5


def plot(fit: Fit, ax: Any = None) -> Any:
    """Draw the fit, with its error band and knots, over the binned data.

    Parameters
    ----------
    fit : Fit
    ax : matplotlib Axes, optional
        Where to draw it. Without one, a new pyplot figure also shows the residuals, the levels
        and, for a run, the evolution.

    Returns
    -------
    matplotlib Axes
        The one with the fit.
    """
    if not isinstance(fit, Fit):
        raise InputError(f"plot takes a Fit, not a {type(fit).__name__}")
    _require_matplotlib()
    if ax is not None:
        _draw_fit(ax, fit, _View.of(fit))
        return ax
    from matplotlib import pyplot

    return _draw_all(pyplot.figure(), fit)


def save_picture(fit: Fit, path: Path) -> None:
    if path.suffix.lower() not in _SUFFIXES:
        raise InputError(f"{path}: the name of a picture must end in {', '.join(_SUFFIXES)}")
    _require_matplotlib()
    from matplotlib.figure import Figure

    figure = Figure()
    _draw_all(figure, fit)
    with replacing(path, durable=False) as partial:
        figure.savefig(partial, format=path.suffix.lower()[1:], dpi=110)


def _require_matplotlib() -> None:
    try:
        import matplotlib  # noqa: F401
    except ImportError:
        raise RunError("pictures need matplotlib: install bhm-mpi with the extra [plot]") from None


@dataclass(frozen=True)
class _View:
    """The data on one level of the hierarchy, and the points at which curves are drawn."""

    x: np.ndarray
    is_logarithmic: bool
    centres: np.ndarray
    values: np.ndarray  # the fit at the centre, plus the bin's excess over the fit's integral
    errors: np.ndarray
    is_usable: np.ndarray

    @classmethod
    def of(cls, fit: Fit) -> "_View":
        axis, curve = fit.histogram._axis, fit._curve
        level = min(_SHOWN_LEVEL, axis.bins.bit_length() - 1)
        bounds = axis.grid[tree.boundaries(axis.bins, level)]
        measured = hierarchy.measure(fit.histogram)
        counts, integrals, variances = (part[tree.level(level)] for part in measured)
        if fit.streams.bin_errors == "streams":
            variances = variances * fit.streams.level_ratios[level]
        powers = local_powers(curve.knots, curve.order)
        fitted = (
            interval_integrals(curve.knots, powers, bounds[:-1], bounds[1:]) @ curve.coefficients
        )
        centres = inverse(axis.transform, (bounds[:-1] + bounds[1:]) / 2)
        scale = 1 / (np.diff(bounds) * weight(axis.transform, centres))
        values = fit(centres) + (integrals - fitted) * scale

        # An end that is infinite or singular is left half a shown bin short.
        ends = axis.edges[[0, -1]]
        ends = np.where(
            np.isfinite(ends) & (weight(axis.transform, ends) > 0), ends, centres[[0, -1]]
        )
        is_logarithmic = not is_plain(axis.transform) and ends[1] > 100 * ends[0] > 0
        lower, upper = forward(axis.transform, ends)
        x = inverse(axis.transform, np.linspace(lower, upper, 1000))
        x = np.geomspace(ends[0], ends[1], 1000) if is_logarithmic else np.clip(x, *ends)
        errors = np.sqrt(variances) * scale
        return cls(x, is_logarithmic, centres, values, errors, counts >= fit.options.min_count)

    def frame(self, ax: Any, label: str) -> None:
        ax.set(xlabel="x", ylabel=label, xscale="log" if self.is_logarithmic else "linear")
        ax.margins(x=0.01)


def _draw_all(figure: Any, fit: Fit) -> Any:
    """With fixed margins, because a layout engine would draw everything twice."""
    view, rounds = _View.of(fit), [record for record in fit._rounds if record.pieces]
    has_evolution = len(rounds) > 1
    height = 10.5 if has_evolution else 7.5
    figure.set_size_inches(11, height)
    grid = figure.add_gridspec(
        3 if has_evolution else 2,
        2,
        height_ratios=[1.5, 1, 1][: 2 + has_evolution],
        left=0.09,
        right=0.98,
        bottom=0.6 / height,
        top=1 - 0.45 / height,
        hspace=0.36,
        wspace=0.2,
    )
    main = figure.add_subplot(grid[0, :])
    _draw_fit(main, fit, view)
    _draw_residuals(figure.add_subplot(grid[1, 0]), fit, view)
    _draw_levels(figure.add_subplot(grid[1, 1]), fit)
    if has_evolution:
        _draw_evolution(figure.add_subplot(grid[2, 0]), fit, view, rounds)
        _draw_convergence(figure.add_subplot(grid[2, 1]), rounds)
    return main


def _title(ax: Any, text: str, **style: Any) -> None:
    ax.set_title(text, loc="left", y=1.0, **{"fontsize": "medium"} | style)


def _truth(fit: Fit, view: _View) -> tuple[np.ndarray, np.ndarray] | None:
    x, values = np.array(fit._origin.get("truth", [[], []]), float)
    shown = (x >= view.x[0]) & (x <= view.x[-1])
    return (x[shown], values[shown]) if shown.any() else None


def _draw_fit(ax: Any, fit: Fit, view: _View) -> None:
    values, errors = fit(view.x), fit.error(view.x)
    ax.errorbar(
        view.centres, view.values, view.errors, fmt="o", ms=2.5, lw=0.8, color=_DATA, label="data"
    )
    ax.plot(view.x, values, color=_FIT, zorder=3, label="fit ± total error")
    ax.fill_between(view.x, values - errors, values + errors, color=_FIT, alpha=0.25, lw=0)
    if truth := _truth(fit, view):
        ax.plot(*truth, "--", lw=1.2, color=_TRUTH, zorder=4, label="true function")
    knots = fit.knots[(fit.knots >= view.x[0]) & (fit.knots <= view.x[-1])]
    if knots.size:
        ax.plot(knots, fit(knots), "D", ms=5, color=_FIT, mfc="white", zorder=5, label="knots")
    view.frame(ax, "f(x)")
    if view.is_logarithmic and (values > 0).all():
        ax.set_yscale("log")
    else:
        low, high = ax.get_ylim()
        ax.set_ylim(low, high + 0.12 * (high - low))  # room for the legend
    ax.legend(loc="upper right", ncols=4, frameon=False)

    data, pieces = fit.histogram, fit.knots.size - 1
    text = f"{pieces} piece{'s' * (pieces != 1)} of order {fit.options.order}"
    text += f", {data.total:,} samples" if isinstance(data, Histogram) else ""
    flags = ["NOT ACCEPTED"] * (not fit.accepted)
    flags += ["CONSISTENT WITH ZERO"] * fit.consistent_with_zero
    if flags:
        _title(ax, f"{', '.join(flags)}: {text}", color=_ALARM, weight="bold", fontsize="large")
    else:
        _title(ax, f"{text}: accepted at threshold {fit.threshold:g}", fontsize="large")


def _draw_residuals(ax: Any, fit: Fit, view: _View) -> None:
    noisy = view.errors > 0
    pulls = (view.values - fit(view.centres))[noisy] / view.errors[noisy]
    for sigmas in (1, 2):
        ax.axhspan(-sigmas, sigmas, color=_DATA, alpha=0.1, lw=0)
    ax.axhline(0, color=_FIT, lw=1)
    x, usable = view.centres[noisy], view.is_usable[noisy]
    ax.plot(x[usable], pulls[usable], "o", ms=3, color=_DATA)
    ax.plot(x[~usable], pulls[~usable], "o", ms=3, color=_DATA, mfc="none", mew=0.6)
    reach = max(3.5, 1.1 * np.abs(pulls[usable]).max(initial=0))
    ax.set_ylim(-reach, reach)
    view.frame(ax, "(data − fit) / error of the data")
    _title(
        ax, f"Residuals of {view.centres.size} bins" + " (open: few samples)" * (not usable.all())
    )


def _draw_levels(ax: Any, fit: Fit) -> None:
    levels, chi2, limits = np.array([(v.level, v.reduced_chi2, v.limit) for v in fit.levels]).T
    fails = chi2 > limits
    ax.bar(levels, chi2, 0.6, color=np.where(fails, _ALARM, _FIT))
    ax.hlines(
        limits, levels - 0.45, levels + 0.45, "black", label=f"limit at threshold {fit.threshold:g}"
    )
    if chi2.max() > 20 * limits.min():
        ax.set_yscale("log")
        ax.set_ylim(0.1, 10 * chi2.max())
    else:
        ax.set_ylim(0, 1.2 * max(chi2.max(), limits.max()))
    ax.set(xlabel="level", ylabel="χ²/ñ", xticks=levels[:: 1 + levels.size // 14])
    ax.legend(loc="upper right", frameon=False)
    _title(ax, "Agreement on each level")


def _draw_evolution(ax: Any, fit: Fit, view: _View, rounds: list[Any]) -> None:
    """Where f spans decades, differences are only visible relative to it."""
    from matplotlib import colormaps

    final, errors = fit(view.x), fit.error(view.x)
    is_relative = view.is_logarithmic and bool((final > 0).all())
    unit = final if is_relative else 1.0
    ax.fill_between(view.x, -errors / unit, errors / unit, color=_FIT, alpha=0.25, lw=0)
    last = len(rounds) - 1
    chosen = sorted({last >> n for n in range(1, _SHOWN_ROUNDS)})
    for shade, k in zip(np.linspace(0.85, 0.1, len(chosen)), chosen, strict=True):
        if curve := curve_of(rounds[k], fit.histogram._axis):
            label = f"{rounds[k].samples / rounds[last].samples:.0%}"
            color = colormaps["viridis"](shade)
            ax.plot(view.x, (curve(view.x) - final) / unit, lw=1, color=color, label=label)
    if truth := _truth(fit, view):
        at = fit(truth[0])
        ax.plot(
            truth[0],
            (truth[1] - at) / (at if is_relative else 1),
            "--",
            lw=1.2,
            color=_TRUTH,
            label="true",
        )
    view.frame(ax, "relative difference" if is_relative else "difference")
    reach = np.abs(ax.get_ylim()).max()
    ax.set_ylim(-reach, 1.35 * reach)
    ax.legend(loc="upper center", ncols=5, frameon=False, fontsize="small", columnspacing=1)
    _title(ax, "Fits to a share of the samples, against the last and its band")


def _draw_convergence(ax: Any, rounds: list[Any]) -> None:
    from matplotlib import ticker

    samples, errors = np.array([(r.samples, r.relative_error or np.nan) for r in rounds]).T
    is_sound = np.array([r.accepted and not r.consistent_with_zero for r in rounds])
    ax.set(xlabel="samples", ylabel="relative error")
    _title(ax, "Error of each round's fit")
    if np.isnan(errors).all():
        return
    typical = np.nanmedian(errors * np.sqrt(samples))
    ax.loglog(samples, typical / np.sqrt(samples), color=_DATA, lw=1, label="1/√N")
    ax.plot(samples[is_sound], errors[is_sound], "o", ms=3, color=_FIT)
    if not is_sound.all():
        label = "not accepted, or consistent with zero"
        ax.plot(samples[~is_sound], errors[~is_sound], "x", ms=4, color=_ALARM, label=label)
    low, high = ax.get_ylim()
    ax.set_ylim(low / 1.2, high * max(1.5, (high / low) ** 0.2))  # room for the legend
    for axis in (ax.xaxis, ax.yaxis):  # typeset powers of ten would take a fifth of the drawing
        low, high = axis.get_view_interval()
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high < 100 * low else (1,)))
        axis.set_major_formatter(lambda value, _: re.sub(r"e\+?(-?)0?", r"e\1", f"{value:.4g}"))
    ax.minorticks_off()
    ax.legend(loc="upper center", ncols=2, frameon=False, fontsize="small")
