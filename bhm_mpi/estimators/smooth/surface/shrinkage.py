"""The fit of given terms, each fit as far as the spectrum says that it is noise.

One solve gives each term a datum and a noise of its own, with all others held under their
penalties. The spectrum is fitted to those, and sets the penalties of the next solve. Where this
comes to rest, the spectrum has the greatest restricted likelihood.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from bhm_mpi.data.measurements import boxes, tree
from bhm_mpi.data.measurements.measurements import Deviations
from bhm_mpi.estimators.penalised import Diverged, iterate_to_convergence
from bhm_mpi.estimators.regression import Amplitudes, LinearRefit, inverse_root
from bhm_mpi.estimators.smooth.surface import tuning
from bhm_mpi.estimators.smooth.surface.grid import Grid, Linearised
from bhm_mpi.estimators.smooth.surface.spectrum import Spectrum
from bhm_mpi.estimators.smooth.surface.terms import Terms
from bhm_mpi.method.extensions.local_boxes import Boxes, suspect_boxes
from bhm_mpi.splines.products import Products
from bhm_mpi.splines.solution import Solution
from bhm_mpi.splines.surface import Surface

_FEWEST_PRODUCTS, _MOST_PRODUCTS = 30, 2000  # the system is dense, so its cost is cubic in them
_STEPS = 12
MAX_EXTRA_STEPS = 36  # These follow, under a fixed spectrum, while the surface overshoots.
HARMLESS_OVERSHOOT = 1.0  # In ln L, so this is about one sample in a wrong place.
DIVERGENT_OVERSHOOT = 10.0  # If the extra steps end with more, the surface is no fit at all.
SMALLEST_EXPECTATION = 1e-100  # Of the largest. It keeps the ratio of two expectations finite.
_PROBES = 32  # groups of streams, from which the noise of the terms is told
_UNPENALISED = 1e8  # the variance of a term of ln f
_NEARLY = 0.1  # of the integral, which a Gaussian may misplace and still be the start
_UNSEEN = 1e-4  # share of its datum, below which rounding hides what a term has kept
_DIVERGED = (
    "the fit of ln f has diverged, as it may where the samples end abruptly or fill little of the "
    "domain. Sample more, fit a smaller range, or choose variables along and across the samples"
)


class Learnt(NamedTuple):
    """What one fit has learnt, for the next, which may have other terms."""

    means: np.ndarray  # of the spline in each bin
    spectrum: Spectrum | None = None
    patches: tuple[float, ...] = ()  # the variance of each one's bumps
    noise_ratios: tuple[np.ndarray, np.ndarray] = (np.zeros(1), np.ones(1))  # against roughness


@dataclass(frozen=True)
class Step:
    """One solve with these terms, and what the next learns from it."""

    bins: Grid
    terms: Terms
    lambda_factor: float
    number: int
    learnt: Learnt
    solved: "_Solved"
    variances: np.ndarray  # of all terms, under the prior
    strengths: np.ndarray  # of the products: that over their noise
    is_settled: bool
    linear: Linearised  # about the surface before this step

    @classmethod
    def first(cls, bins: Grid, terms: Terms, learnt: Learnt, lambda_factor: float) -> "Step":
        solved = None
        if bins.is_logarithmic and learnt.spectrum is None and bins.observed.first_guess is None:
            solved = _gaussian(bins, terms)
            learnt = learnt._replace(means=bins.start if solved is None else solved.means)
        return cls._after(bins, terms, lambda_factor, 0, learnt, solved)

    def following(self) -> "Step | None":
        steps = self.number + 1
        is_finished = self.is_settled or steps >= _STEPS
        if is_finished and self.overshoot < HARMLESS_OVERSHOOT:
            return None
        if steps == _STEPS + MAX_EXTRA_STEPS:
            if self.overshoot < DIVERGENT_OVERSHOOT:
                return None
            raise Diverged(_DIVERGED)
        return self._after(
            self.bins, self.terms, self.lambda_factor, self.number + 1, self.learnt, self.solved
        )

    @classmethod
    def _after(
        cls,
        bins: Grid,
        terms: Terms,
        lambda_factor: float,
        number: int,
        learnt: Learnt,
        solved: "_Solved | None",
    ) -> "Step":
        products, is_free = len(terms.frequencies), _are_free(bins, terms)
        linear = bins.about(learnt.means)
        information, data, noise = _data_of_terms(bins, terms, linear, learnt.means, solved)
        if (solved is not None and number < _STEPS) or learnt.spectrum is None:
            learnt = _updated(learnt, terms, data**2, noise, solved, is_free)
        ratios = _noise_ratios(learnt, terms)
        variances = _variances(learnt, terms, ratios / information) / lambda_factor
        if bins.is_logarithmic:
            variances[:products][is_free] = _UNPENALISED
        strengths = (variances * information / ratios)[:products]
        chosen = np.append(_strongest(strengths), np.arange(products, variances.size))
        solved = _Solved.of(bins, terms.some(chosen), chosen, linear, (ratios / variances)[chosen])
        means = bins.stepped(learnt.means, solved.means)
        change = np.sum((means - learnt.means) ** 2 * np.abs(linear.leverage * linear.slopes))
        learnt = learnt._replace(means=means)
        is_settled = number > 0 and change < tuning.SETTLED * (solved.kept * ratios[chosen]).sum()
        if number < 2 and (deviations := bins.observed.noise.deviations):
            noise_ratios = _measured_ratios(bins, solved, deviations, learnt, terms)
            learnt, is_settled = learnt._replace(noise_ratios=noise_ratios), False
        return cls(
            bins,
            terms,
            lambda_factor,
            number,
            learnt,
            solved,
            variances,
            strengths,
            is_settled,
            linear,
        )

    @cached_property
    def overshoot(self) -> float:
        """The loss of ln L in this step that its least squares could not see.

        If a bin expected E and now expects E·exp(δ), that is Σ E·(exp(δ) − 1 − δ − δ²/2) over the
        bins that rise, in samples. It is large if the surface has shot up in an empty corner, whose
        bins had next to no weight in the solve.
        """
        if not self.bins.is_logarithmic:
            return 0.0
        before = np.abs(self.linear.expected)
        before = np.maximum(before, SMALLEST_EXPECTATION * before.max())
        after = np.maximum(np.abs(self.bins.about(self.solved.means).expected), before)
        rises = np.log(after) - np.log(before)
        unseen = after - before * (1 + rises + rises**2 / 2)
        return float(np.vdot(np.abs(self.linear.leverage), unseen))

    @cached_property
    def solution(self) -> Solution:
        return self.solved.solution(self.bins, self.variances[self.solved.chosen])

    @cached_property
    def suspects(self) -> Boxes:
        return suspect_boxes(self.bins.observed, self.bins.variances, self.solution)

    @property
    def lost(self) -> float:
        """What the limit on the number of terms has cost, as a share of all that is kept."""
        if np.count_nonzero(self.strengths > tuning.NEGLIGIBLE) <= _MOST_PRODUCTS:
            return 0.0
        chosen = self.solved.chosen
        left_out = np.delete(self.strengths, chosen[chosen < self.strengths.size])
        return float(np.sum(left_out / (1 + left_out)) / self.solved.kept.sum())


def _are_free(bins: Grid, terms: Terms) -> np.ndarray:
    """A Gaussian's ln f is a quadratic, whose size says nothing about the other terms."""
    return terms.frequencies.sum(axis=1) <= 2 * bins.is_logarithmic


