"""Sums over a grid of products of functions of one variable, taken one axis at a time.

This is the array algebra of Currie, Durbán and Eilers: the design matrix is never formed.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from scipy.sparse import csr_array


def contracted(field: np.ndarray, tables: Sequence[np.ndarray]) -> np.ndarray:
    """Each axis of `field` summed against the rows of its table."""
    for table in tables:  # each turn moves the first axis to the end
        field = (field.reshape(len(table), -1).T @ table).reshape(*field.shape[1:], table.shape[1])
    return field


@dataclass(frozen=True)
class Products:
    """Term t is the product over the axes a of column `factors[t, a]` of `tables[a]`."""

    tables: Sequence[np.ndarray]  # [place, function] for each axis
    factors: np.ndarray

    def project(self, field: np.ndarray) -> np.ndarray:
        """The sum over the grid of `field` times each term."""
        return contracted(field, self.tables)[tuple(self.factors.T)]

    def project_rows(self, fields: "csr_array") -> np.ndarray:
        """The same for each row of a sparse [field, place of a grid in two variables]."""
        first, second = self.tables
        halfway = fields.reshape((-1, len(second))).tocsr() @ second
        return (first.T @ halfway.reshape(fields.shape[0], len(first), -1))[:, *self.factors.T]

    def expand(self, coefficients: np.ndarray) -> np.ndarray:
        """The sum of the terms, on the grid."""
        full = np.zeros([table.shape[1] for table in self.tables])
        np.add.at(full, tuple(self.factors.T), coefficients)
        return contracted(full, [table.T for table in self.tables])

    def gram(self, weights: np.ndarray) -> np.ndarray:
        """The sum over the grid of `weights` times each pair of terms."""
        (front, of_front), (back, of_back) = (
            (_on_grid(tables, kinds), which) for tables, kinds, which in self._halves
        )
        order = np.argsort(of_front, kind="stable")
        of_front, back = of_front[order], back[of_back[order]]
        starts = of_front.searchsorted(np.arange(len(front) + 1))
        weights, gram = weights.reshape(front.shape[1], -1), np.zeros((order.size, order.size))
        for i, (start, stop) in enumerate(itertools.pairwise(starts)):
            pairs = (front[i:] * front[i]) @ weights
            block = back[start:stop] @ (pairs[of_front[start:] - i] * back[start:]).T
            gram[start:stop, start:], gram[start:, start:stop] = block, block.T
        back_again = np.argsort(order)
        return gram[back_again][:, back_again]

    def quadratic(self, matrix: np.ndarray) -> np.ndarray:
        """On the grid, the sum over all pairs of terms of their product times a symmetric
        `matrix`."""
        (front, of_front), (back, of_back) = (
            (_on_grid(tables, kinds), which) for tables, kinds, which in self._halves
        )
        order = np.argsort(of_front, kind="stable")
        back, matrix = back[of_back[order]], matrix[order][:, order]
        starts = of_front[order].searchsorted(np.arange(len(front) + 1))
        total = np.zeros((front.shape[1], back.shape[1]))
        for i, (start, stop) in enumerate(itertools.pairwise(starts)):
            pairs = matrix[start:, start:stop] @ back[start:stop] * back[start:]
            sums = np.add.reduceat(pairs, starts[i:-1] - start)
            sums[1:] *= 2
            total += (front[i:] * front[i]).T @ sums
        return total.reshape([len(table) for table in self.tables])

    def at_points(self, coefficients: np.ndarray) -> np.ndarray:
        """Where row p of every table belongs to the same point p: the sum of the terms there."""
        if coefficients.ndim > 1:
            return _at_points(self.tables, self.factors) @ coefficients
        (front, of_front), (back, of_back) = (
            (_at_points(tables, kinds), which) for tables, kinds, which in self._halves
        )
        matrix = np.zeros((front.shape[1], back.shape[1]))
        np.add.at(matrix, (of_front, of_back), coefficients)
        return np.vecdot(front @ matrix, back)

    @cached_property
    def _halves(self) -> list[tuple[Sequence[np.ndarray], np.ndarray, np.ndarray]]:
        """For the first and the last axes: the distinct products, and which one each term has."""
        cut, halves = (len(self.tables) + 1) // 2, []
        for part in (slice(cut), slice(cut, None)):
            sizes = [table.shape[1] for table in self.tables[part]]
            codes = np.ravel_multi_index(tuple(self.factors[:, part].T), sizes)
            kinds, which = np.unique(codes, return_inverse=True)
            halves.append((self.tables[part], np.transpose(np.unravel_index(kinds, sizes)), which))
        return halves


def _at_points(tables: Sequence[np.ndarray], factors: np.ndarray) -> np.ndarray:
    rows = np.take(tables[0], factors[:, 0], axis=1)
    for table, columns in zip(tables[1:], factors.T[1:], strict=True):
        rows *= np.take(table, columns, axis=1)
    return rows


def _on_grid(tables: Sequence[np.ndarray], factors: np.ndarray) -> np.ndarray:
    """[product, place of the grid]"""
    rows = np.ones((len(factors), 1))
    for table, columns in zip(tables, factors.T, strict=True):
        rows = (rows[:, :, None] * table.T[columns][:, None]).reshape(len(factors), -1)
    return rows
