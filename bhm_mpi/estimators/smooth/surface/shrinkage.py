"""The fit of given terms, each fit as far as the spectrum says that it is noise.

One solve gives each term a datum and a noise of its own, with all others held under their
penalties. The spectrum is fitted to those, and sets the penalties of the next solve. Where this
comes to rest, the spectrum has the greatest restricted likelihood.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from bhm_mpi.errors import TooLittleData
from bhm_mpi.estimators.smooth.shared import UNDETERMINED, LinearRefit
from bhm_mpi.estimators.smooth.surface import tuning
from bhm_mpi.estimators.smooth.surface.regression import Grid, Jacobian, Linearised
from bhm_mpi.estimators.smooth.surface.spectrum import Spectrum
from bhm_mpi.estimators.smooth.surface.terms import Terms
from bhm_mpi.measurements import tree
from bhm_mpi.measurements.measurements import Deviations
from bhm_mpi.spline.products import Products
from bhm_mpi.spline.solution import Solution
from bhm_mpi.spline.surface import Surface

_FEWEST_PRODUCTS, _MOST_PRODUCTS = 30, 2000  # the system is dense, so its cost is cubic in them
_STEPS = 12
_PROBES = 32  # groups of streams, from which the noise of the terms is told
_UNPENALISED = 1e8  # the variance of a term of ln f
_NEARLY = 0.1  # of the integral, which a Gaussian may misplace and still be the start
_UNSEEN = 1e-4  # share of its datum, below which rounding hides what a term has kept


class Prior(NamedTuple):
    """What one fit has learnt, for the next, which may have other terms."""

    means: np.ndarray  # of the spline in each bin
    spectrum: Spectrum | None = None
    patches: tuple[float, ...] = ()  # the variance of each one's bumps
    noise_ratios: tuple[np.ndarray, np.ndarray] = (np.zeros(1), np.ones(1))  # against roughness


class SurfaceFit(NamedTuple):
    solution: Solution
    prior: Prior
    chosen: np.ndarray  # the numbers of its terms among all
    kept: np.ndarray  # the share of each one's datum
    lost: float  # what the limit on their number has cost, as a share of all that is kept


def fit_terms(bins: Grid, terms: Terms, prior: Prior, lambda_factor: float = 1.0) -> SurfaceFit:
    """The fit with these terms, from solving and updating the prior in turn until both settle."""
    products, found = len(terms.frequencies), None
    # A Gaussian's ln f is a quadratic, whose size says nothing about the other terms.
    is_free = terms.frequencies.sum(axis=1) <= 2 * bins.is_logarithmic
    if bins.is_logarithmic and prior.spectrum is None and not bins.weighting.measured.windows:
        found = _gaussian(bins, terms, np.flatnonzero(is_free))
        prior = prior._replace(means=bins.start if found is None else found.means)
    for step in range(_STEPS):
        linear = bins.about(prior.means)
        information, data, noise = _data_of_terms(terms, linear, prior.means, found)
        if found is not None or prior.spectrum is None:
            prior = _updated_prior(prior, terms, data**2, noise, found, is_free)
        ratios = _noise_ratios(prior, terms)
        variances = _variances(prior, terms, ratios / information) / lambda_factor
        if bins.is_logarithmic:
            variances[:products][is_free] = _UNPENALISED
        strengths = (variances * information / ratios)[:products]
        chosen = np.append(_strongest(strengths), np.arange(products, variances.size))
        found = _Solved.of(bins, terms.some(chosen), chosen, linear, (ratios / variances)[chosen])
        means = bins.stepped(prior.means, found.means)
        change = np.sum((means - prior.means) ** 2 * np.abs(linear.leverage * linear.slopes))
        prior = prior._replace(means=means)
        if step < 2 and (deviations := bins.weighting.deviations):
            prior = prior._replace(noise_ratios=_measured_ratios(found, deviations, prior, terms))
        elif step and change < tuning.SETTLED * (found.kept * ratios[chosen]).sum():
            break
    assert found
    left_out = np.delete(strengths, chosen[chosen < products])
    lost = float(np.sum(left_out / (1 + left_out)) / found.kept.sum())
    return SurfaceFit(found.solution(bins, variances[chosen]), prior, chosen, found.kept, lost)


def _gaussian(bins: Grid, terms: Terms, chosen: np.ndarray) -> "_Solved | None":
    """The fit of a quadratic ln f, unless the data are far from that.

    From any other start, the empty corners beside a narrow ridge would take many steps to sink.
    """
    blank, means, penalties = terms.some(chosen), bins.start, np.full(chosen.size, 1 / _UNPENALISED)
    for _ in range(2 * _STEPS):
        found = _Solved.of(bins, blank, chosen, bins.about(means), penalties)
        means, before = bins.stepped(means, found.means), means
        if np.abs(means - before).max() < 0.1:
            misfit = np.abs(bins.values - bins.response(means)) - 2 * np.sqrt(bins.variances)
            return (
                found if np.maximum(misfit, 0).sum() < _NEARLY * np.abs(bins.values).sum() else None
            )
    return None


def _data_of_terms(
    terms: Terms, linear: Linearised, means: np.ndarray, found: "_Solved | None"
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each term: its Fisher information, its unpenalised coefficient, and that one's variance.

    For a term that is not in the fit `found`, the coefficient is what the residuals have of it.
    """
    everything = terms.all.bin_means
    squared = Products([table**2 for table in everything.tables], everything.factors)
    information = np.maximum(squared.project(linear.leverage * linear.slopes), 1e-300)
    residuals = linear.targets - linear.slopes * (means if found else _level(linear))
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
    jacobian: Jacobian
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
        gram = linear.gram(products)
        is_free = bins.is_logarithmic & (penalties < 1e4 / _UNPENALISED)
        penalties = np.append(0, np.maximum(penalties, 1e-12 * gram.diagonal() * ~is_free)[1:])
        try:
            modes = linalg.lapack.dtrtri(linalg.cholesky(gram + np.diag(penalties)))[0]
        except (linalg.LinAlgError, ValueError):
            raise TooLittleData(UNDETERMINED) from None
        inverse = linalg.lapack.dlauum(modes)[0]
        inverse += np.triu(inverse, 1).T
        parameters = modes @ (linear.forces(products, linear.targets) @ modes)
        surface = (blank.exponential if bins.is_logarithmic else blank.like)(parameters)
        kept = np.clip(1 - penalties * inverse.diagonal(), 1e-9, 1)
        jacobian = Jacobian(bins.axes, linear, products, modes)
        return cls(
            surface, chosen, penalties, jacobian, gram, inverse, kept, products.expand(parameters)
        )

    def solution(self, bins: Grid, variances: np.ndarray) -> Solution:
        refit = LinearRefit(self.jacobian, tree.leaves(bins.weighting.measured.values))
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


