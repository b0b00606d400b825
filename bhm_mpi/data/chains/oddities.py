"""Features of raw samples that no smooth density can describe, and advice on fitting the rest.

Each function whose name begins with `about_` yields one warning if it finds its feature.
"""

import itertools
import shlex
from collections.abc import Iterator, Sequence

import numpy as np

from bhm_mpi.data.chains.bins import Extent
from bhm_mpi.data.histogram.axes import corners
from bhm_mpi.data.histogram.axis import Binning
from bhm_mpi.data.histogram.trace import lattice_of
from bhm_mpi.errors import InputError, Objection

POINT_MASS_FRACTION = 0.01  # A value with a smaller fraction of the samples does little harm.
POINT_MASS_SAMPLES = 20  # Fewer equal samples may be a Markov chain's rejected moves.
MAX_POINT_MASSES = 3  # All values but this many of the most frequent ones count as ordinary.
POINT_MASS_CONTRAST = 10  # Unlike a lattice's point, a point mass is this much more frequent.
POINT_MASS_MARGIN = 1e-6  # The advised range avoids it by this fraction of the samples' span.

RIDGE_CORRELATION = 0.995  # At this correlation, a ridge is a tenth as wide as the samples' spread.
SLOPE_DIGITS_RANGE = (2, 9)  # The significant digits of the slope in the advice.
MIN_SQUARED_RIDGE_WIDTH = 1e-16  # Keeps the logarithm finite if the correlation is exactly 1.

FEW_EFFECTIVE_SAMPLES = 100  # Weights get a warning if they leave fewer effective samples.
MANY_ROWS_PER_EFFECTIVE_SAMPLE = 10  # Below this, the chain is just short, and gets no warning.

MIN_CURVE_POINTS = 100  # Fewer distinct values cannot show that the samples lie on a curve.
MAX_CURVE_POINTS_PER_Y = 4  # A y that repeats more often is discrete, and flat between its steps.
CURVE_QUANTILE = 0.9  # The samples lie on a curve if this fraction of them does.
CURVE_TOLERANCE = 1e-5  # Relative to the spread. Rounding moves a point this far off its curve.
SPREAD_QUANTILES = (0.1, 0.9)  # The spread is the distance between these, so tails do not count.


def notes_on_outliers(extent: Extent, axis: int, name: str) -> Iterator[str]:
    """Name the samples that lie so far from all others on an axis that the bins omit them."""
    below, above = extent.outliers(axis)
    outliers = [*extent.lowest[:below, axis], *extent.highest[:above, axis]]
    if not outliers:
        return
    samples_lie = "sample lies" if len(outliers) == 1 else "samples lie"
    positions = ", ".join(f"{x:.6g}" for x in outliers)
    yield (
        f"{len(outliers)} {samples_lie} far from all others, at {name} = {positions}. The fit "
        "leaves that out, as outside its domain: check whether it is a fault of the simulation"
    )


def about_point_mass(extent: Extent, binning: Binning, axis: int, command: str) -> Iterator[str]:
    """Warn if many samples inside the domain have exactly the same position, and others do not.

    The advice is a range for the side of that position which has more samples.
    """
    x = extent.preview[:, axis]
    distinct, counts = np.unique(x, return_counts=True)
    position = distinct[counts.argmax()]
    edges = binning.axes[axis].edges
    if not (_has_point_mass(counts) and edges[0] <= position <= edges[-1]):
        return
    levels = lattice_of(distinct, 2)
    if levels and np.isclose(levels[1], np.median(np.diff(edges))):
        return  # Each level has a bin of its own, however full that is.

    domain = corners(binning).T  # [axis, lower or upper]
    max_margin = POINT_MASS_MARGIN * np.ptp(x)
    samples_below = x[x < position]
    samples_above = x[x > position]
    if samples_below.size > samples_above.size:
        side = "below"
        half_gap = (position - samples_below.max()) / 2
        domain[axis, 1] = position - min(half_gap, max_margin)
    else:
        side = "above"
        half_gap = (samples_above.min() - position) / 2
        domain[axis, 0] = position + min(half_gap, max_margin)

    if command:
        ends = " ".join(f"{end:.12g}" for end in domain.ravel())
        advice = f":\n    {command} --range {ends}"
    else:
        advice = f", give range={domain.squeeze().tolist()}"
    yield Objection(
        f"{counts.max() / x.size:.0%} of the samples are exactly {position:.12g}, which no smooth "
        f"density can describe. To fit those {side} it{advice}"
    )


