"""The power spectrum of a function: how large its terms are expected to be, fitted to them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

_STEPS = 60
_POWERS = (1.0, 2.0)
_LOG_WIDTHS, _LOG_STEEPNESS = (-4.0, 6.0), (np.log(1.5), np.log(60))


class Spectrum(NamedTuple):
    """The variance exp(size)·(1 + Σ (frequency/width)^p/ν)^−ν, with a width for each axis.

    A small ν suits a function with sharp features, and a large one an analytic function.
    """

    parameters: np.ndarray  # size, ln ν, p, and the logarithms of the widths

    @classmethod
    def first_guess(cls, squares: np.ndarray, noise: np.ndarray, axes: int) -> "Spectrum":
        size = np.log(np.maximum(squares, noise)[1:].max() / 3)
        return cls(np.array([size, np.log(5), 1.8, *[np.log(3)] * axes]))

    def variances(self, frequencies: np.ndarray) -> np.ndarray:
        return np.exp(self._logarithms(frequencies)[0])

    def roughness(self, frequencies: np.ndarray) -> np.ndarray:
        """A number that rises with the frequency, in the same way for any ν."""
        widths = np.exp(self.parameters[3:] - self.parameters[3:].mean())
        return np.log1p(np.linalg.norm(frequencies / widths, axis=1))

    def _logarithms(self, frequencies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The logarithms of the variances, and their derivatives by the parameters."""
        size, steepness = self.parameters[0], np.exp(self.parameters[1])
        power, scaled = self.parameters[2], np.log(np.maximum(frequencies, 1)) - self.parameters[3:]
        parts = np.exp(power * scaled) * (frequencies > 0)
        total = 1 + parts.sum(axis=1) / steepness
        fall, shares = steepness * np.log(total), parts / total[:, None]
        by_shape = [shares.sum(axis=1) - fall, -np.vecdot(shares, scaled)]
        slopes = np.column_stack([np.ones(total.size), *by_shape, power * shares])
        return size - np.minimum(fall, 200), slopes

    def fitted(self, frequencies: np.ndarray, squares: np.ndarray, noise: np.ndarray) -> "Spectrum":
        """The likeliest spectrum, if a term's expected square is its variance plus its noise."""

        def cost(spectrum: Spectrum) -> float:
            expected = spectrum.variances(frequencies) + noise
            return float(np.sum(squares / expected + np.log(expected / noise)))

        sizes = np.log(np.median(noise)) + np.array([-5, 80])
        limits = np.array([sizes, _LOG_STEEPNESS, _POWERS, *[_LOG_WIDTHS] * frequencies.shape[1]]).T
        best, lowest = self, cost(self)
        for _ in range(_STEPS):
            trials = best._scoring_steps(frequencies, squares, noise, limits)
            better = next(((one, c) for one in trials if (c := cost(one)) < lowest - 0.01), None)
            if better is None:
                break
            best, lowest = better
        return best

    def _scoring_steps(
        self, frequencies: np.ndarray, squares: np.ndarray, noise: np.ndarray, limits: np.ndarray
    ) -> Iterator["Spectrum"]:
        """One step of Fisher scoring within the `limits`, with ever more damping."""
        logarithms, slopes = self._logarithms(frequencies)
        expected = np.exp(logarithms) + noise
        slopes *= (np.exp(logarithms) / expected)[:, None]
        score = (squares / expected - 1) @ slopes
        is_free = np.where(score > 0, self.parameters < limits[1], self.parameters > limits[0])
        information = (slopes * is_free).T @ (slopes * is_free)
        for damping in 0.3 * 8.0 ** np.arange(7):
            step = np.linalg.solve(information + damping * np.eye(score.size), score * is_free)
            step /= max(np.abs(step[1:]).max(), abs(step[0]) / 3, 1)
            yield Spectrum(np.clip(self.parameters + step, *limits))
