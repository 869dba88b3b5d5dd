"""Fixed effects with many levels, removed without making their dummies."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph

from weakid.core.linalg import chunks, squared_norm
from weakid.core.types import BoolArray, FloatArray, IntArray
from weakid.errors import NotComputableError
from weakid.storage.records import stored

# The effects' system has unit diagonal, and an eigenvalue below this is a redundant dummy.
_REDUNDANT = 1e-10
# Up to this many levels beside those of the widest effect, their equations may be factored.
MAX_DIRECT_LEVELS = 4000
# Conjugate gradients stop at this share of a series' length, so absorbing equals the dummy fit.
_TOLERANCE = 1e-13


@stored("Effects", "codes root_weights")
@dataclass(frozen=True, eq=False)
class Effects:
    """Each row's level of each effect, numbered from 0 without gaps, the widest effect first.

    That one is removed by subtracting means. The others solve the small system that is left.
    Series carry `root_weights` already.
    """

    codes: tuple[IntArray, ...]
    root_weights: FloatArray | None

    @cached_property
    def counts(self) -> tuple[int, ...]:
        return tuple(int(codes.max()) + 1 for codes in self.codes)

    @cached_property
    def dummies(self) -> list[sparse.csc_array]:
        """The weighted dummies of each effect, (levels, n), scaled to unit length."""
        nobs = len(self.codes[0])
        root = np.ones(nobs) if self.root_weights is None else self.root_weights
        return [
            sparse.csc_array(
                (root / np.sqrt(np.bincount(codes, root**2))[codes], codes, np.arange(nobs + 1)),
                (count, nobs),
            )
            for codes, count in zip(self.codes, self.counts, strict=True)
        ]

    @cached_property
    def _system(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """The other effects' cross products with the first, and with each other."""

        def product(i: int, j: int) -> sparse.csr_array:
            values = self.dummies[i].data * self.dummies[j].data
            if i == j:
                return sparse.csr_array(sparse.identity(self.counts[i]))
            return sparse.csr_array(
                (values, (self.codes[i], self.codes[j])), (self.counts[i], self.counts[j])
            )

        others = range(1, len(self.codes))
        blocks = sparse.bmat(
            [[product(i, j) for j in range(len(self.codes))] for i in others], "csr"
        )
        return sparse.csr_array(blocks[:, : self.counts[0]]), sparse.csr_array(
            blocks[:, self.counts[0] :]
        )

    @cached_property
    def _root(self) -> FloatArray:
        """A with A'A a generalized inverse of the small system; its rows count the system's rank."""
        cross, own = self._system
        values, vectors = linalg.eigh((own - cross @ cross.T).toarray())
        kept = values > _REDUNDANT
        return vectors.T[kept] / np.sqrt(values[kept])[:, None]

    @property
    def _is_small(self) -> bool:
        return sum(self.counts[1:]) <= MAX_DIRECT_LEVELS

    def removed_from(self, series: FloatArray, overwrite: bool = False) -> FloatArray:
        """Return the residuals of each series (..., n) on all the dummies."""
        flat = series.reshape(-1, series.shape[-1])
        residuals = flat if overwrite else flat.copy()
        for dummies, levels in zip(self.dummies, self._regress(flat), strict=True):
            for row, effects in zip(residuals, np.ascontiguousarray(levels.T), strict=True):
                row -= dummies.T @ effects
        return residuals.reshape(series.shape)

    def values_in(self, series: FloatArray) -> list[FloatArray]:
        """Return each level's effect in one series. Only their sums over the effects are unique."""
        weights = None if self.root_weights is None else self.root_weights**2
        parts = zip(self.codes, self._regress(series[None]), strict=True)
        return [levels[:, 0] / np.sqrt(np.bincount(codes, weights)) for codes, levels in parts]

    def _regress(self, flat: FloatArray) -> list[FloatArray]:
        sums = [np.array([dummies @ row for row in flat]).T for dummies in self.dummies]
        if len(sums) == 1:
            return sums
        cross = self._system[0]
        others = self._solve(np.vstack(sums[1:]) - cross @ sums[0], np.sqrt(squared_norm(flat)))
        return [
            sums[0] - cross.T @ others,
            *np.split(others, np.cumsum(self.counts[1:-1], dtype=int)),
        ]

    def _solve(self, right: FloatArray, sizes: FloatArray) -> FloatArray:
        """Solve by conjugate gradients, or by factoring where the system is tiny or they stall."""
        cross, own = self._system
        if len(right) <= 200:
            return self._root.T @ (self._root @ right)
        solution, residual, direction = np.zeros_like(right), right.copy(), right.copy()
        squared, goal = (residual**2).sum(axis=0), (_TOLERANCE * sizes) ** 2
        for _ in range(500 if self._is_small else 100_000):
            active = squared > goal
            if not active.any():
                return solution
            image = own @ direction - cross @ (cross.T @ direction)
            curvature = (direction * image).sum(axis=0)
            step = np.divide(
                squared, curvature, out=np.zeros_like(squared), where=active & (curvature > 0)
            )
            solution += step * direction
            residual -= step * image
            previous, squared = squared, (residual**2).sum(axis=0)
            direction = (
                residual
                + np.divide(squared, previous, out=np.zeros_like(squared), where=active) * direction
            )
        if not self._is_small:
            raise NotComputableError(
                "The absorbed effects are too loosely connected to be solved for."
            )
        return self._root.T @ (self._root @ right)

    @cached_property
    def rank(self) -> int:
        """The number of independent dummies: exact, unless three or more effects are all wide."""
        if len(self.codes) > 2 and self._is_small:
            return self.counts[0] + len(self._root)
        # Each connected group of levels of two effects has one dummy too many.
        redundant = (
            max(self._components(i, j) for i in range(j)) for j in range(1, len(self.codes))
        )
        return sum(self.counts) - sum(redundant)

    def _components(self, i: int, j: int) -> int:
        starts = np.cumsum([0, *self.counts])
        links = sparse.hstack(self._system, "csr")[
            starts[j] - starts[1] : starts[j + 1] - starts[1], starts[i] : starts[i + 1]
        ]
        size = self.counts[i] + self.counts[j]
        pointers = np.concatenate(
            [np.zeros(self.counts[i], dtype=links.indptr.dtype), links.indptr]
        )
        graph = sparse.csr_array((links.data, links.indices, pointers), (size, size))
        return int(csgraph.connected_components(graph, directed=False)[0])

    def nested_in(self, clusters: IntArray) -> list[bool]:
        """Tell for each effect whether each of its levels lies within one cluster."""
        nested = []
        for codes, count in zip(self.codes, self.counts, strict=True):
            home = np.empty(count, dtype=clusters.dtype)
            home[codes] = clusters
            nested.append(bool((home[codes] == clusters).all()))
        return nested

    def on_rows(self, kept: BoolArray) -> Effects:
        codes = tuple(np.unique(way[kept], return_inverse=True)[1] for way in self.codes)
        return Effects(codes, None if self.root_weights is None else self.root_weights[kept])

    def split(self, clusters: IntArray) -> tuple[Effects | None, Effects | None]:
        """Return the effects that are nested in the clusters, and those that cut across them."""
        pairs = list(zip(self.codes, self.nested_in(clusters), strict=True))
        nested, crossed = (
            tuple(c for c, inside in pairs if inside == side) for side in (True, False)
        )
        return (
            Effects(nested, self.root_weights) if nested else None,
            Effects(crossed, self.root_weights) if crossed else None,
        )

    def crossing_df(self, clusters: IntArray) -> float:
        """Return the degrees of freedom whose removal shrinks the variance of the clusters' sums.

        A level counts as the share of its pairs of rows that lie in different clusters.
        """
        total = 0.0
        for codes, is_nested in zip(self.codes, self.nested_in(clusters), strict=True):
            if not is_nested:
                cells = sparse.csr_array((np.ones(len(codes)), (codes, clusters)))
                sizes = np.bincount(codes)
                total += np.sum(
                    (sizes**2 - (cells * cells).sum(axis=1)) / np.maximum(sizes * (sizes - 1), 1)
                )
        return min(total, self.rank)

    def dense(self) -> FloatArray:
        """Return all the dummies, (levels, n)."""
        return sparse.vstack(self.dummies).toarray()

    def nested_df(self, clusters: tuple[IntArray, ...]) -> int:
        """Return the degrees of freedom that only effects nested in some clustering use."""
        nested = np.any([self.nested_in(way) for way in clusters], axis=0)
        if not nested.any():
            return 0
        rest = tuple(codes for codes, inside in zip(self.codes, nested, strict=True) if not inside)
        return self.rank - (Effects(rest, self.root_weights).rank if rest else 1)

    @cached_property
    def leverage(self) -> FloatArray:
        """Each row's leverage in the regression on the dummies."""
        first = self.dummies[0]
        leverage = first.data**2
        if len(self.codes) == 1:
            return leverage
        if not self._is_small:
            raise NotComputableError(
                f"HC2 and HC3 need leverages, which are limited to {MAX_DIRECT_LEVELS:,} absorbed levels "
                "beside the widest effect's. Use 'HC1' or 'cluster'."
            )
        others = sparse.vstack(self.dummies[1:], "csc")
        for part in chunks(len(self._root), 2**22 // len(leverage)):
            root = self._root[part].T
            leverage = leverage + (
                (others.T @ root - first.T @ (self._system[0].T @ root)) ** 2
            ).sum(axis=1)
        return leverage


def singletons(codes: list[IntArray]) -> BoolArray:
    """Mark the rows that are alone in a level, or become so when such rows are dropped."""
    alone = np.zeros(len(codes[0]), dtype=bool)
    while True:
        new = [np.bincount(way, ~alone)[way] == 1 for way in codes]
        if not (found := np.any(new, axis=0) & ~alone).any():
            return alone
        alone |= found
