"""A spline on given knots with its tests, each of which is made only if it is asked for."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from bhm_mpi.method.acceptance import AcceptanceTest, Agreement, StreamAgreement, acceptance_limit
from bhm_mpi.method.extensions.local_test import LargeResiduals
from bhm_mpi.method.hierarchy import rounded_up
from bhm_mpi.method.least_squares import LeastSquaresFit, Solver
from bhm_mpi.method.linear_algebra.design import Jacobian, LevelDesign, design_of, jacobian_of
from bhm_mpi.method.options import FitOptions
from bhm_mpi.splines.curve import Curve

_KEPT_NODES = 2**14


@dataclass(frozen=True)
class Search:
    """What stays the same during a search."""

    solver: Solver
    test: AcceptanceTest
    options: FitOptions
    _tried: dict[bytes, "Candidate"] = field(default_factory=dict)

    def on_knots(self, knots: np.ndarray) -> "Candidate":
        if knots.tobytes() not in self._tried:
            self._tried[knots.tobytes()] = self.penalised(knots, None)
        return self._tried[knots.tobytes()]

    def penalised(self, knots: np.ndarray, penalty: np.ndarray | None) -> "Candidate":
        return Candidate(self.solver, self.test, self.options, self.solver.solve(knots, penalty))


@dataclass(frozen=True)
class Candidate:
    solver: Solver
    test: AcceptanceTest
    options: FitOptions
    fit: LeastSquaresFit
    _kept: list[tuple[LevelDesign, Jacobian]] = field(default_factory=list, init=False)

    @property
    def knots(self) -> np.ndarray:
        return self.fit.knots

    @property
    def curve(self) -> Curve:
        return Curve(self.test.observed.measured.line, self.knots, self.fit.coefficients)

    @property
    def modes(self) -> np.ndarray:
        return self.fit.modes

    @property
    def jacobian(self) -> Jacobian:
        return self.linearised()[1]

    def linearised(self) -> tuple[LevelDesign, Jacobian]:
        """The design and the Jacobian.

        They are as large as the data, so only small ones are kept.
        """
        if self._kept:
            return self._kept[0]
        design = design_of(self.solver, self.fit)
        found = design, jacobian_of(design, self.solver.hierarchy.depth)
        if design.nodes.size <= _KEPT_NODES:
            self._kept.append(found)
        return found

    @cached_property
    def agreement(self) -> Agreement:
        if self.test.deviations is None:  # then the least squares have the χ² already
            return Agreement(self.fit.chi2, self.solver.hierarchy.level_bins)
        return self.test.agreement(self)

    @cached_property
    def large_residuals(self) -> LargeResiduals | None:
        return self.test.large_residuals(self, self.agreement)

    @property
    def score(self) -> float:
        """The lowest threshold at which every level passes."""
        return float(self.agreement.score.max())

    @property
    def passes(self) -> bool:
        """On every level, at the highest threshold."""
        return self.score <= self.options.ladder[-1]

    def piece_slack(self, threshold: float) -> np.ndarray:
        """For each piece, the least distance of its χ²/ñ below the limit; negative if it fails.

        A piece is tested from its own level down, until a level has too few usable bins in it.
        """
        pieces, agreement = self.fit.pieces, self.agreement
        bins, usable = np.array([p.bins for p in pieces]), np.array([p.usable for p in pieces])
        is_sparse = usable < self.options.usable_fraction * bins
        tested = (usable > 0) & ~np.logical_or.accumulate(is_sparse, axis=1)
        if isinstance(agreement, StreamAgreement):
            chi2, expected = self._in_pieces(agreement.squares), self._in_pieces(agreement.expected)
            expected = np.maximum(expected, 1)
            independent = np.maximum(expected * agreement.independent / agreement.bins, 1)
        else:
            chi2 = self.fit.piece_chi2
            independent = expected = rounded_up(np.array([p.expected_chi2 for p in pieces]))
        slack = acceptance_limit(independent, threshold) - chi2 / expected
        return np.where(tested, slack, np.inf).min(axis=1)

    def _in_pieces(self, nodes: np.ndarray) -> np.ndarray:
        """[piece, level]: the sum over the bins inside."""
        first, sizes = self.solver.hierarchy.inside(self.knots[:-1], self.knots[1:])
        ends = np.minimum(np.stack([first, first + sizes], axis=-1), nodes.size).ravel()
        return np.add.reduceat(np.append(nodes, 0), ends)[::2].reshape(first.shape) * (sizes > 0)
