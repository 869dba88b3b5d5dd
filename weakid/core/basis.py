"""A triangular factor and an orthonormal basis of tall data, in cache-sized pieces."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from weakid.core.linalg import chunks
from weakid.core.types import BoolArray, FloatArray, IntArray

_CHUNK_ROWS = 4000
# Cross products lose twice the digits of the condition number, Householder steps lose them once.
_MAX_CHOLESKY_CONDITION = 1e3


@dataclass(frozen=True)
class Columns:
    """The variables `order` of `data`, minus `shift`, times `root_weights`, made piece by piece."""

    data: FloatArray
    order: IntArray
    shift: FloatArray
    root_weights: FloatArray | None

    def pieces(self) -> Iterator[tuple[slice, FloatArray]]:
        for rows in chunks(self.data.shape[1], max(_CHUNK_ROWS, 2 * len(self.order))):
            piece = self.data[self.order, rows]
            piece -= self.shift[:, None]
            if self.root_weights is not None:
                piece *= self.root_weights[rows]
            yield rows, piece

    def combine(self, coefficients: FloatArray) -> FloatArray:
        """Return the combinations of the variables that the rows of `coefficients` give."""
        result = np.empty((len(coefficients), self.data.shape[1]))
        for rows, piece in self.pieces():
            np.matmul(coefficients, piece, out=result[:, rows])
        return result

    def triangular_factor(self) -> FloatArray:
        """Return a square upper-triangular R with the same cross products as the variables."""
        size = len(self.order)
        products = sum((piece @ piece.T for _, piece in self.pieces()), np.zeros((size, size)))
        factor, failed = lapack.dpotrf(products)
        if not failed:
            inverse, _ = lapack.dtrtri(factor / np.sqrt(np.diag(products)))
            if np.abs(inverse).max() < _MAX_CHOLESKY_CONDITION:
                return factor
        factor = np.zeros((size, size))
        for _, piece in self.pieces():
            stacked = np.concatenate([factor.T, piece], axis=1).T
            factor = np.triu(lapack.dgeqrt(min(size, 32), stacked, overwrite_a=True)[0][:size])
        return factor


def independent_columns(factor: FloatArray, noise: FloatArray) -> BoolArray:
    """Mark each column that the marked columns before it do not explain.

    A column is explained when its residual is no longer than the rounding error that it and its
    predictors bring to the regression; `noise` is the length of that error for each column.
    """
    size = factor.shape[1]
    basis, inverse = np.zeros((size, len(factor))), np.zeros((size, size))
    marked = np.zeros(size, dtype=bool)
    for j, column in enumerate(factor.T):
        loadings = basis[:j] @ column
        residual = column - loadings @ basis[:j]
        residual -= (basis[:j] @ residual) @ basis[:j]  # a second pass restores orthogonality
        combination = -loadings @ inverse[:j]
        combination[j] = 1
        length = np.sqrt(residual @ residual)
        if length > np.abs(combination) @ noise:
            marked[j], basis[j], inverse[j] = True, residual / length, combination / length
    return marked