def _has_point_mass(counts: np.ndarray) -> bool:
    """Return whether the most frequent value stands out, given how often each value occurs."""
    if counts.size <= MAX_POINT_MASSES:
        return False
    descending = np.sort(counts)[::-1]
    threshold = max(
        POINT_MASS_FRACTION * counts.sum(),
        POINT_MASS_SAMPLES,
        POINT_MASS_CONTRAST * descending[MAX_POINT_MASSES],
    )
    return bool(descending[0] > threshold)


def about_ridge(extent: Extent, words: Sequence[str], command: str) -> Iterator[str]:
    """Warn if two variables x and y are so correlated that the samples lie on a narrow ridge.

    The advice is to fit y − slope·x in place of y. That is a shear, which keeps the density.
    `words` are the variables as a command line selects them.
    """
    if len(extent.variables) < 2 or not extent.preview.std(axis=0).all():
        return
    correlations = np.triu(np.corrcoef(extent.preview.T), 1)
    x_axis, y_axis = np.unravel_index(np.abs(correlations).argmax(), correlations.shape)
    correlation = correlations[x_axis, y_axis]
    if abs(correlation) < RIDGE_CORRELATION:
        return

    covariance = np.cov(extent.preview.T)
    slope = covariance[x_axis, y_axis] / covariance[x_axis, x_axis]
    # The slope needs one digit more than the ridge's relative width, √(1 − correlation²).
    squared_width = 1 - correlation**2 + MIN_SQUARED_RIDGE_WIDTH
    digits = int(np.clip(1 - 0.5 * np.log10(squared_width), *SLOPE_DIGITS_RANGE))
    factor = f"{abs(slope):.{digits}g}*".removeprefix("1*")
    x_word = words[x_axis]
    y_word = words[y_axis]

    advice = ""
    if command:
        typed_sign = "-" if slope > 0 else "+"
        new_words = list(words)
        new_words[y_axis] = f"{y_word}{typed_sign}{factor}{x_word}"
        advice = f":\n    {command} --x {shlex.quote(','.join(new_words))}"
    printed_sign = "−" if slope > 0 else "+"
    formula = f"{y_word} {printed_sign} {factor.replace('*', '·')}{x_word}"
    yield Objection(
        f"{x_word} and {y_word} have a correlation of {correlation:.{2 * digits}g}, so "
        f"the samples lie on a ridge that the bins may not resolve. Fit {formula} in place of "
        f"{y_word}, which has the same density{advice}"
    )


def about_uneven_weights(rows: float, effective_samples: float) -> Iterator[str]:
    """Warn if the weights from a bias leave only a small effective sample size."""
    if effective_samples < min(FEW_EFFECTIVE_SAMPLES, rows / MANY_ROWS_PER_EFFECTIVE_SAMPLE):
        yield Objection(
            f"a few rows carry the weight: the {rows:,.0f} are worth only {effective_samples:.3g} "
            "samples, so the result and its errors may be far off. Check kT and the units of the "
            "bias, and that the offset c(t) of metadynamics is taken off; or leave out the start "
            "with --discard"
        )


def note_on_weights(rows: float, effective_samples: float) -> str:
    """Return the note that gives the effective sample size under the weights from a bias."""
    return (
        f"with the bias as weights, the {rows:,.0f} rows are worth {effective_samples:,.0f}, "
        "before any correlation"
    )


def require_joint_density(extent: Extent, names: Sequence[str]) -> None:
    """Refuse two variables of which one is a function of the other: they have no joint density."""
    for x_axis, y_axis in itertools.permutations(range(len(names)), 2):
        if _is_function(extent.preview[:, x_axis], extent.preview[:, y_axis]):
            x_name = names[x_axis]
            y_name = names[y_axis]
            raise InputError(
                f"{y_name} is a function of {x_name}, so the samples lie on a curve and have "
                f"no density in both. Fit {x_name} without {y_name}"
            )


def _is_function(x: np.ndarray, y: np.ndarray) -> bool:
    """Return whether y is a smooth function of x.

    If it is, nearly every point lies on the straight line between its two neighbours in x.
    """
    x, first_rows = np.unique(x, return_index=True)
    y = y[first_rows]
    if np.unique(y).size < max(MIN_CURVE_POINTS, x.size / MAX_CURVE_POINTS_PER_Y):
        return False
    interpolated = y[:-2] + (y[2:] - y[:-2]) * (x[1:-1] - x[:-2]) / (x[2:] - x[:-2])
    distance = np.quantile(np.abs(y[1:-1] - interpolated), CURVE_QUANTILE)
    spread = np.ptp(np.quantile(y, SPREAD_QUANTILES))
    return bool(distance < CURVE_TOLERANCE * spread)