def _gaussian(bins: Grid, terms: Terms) -> "_Solved | None":
    """The fit of a quadratic ln f, unless the data are far from that.

    From any other start, the empty corners beside a narrow ridge would take many steps to sink.
    """
    chosen = np.flatnonzero(_are_free(bins, terms))
    last = iterate_to_convergence(_GaussianStep(bins, terms.some(chosen), chosen, bins.start))
    misfit = np.abs(bins.values - bins.response(last.means)) - 2 * np.sqrt(bins.variances)
    is_near = np.maximum(misfit, 0).sum() < _NEARLY * np.abs(bins.values).sum()
    return last.solved if last.is_settled and is_near else None


@dataclass(frozen=True)
class _GaussianStep:
    bins: Grid
    blank: Surface
    chosen: np.ndarray
    start: np.ndarray
    left: int = 2 * _STEPS

    @cached_property
    def solved(self) -> "_Solved":
        linear, penalties = self.bins.about(self.start), np.full(self.chosen.size, 1 / _UNPENALISED)
        return _Solved.of(self.bins, self.blank, self.chosen, linear, penalties)

    @cached_property
    def means(self) -> np.ndarray:
        return self.bins.stepped(self.start, self.solved.means)

    @property
    def is_settled(self) -> bool:
        return bool(np.abs(self.means - self.start).max() < 0.1)

    def following(self) -> "_GaussianStep | None":
        if self.is_settled or self.left == 1:
            return None
        return replace(self, start=self.means, left=self.left - 1)


