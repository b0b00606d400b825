"""What a fit of ln f predicts for biased windows, and its normalisation."""

from dataclasses import replace
from typing import cast

import numpy as np

from bhm_mpi.histogram.axes import Axes, corners
from bhm_mpi.histogram.windows import node_places, nodes_of
from bhm_mpi.measurements import boxes
from bhm_mpi.measurements.biased import DEEPEST, Prediction, Windows
from bhm_mpi.measurements.measure import BoxMeasure, PointMasses
from bhm_mpi.measurements.measurements import Measurements
from bhm_mpi.spline.curve import Curve
from bhm_mpi.spline.response import Response
from bhm_mpi.spline.solution import Solution
from bhm_mpi.spline.spline import LARGEST_EXPONENT, Spline
from bhm_mpi.spline.surface import Surface


def prediction_of(windows: Windows, curve: Spline) -> Prediction:
    if isinstance(curve, Surface):
        return prediction_from_means(windows, curve.bin_means.expand(curve.parameters))
    return windows.predict(cast(Curve, curve.adjusted).in_y(_places(windows)))


def prediction_from_means(windows: Windows, means: np.ndarray) -> Prediction:
    """From the mean of ln f in each bin of a grid."""
    rises = boxes.rises(windows.binning, means).reshape(means.ndim, -1)
    return windows.predict(
        means.reshape(-1, 1) + rises.T @ (nodes_of(windows.nodes, means.ndim) - 0.5).T
    )


def following(measured: Measurements, curve: Spline) -> Measurements:
    """The measurements with the measure that any windows of theirs have under this fit."""
    if (windows := measured.windows) is None:
        return measured
    prediction = prediction_of(windows, curve)
    if isinstance(curve, Surface):
        means = curve.bin_means.expand(curve.parameters)
        return replace(measured, measure=box_measure(prediction, curve.axis, means))
    places = _places(windows).ravel()
    sizes = np.exp(
        np.clip(cast(Curve, curve.adjusted).in_y(places), -2 * DEEPEST, LARGEST_EXPONENT)
    )
    return replace(measured, measure=PointMasses(places, prediction.at_nodes.ravel() / sizes))


def box_measure(prediction: Prediction, axes: Axes, means: np.ndarray) -> BoxMeasure:
    sizes = np.maximum(Response(axes, means, None, True).exponential(means), np.exp(-2 * DEEPEST))
    return BoxMeasure(
        prediction.totals.reshape(axes.shape) / sizes, np.zeros((axes.variables, *axes.shape))
    )


def with_unit_integral(solution: Solution) -> Solution:
    """With ∫f = 1 in the fit and in all its changes. The windows leave that factor open."""
    curve, one = solution.curve, solution.curve.constant(1).coefficients
    curve = curve.exponential(curve.parameters - one * curve.adjusted(curve.fine_points()).max())
    each = [curve.like(np.eye(one.size))]
    integrals = curve.weighted_integrals(
        each, lambda x: np.ones((len(x), 1)), *corners(curve.axis)
    )[1][0]
    shares = integrals / (integrals @ one)
    curve = curve.exponential(curve.parameters - one * np.log(integrals @ one))
    modes, bias = (
        m - np.outer(one, shares @ m) for m in (solution.modes, solution.bias.coefficients)
    )
    return replace(solution, curve=curve, modes=modes, bias=curve.like(bias))


def _places(windows: Windows) -> np.ndarray:
    return node_places(windows.binning, np.arange(windows.binning.bins), windows.nodes)[..., 0]
