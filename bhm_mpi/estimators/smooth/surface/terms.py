"""All terms that a surface may have: products of eigenfunctions, and patches of bumps."""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bhm_mpi.data.histogram.axes import Axes, mesh
from bhm_mpi.estimators.smooth.surface.eigenbasis import Bump, Eigenbasis
from bhm_mpi.splines.surface import Factor, Surface

Patch = tuple[tuple[Bump, ...], ...]  # terms of one size, each with a bump for every axis


@dataclass(frozen=True)
class Terms:
    """The products of eigenfunctions come first."""

    axes: Axes
    bases: tuple[Eigenbasis, ...]
    patches: tuple[Patch, ...] = ()

    @cached_property
    def frequencies(self) -> np.ndarray:
        """[product, axis]"""
        return mesh([basis.frequencies for basis in self.bases])

    @cached_property
    def patch_of(self) -> np.ndarray:
        """For each term after the products, the number of its patch."""
        sizes = [len(patch) for patch in self.patches]
        return np.arange(len(sizes)).repeat(sizes)

    @cached_property
    def all(self) -> Surface:
        """The surface with all terms, and coefficients of zero."""
        products, columns, along = list(itertools.chain(*self.patches)), [], []
        for a, basis in enumerate(self.bases):
            bumps = sorted({product[a] for product in products})
            numbers = {bump: basis.frequencies.size + i for i, bump in enumerate(bumps)}
            columns.append([numbers[product[a]] for product in products])
            along.append(basis.with_bumps(bumps))
        of_products = mesh([np.arange(basis.frequencies.size) for basis in self.bases])
        table = np.vstack([of_products, np.array(columns, int).T])
        return Surface(self.axes, tuple(along), table, np.zeros(len(table)))

    def some(self, chosen: np.ndarray) -> Surface:
        """Only these terms, and only the functions that they need."""
        along, columns = [], []
        for factor, column in zip(self.all.along, self.all.factors[chosen].T, strict=True):
            used, renumbered = np.unique(column, return_inverse=True)
            along.append(Factor(factor.knots, factor.functions[:, used]))
            columns.append(renumbered)
        return Surface(self.axes, tuple(along), np.transpose(columns), np.zeros(chosen.size))
