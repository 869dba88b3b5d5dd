"""Fixed effects with many levels, removed without making their dummies."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph

from weakid import thresholds
from weakid.core.data.scores import is_nested, memberships
from weakid.core.linalg import chunks, squared_norm
from weakid.core.threads import in_threads, n_threads
from weakid.core.types import BoolArray, FloatArray, IntArray
from weakid.errors import NotComputableError
from weakid.storage.records import stored

# The effects' system has unit diagonal, and an eigenvalue below this is a redundant dummy.
_REDUNDANT = 1e-10
# Conjugate gradients stop at this share of a series' length, so absorbing equals the dummy fit.
_TOLERANCE = 1e-13
# A variable is constant in a level if less than this share of its sum of squares is left.
_CONSTANT = 1e-24
# From this many pairs of levels times series, threads share the series.
_THREADED_WORK = 10**6


@stored("Effects", "codes root_weights slopes")
@dataclass(frozen=True, eq=False)
class Effects:
    """Each row's level of each effect, numbered from 0 without gaps, the widest effect first.

    That one is removed by subtracting means. The others solve the small system that is left.
    Series carry `root_weights` already.

    An entry of `slopes` that is not None makes its effect a slope on that variable in each level. It
    follows the intercepts of the same levels, and is removed with them.

    Rows that share all their levels may stand as one, with their total weight and their `multiplicity`.
    """

    codes: tuple[IntArray, ...]
    root_weights: FloatArray | None
    slopes: tuple[FloatArray | None, ...] = ()
    multiplicity: IntArray | None = None

    def __post_init__(self) -> None:
        vars(self)["slopes"] = self.slopes or (None,) * len(self.codes)

    @cached_property
    def counts(self) -> tuple[int, ...]:
        return tuple(int(codes.max()) + 1 for codes in self.codes)

    @cached_property
    def entries(self) -> list[FloatArray]:
        """Each effect's one entry in each row, unweighted, such that its weighted columns are orthonormal.

        A slope is orthogonal to what precedes it in its level, and is zero if nothing is left of it.
        """
        weights = np.ones(len(self.codes[0])) if self.root_weights is None else self.root_weights**2
        found: list[FloatArray] = []
        for codes, slope in zip(self.codes, self.slopes, strict=True):
            if slope is None:
                start = len(found)
                entry = (np.bincount(codes, weights) ** -0.5)[codes]
            else:
                entry = slope.astype(float)
                for earlier in 2 * found[start:]:  # twice, since a year's mean is far from zero
                    entry -= earlier * np.bincount(codes, weights * earlier * entry)[codes]
                left, whole = (np.bincount(codes, weights * x**2) for x in (entry, slope))
                entry /= np.sqrt(np.where(left > _CONSTANT * whole, left, np.inf))[codes]
            found.append(entry)
        return found

    @cached_property
    def dummies(self) -> list[sparse.csc_array]:
        """The weighted columns of each effect, (levels, n)."""
        root = 1 if self.root_weights is None else self.root_weights
        pointers = np.arange(len(self.codes[0]) + 1)
        return [
            sparse.csc_array((root * entry, codes, pointers), (count, len(codes)))
            for entry, codes, count in zip(self.entries, self.codes, self.counts, strict=True)
        ]

    @cached_property
    def _n_first(self) -> int:
        """The widest effect and its slopes, which are orthogonal and need no system."""
        return next((at for at, x in enumerate(self.slopes) if at and x is None), len(self.slopes))

    def _is_live(self, at: int) -> BoolArray:
        if self.slopes[at] is None:
            return np.ones(self.counts[at], dtype=bool)
        return np.bincount(self.codes[at], self.entries[at] != 0) > 0

    def only(self, chosen: Sequence[bool] | BoolArray) -> Effects | None:
        """Return some of the effects, or None. Slopes go with their intercepts."""
        codes = tuple(itertools.compress(self.codes, chosen))
        slopes = tuple(itertools.compress(self.slopes, chosen))
        return Effects(codes, self.root_weights, slopes, self.multiplicity) if codes else None

    @property
    def widest(self) -> Effects:
        return Effects(self.codes[: self._n_first], self.root_weights, self.slopes[: self._n_first])

    @property
    def n_other_levels(self) -> int:
        return sum(self.counts[self._n_first :])

    @cached_property
    def _system(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """The other effects' cross products with the first, and with each other."""
        first = range(self._n_first)
        others = range(self._n_first, len(self.codes))
        cross, own = (
            [[self._product(i, j) for j in part] for i in others] for part in (first, others)
        )
        return _joined(cross), _joined(own)

    def _product(self, i: int, j: int) -> sparse.csr_array:
        shape = self.counts[i], self.counts[j]
        if i == j and self.slopes[i] is None:
            return sparse.csr_array(sparse.identity(shape[0]))
        values = self.dummies[i].data * self.dummies[j].data
        if shape[0] * shape[1] <= len(values):
            cells = self.codes[i] * shape[1] + self.codes[j]
            return sparse.csr_array(np.bincount(cells, values, shape[0] * shape[1]).reshape(shape))
        # Few pairs of levels repeat here, and adding those up would take a sort.
        by_level = memberships(self.codes[i], values, shape[0]).tocsr()
        return sparse.csr_array(
            (by_level.data, self.codes[j][by_level.indices], by_level.indptr), shape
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
        return self.n_other_levels <= thresholds.MOST_DIRECT_LEVELS

    def removed_from(self, series: FloatArray, overwrite: bool = False) -> FloatArray:
        """Return the residuals of each series (..., n) on all the dummies."""
        flat = series.reshape(-1, series.shape[-1])
        residuals = flat if overwrite else flat.copy()
        for dummies, levels in zip(self.dummies, self._regress(flat), strict=True):
            for row, effects in zip(residuals, np.ascontiguousarray(levels.T), strict=True):
                row -= dummies.T @ effects
        return residuals.reshape(series.shape)

    def values_in(self, series: FloatArray) -> list[FloatArray]:
        """Return each level's coefficient on its `entries`. Only sums over the effects are unique."""
        return [levels[:, 0] for levels in self._regress(series[None])]

    def values_from(self, sums: Sequence[FloatArray], sizes: FloatArray) -> tuple[FloatArray, ...]:
        """Return each level's effects on several series, given their weighted sums in it and their lengths.

        Those of a slope are sums times its `entries`, and effects per unit of them.
        """
        scales = [
            1 if x is not None else self.level_weights(at)[:, None] ** -0.5
            for at, x in enumerate(self.slopes)
        ]
        found = self._regress_sums(
            [x * scale for x, scale in zip(sums, scales, strict=True)], sizes
        )
        return tuple(x * scale for x, scale in zip(found, scales, strict=True))

    def level_weights(self, at: int) -> FloatArray:
        return np.bincount(
            self.codes[at], None if self.root_weights is None else self.root_weights**2
        )

    @property
    def sloped_entries(self) -> tuple[FloatArray | None, ...]:
        return tuple(None if x is None else self.entries[at] for at, x in enumerate(self.slopes))

    def _regress(self, flat: FloatArray) -> list[FloatArray]:
        sums = [np.array([dummies @ row for row in flat]).T for dummies in self.dummies]
        return self._regress_sums(sums, np.sqrt(squared_norm(flat)))

    def _regress_sums(self, sums: list[FloatArray], sizes: FloatArray) -> list[FloatArray]:
        if len(sums) == self._n_first:
            return sums
        cross = self._system[0]
        first = np.vstack(sums[: self._n_first])
        rest = np.vstack(sums[self._n_first :])

        def solved(series: IntArray) -> FloatArray:
            own = np.ascontiguousarray(first[:, series])
            others = self._solve(rest[:, series] - cross @ own, sizes[series])
            return np.vstack([own - cross.T @ others, others])

        count = min(n_threads(), len(sizes)) if cross.nnz * len(sizes) > _THREADED_WORK else 1
        run: Any = in_threads if count > 1 else map
        values = np.hstack(list(run(solved, np.array_split(np.arange(len(sizes)), count))))
        return np.split(values, np.cumsum(self.counts[:-1]))

    def _solve(self, right: FloatArray, sizes: FloatArray) -> FloatArray:
        """Solve by conjugate gradients, or by factoring where the system is tiny or they stall."""
        cross, own = self._system
        if len(right) <= 200:
            return self._root.T @ (self._root @ right)
        solution = np.zeros_like(right)
        residual = right.copy()
        direction = right.copy()
        squared = (residual**2).sum(axis=0)
        goal = (_TOLERANCE * sizes) ** 2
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
            previous = squared
            squared = (residual**2).sum(axis=0)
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
        first = self._n_first
        sloped = [at for at, x in enumerate(self.slopes) if x is not None]
        if first == len(self.codes) or (len(self.codes) > 2 and self._is_small):
            others = len(self._root) if first < len(self.codes) else 0
            return sum(int(self._is_live(at).sum()) for at in range(first)) + others
        if sloped:
            # The slopes' sum is redundant if another effect holds their variable, as years hold a trend.
            plain = Effects(
                tuple(c for c, x in zip(self.codes, self.slopes, strict=True) if x is None),
                self.root_weights,
            )
            is_held = [any(plain.nested_in(np.asarray(self.slopes[at]))) for at in sloped]
            return plain.rank + sum(int(self._is_live(at).sum()) for at in sloped) - sum(is_held)
        # Each connected group of levels of two effects has one dummy too many.
        redundant = (
            max(self._components(i, j) for i in range(j)) for j in range(1, len(self.codes))
        )
        return sum(self.counts) - sum(redundant)

    def _components(self, i: int, j: int) -> int:
        links = self._system[0] if len(self.codes) == 2 else self._product(j, i)
        size = self.counts[i] + self.counts[j]
        pointers = np.concatenate(
            [np.zeros(self.counts[i], dtype=links.indptr.dtype), links.indptr]
        )
        graph = sparse.csr_array((links.data, links.indices, pointers), (size, size))
        return int(csgraph.connected_components(graph, directed=False)[0])

    def nested_in(self, clusters: IntArray) -> list[bool]:
        """Tell for each effect whether each of its levels lies within one cluster."""
        # The first rows usually show that an effect cuts across.
        return [
            is_nested(codes[: 2 * count], clusters[: 2 * count]) and is_nested(codes, clusters)
            for codes, count in zip(self.codes, self.counts, strict=True)
        ]

    def on_rows(self, kept: BoolArray) -> Effects:
        codes = tuple(np.unique(way[kept], return_inverse=True)[1] for way in self.codes)
        root, *slopes = (None if x is None else x[kept] for x in (self.root_weights, *self.slopes))
        return Effects(codes, root, tuple(slopes))

    def split(self, clusters: IntArray) -> tuple[Effects | None, Effects | None]:
        """Return the effects that are nested in the clusters, and those that cut across them."""
        nested = np.array(self.nested_in(clusters))
        return self.only(nested), self.only(~nested)

    def crossing_df(self, clusters: IntArray) -> float:
        """Return the degrees of freedom whose removal shrinks the variance of the clusters' sums.

        A level counts as the share of its pairs of rows that lie in different clusters.
        """
        total = 0.0
        for codes, nested in zip(self.codes, self.nested_in(clusters), strict=True):
            if not nested:
                sizes = 1.0 * np.bincount(codes, self.multiplicity)
                apart = sizes**2 - _squared_cells(codes, clusters, self.multiplicity)
                total += np.sum(apart / np.maximum(sizes * (sizes - 1), 1))
        return min(total, self.rank)

    def dense(self) -> FloatArray:
        """Return all the dummies, (levels, n)."""
        return sparse.vstack(self.dummies).toarray()

    def nested_df(self, clusters: tuple[IntArray, ...]) -> int:
        """Return the degrees of freedom that only effects nested in some clustering use."""
        nested = np.any([self.nested_in(way) for way in clusters], axis=0)
        if not nested.any():
            return 0
        rest = self.only(~nested)
        return self.rank - (rest.rank if rest else 1)

    @cached_property
    def leverage(self) -> FloatArray:
        """Each row's leverage in the regression on the dummies."""
        leverage = np.sum([part.data**2 for part in self.dummies[: self._n_first]], axis=0)
        if len(self.codes) == self._n_first:
            return leverage
        if not self._is_small:
            raise NotComputableError(
                f"HC2 and HC3 need leverages, which are limited to {thresholds.MOST_DIRECT_LEVELS:,} absorbed levels "
                "beside the widest effect's. Use 'HC1' or 'cluster'."
            )
        first, others = (
            sparse.vstack(x, "csc")
            for x in (self.dummies[: self._n_first], self.dummies[self._n_first :])
        )
        for part in chunks(len(self._root), 2**22 // len(leverage)):
            root = self._root[part].T
            leverage = leverage + (
                (others.T @ root - first.T @ (self._system[0].T @ root)) ** 2
            ).sum(axis=1)
        return leverage


def _joined(blocks: list[list[sparse.csr_array]]) -> sparse.csr_array:
    is_single = len(blocks) == len(blocks[0]) == 1
    return blocks[0][0] if is_single else sparse.csr_array(sparse.bmat(blocks, "csr"))


def _squared_cells(codes: IntArray, clusters: IntArray, counts: IntArray | None) -> FloatArray:
    """Return, for each level, the sum over clusters of its squared number of rows in them."""
    width = int(clusters.max()) + 1
    keys = codes.astype(np.int64) * width + clusters
    if counts is None:
        # Short integers sort twice as fast.
        cells, sizes = np.unique(
            keys.astype(np.int32) if keys.max() < 2**31 else keys, return_counts=True
        )
    else:
        cells, places = np.unique(keys, return_inverse=True)
        sizes = np.bincount(places, counts)
    return np.bincount(cells // width, sizes**2.0)


def singletons(codes: list[IntArray]) -> BoolArray:
    """Mark the rows that are alone in a level, or become so when such rows are dropped."""
    alone = np.zeros(len(codes[0]), dtype=bool)
    while True:
        is_single = [
            np.bincount(way[~alone] if alone.any() else way, minlength=way.max() + 1) == 1
            for way in codes
        ]
        if not any(map(np.any, is_single)):
            return alone
        alone |= np.any([levels[way] for levels, way in zip(is_single, codes, strict=True)], axis=0)
