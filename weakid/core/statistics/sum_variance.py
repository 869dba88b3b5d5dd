"""The covariance of Y'Z, arranged for a search that evaluates it at many directions of Y."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from weakid.core.linalg import transpose
from weakid.core.types import FloatArray, IntArray


class SumVariance(NamedTuple):
    """The covariance (r, k, r, k) of each of N problems, or one that they share.

    `square` (..., r·k, r·k) is the matrix itself, and `blocks` (..., r², k²) has one of its k-by-k blocks
    in each row. Every method is then one matrix product, for P directions (N, P, r) in each problem.
    """

    square: FloatArray
    blocks: FloatArray

    @classmethod
    def of(cls, variance: FloatArray) -> SumVariance:
        *lead, r, k = variance.shape[:-2]
        blocks = np.swapaxes(variance, -3, -2).reshape(*lead, r * r, k * k)
        return cls(variance.reshape(*lead, r * k, r * k), blocks)

    def take(self, members: IntArray) -> SumVariance:
        return self if self.square.ndim == 2 else SumVariance(*(part[members] for part in self))

    def of_moments(self, directions: FloatArray) -> FloatArray:
        """Return Ω (N, P, k, k), the variance of the moments Z'Yb."""
        k = self.square.shape[-1] // directions.shape[-1]
        return _product(directions[..., None] * directions[..., None, :], self.blocks, k, k)

    def with_moment(self, directions: FloatArray, weights: FloatArray) -> FloatArray:
        """Return the covariance (N, P, r, k) of Y'Z with w'Z'Yb, for `weights` w (N, P, k)."""
        outer = directions[..., None] * weights[..., None, :]
        return _product(outer, self.square, *outer.shape[2:])

    def traces(self, precision: FloatArray) -> FloatArray:
        """Return the trace (N, P, r, r) of each block times a symmetric `precision` (N, P, k, k)."""
        r = self.square.shape[-1] // precision.shape[-1]
        return _product(precision, transpose(self.blocks), r, r)


def _product(matrices: FloatArray, factor: FloatArray, *shape: int) -> FloatArray:
    """Multiply each of the flattened `matrices` (N, P, a, b) by `factor`, and give the result `shape`."""
    count, points = matrices.shape[:2]
    lead = (count * points,) if factor.ndim == 2 else (count, points)
    return (matrices.reshape(*lead, factor.shape[-2]) @ factor).reshape(count, points, *shape)
