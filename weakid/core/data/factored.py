"""Tall matrices that are kept as a product: a few sparse or narrow blocks, times a small matrix.

Dummies Z with an effect's dummies D partialled out are dense, but equal [Z D] times a small matrix. In
that form their cross products cost only as much as Z and D have nonzero entries.
"""

from __future__ import annotations

import functools
import itertools
import operator
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from weakid.core.linalg import chunks, squared_norm
from weakid.core.types import FloatArray, IntArray

# A NumPy array or a SciPy sparse array, whichever multiplies faster.
Matrix = Any

# A matrix of up to this many entries is always made dense.
_SMALL = 5e4
# A dense matrix of more entries than this is checked for zeros.
_CHECKED_FOR_ZEROS = 1e6
# A sparse matrix of more entries than this is never made dense.
_LARGE = 3e7
# The shares of nonzero entries above which dense products win, and below which sparse ones do.
_DENSE_SHARE = 0.08
_SPARSE_SHARE = 0.03
# The most entries that are formed at once.
PIECE = 2**21


def compact(matrix: Matrix) -> Matrix:
    """Return the matrix in the form that suits its size and its share of zeros."""
    size = matrix.shape[0] * matrix.shape[1]
    if sparse.issparse(matrix):
        is_dense = size <= _SMALL or (_DENSE_SHARE * size < matrix.nnz and size <= _LARGE)
        return matrix.toarray() if is_dense else sparse.csr_array(matrix)
    is_sparse = size > _CHECKED_FOR_ZEROS and np.count_nonzero(matrix) < _SPARSE_SHARE * size
    return sparse.csr_array(matrix) if is_sparse else matrix


def dense(matrix: Matrix) -> FloatArray:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def product(left: Matrix, right: Matrix) -> Matrix:
    """Multiply, each factor in its compact form."""
    return compact(left) @ compact(right)


def _total(matrices: Iterable[Matrix]) -> Matrix:
    return functools.reduce(operator.add, matrices)


def inner(first: Matrix, second: Matrix) -> float:
    """Return the sum of the products of the entries."""
    if sparse.issparse(first):
        return float(first.multiply(second).sum())
    if sparse.issparse(second):
        return float(second.multiply(first).sum())
    return float(np.einsum("ij,ij->", first, second))


def assembled(grid: Sequence[Sequence[Matrix]]) -> Matrix:
    """Join a grid of blocks. None stands for zeros."""
    heights = [next(part for part in row if part is not None).shape[0] for row in grid]
    widths = [
        next(part for part in column if part is not None).shape[1]
        for column in zip(*grid, strict=True)
    ]
    if len(heights) == len(widths) == 1:
        return grid[0][0]
    parts = [part for row in grid for part in row if part is not None]
    filled = sum(part.nnz if sparse.issparse(part) else part.size for part in parts)
    size = sum(heights) * sum(widths)
    is_dense = size <= _SMALL or filled > _DENSE_SHARE * size
    convert = dense if is_dense else sparse.csr_array
    zeros = np.zeros if is_dense else sparse.csr_array
    blocks = [
        [
            zeros((height, width)) if part is None else convert(part)
            for part, width in zip(row, widths, strict=True)
        ]
        for row, height in zip(grid, heights, strict=True)
    ]
    return np.block(blocks) if is_dense else sparse.csr_array(sparse.bmat(blocks, "csr"))


def identity(size: int) -> Matrix:
    return compact(sparse.csr_array(sparse.identity(size)))


@dataclass(frozen=True, eq=False)
class Factored:
    """The matrix [blocks side by side] @ weights."""

    blocks: tuple[Matrix, ...]
    weights: Matrix

    @classmethod
    def of(cls, *blocks: Matrix) -> Factored:
        return cls(blocks, identity(sum(block.shape[1] for block in blocks)))

    @property
    def shape(self) -> tuple[int, int]:
        return self.blocks[0].shape[0], self.weights.shape[1]

    def __matmul__(self, matrix: Matrix) -> Factored:
        return Factored(self.blocks, product(self.weights, matrix))

    def __add__(self, other: Factored) -> Factored:
        return Factored(self.blocks + other.blocks, assembled([[self.weights], [other.weights]]))

    def beside(self, other: Factored) -> Factored:
        """Return the columns of both matrices side by side."""
        weights = assembled([[self.weights, None], [None, other.weights]])
        return Factored(self.blocks + other.blocks, weights)

    def after(self, matrix: Matrix) -> Factored:
        """Return matrix @ self."""
        return Factored(tuple(matrix @ block for block in self.blocks), self.weights)

    def cross(self, other: Factored) -> Matrix:
        """Return self.T @ other."""

        def with_other(block: Matrix) -> Matrix:
            return _total(product(block.T @ right, weights) for right, weights in other._terms)

        return _total(product(weights.T, with_other(block)) for block, weights in self._terms)

    @cached_property
    def _terms(self) -> list[tuple[Matrix, Matrix]]:
        """Each block with its own weights."""
        return list(zip(self.blocks, map(compact, self._split(self.weights)), strict=True))

    def sums(self, series: FloatArray) -> FloatArray:
        """Return series @ self, for series (s, n)."""
        return np.hstack([series @ block for block in self.blocks]) @ self.weights

    def combination(self, coefficients: FloatArray) -> FloatArray:
        """Return the series (s, n) that the rows of `coefficients` make of the columns."""
        parts = zip(self.blocks, self._split(self.weights @ coefficients.T), strict=True)
        return np.ascontiguousarray(_total(block @ part for block, part in parts).T)

    def rows(self, index: IntArray | slice) -> FloatArray:
        """Form some of the rows."""
        (first, weights), *others = zip(self.blocks, self._dense_weights, strict=True)
        total = first[index] @ weights
        for block, weights in others:
            total += block[index] @ weights
        return total

    def row_squares(self) -> FloatArray:
        """Return each row's squared length."""
        pieces = chunks(self.shape[0], PIECE // max(self.shape[1], 1))
        return np.concatenate([squared_norm(self.rows(part)) for part in pieces])

    def formed(self) -> Factored:
        """Return the same matrix, as a single dense block if that is small."""
        is_small = self.shape[0] * self.shape[1] <= PIECE
        return Factored.of(self.rows(slice(None))) if is_small else self

    @cached_property
    def _dense_weights(self) -> list[FloatArray]:
        return self._split(np.ascontiguousarray(dense(self.weights)))

    def _split(self, weights: Matrix) -> list[Matrix]:
        """Split the rows of `weights` into those that multiply each block."""
        starts = np.cumsum([0, *(block.shape[1] for block in self.blocks)])
        return [weights[start:stop] for start, stop in itertools.pairwise(starts)]
