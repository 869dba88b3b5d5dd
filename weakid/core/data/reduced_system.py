"""The equations (G - CC')b = r that remain of the absorbed effects once the widest is eliminated.

`effects` defines C and G. The matrix S = G - CC' is positive semidefinite, with eigenvalues of at most the
number of effects. With workers and firms it is the Laplacian of the graph in which movers link firms.
Where that graph is well mixed, S is nearly full and conjugate gradients need few steps. Where moves are
rare or local they need thousands, but then S and its triangular factor are sparse.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from weakid import thresholds
from weakid.core.linalg import chunks
from weakid.core.threads import in_threads, n_threads
from weakid.core.types import FloatArray, IntArray
from weakid.errors import NotComputableError

# The dummies have unit length, so an eigenvalue of S below this marks a redundant one.
_REDUNDANT = 1e-10
# Up to this many equations are solved by the pseudo-inverse, without trying conjugate gradients.
_ALWAYS_FACTORED = 200
# Conjugate gradients stop when the system's residual is this share of the series' Euclidean norm. It is
# so small that absorbing an effect gives the same digits as including its dummies.
_TOLERANCE = 1e-13
# Their limits of steps: before a large S is formed, with it, before the pseudo-inverse, and in all.
_STEPS_BEFORE_FORMING = 40
_PRECONDITIONED_STEPS = 3000
_STEPS_BEFORE_FACTORING = 500
_MOST_STEPS = 100_000
# In entries for each row of the data: S or a factor is small up to the first, and never formed above the
# second. So memory stays linear in the rows.
_FEW_ENTRIES = 2
_MOST_ENTRIES = 16
# This is added to the diagonal of a singular matrix, so that it can be factored.
_SHIFT = 1e-9
# Threads share the series if their number times the entries of C exceeds this.
_THREADED_WORK = 10**6
# A sparse product copies one of its factors, so S is formed from so many columns of D₁ at a time.
_PART_LEVELS = 10**6

# A NumPy array or a SciPy sparse array.
Block = Any
_Operator = Callable[[FloatArray], FloatArray]


@dataclass(frozen=True, eq=False)
class ReducedSystem:
    """The reduced system, in blocks: one for each effect beside the widest, and one for each slope.

    Attributes
    ----------
    cross : list of Block, (columns of D₁, levels)
        C', which is D₁'D₂.
    own : sparse array
        G, which is D₂'D₂.
    owners : ndarray
        Each equation's effect. Slopes have the number of their intercepts.
    constant : ndarray
        The coefficients with which each effect's dummies add up to the constant.
    nobs : int
    """

    cross: list[Block]
    own: sparse.csr_array
    owners: IntArray
    constant: FloatArray
    nobs: int

    def to_widest(self, values: FloatArray) -> FloatArray:
        """Return C' times `values`."""
        parts = np.split(
            values, np.cumsum([block.shape[1] for block in self.cross[:-1]], dtype=int)
        )
        total = self.cross[0] @ parts[0]
        for block, part in zip(self.cross[1:], parts[1:], strict=True):
            total += block @ part
        return total

    def from_widest(self, values: FloatArray) -> FloatArray:
        """Return C times `values`."""
        return np.vstack([block.T @ values for block in self.cross])

    @cached_property
    def _null_vectors(self) -> FloatArray:
        """Each effect's part of `constant`, at unit length, (effects, equations)."""
        vectors = (self.owners == np.unique(self.owners)[:, None]) * self.constant
        return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)

    def _centred(self, values: FloatArray) -> FloatArray:
        """Remove the rounding error along the `_null_vectors`, which no step could reduce.

        It exceeds the tolerance if levels have very many rows and a series has a large mean.
        """
        return values - self._null_vectors.T @ (self._null_vectors @ values)

    @cached_property
    def _matrix(self) -> sparse.csr_array:
        """S itself."""
        matrix = self.own
        for rows in chunks(self.cross[0].shape[0], _PART_LEVELS):
            parts = [block[rows] for block in self.cross]
            blocks = [[sparse.csr_array(a.T @ b) for b in parts] for a in parts]
            matrix = matrix - sparse.bmat(blocks, "csr")
        return sparse.csr_array(matrix)

    @cached_property
    def _entries_per_row(self) -> float:
        """A bound on the entries of CC', for each row of the data."""
        widths = [block.shape[1] for block in self.cross]
        links = np.array(
            [
                np.diff(x.indptr) if sparse.issparse(x) else np.full(len(x), x.shape[1])
                for x in self.cross
            ],
            dtype=float,
        )
        return np.minimum(links @ links.T, np.outer(widths, widths)).sum() / self.nobs

    @property
    def can_factor(self) -> bool:
        """Whether the system is small enough for the eigendecomposition in `inverse_root`."""
        return len(self.owners) <= thresholds.MOST_DIRECT_LEVELS

    @cached_property
    def inverse_root(self) -> FloatArray:
        """A such that A'A is the pseudo-inverse of S. Its number of rows is the rank of S."""
        values, vectors = linalg.eigh(self._matrix.toarray())
        kept = values > _REDUNDANT
        return vectors.T[kept] / np.sqrt(values[kept])[:, None]

    @cached_property
    def _kept_part(self) -> sparse.csc_array:
        """Each effect's block of S where its factor is small, and elsewhere the diagonal."""
        blocks = []
        for owner in np.unique(self.owners):
            own = np.flatnonzero(self.owners == owner)
            block = self._matrix[own][:, own]
            is_small = _envelope(block) <= _FEW_ENTRIES * self.nobs
            blocks.append(block if is_small else sparse.diags(block.diagonal()))
        return sparse.csc_array(sparse.block_diag(blocks))

    def _preconditioner(self) -> _Operator:
        """Return the product with nearly the pseudo-inverse of the `_kept_part`, K.

        It is M⁻¹KM⁻¹ with M = K + `_SHIFT`·I. M⁻¹ alone would magnify the rounding errors that lie in the
        null space of K, and the iteration would stall.
        """
        kept = self._kept_part
        shifted = sparse.csc_array(kept + _SHIFT * sparse.identity(kept.shape[0]))
        factor = splu(
            shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
        )
        return lambda x: self._centred(factor.solve(kept @ factor.solve(x)))

    def solve(self, right: FloatArray, norms: FloatArray) -> FloatArray:
        """Return a solution (equations, s) for `right`, which comes from s series of these `norms`.

        Unless the system is small, these are tried in turn, and the first to converge is returned:

        1. If S is large, a few steps of conjugate gradients that use only C and G.
        2. If S is not too large, conjugate gradients with the `_preconditioner`.
        3. More steps like the first: up to `_MOST_STEPS`, or fewer if the pseudo-inverse can follow.
        """
        goal = (_TOLERANCE * norms) ** 2
        right = self._centred(right)
        found = None
        if len(right) > _ALWAYS_FACTORED:
            if self._entries_per_row > _FEW_ENTRIES:
                found = self._without_matrix(right, goal, _STEPS_BEFORE_FORMING)
            if found is None and self._entries_per_row <= _MOST_ENTRIES:
                found = _conjugate_gradients(
                    lambda x: self._centred(self._matrix @ x),
                    self._preconditioner(),
                    right,
                    goal,
                    _PRECONDITIONED_STEPS,
                )
            if found is None:
                steps = _STEPS_BEFORE_FACTORING if self.can_factor else _MOST_STEPS
                found = self._without_matrix(right, goal, steps)
        if found is not None:
            return found
        if len(right) > _ALWAYS_FACTORED and not self.can_factor:
            raise NotComputableError(
                "The absorbed effects are too loosely connected to be solved for."
            )
        return self.inverse_root.T @ (self.inverse_root @ right)

    def _without_matrix(self, right: FloatArray, goal: FloatArray, steps: int) -> FloatArray | None:
        """Run conjugate gradients on C and G, with no preconditioner. Threads share the series."""

        def times(x: FloatArray) -> FloatArray:
            return self._centred(self.own @ x - self.from_widest(self.to_widest(x)))

        def solved(series: IntArray) -> Any:
            return _conjugate_gradients(times, np.copy, right[:, series], goal[series], steps)

        work = len(goal) * sum(block.size for block in self.cross)
        count = min(n_threads(), len(goal)) if work > _THREADED_WORK else 1
        batches = np.array_split(np.arange(len(goal)), count)
        parts = list(in_threads(solved, batches)) if count > 1 else [solved(batches[0])]
        return None if any(part is None for part in parts) else np.hstack(parts)


