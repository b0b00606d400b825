"""Why a fit was not accepted, and what would help."""

import numpy as np

from bhm_mpi.analysis.results.records import Record
from bhm_mpi.data.histogram.axes import variable_names
from bhm_mpi.data.histogram.axis import Axis
from bhm_mpi.data.histogram.trace import lattice_bins, lattice_of
from bhm_mpi.data.measurements import boxes, tree
from bhm_mpi.data.measurements.build import sampled
from bhm_mpi.data.measurements.measurements import FEW_STREAMS
from bhm_mpi.estimators.problem import Solved
from bhm_mpi.estimators.solve import estimator_of
from bhm_mpi.method.extensions.residuals import Residuals

_KEPT, _TRIMMED_CHI2 = 0.9, 0.623  # the mean χ² of one bin, without its highest tenth
USE_BLOCKS = (
    f"Fit at least {FEW_STREAMS} independent chains as separate histograms, or give bhm.fit the "
    "chain's blocks in time as [[h1, h2, …]], or the samples themselves as an array"
)


def failure(solved: Solved) -> str:
    verdict = solved.verdict
    worst = max(verdict.levels, key=lambda level: level.deviation)
    faults = []
    if worst.deviation > verdict.threshold:
        faults.append(
            f"level {worst.level} has χ²/ñ = {worst.reduced_chi2:.3g}, above its limit "
            f"{worst.limit:.3g}"
        )
    cause, is_local = _likely_cause(solved)
    if verdict.large_residuals and verdict.large_residuals.fail and (is_local or not faults):
        y, sigmas = verdict.large_residuals.worst
        side = "above" if sigmas > 0 else "below"
        faults.append(
            f"the data lie {abs(sigmas):.1f}σ {side} the curve near {solved.measured.place(y)}"
        )
    faults = faults or ["the data are too unlikely under the estimator's prior"]
    return f"no acceptable fit: {', and '.join(faults)}. {cause}"


def _likely_cause(solved: Solved) -> tuple[str, bool]:
    """The message, and whether the cause lies at one place."""
    options, measured, noise = solved.options, solved.measured, solved.noise
    if advice := _lattice_advice(solved):
        return advice, False
    fault = solved.observed.likely_fault
    if fault and (noise.uses_streams or not _fails_everywhere(solved)):
        return fault, True
    if options.knots is not None:
        return "The given knots may be too few: leave them out, and they are searched", True
    if _fails_everywhere(solved):
        start = "The fine levels fail all over the domain"
        if measured.samples is None:
            return f"{start}: the given errors may be too small", False
        if noise.uses_streams or (noise.scatter and not noise.scatter.is_above):
            return (
                f"{start}, in the same way in every stream. If the positions are rounded or lie on "
                "a lattice, use coarser bins, whose width is a multiple of its spacing. If rows "
                "were resampled with copies, say --independent, or give the original rows their "
                "weights"
            ), False
        remedy = "Set bin_errors = 'streams'" if noise.scatter else USE_BLOCKS
        return (
            f"{start}, so correlated samples (a Markov chain) are the likely cause. {remedy}: the "
            "scatter between such streams gives the true errors"
            + ". If the counts are sums of whole-number weights, give their errors instead"
            * (not measured.trace.x.size)
        ), False
    if assumption := estimator_of(solved).assumption:
        return f"The data may not be {assumption}: the estimator 'smooth' does not assume it", True
    return (
        "The function may have a step, a divergence or a peak that the usable bins do not resolve. "
        + sharp_remedies(solved)
        + ". Check the boundary conditions too" * bool(options.boundary or np.any(options.periodic))
    ), True


def is_beyond_any_estimator(solved: Solved) -> bool:
    """None can mend wrong errors, or bins that beat against a lattice."""
    if solved.noise.scatter is None and solved.measured.trace.is_correlated:
        return True
    return not solved.verdict.accepted and bool(_lattice_advice(solved))


def sharp_remedies(solved: Solved) -> str:
    if estimator_of(solved).assumption:
        return "Use finer bins there"
    is_finest = solved.verdict.hierarchy.depth == solved.measured.depth
    edge = (
        "a step or a kink its place in `breaks`"
        if "breaks" in estimator_of(solved).options
        else "a step or an edge a `range` or other variables, in which it lies on the boundary"
    )
    return (
        f"A peak needs {'finer bins' if is_finest else 'more samples'}, a divergence a transform "
        f"with a power, and {edge}"
    )


