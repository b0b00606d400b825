"""The second opinion from one rival fit on the same knots, as one smooth mode of the bias."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from bhm_mpi.errors import InputError
from bhm_mpi.estimators.review import tuning
from bhm_mpi.estimators.review.curve import Method, review_curve
from bhm_mpi.estimators.review.records import FirstFit, Review
from bhm_mpi.spline.biased import with_unit_integral
from bhm_mpi.spline.solution import Solution


def review_by_rival(first: FirstFit, rival: Solution, derivative: int = 0) -> Review:
    """The way to the `rival`, as far as the errors of the two do not explain it anywhere."""
    curve, x = first.solution.curve, first.solution.curve.fine_points()
    way = rival.curve.parameters - curve.parameters
    modes = (first.noise_of(first.solution), first.bias, first.noise_of(rival), rival.bias)
    noise, bias, their_noise, their_bias = (
        (curve.adjusted.like(one.coefficients)(x, (derivative,)) ** 2).sum(axis=1) for one in modes
    )
    explained = np.maximum(noise + bias, their_noise + their_bias - noise)
    square = np.max(curve.adjusted.like(way)(x, (derivative,)) ** 2 / np.maximum(explained, 1e-300))
    mode = tuning.SHARE * np.sqrt(1 - 1 / max(square, 1)) * way
    return Review(first.bias.like(np.column_stack([first.bias.coefficients, mode])))


def review_positive(first: FirstFit, methods: Sequence[Method], of_biased: Method) -> Review:
    """Biased runs can only be fitted in ln f. What they measure is its slope, the mean force."""
    if not first.weighting.measured.is_biased:
        return review_curve(first, methods)
    with suppress(InputError):
        rival = of_biased(first.weighting, first.options)[0]
        rival = with_unit_integral(rival) if first.weighting.measured.windows else rival
        if np.array_equal(rival.curve.axis_knots, first.solution.curve.axis_knots):
            return review_by_rival(first, rival, derivative=1)
    return Review(first.bias)