def _envelope(matrix: sparse.csr_array) -> int:
    """Bound the entries of a symmetric matrix's triangular factor in the reverse Cuthill-McKee order.

    The minimum-degree order, in which it is factored, gives fewer as a rule, but has no cheap bound.
    """
    places = np.argsort(csgraph.reverse_cuthill_mckee(matrix, symmetric_mode=True))
    first = places.copy()
    entries = matrix.tocoo()
    np.minimum.at(first, entries.row, places[entries.col])
    return int((places - first).sum())


def _conjugate_gradients(
    times: _Operator, precondition: _Operator, right: FloatArray, goal: FloatArray, steps: int
) -> FloatArray | None:
    """Solve for all columns in step, from zero (Hestenes and Stiefel 1952).

    Returns None unless each column's squared residual falls to its `goal` within so many `steps`.
    """

    def dot(a: FloatArray, b: FloatArray) -> FloatArray:
        return np.einsum("is,is->s", a, b)

    residual = right.copy()
    solution = np.zeros_like(residual)
    direction = np.zeros_like(residual)
    previous = np.zeros_like(goal)
    for _ in range(steps):
        active = dot(residual, residual) > goal
        if not active.any():
            return solution
        preconditioned = precondition(residual)
        size = dot(residual, preconditioned)
        direction *= np.divide(
            size, previous, out=np.zeros_like(size), where=active & (previous > 0)
        )
        direction += preconditioned
        image = times(direction)
        curvature = dot(direction, image)
        step = np.divide(size, curvature, out=np.zeros_like(size), where=active & (curvature > 0))
        solution += step * direction
        residual -= step * image
        previous = size
    return None
