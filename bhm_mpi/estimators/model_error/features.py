"""Kinks, steps and divergences along one coordinate, which all smooth fits miss alike.

In windows of all sizes, a parabola with such a feature is fitted to the bins. It must describe them
about as well as the spline does, and better than a polynomial with as many parameters.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bhm_mpi.data.measurements import tree
from bhm_mpi.data.measurements.measurements import Deviations
from bhm_mpi.data.noise.pooling import POOLED_SAMPLES, variance_for_tests
from bhm_mpi.data.noise.variances import independent_variances
from bhm_mpi.data.noise.whitening import whitening_matrix
from bhm_mpi.estimators.model_error import tuning
from bhm_mpi.likelihoods.plain import Observation
from bhm_mpi.method.extensions.residuals import Residuals
from bhm_mpi.splines.curve import Curve

_FEWEST_BINS, _FINER, _PLACES = 12, 7, 64  # a window has up to 2·2^_FINER bins
# The powers above 1 are no divergences. Without them, an end like x^1.5 would be taken for one.
_POWERS = np.array([k / 10 for k in range(-9, 9) if k] + [1.2, 1.5, 1.8])
_CURVED = 9.0  # χ² by which a plain parabola must fail, for a window to be searched
_MOST_WINDOWS = 400


class LocalFit(NamedTuple):
    """A parabola with a feature, in one window."""

    kind: str
    place: float  # in y
    power: float  # f has a term |y − place|^power on one side
    window: tuple[float, float]
    values: Callable[[np.ndarray], np.ndarray]  # at y
    gain: float  # in χ², over the plain parabola
    lead: float  # over the best smooth rival
    deficit: float  # against the spline

    @property
    def is_adequate(self) -> bool:
        """Whether it fits about as well as the spline, which spends more parameters on a step."""
        return self.deficit < tuning.SLACK * (1.5 if self.power == 0 else 1)

    @property
    def is_clear(self) -> bool:
        if self.kind == "kink":
            is_better = self.lead > tuning.CLEAR and self.deficit < -tuning.CLEAR_KINK
            # At the margin of a window, no polynomial can follow even a smooth flank.
            is_central = abs(self.place - np.mean(self.window)) < np.ptp(self.window) / 4
            return is_better or (self.lead > tuning.SHARP_KINK and is_central)
        is_needed = self.lead > tuning.CLEAR and self.gain > tuning.CLEAR_STEP**2
        return is_needed and self.power <= 0


class Window(NamedTuple):
    bounds: np.ndarray  # of its bins
    weights: np.ndarray  # [datum, bin]: turn the bins' plain integrals into data with white noise
    data: np.ndarray  # in those units
    chi2: float  # of the spline
    powers: np.ndarray  # [datum, m]: the weighted integrals of uᵐ up to u⁴, for u from −1 to 1
    quartic: np.ndarray  # orthonormal columns that span those, the parabola's first
    rest: np.ndarray  # what a parabola leaves of the data


@dataclass(frozen=True)
class Profile:
    """Data along one coordinate. All but the bounds are trees, with the bins of all levels."""

    bounds: np.ndarray  # of the finest bins
    values: np.ndarray
    residuals: np.ndarray  # of the spline
    masses: np.ndarray
    variances: np.ndarray  # smoothed, as for independent samples
    ratios: np.ndarray  # by which the streams multiply them
    deviations: Deviations | None = None  # if given, they tell the noise of every shape instead

    def window(self, n: int, j: int) -> Window | None:
        """The bins j and j + 1 of level n, on a finer level; None if too few have a weight."""
        depth = self.values.size.bit_length() - 2
        finer = min(_FINER, depth - n)
        nodes = np.arange((1 << n) + j << finer, (1 << n) + j + 2 << finer)
        bounds = self.bounds[j << depth - n : (j + 2 << depth - n) + 1 : 1 << depth - n - finer]
        is_known = (self.variances[nodes] > 0) & (np.diff(bounds) > 0)
        if np.count_nonzero(is_known) < _FEWEST_BINS:
            return None
        whitening = np.zeros((np.count_nonzero(is_known), nodes.size))
        whitening[:, is_known] = self._whitening(nodes[is_known], n, finer)
        weights = whitening * (self.masses[nodes] / np.where(is_known, np.diff(bounds), 1))
        chi2 = np.sum((whitening @ self.residuals[nodes]) ** 2)
        data = whitening @ self.values[nodes]
        half = np.ptp(bounds) / 2
        primitives = np.vander((bounds - bounds[0]) / half - 1, 6, increasing=True)[:, 1:]
        powers = weights @ np.diff(primitives, axis=0) * half / np.arange(1, 6)
        quartic = np.linalg.qr(powers)[0]
        rest = data - quartic[:, :3] @ (data @ quartic[:, :3])
        return Window(bounds, weights, data, chi2, powers, quartic, rest)

    def _whitening(self, nodes: np.ndarray, n: int, finer: int) -> np.ndarray:
        """Return the matrix that gives these bins of one level white noise of the variance 1."""
        variances = self.variances[nodes]
        deviations = self.deviations
        # The cosines need noise that is alike along the window, which the whole domain's is not.
        if deviations is None or deviations.depth < n + finer or n == 1:
            # A chain's noise is taken on the scale of the feature, a sixteenth of the window.
            ratios = self.ratios[nodes >> max(finer - 3, 0)]
            return np.diag(1 / np.sqrt(variances * ratios))
        dof = deviations.groups_per_position - 1
        return whitening_matrix(deviations.in_nodes(nodes), variances, dof)


def profile_of(observed: Observation, curve: Curve) -> Profile:
    """Return the data of one variable, with the residuals of a curve."""
    measured = observed.measured
    usual = tree.sums(independent_variances(measured, measured))
    bounds = measured.bounds(measured.depth)
    masses = measured.masses(measured.depth)
    residuals = Residuals(observed, curve, measured.depth).values
    values = measured.values
    if measured.measure:  # as if it were even within each bin, which a point is not
        means = curve.bin_integrals(bounds, None) / np.maximum(np.diff(bounds), 1e-300)
        values = residuals + tree.sums(means * masses)
    ratios = np.broadcast_to(observed.noise.weighted.ratios, usual.shape)
    if measured.is_sum and (is_filled := tree.leaves(measured.counts) >= POOLED_SAMPLES).any():
        # The noise of a bin is at most that of its finest parts, all moving together. Streams may
        # scatter by more if only some of them have the feature.
        finest = np.mean(tree.leaves(residuals)[is_filled] ** 2 / tree.leaves(usual)[is_filled])
        ratios = np.minimum(ratios, 2 * max(finest, 1) * tree.sums(np.ones(masses.size)))
    return Profile(
        bounds=bounds,
        values=values,
        residuals=residuals,
        masses=tree.sums(masses),
        variances=np.maximum(usual, variance_for_tests(usual, measured.variances)),
        ratios=ratios,
        deviations=observed.noise.chain_deviations,
    )


def local_fits(bins: Profile, breaks: np.ndarray, is_periodic: bool) -> list[LocalFit]:
    """The likely features, apart from known `breaks`.

    Of those that lie close together, the best.
    """
    fits, waiting, tried = [], [(1, 0)], 0
    while waiting and (tried := tried + 1) < _MOST_WINDOWS:
        n, j = waiting.pop(0)
        window = bins.window(n, j)
        if window is None or window.rest @ window.rest < window.chi2 + _CURVED:
            continue
        waiting += [part for k in range(3) if (part := (n + 1, 2 * j + k)) not in waiting]
        if not any(window.bounds[0] <= place <= window.bounds[-1] for place in breaks):
            ends = [0] * (j == 0) + [-1] * (j + 2 == 1 << n)
            fits += _fits_in(window, [] if is_periodic else ends)
    likely = (one for one in fits if one.lead > tuning.LIKELY and one.is_adequate)
    best: list[LocalFit] = []
    for one in sorted(likely, key=lambda one: (not one.is_clear, -one.lead)):
        if not any(abs(one.place - other.place) < np.ptp(one.window) / 4 for other in best):
            best.append(one)
    return best


def _fits_in(window: Window, ends: list[int]) -> list[LocalFit]:
    """The best kink, the best step, and the best power at each of these ends of the window."""
    bounds = window.bounds
    inner = np.linspace(3, bounds.size - 4, _PLACES)
    places = np.interp(inner, np.arange(bounds.size), bounds)
    kink, step = _best("kink", window, places, 1.0), _best("step", window, places, 0.0)
    step = step._replace(lead=min(step.lead, step.gain - kink.gain))  # a steep flank is no step
    powers = [_best("divergence", window, bounds[end], _POWERS, 1 + 2 * end) for end in ends]
    for power in powers:  # Nor is an end that bends as a power does a kink.
        kink = kink._replace(lead=min(kink.lead, kink.gain - power.gain))
    return [kink, step, *powers]


def _best(
    kind: str,
    window: Window,
    places: np.ndarray | float,
    powers: np.ndarray | float,
    side: int = 1,
) -> LocalFit:
    """The best fit of a parabola plus |y − place|^power on one side,
    among these places or powers.
    """
    quartic, rest, width = window.quartic, window.rest, np.ptp(window.bounds)
    distances = np.maximum(side * (window.bounds[:, None] - places) / width, 0)
    primitives = distances ** (powers + 1) * (side * width / (powers + 1))
    places, powers = np.broadcast_arrays(places, powers)
    shapes = window.weights @ np.diff(primitives, axis=0)
    parabola = quartic[:, :3]
    new = shapes - parabola @ (parabola.T @ shapes)
    norms = (new**2).sum(axis=0)
    gains = np.divide((rest @ new) ** 2, norms, out=np.zeros(norms.size), where=norms > 0)
    i = int(gains.argmax())

    def values(y: np.ndarray) -> np.ndarray:
        *polynomial, size = np.linalg.lstsq(np.c_[window.powers[:, :3], shapes[:, i]], window.data)[
            0
        ]
        distance = side * (y - places[i]) / width
        feature = size * (distance > 0) * np.maximum(distance, 1e-3) ** powers[i]
        return np.polyval(polynomial[::-1], 2 * (y - window.bounds[0]) / width - 1) + feature

    lead, deficit = gains[i] - np.sum((rest @ quartic) ** 2), rest @ rest - gains[i] - window.chi2
    ends = window.bounds[0], window.bounds[-1]
    return LocalFit(kind, places[i], powers[i], ends, values, gains[i], lead, deficit)