def _lattice_advice(solved: Solved) -> str | None:
    """Better bins, if these hold unequal numbers of the only positions that occur."""
    binning = solved.measured.axis
    columns = solved.measured.trace.x.reshape(-1, binning.variables).T
    counts = boxes.from_leaves(binning, tree.leaves(solved.measured.counts))
    for a, (axis, name) in enumerate(zip(binning.axes, variable_names(binning), strict=True)):
        filled = np.moveaxis(counts, a, 0).reshape(axis.bins, -1).sum(axis=1) > 0
        if advice := _advice_for(axis, lattice_of(columns[a]) or lattice_of(_lone(axis, filled))):
            return f"In {name}, the {advice}"
    return None


def _advice_for(axis: Axis, lattice: tuple[float, float] | None) -> str | None:
    if lattice is None or not np.isfinite(axis.edges).all():
        return None
    points = np.diff(axis.edges) / lattice[1]
    offsets = (axis.edges - lattice[0]) / lattice[1]
    is_on_edges = np.abs(offsets - np.rint(offsets)).min() < 1e-6
    if (np.abs(points - np.rint(points)).max() < 1e-6 and not is_on_edges) or points.min() > 100:
        return None
    lower, upper, bins = lattice_bins(lattice, axis.edges[0], axis.edges[-1], axis.bins)
    return (
        f"positions are rounded or lie on a lattice, with a spacing of {lattice[1]:.6g}, and "
        "the bins hold unequal numbers of its points. Use coarser bins that suit it: "
        f"{bins} bins from {lower:.12g} to {upper:.12g}"
    )


def _lone(axis: Axis, is_filled: np.ndarray) -> np.ndarray:
    """The middles of the bins with samples, if empty ones lie between them all."""
    filled = np.flatnonzero(is_filled)
    is_lone = filled.size > 1 and np.diff(filled).min() > 1
    return (axis.edges[filled] + axis.edges[filled + 1]) / 2 if is_lone else np.empty(0)


def _fails_everywhere(solved: Solved) -> bool:
    """Whether the finest level fails by noise in most bins, and not by a misfit in some.

    Differences between neighbours cancel a smooth misfit, and trimming drops a sharp one.
    """
    hierarchy, finest = solved.verdict.hierarchy, solved.verdict.levels[-1]
    part = tree.level(finest.level)
    residuals = Residuals(solved.observed, solved.solution.curve, finest.level).values[part]
    pulls = (residuals * hierarchy.inverse_errors[part])[hierarchy.inverse_errors[part] > 0]
    if pulls.size < 8 or finest.deviation <= 2:
        return False
    squares = np.sort(np.diff(pulls) ** 2 / 2)
    noise = squares[: int(_KEPT * squares.size)].mean() / _TRIMMED_CHI2
    return bool(noise - 1 > (np.mean(pulls**2) - 1) / 4 > 0)


def about_lattice(fit: Record, solved: Solved) -> str | None:
    """If a smooth curve was fitted to levels that lie so far apart that bins between are empty."""
    axis, data = solved.measured.axis.axes[0], sampled(fit.histogram)
    if not (data and data.counts.ndim == 1) or estimator_of(solved).assumption:
        return None
    x, filled = solved.measured.trace.x, np.flatnonzero(data.counts)
    lattice = lattice_of(x, 2) if np.unique(x).size < x.size / 2 else None
    is_lone = filled.size > 1 and np.diff(filled).min() > 1 and data.total > 20 * filled.size
    if not (is_lone and np.isfinite(axis.edges).all()) or (
        fit.accepted and not solved.measured.is_sum
    ):
        return None
    advice = "In a run, leave out lower and upper, and the pilot gives each level a bin"
    if lattice and lattice[1] < 1.5 * np.diff(axis.edges[filled]).min():
        lower, upper, bins = lattice_bins(lattice, axis.edges[0], axis.edges[-1], axis.bins)
        advice = (
            f"Use coarser bins that suit it: {bins} bins from {lower:.12g} to {upper:.12g} have "
            f"one level each. {advice}"
        )
    return (
        f"{'no acceptable fit: ' * (not fit.accepted)}the positions are rounded or lie on a "
        f"lattice, and only {filled.size} of the {axis.bins} bins have any, so no smooth curve "
        f"describes them. For levels, the estimator is 'discrete'. {advice}"
    )
