"""The model error from one rival fit on the same knots, as one smooth mode of the bias."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from bhm_mpi.errors import InputError
from bhm_mpi.estimators.model_error import tuning
from bhm_mpi.estimators.model_error.curve import review_curve
from bhm_mpi.estimators.model_error.records import FirstFit, Review
from bhm_mpi.estimators.problem import Method
from bhm_mpi.splines.solution import Solution


def review_by_rival(first: FirstFit, derivative: int = 0) -> Review:
    """The way to its rival, as far as the errors of the two do not explain it anywhere."""
    if (rival := first.alternative()) is None:
        return Review(first.bias)
    curve, x = first.solution.curve, first.solution.curve.fine_points()
    way = rival.curve.parameters - curve.parameters
    modes = (first.noise_of(first.solution), first.bias, first.noise_of(rival), rival.bias)
    noise, bias, their_noise, their_bias = (
        (curve.adjusted.like(one.coefficients)(x, (derivative,)) ** 2).sum(axis=1) for one in modes
    )
    explained = np.maximum(noise + bias, their_noise + their_bias - noise)
    square = np.max(curve.adjusted.like(way)(x, (derivative,)) ** 2 / np.maximum(explained, 1e-300))
    share = tuning.SHARE * np.sqrt(1 - 1 / max(square, 1))
    ours, theirs = first.solution.poles, rival.poles
    return Review(
        first.bias.like(np.column_stack([first.bias.coefficients, share * way])),
        of_poles=share * (theirs.weights - ours.weights) if ours and theirs else None,
    )


def review_positive(first: FirstFit, methods: Sequence[Method], if_steep: Method) -> Review:
    """A steep f can only be fitted in ln f. Biased runs measure its slope, the mean force."""
    if not first.observed.is_steep:
        return review_curve(first, methods)

    def rival() -> Solution | None:
        with suppress(InputError):
            found = first.observed.normalised(if_steep(first.problem).solution)
            if np.array_equal(found.curve.axis_knots, first.solution.curve.axis_knots):
                return found
        return None

    return review_by_rival(replace(first, alternative=rival), derivative=1)
