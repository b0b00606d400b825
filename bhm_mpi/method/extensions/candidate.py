"""A spline of the knot search with our tests, each of which is made only if it is asked for."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bhm_mpi.method.acceptance import Agreement, Candidate, acceptance_limit
from bhm_mpi.method.errors.design import Jacobian, design_of, jacobian_of
from bhm_mpi.method.extensions.local_test import LargeResiduals
from bhm_mpi.method.extensions.stream_test import StreamAgreement
from bhm_mpi.method.extensions.verdict import AcceptanceTest
from bhm_mpi.splines.curve import Curve

# A Jacobian is as large as the data, and a search holds many candidates. Only small ones are kept.
MAX_CACHED_NODES = 2**14


@dataclass(frozen=True)
class ExtendedCandidate(Candidate):
    """The paper's candidate, with the streams' χ² test and the local test."""

    test: AcceptanceTest

    @cached_property
    def agreement(self) -> Agreement:
        if self.test.deviations is None:
            return super().agreement
        return self.test.agreement(self)

    @cached_property
    def large_residuals(self) -> LargeResiduals | None:
        return self.test.large_residuals(self, self.agreement)

    def is_accepted(self, threshold: float) -> bool:
        if not super().is_accepted(threshold):
            return False
        return self.large_residuals is None or not self.large_residuals.fail

    def suspected_pieces(self) -> np.ndarray:
        """Return all pieces if the bins move together, since a misfit may then show in none."""
        if self.test.deviations is None:
            return super().suspected_pieces()
        return np.arange(self.knots.size - 1)

    def level_slack(self, threshold: float) -> np.ndarray:
        agreement = self.agreement
        if not isinstance(agreement, StreamAgreement):
            return super().level_slack(threshold)
        chi2 = self._sum_inside_pieces(agreement.node_chi2)
        expected_chi2 = np.maximum(self._sum_inside_pieces(agreement.node_expected_chi2), 1)
        independent_bins = expected_chi2 * agreement.independent_bins / agreement.bins
        return acceptance_limit(np.maximum(independent_bins, 1), threshold) - chi2 / expected_chi2

    def _sum_inside_pieces(self, node_values: np.ndarray) -> np.ndarray:
        """Return the sum over the bins inside each piece, as [piece, level]."""
        first, sizes = self.fit.hierarchy.bins_inside(self.knots[:-1], self.knots[1:])
        starts_and_stops = np.stack([first, first + sizes], axis=-1).ravel()
        starts_and_stops = np.minimum(starts_and_stops, node_values.size)
        sums = np.add.reduceat(np.append(node_values, 0), starts_and_stops)[::2]
        return np.where(sizes > 0, sums.reshape(sizes.shape), 0)

    # The next three make it a `LinearFit`, which is what the tests take.

    @property
    def curve(self) -> Curve:
        return self.fit.curve

    @property
    def modes(self) -> np.ndarray:
        return self.fit.modes

    @property
    def jacobian(self) -> Jacobian:
        if self.fit.hierarchy.values.size <= MAX_CACHED_NODES:
            return self._cached_jacobian
        return jacobian_of(design_of(self.fit))

    @cached_property
    def _cached_jacobian(self) -> Jacobian:
        return jacobian_of(design_of(self.fit))