def _data_of_terms(
    bins: Grid, terms: Terms, linear: Linearised, means: np.ndarray, found: "_Solved | None"
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each term: its Fisher information, its unpenalised coefficient, and that one's variance.

    For a term that is not in the fit `found`, the coefficient is what the residuals have of it.
    """
    everything = terms.all.bin_means
    squared = Products([table**2 for table in everything.tables], everything.factors)
    information = np.maximum(squared.project(linear.leverage * linear.slopes), 1e-300)
    # The `targets` would not do here: they lack what the free energies of windows absorb.
    residuals = bins.values - linear.expected
    if found is None:
        residuals = _about_best_constant(residuals + linear.slopes * means, linear)
    data, noise = everything.project(linear.leverage * residuals) / information, 1 / information
    if found:
        is_seen = found.kept > _UNSEEN
        data[found.chosen[is_seen]] = (found.surface.parameters / found.kept)[is_seen]
        noise[found.chosen[is_seen]] = (found.inverse.diagonal() / found.kept)[is_seen]
    return information, data, noise


@dataclass(frozen=True)
class _Solved:
    """One solve of the penalised normal equations."""

    surface: Surface
    chosen: np.ndarray
    penalties: np.ndarray
    jacobian: Amplitudes
    gram: np.ndarray
    inverse: np.ndarray  # of the penalised normal matrix
    kept: np.ndarray
    means: np.ndarray

    @classmethod
    def of(
        cls,
        bins: Grid,
        blank: Surface,
        chosen: np.ndarray,
        linear: Linearised,
        penalties: np.ndarray,
    ) -> "_Solved":
        products = blank.bin_means
        regression = linear.regression(products)
        gram = regression.information
        is_free = bins.is_logarithmic & (penalties < 1e4 / _UNPENALISED)
        penalties = np.append(0, np.maximum(penalties, 1e-12 * gram.diagonal() * ~is_free)[1:])
        modes = inverse_root(gram + np.diag(penalties))
        inverse = linalg.lapack.dlauum(modes)[0]
        inverse += np.triu(inverse, 1).T
        jacobian = Amplitudes(regression, modes)
        parameters = modes @ jacobian(boxes.to_leaves(bins.axes, linear.targets.ravel())[None])[0]
        surface = (blank.exponential if bins.is_logarithmic else blank.like)(parameters)
        kept = np.clip(1 - penalties * inverse.diagonal(), 1e-9, 1)
        return cls(
            surface, chosen, penalties, jacobian, gram, inverse, kept, products.expand(parameters)
        )

    def solution(self, bins: Grid, variances: np.ndarray) -> Solution:
        refit = LinearRefit(self.jacobian, tree.leaves(bins.observed.measured.values))
        bias, modes = self.surface.like(self._bias(variances)), self.jacobian.modes
        return Solution(self.surface, modes, self.jacobian, refit, bias, has_many_bins=True)

    def _bias(self, variances: np.ndarray) -> np.ndarray:
        """[term, mode]: what a fit with weaker penalties shows, and what the spectrum expects.

        The spectrum holds for the domain as a whole, and the first part tells where it does not.
        """
        weaker = tuning.WEAKER * self.penalties
        normal = linalg.cho_factor(
            self.gram + np.diag(np.clip(1e-12 * self.gram.diagonal(), weaker, self.penalties))
        )
        shown = linalg.cho_solve(normal, (self.penalties - weaker) * self.surface.parameters)
        expected = self.inverse * (self.penalties * np.sqrt(tuning.EXPECTED_BIAS * variances))
        return np.column_stack([np.sqrt(tuning.SHOWN_BIAS) * shown, expected])


def _about_best_constant(values: np.ndarray, linear: Linearised) -> np.ndarray:
    """Return what is left of the bins' `values` once a constant spline is fitted to them."""
    constant = np.vdot(linear.leverage, values) / np.vdot(linear.leverage, linear.slopes)
    return values - linear.slopes * constant


def _strongest(strengths: np.ndarray) -> np.ndarray:
    """The numbers of the products that are worth fitting, by their variance over their noise."""
    count = np.clip(
        np.count_nonzero(strengths > tuning.NEGLIGIBLE), _FEWEST_PRODUCTS, _MOST_PRODUCTS
    )
    return np.union1d([0], np.argsort(-strengths, kind="stable")[:count])


def _updated(
    learnt: Learnt,
    terms: Terms,
    squares: np.ndarray,
    noise: np.ndarray,
    found: _Solved | None,
    is_free: np.ndarray,
) -> Learnt:
    """With its variances fitted to the terms' `squares`."""
    products = np.flatnonzero(~is_free)
    spectrum = learnt.spectrum or Spectrum.first_guess(squares, noise, len(terms.bases))
    noise = noise * _noise_ratios(learnt._replace(spectrum=spectrum), terms)
    spectrum = spectrum.fitted(terms.frequencies[products], squares[products], noise[products])
    if found is None or not terms.patches:
        return learnt._replace(spectrum=spectrum)
    bumps = slice(-terms.patch_of.size, None)
    sizes = np.bincount(terms.patch_of, found.surface.parameters[bumps] ** 2)
    variances = sizes / np.bincount(terms.patch_of, found.kept[bumps])
    return learnt._replace(spectrum=spectrum, patches=tuple(variances))


def _variances(learnt: Learnt, terms: Terms, noise: np.ndarray) -> np.ndarray:
    """The prior variance of each term.

    A patch is never shrunk to nothing: it has a feature to fit.
    """
    assert learnt.spectrum
    least, known = noise[len(terms.frequencies) :], np.zeros(len(terms.patches))
    least = np.array([np.median(least[terms.patch_of == i]) for i in range(known.size)])
    known[: len(learnt.patches)] = learnt.patches
    known[len(learnt.patches) :] = 1e3 * least[len(learnt.patches) :]
    bumps = np.maximum(known, least)[terms.patch_of]
    return np.append(learnt.spectrum.variances(terms.frequencies), bumps)


def _noise_ratios(learnt: Learnt, terms: Terms) -> np.ndarray:
    """For each term, its noise between the streams over what the bins' own errors imply."""
    assert learnt.spectrum
    products = np.interp(learnt.spectrum.roughness(terms.frequencies), *learnt.noise_ratios)
    return np.append(products, np.full(terms.patch_of.size, learnt.noise_ratios[1][-1]))


def _measured_ratios(
    bins: Grid, found: _Solved, deviations: Deviations, learnt: Learnt, terms: Terms
) -> tuple[np.ndarray, np.ndarray]:
    """Those ratios against the roughness. They are pooled in the logarithm, for the slow modes."""
    assert learnt.spectrum
    is_product = (
        (found.chosen > 0) & (found.chosen < len(terms.frequencies)) & (found.kept > _UNSEEN)
    )
    if not is_product.any():
        return learnt.noise_ratios
    changes = deviations.mapped(found.jacobian, _PROBES) @ found.jacobian.modes.T
    scatter = (changes**2).mean(axis=0) * deviations.groups
    expected = _variances_from_bins(bins, found)
    half = min(len(changes), deviations.groups - 1) / 2
    ratios = np.clip(scatter / np.maximum(expected, 1e-300), 1e-6, 1e12)[is_product]
    logarithms = np.log(ratios * half) - special.digamma(half)
    roughness = learnt.spectrum.roughness(terms.frequencies[found.chosen[is_product]])
    places = np.linspace(roughness.min(), roughness.max(), 16)
    kernel = np.exp(-0.5 * ((places[:, None] - roughness) / 0.2) ** 2) + 1e-200
    return places, np.exp(kernel @ logarithms / kernel.sum(axis=1))


def _variances_from_bins(bins: Grid, found: _Solved) -> np.ndarray:
    """Return the variance that the streams would show for each term, if the bins were independent.

    A fit of ln f also expects noise in the empty bins, which rules its terms if much of the domain
    is empty. No stream can show that noise, so here each bin has that of the samples in it.
    """
    observed = bins.observed
    measured = observed.measured
    if not (bins.is_logarithmic and measured.is_sum):
        return found.inverse.diagonal() - found.inverse**2 @ found.penalties
    variances = observed.dispersions * np.abs(tree.leaves(measured.values))
    inefficiency = variances.sum() / tree.leaves(measured.squares).sum()
    covariance = found.jacobian.covariance(variances)
    covariance -= inefficiency * observed.anticorrelation(found.jacobian)
    modes = found.jacobian.modes
    return np.vecdot(modes @ covariance, modes)
