"""Symmetric matrices A that are zero within clusters, and the sums that jackknife methods need.

A quadratic form in A has no product of two errors of one cluster, so its mean does not depend on their
variance. The plain A is the projection P on the instruments, with its diagonal blocks set to zero. The
centred one is P - M_W Θ M_W (Mikusheva and Sun 2024), where M_W removes the controls and Θ is block
diagonal. It is also orthogonal to the controls, so partialling them out brings no such products back.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import sparse

from weakid.core.data.factored import (
    PIECE,
    Factored,
    Matrix,
    assembled,
    compact,
    dense,
    identity,
    inner,
    product,
)
from weakid.core.data.scores import memberships
from weakid.core.data.span import Span
from weakid.core.linalg import chunks
from weakid.core.types import FloatArray, IntArray

Pair = tuple[int, int]


@dataclass(frozen=True, eq=False)
class JackknifeMatrix:
    """The n by n matrix A = Σ B K B' - Θ, which is never formed.

    Attributes
    ----------
    parts : sequence of (Factored, Matrix)
        The pairs of a tall B (n, w) and a symmetric K (w, w).
    codes : ndarray, (n,)
        Each row's cluster. Θ holds the blocks of Σ B K B' within these.
    own : callable
        For two series u and v (n,), each cluster's part (G,) of u'Θv.
    rank : int
        The rank of P.
    """

    parts: Sequence[tuple[Factored, Matrix]]
    codes: IntArray
    own: Callable[[FloatArray, FloatArray], FloatArray]
    rank: int

    @classmethod
    def plain(
        cls, span: Span, root: FloatArray, codes: IntArray, theta: Matrix | None
    ) -> JackknifeMatrix:
        """Return the projection on the basis `span.columns @ root`, less its blocks `theta`.

        If `theta` is None, u'Θv comes from the basis's cluster sums, and the blocks are never formed.
        """
        parts = [(span.columns, product(root, root.T))]
        if theta is not None:
            return cls(parts, codes, _of_blocks(theta, codes), root.shape[1])
        basis = span.columns @ root

        def own(left: FloatArray, right: FloatArray) -> FloatArray:
            first = basis.after(_summing(codes, left))
            if np.array_equal(left, right):
                return first.row_squares()
            second = basis.after(_summing(codes, right))
            pieces = chunks(first.shape[0], PIECE // basis.shape[1])
            return np.concatenate(
                [np.sum(first.rows(at) * second.rows(at), axis=1) for at in pieces]
            )

        return cls(parts, codes, own, root.shape[1])

    @classmethod
    def centred(cls, span: Span, codes: IntArray, theta: Matrix) -> JackknifeMatrix:
        """Return P - M_W Θ M_W, for the `theta` of `LeftOut.centring`.

        M_W = I - DD' - VV', where D holds the widest effect's dummies and V the other controls, both
        orthonormal. The product is expanded into a sparse part for D and a dense part for the rest.
        """
        columns = span.columns
        middle = product(span.instrument_root, span.instrument_root.T)
        if span.n_controls:
            moved = span.controls.after(theta)
            root = span.control_root
            middle = dense(middle) - root @ dense(span.controls.cross(moved)) @ root.T
            columns = columns.beside(span.demeaned(moved))
            middle = assembled([[middle, root], [root.T, None]])
        parts = [(columns, compact(middle))]
        if span.effects:
            moved = theta @ span.cells
            one = identity(span.cells.shape[1])
            middle = assembled([[-(span.cells.T @ moved), one], [one, None]])
            parts.append((Factored.of(span.cells, moved), middle))
        return cls(parts, codes, _of_blocks(theta, codes), span.n_instruments)

    def with_blocks(self, series: FloatArray) -> FloatArray:
        """Return A + Θ times each of the series (s, n)."""
        return np.sum(
            [part.combination(part.sums(series) @ middle) for part, middle in self.parts], axis=0
        )

    def by_cluster(self, left: FloatArray, right: FloatArray) -> FloatArray:
        """Return left @ A @ right' as (a, b, G), split by the cluster of the row of `left`.

        `left` is (a, n) and `right` is (b, n).
        """
        whole = self.with_blocks(right)
        return np.array(
            [
                [
                    np.bincount(self.codes, u * w) - self.own(u, v)
                    for v, w in zip(right, whole, strict=True)
                ]
                for u in left
            ]
        )

    def quadratic(self, series: FloatArray) -> FloatArray:
        """Return series @ A @ series' for series (s, n)."""
        own = np.zeros((len(series), len(series)))
        for a, b in itertools.combinations_with_replacement(range(len(series)), 2):
            own[a, b] = self.own(series[a], series[b]).sum()
            own[b, a] = own[a, b]
        return series @ self.with_blocks(series).T - own

    def quartic(
        self, series: FloatArray, first: Sequence[Pair], second: Sequence[Pair]
    ) -> FloatArray:
        """Return the sums Σ (a_g'A b_h)(c_g'A d_h) over clusters g and h.

        They estimate the variances of quadratic forms in A. Each is a trace of small matrices, less the
        terms with g = h.

        Parameters
        ----------
        series : ndarray, (s, n)
        first, second : sequence of pairs
            The positions in `series` of each (a, c), and of each (b, d).

        Returns
        -------
        ndarray, (len(first), len(second))
        """
        are_rows = np.array_equal(self.codes, np.arange(len(self.codes)))
        own = cache(lambda a, b: self.own(series[a], series[b]))
        total = -np.array([[own(a, b) @ own(c, d) for b, d in second] for a, c in first])
        # Within single rows, the order of a pair does not matter.
        if are_rows:
            first = [(min(pair), max(pair)) for pair in first]
            second = [(min(pair), max(pair)) for pair in second]

        def cross(left: Factored, right: Factored, a: int, c: int) -> Matrix:
            if are_rows:
                return left.cross(right.after(_summing(self.codes, series[a] * series[c])))
            return left.after(_summing(self.codes, series[a])).cross(
                right.after(_summing(self.codes, series[c]))
            )

        for i, j in itertools.product(range(len(self.parts)), repeat=2):
            # With single rows, swapping the two parts only transposes the matrices in a trace.
            if are_rows and i > j:
                continue
            left, left_middle = self.parts[i]
            right, right_middle = self.parts[j]
            crosses = {pair: compact(cross(left, right, *pair)) for pair in {*first, *second}}
            ends = {pair: product(crosses[pair], right_middle) for pair in set(second)}
            sums = {}
            for pair in set(first):
                is_known = are_rows and i == j and pair in ends
                start = ends[pair].T if is_known else product(left_middle, crosses[pair])
                sums[pair] = {other: inner(start, end) for other, end in ends.items()}
            count = 2 if are_rows and i < j else 1
            total += [[count * sums[pair][other] for other in second] for pair in first]
        return total


def _summing(codes: IntArray, series: FloatArray) -> Matrix:
    """Return the sparse matrix (G, n) that multiplies by `series` and sums within clusters."""
    return sparse.csr_array(memberships(codes, series, int(codes.max()) + 1))


def _of_blocks(theta: Matrix, codes: IntArray) -> Callable[[FloatArray, FloatArray], FloatArray]:
    return lambda left, right: np.bincount(codes, left * (theta @ right))