def _level(linear: Linearised) -> float:
    """The constant that fits best."""
    return np.vdot(linear.leverage, linear.targets) / np.vdot(linear.leverage, linear.slopes)


def _strongest(strengths: np.ndarray) -> np.ndarray:
    """The numbers of the products that are worth fitting, by their variance over their noise."""
    count = np.clip(
        np.count_nonzero(strengths > tuning.NEGLIGIBLE), _FEWEST_PRODUCTS, _MOST_PRODUCTS
    )
    return np.union1d([0], np.argsort(-strengths, kind="stable")[:count])


def _updated_prior(
    prior: Prior,
    terms: Terms,
    squares: np.ndarray,
    noise: np.ndarray,
    found: _Solved | None,
    is_free: np.ndarray,
) -> Prior:
    """The prior with its variances fitted to the terms' `squares`."""
    products = np.flatnonzero(~is_free)
    spectrum = prior.spectrum or Spectrum.first_guess(squares, noise, len(terms.bases))
    noise = noise * _noise_ratios(prior._replace(spectrum=spectrum), terms)
    spectrum = spectrum.fitted(terms.frequencies[products], squares[products], noise[products])
    if found is None or not terms.patches:
        return prior._replace(spectrum=spectrum)
    bumps = slice(-terms.patch_of.size, None)
    sizes = np.bincount(terms.patch_of, found.surface.parameters[bumps] ** 2)
    variances = sizes / np.bincount(terms.patch_of, found.kept[bumps])
    return prior._replace(spectrum=spectrum, patches=tuple(variances))


def _variances(prior: Prior, terms: Terms, noise: np.ndarray) -> np.ndarray:
    """The prior variance of each term.

    A patch is never shrunk to nothing: it has a feature to fit.
    """
    assert prior.spectrum
    least, known = noise[len(terms.frequencies) :], np.zeros(len(terms.patches))
    least = np.array([np.median(least[terms.patch_of == i]) for i in range(known.size)])
    known[: len(prior.patches)] = prior.patches
    known[len(prior.patches) :] = 1e3 * least[len(prior.patches) :]
    bumps = np.maximum(known, least)[terms.patch_of]
    return np.append(prior.spectrum.variances(terms.frequencies), bumps)


def _noise_ratios(prior: Prior, terms: Terms) -> np.ndarray:
    """For each term, its noise between the streams over what the bins' own errors imply."""
    assert prior.spectrum
    products = np.interp(prior.spectrum.roughness(terms.frequencies), *prior.noise_ratios)
    return np.append(products, np.full(terms.patch_of.size, prior.noise_ratios[1][-1]))


def _measured_ratios(
    found: _Solved, deviations: Deviations, prior: Prior, terms: Terms
) -> tuple[np.ndarray, np.ndarray]:
    """Those ratios against the roughness. They are pooled in the logarithm, for the slow modes."""
    assert prior.spectrum
    is_product = (
        (found.chosen > 0) & (found.chosen < len(terms.frequencies)) & (found.kept > _UNSEEN)
    )
    if not is_product.any():
        return prior.noise_ratios
    changes = deviations.mapped(found.jacobian, _PROBES) @ found.jacobian.modes.T
    scatter = (changes**2).mean(axis=0) * deviations.groups
    expected = found.inverse.diagonal() - found.inverse**2 @ found.penalties
    half = min(len(changes), deviations.groups - 1) / 2
    ratios = np.clip(scatter / np.maximum(expected, 1e-300), 1e-6, 1e12)[is_product]
    logarithms = np.log(ratios * half) - special.digamma(half)
    roughness = prior.spectrum.roughness(terms.frequencies[found.chosen[is_product]])
    places = np.linspace(roughness.min(), roughness.max(), 16)
    kernel = np.exp(-0.5 * ((places[:, None] - roughness) / 0.2) ** 2) + 1e-200
    return places, np.exp(kernel @ logarithms / kernel.sum(axis=1))
