"""The Fit with what the user knows: first its symmetry, and then its conditions.

Both are linear steps, which the curve, every error method and the replicates take alike.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bhm_mpi.analysis.results.coarse_bins import coarse_bins
from bhm_mpi.analysis.results.fit import Fit, with_details
from bhm_mpi.analysis.results.records import details_of
from bhm_mpi.likelihoods.plain import Observation
from bhm_mpi.splines.constraints.conditioning import Conditioning, conditioned, gradients
from bhm_mpi.splines.constraints.conditions import parsed
from bhm_mpi.splines.constraints.symmetry import asymmetry, symmetry_signs
from bhm_mpi.splines.curve import Curve
from bhm_mpi.splines.spline import Spline


def with_knowledge(fit: Fit, observed: Observation) -> Fit:
    if not (fit.options.symmetry or fit.options.conditions):
        return fit
    finest = details_of(fit).errors["resolution"]
    fit = _changed(fit, lambda spline: spline.on_knots_of(finest))
    if fit.options.symmetry:
        fit = _symmetric(fit, observed)
    if fit.options.conditions:
        fit = _conditioned(fit)
    details = details_of(fit)
    assert details.shown is not None
    residuals = coarse_bins(observed, details.curve)[:1]
    return with_details(fit, shown=np.vstack([residuals, details.shown[1:]]))


def _changed(fit: Fit, change: Callable[[Spline], Spline]) -> Fit:
    """The fit with the same linear change in all of its splines."""
    details = details_of(fit)
    return with_details(
        _with_refits(fit, lambda rows: change(details.curve.adjusted.like(rows.T)).coefficients.T),
        curve=change(details.curve),
        errors={name: change(modes) for name, modes in details.errors.items()},
        unsampled=details.unsampled and change(details.unsampled),
    )


def _with_refits(fit: Fit, change: Callable[[np.ndarray], np.ndarray]) -> Fit:
    """With a change of the rows of parameters in its replicates and its evolution."""
    evolution = fit.evolution and replace(
        fit.evolution, increments=change(fit.evolution.increments)
    )
    replicates = None if fit.replicates is None else change(fit.replicates)
    return replace(fit, replicates=replicates, evolution=evolution)


def _symmetric(fit: Fit, observed: Observation) -> Fit:
    before = details_of(fit)
    signs = symmetry_signs(fit.options.symmetry, before.curve.axis, None)
    found = asymmetry(before.curve, before.errors_by("total").splines, signs)
    fit = _changed(fit, lambda spline: spline.symmetrised(signs))
    fit = with_details(
        fit, asymmetry=found, support=before.support and before.support.mirrored(signs)
    )
    curve, errors = details_of(fit).curve, details_of(fit).errors
    # The bias of a symmetric function is symmetric too, so it does not average out as noise does.
    then, now = (curve.norm_of([one["resolution"]]) for one in (before.errors, errors))
    factor = min(then / (now or 1), 2 ** (np.count_nonzero(signs) / 2))
    fit = with_details(
        fit,
        errors=errors | {"resolution": curve.like(errors["resolution"].coefficients * factor)},
        poles=before.poles and before.poles.symmetrised(signs[0], factor),
    )
    if curve.exponent is None:
        return fit
    # The mean of two logarithms is a little low.
    shift = curve.constant(
        np.log(observed.total(before.curve) / observed.total(curve))
    ).coefficients
    return _moved(
        _with_refits(fit, lambda rows: rows + shift), curve.exponential(curve.exponent + shift)
    )


def _moved(fit: Fit, curve: Spline) -> Fit:
    """With another curve on the same knots. The error modes of ln f are relative to it."""
    errors = {
        name: curve.like(modes.coefficients) for name, modes in details_of(fit).errors.items()
    }
    return with_details(fit, curve=curve, errors=errors)


def _conditioned(fit: Fit) -> Fit:
    before, conditions = details_of(fit), parsed(fit.options.conditions)
    errors = before.errors_by("total") if before.curve.exponent is None else before.errors_of_fit
    total = np.hstack([one.coefficients for one in errors.splines])
    curve, conditioning, misses = conditioned(before.curve, total, conditions)
    gain, rows = conditioning.gain, gradients(conditions, curve)

    def projected(changes: np.ndarray) -> np.ndarray:
        return changes - gain @ (rows @ changes)

    def refits(old: np.ndarray) -> np.ndarray:
        new = curve.parameters[:, None] + projected((old - before.curve.parameters).T)
        return conditioning.corrected(curve, new).T

    modes = {name: projected(one.coefficients) for name, one in before.errors.items()}
    own = [gain[:, i] * one.error for i, one in enumerate(conditions) if one.error]
    modes["resolution"] = np.column_stack([modes["resolution"], *own])
    return with_details(
        _with_refits(fit, refits),
        curve=curve,
        errors={name: curve.like(columns) for name, columns in modes.items()},
        unsampled=before.unsampled and _obeying(before.unsampled, curve, conditioning),
        conditioning=conditioning,
        misses=tuple(misses),
    )


def _obeying(unsampled: Spline, curve: Spline, conditioning: Conditioning) -> Spline:
    """What may lie where no sample fell, with the rest of f making up for it in the conditions."""
    rows, shapes = gradients(conditioning.conditions, unsampled), conditioning.gain
    if curve.exponent is None:
        return unsampled.like(unsampled.coefficients - shapes @ (rows @ unsampled.coefficients))
    if not isinstance(curve, Curve):  # the terms of a surface cannot be scaled one by one
        return unsampled
    is_exact = [not one.error for one in conditioning.conditions]
    rows, shapes = rows[is_exact], shapes[:, is_exact] * np.exp(curve.parameters)[:, None]
    mix = np.linalg.pinv(rows @ shapes) @ rows @ unsampled.coefficients
    return unsampled.like(unsampled.coefficients - shapes @ mix)
