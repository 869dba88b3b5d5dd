"""The blocks of a model's projections that lie within clusters, which a jackknife leaves out.

Single rows are clusters of one. A block diagonal matrix is held "flat": as a vector with an entry for
each pair of rows in `ClusterPairs`. As in `Span`, D holds the widest effect's dummies, V the other
controls and Q the instruments, all orthonormal.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from weakid.core.data.factored import PIECE, Factored, Matrix, dense
from weakid.core.data.span import Span
from weakid.core.linalg import chunks, eigh, transpose
from weakid.core.types import FloatArray, IntArray
from weakid.core.variance.cr2 import EXACT_LEVERAGE
from weakid.errors import NotComputableError

# The most pairs of different rows within clusters for which blocks are formed.
MAX_PAIRS = 10**7
# Conjugate gradients stop at this share of the right side's length.
_TOLERANCE = 1e-11
_MOST_STEPS = 500


def count_pairs(codes: IntArray) -> int:
    """Return the number of ordered pairs of different rows within clusters."""
    sizes = np.bincount(codes)
    return int(sizes @ (sizes - 1))


class ClusterPairs:
    """All the pairs of rows within the clusters `codes`, and arithmetic on flat block diagonal matrices.

    Attributes
    ----------
    members : list of ndarray, each (clusters, size)
        The row numbers of the clusters of each size.
    first, second : ndarray, (pairs,)
        The row and the column of each entry of a flat matrix.
    are_rows : bool
        Whether every cluster is one row, so that a flat matrix is a diagonal.
    """

    def __init__(self, codes: IntArray) -> None:
        order = np.argsort(codes, kind="stable")
        sizes = np.bincount(codes)
        starts = sizes.cumsum() - sizes
        self.nobs = len(codes)
        self.are_rows = len(sizes) == len(codes)
        self.members = [order[starts[sizes == s, None] + np.arange(s)] for s in np.unique(sizes)]
        self.first = np.concatenate(
            [np.repeat(m, m.shape[1], axis=1).ravel() for m in self.members]
        )
        self.second = np.concatenate([np.tile(m, m.shape[1]).ravel() for m in self.members])

    @cached_property
    def identity(self) -> FloatArray:
        return 1.0 * (self.first == self.second)

    def blocks(self, flat: FloatArray) -> Iterator[FloatArray]:
        """Yield the stack (clusters, size, size) of each size."""
        start = 0
        for count, size in (members.shape for members in self.members):
            yield flat[start : start + count * size**2].reshape(count, size, size)
            start += count * size**2

    def each(self, function: Callable[..., FloatArray], *flats: FloatArray) -> FloatArray:
        """Apply `function` to the matrices' stacks of blocks of each size, and return the result flat."""
        stacks = zip(*map(self.blocks, flats), strict=True)
        return np.concatenate([function(*stack).ravel() for stack in stacks])

    def times(self, left: FloatArray, right: FloatArray) -> FloatArray:
        return left * right if self.are_rows else self.each(np.matmul, left, right)

    def symmetrized(self, flat: FloatArray) -> FloatArray:
        """Add its transpose to a matrix."""
        return 2 * flat if self.are_rows else flat + self.each(transpose, flat)

    def power(self, flat: FloatArray, exponent: float) -> FloatArray:
        """Raise a projection's blocks to a power, leaving their null spaces at zero."""

        def raised(stack: FloatArray) -> FloatArray:
            values, vectors = eigh(stack)
            kept = values > 1 - EXACT_LEVERAGE
            scaled = vectors * (kept * np.where(kept, values, 1) ** exponent)[:, None]
            return scaled @ transpose(vectors)

        return self.each(raised, flat)

    def matrix(self, flat: FloatArray) -> Matrix:
        """Return a flat matrix as a sparse one (n, n)."""
        order, pointers = self._by_row
        return sparse.csr_array((flat[order], self.second[order], pointers), (self.nobs, self.nobs))

    def applied(self, flat: FloatArray, series: FloatArray) -> FloatArray:
        """Return the matrix times each of the series (s, n)."""
        return (self.matrix(flat) @ series.T).T

    def outer(self, left: Factored, right: Factored) -> FloatArray:
        """Return the blocks of left @ right'."""
        found = []
        for members in self.members:
            for part in chunks(len(members), PIECE // (members.shape[1] * left.shape[1])):
                shape = (*members[part].shape, -1)
                rows = members[part].ravel()
                first = left.rows(rows).reshape(shape)
                second = first if right is left else right.rows(rows).reshape(shape)
                found.append((first @ transpose(second)).ravel())
        return np.concatenate(found)

    @cached_property
    def _by_row(self) -> tuple[IntArray, IntArray]:
        return np.argsort(self.first, kind="stable"), np.append(0, np.bincount(self.first).cumsum())


class LeftOut:
    """The blocks of the projections of a `span` within the clusters `codes`."""

    def __init__(self, span: Span, codes: IntArray) -> None:
        self.span = span
        self.pairs = ClusterPairs(codes)

    @cached_property
    def instruments(self) -> FloatArray:
        """The blocks of P = QQ', the projection on the instruments."""
        if self.pairs.are_rows:
            return self.span.instrument_leverage
        basis = self.span.instruments.formed()
        return self.pairs.outer(basis, basis)

    @cached_property
    def controls(self) -> FloatArray:
        """The blocks of H = DD' + VV', the projection on the effects and the controls."""
        span = self.span
        pairs = self.pairs
        if pairs.are_rows:
            return span.control_leverage
        found = np.zeros(len(pairs.first))
        if span.effects:
            found += self._cell_products * (
                span.cells.indices[pairs.first] == span.cells.indices[pairs.second]
            )
        return found + pairs.outer(span.controls, span.controls) if span.n_controls else found

    @property
    def residual(self) -> FloatArray:
        """The blocks of M = I - H - P."""
        return self.pairs.identity - self.controls - self.instruments

    @cached_property
    def links(self) -> IntArray:
        """For each pair of rows, a code for its pair of levels of the widest effect."""
        level = self.span.cells.indices.astype(np.int64)
        pairs = self.pairs
        if pairs.are_rows:
            return level
        return np.unique(
            level[pairs.first] * len(level) + level[pairs.second], return_inverse=True
        )[1]

    @cached_property
    def _cell_products(self) -> FloatArray:
        """For each pair of rows, the product of their nonzero entries in D."""
        return self.span.cells.data[self.pairs.first] * self.span.cells.data[self.pairs.second]

    def centring(self) -> FloatArray:
        """Return the flat Θ for which P - M_W Θ M_W is zero within clusters, where M_W = I - H.

        That is a linear system in Θ's entries (Mikusheva and Sun 2024). It is positive semidefinite, and
        has a solution since P = M_W P M_W, so conjugate gradients from zero find the solution of least
        norm. They stop at the relative residual `_TOLERANCE`, and fail after `_MOST_STEPS` steps.
        """
        residual = self.instruments.copy()
        solution = np.zeros(len(residual))
        direction = residual.copy()
        squared = residual @ residual
        goal = _TOLERANCE**2 * squared
        for _ in range(_MOST_STEPS):
            if squared <= goal:
                return solution
            image = self._sandwiched(direction)
            step = squared / (direction @ image)
            solution += step * direction
            residual -= step * image
            previous = squared
            squared = residual @ residual
            direction = residual + squared / previous * direction
        raise NotComputableError(
            "The jackknife cannot be centred: the controls fit some rows or clusters almost exactly. "
            "Use fewer controls, or coarser effects."
        )

    def _sandwiched(self, theta: FloatArray) -> FloatArray:
        """Return the blocks of M_W Θ M_W = Θ - HΘ - ΘH + HΘH, where H = DD' + VV'."""
        span = self.span
        pairs = self.pairs
        half = -pairs.times(self.controls, theta)
        total = theta.copy()
        if span.effects:
            total += (
                self._cell_products
                * np.bincount(self.links, self._cell_products * theta)[self.links]
            )
        if span.n_controls:
            theta_controls = span.controls.after(pairs.matrix(theta))
            left = span.controls @ (dense(span.controls.cross(theta_controls)) / 2)
            if span.effects:
                left += Factored((span.cells,), Factored.of(span.cells).cross(theta_controls))
            half += pairs.outer(left.formed(), span.controls)
        return total + pairs.symmetrized(half)
