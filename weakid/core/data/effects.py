"""The absorber: it regresses series on fixed effects with many levels, without dense dummies.

An effect is a categorical variable, such as the firm, and its levels are the categories. By the
Frisch-Waugh-Lovell theorem, a model fitted to the residuals on the effects' dummies has the slopes of
the model that includes those dummies.

Method
------
Let D₁ be the dummies of the widest effect, which has the most levels, and D₂ those of all the others.
Each dummy is weighted and scaled to unit length. A row is in one level of an effect, so D₁'D₁ = I. With
C = D₂'D₁ and G = D₂'D₂, both sparse, the normal equations of y = D₁a + D₂b are

    (G - CC')b = D₂'y - C·D₁'y,        a = D₁'y - C'b.

1. With one effect there is no b, and the fit is each level's weighted mean.
2. Otherwise the first equation, the reduced system, is solved for b. It has one unknown for each level
   of the other effects. It is singular, since each effect's dummies add up to the constant, but every
   solution gives the same fit. `ReducedSystem` solves it, and never reads the rows.
3. The second equation gives a.

The series enter only through their sums by level, D'y. So a fit takes one pass to collect those, and
`Effects.values_from` does the rest (see `basis.Variables.without_effects`). `Effects.removed_from` gives
the residuals of series that come later, such as a bootstrap's draws.

Fits also need the degrees of freedom that the effects use (`rank`, `nested_df`, `crossing_df`), and
some covariances each row's `leverage`.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from weakid import thresholds
from weakid.core.data.reduced_system import Block, ReducedSystem
from weakid.core.data.scores import code_sums, is_nested
from weakid.core.linalg import chunks, squared_norm
from weakid.core.types import BoolArray, FloatArray, IntArray
from weakid.errors import NotComputableError
from weakid.storage.records import stored

# A slope's variable is constant in a level if demeaning leaves less than this share of its sum of squares.
_CONSTANT = 1e-24
# Sums by pairs of levels are a dense table if it has at most this many cells for each row.
_DENSE_CELLS = 1.5
# Temporary arrays by row or by level are made so many entries at a time.
_PART_ENTRIES = 10**7


@stored("Effects", "codes root_weights slopes")
@dataclass(frozen=True, eq=False)
class Effects:
    """The absorbed effects of a model. Every series given to it is already multiplied by `root_weights`.

    Attributes
    ----------
    codes : tuple of ndarray, (n,)
        For each effect, each row's level, numbered from 0 with none unused. The widest effect is first.
        Each slope counts as an effect here, and repeats the codes of its intercepts. Those of a
        Dask frame's cells are of the shortest integer type, so products of them need a cast.
    root_weights : ndarray, (n,), optional
        The square roots of the rows' weights.
    slopes : tuple of ndarray or None
        For each effect, None if it is an intercept for each level. A variable (n,) makes it a slope on
        that variable for each level, as with state trends. A slope comes right after the intercepts of
        the same levels, or after another slope of theirs. The widest effect's slopes are part of D₁.
    multiplicity : ndarray, (n,), optional
        Given if each "row" stands for this many rows that share all their levels, as for Dask frames and
        frequency weights. Its weight is then their total weight.
    """

    codes: tuple[IntArray, ...]
    root_weights: FloatArray | None
    slopes: tuple[FloatArray | None, ...] = ()
    multiplicity: IntArray | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "slopes", self.slopes or (None,) * len(self.codes))

    @cached_property
    def counts(self) -> tuple[int, ...]:
        """The number of levels of each effect."""
        return tuple(int(codes.max()) + 1 for codes in self.codes)

    @cached_property
    def entries(self) -> list[FloatArray]:
        """For each effect, each row's one nonzero entry (n,) in its columns, before weighting.

        They are scaled so that the weighted columns are orthonormal. An intercept's entry is one over the
        root of its level's total weight. A slope's is its variable, made orthogonal to the intercept and
        earlier slopes of its level, and zero in a level where nothing is left of it.
        """
        weights = self._weights()
        found: list[FloatArray] = []
        for codes, slope, scale in zip(self.codes, self.slopes, self._scales, strict=True):
            if slope is None:
                start = len(found)
                entry = scale[codes]
            else:
                entry = slope.astype(float)
                # Gram-Schmidt runs twice, since once loses digits if the mean is large, as a year's is.
                for earlier in 2 * found[start:]:
                    entry -= earlier * np.bincount(codes, weights * earlier * entry)[codes]
                left = np.bincount(codes, weights * entry**2)
                varies = left > _CONSTANT * np.bincount(codes, weights * slope**2)
                entry /= np.sqrt(np.where(varies, left, np.inf))[codes]
            found.append(entry)
        return found

    @cached_property
    def dummies(self) -> list[sparse.csc_array]:
        """The weighted, orthonormal columns of each effect, transposed to (levels, n)."""
        root = 1 if self.root_weights is None else self.root_weights
        pointers = np.arange(len(self.codes[0]) + 1)
        return [
            sparse.csc_array((root * entry, codes, pointers), (count, len(codes)))
            for entry, codes, count in zip(self.entries, self.codes, self.counts, strict=True)
        ]

    @cached_property
    def _n_widest(self) -> int:
        """The number of leading effects that make up D₁: the widest one and its slopes."""
        return next((at for at, x in enumerate(self.slopes) if at and x is None), len(self.slopes))

    def _nonzero_columns(self, at: int) -> BoolArray:
        """Mark the levels of effect `at` that have a column: for a slope, those in which it varies."""
        if self.slopes[at] is None:
            return np.ones(self.counts[at], dtype=bool)
        return np.bincount(self.codes[at], self.entries[at] != 0) > 0

    def only(self, chosen: Sequence[bool] | BoolArray) -> Effects | None:
        """Return the `chosen` effects, or None if there are none. A slope needs its intercepts."""
        codes = tuple(itertools.compress(self.codes, chosen))
        slopes = tuple(itertools.compress(self.slopes, chosen))
        return Effects(codes, self.root_weights, slopes, self.multiplicity) if codes else None

    @property
    def widest(self) -> Effects:
        """The widest effect with its slopes, D₁."""
        return Effects(
            self.codes[: self._n_widest], self.root_weights, self.slopes[: self._n_widest]
        )

    @property
    def n_other_levels(self) -> int:
        """The number of columns of D₂, which is the size of the reduced system."""
        return sum(self.counts[self._n_widest :])

    @cached_property
    def _system(self) -> ReducedSystem:
        widest = range(self._n_widest)
        others = range(self._n_widest, len(self.codes))
        cross = [_stacked([self._product(i, j) for i in widest]) for j in others]
        upper = {
            (i, j): sparse.csr_array(self._product(i, j)) for i in others for j in others if i <= j
        }
        own = [[upper[i, j] if i <= j else upper[j, i].T for j in others] for i in others]
        owners = np.cumsum([self.slopes[at] is None for at in others])
        return ReducedSystem(
            cross,
            sparse.csr_array(sparse.bmat(own, "csr")),
            np.repeat(owners, self.counts[self._n_widest :]),
            np.concatenate([(self.slopes[at] is None) / self._scales[at] for at in others]),
            len(self.codes[0]),
        )

    def _product(self, i: int, j: int) -> Block:
        """Return the cross products of the dummies of effects i and j, (levels of i, levels of j)."""
        if i == j and self.slopes[i] is None:
            return sparse.identity(self.counts[i])
        values = self._weights()
        for at in (i, j):
            if self.slopes[at] is not None:
                values *= self.entries[at]
        table = _table(self.codes[i], self.codes[j], values, (self.counts[i], self.counts[j]))
        if sparse.issparse(table):
            table.data *= np.repeat(self._scales[i], np.diff(table.indptr))
            table.data *= self._scales[j][table.indices]
        else:
            table *= self._scales[i][:, None]
            table *= self._scales[j]
        return table

    def _weights(self) -> FloatArray:
        """Return the rows' weights, as a new array."""
        return np.ones(len(self.codes[0])) if self.root_weights is None else self.root_weights**2

    @cached_property
    def _level_weights(self) -> list[FloatArray]:
        weights = self._weights()
        return [code_sums(codes, weights) for codes in self.codes]

    @cached_property
    def _scales(self) -> list[FloatArray]:
        """What gives each level's column unit length. A slope's `entries` have that already."""
        pairs = zip(self._level_weights, self.slopes, strict=True)
        return [total**-0.5 if slope is None else np.ones(len(total)) for total, slope in pairs]

    def removed_from(self, series: FloatArray, overwrite: bool = False) -> FloatArray:
        """Return the residuals of each series (..., n) on all the dummies, in place if `overwrite`."""
        flat = series.reshape(-1, series.shape[-1])
        residuals = flat if overwrite else flat.copy()
        for dummies, levels in zip(self.dummies, self._regress(flat), strict=True):
            for row, effects in zip(residuals, np.ascontiguousarray(levels.T), strict=True):
                row -= dummies.T @ effects
        return residuals.reshape(series.shape)

    def values_in(self, series: FloatArray) -> list[FloatArray]:
        """Return each effect's coefficients (levels,) on its `entries`, for one series (n,).

        With several effects they are not unique, but each row's sum over the effects is.
        """
        return [levels[:, 0] for levels in self._regress(series[None])]

    def values_from(self, sums: Sequence[FloatArray], norms: FloatArray) -> tuple[FloatArray, ...]:
        """Return the fitted effects of s series from their sums by level, without reading the rows.

        Parameters
        ----------
        sums : sequence of ndarray, (levels, s)
            For each effect, the sums Σ w·y of the unweighted series in each level. For a slope, the series
            are multiplied by its `entries` first. They are overwritten, since they can be large.
        norms : ndarray, (s,)
            The Euclidean norms of the weighted series, which scale the solver's tolerance.

        Returns
        -------
        tuple of ndarray, (levels, s)
            For each effect, what a row of each level gets: for a slope, per unit of its `entries`.
        """

        def scaled(tables: Sequence[FloatArray]) -> list[FloatArray]:
            pairs = zip(tables, self._scales, strict=True)
            return [np.multiply(table, scale[:, None], out=table) for table, scale in pairs]

        return tuple(scaled(self._regress_sums(scaled(sums), norms)))

    def discard_cross_products(self) -> None:
        """Keep the `rank`, and free the cross products, which take as much room as the rows' levels."""
        _ = self.rank
        vars(self).pop("_system", None)

    def level_weights(self, at: int) -> FloatArray:
        """Return the total weight of each level of effect `at`."""
        return self._level_weights[at]

    @property
    def sloped_entries(self) -> tuple[FloatArray | None, ...]:
        """The `entries` of each slope, and None for each intercept."""
        return tuple(None if x is None else self.entries[at] for at, x in enumerate(self.slopes))

    def _regress(self, flat: FloatArray) -> list[FloatArray]:
        """Return each effect's coefficients (levels, s) on its `dummies`, for series (s, n)."""
        sums = [np.array([dummies @ row for row in flat]).T for dummies in self.dummies]
        return self._regress_sums(sums, np.sqrt(squared_norm(flat)))

    def _regress_sums(self, sums: list[FloatArray], norms: FloatArray) -> list[FloatArray]:
        """Solve the normal equations, given each ‖y‖, over each effect's part (levels, s) of D'y."""
        if len(sums) == self._n_widest:
            return sums  # D₁ is orthonormal, so a = D₁'y
        system = self._system
        widest = _stacked(sums[: self._n_widest])
        others = system.solve(np.vstack(sums[self._n_widest :]) - system.from_widest(widest), norms)
        for series in chunks(len(norms), max(1, _PART_ENTRIES // len(widest))):
            widest[:, series] -= system.to_widest(others[:, series])
        return [
            *np.split(widest, self._n_widest),
            *np.split(others, np.cumsum(self.counts[self._n_widest : -1], dtype=int)),
        ]

    @cached_property
    def rank(self) -> int:
        """The number of linearly independent dummies, which is the degrees of freedom that they use.

        It is exact for one effect with any slopes, for two effects without slopes, and wherever the
        reduced system can be factored. Otherwise only the redundancies that a pair of effects shows are
        found, so it can be too large, which makes standard errors a little conservative.
        """
        first = self._n_widest
        sloped = [at for at, x in enumerate(self.slopes) if x is not None]
        if first == len(self.codes) or (len(self.codes) > 2 and self._system.can_factor):
            others = len(self._system.inverse_root) if first < len(self.codes) else 0
            return sum(int(self._nonzero_columns(at).sum()) for at in range(first)) + others
        if sloped:
            # One slope is redundant if its variable is constant within the levels of some effect, as a
            # trend is within years: the slopes of all levels then add up to a sum of that effect's dummies.
            plain = self.only([slope is None for slope in self.slopes])
            assert plain is not None
            is_redundant = [any(plain.nested_in(np.asarray(self.slopes[at]))) for at in sloped]
            return (
                plain.rank
                + sum(int(self._nonzero_columns(at).sum()) for at in sloped)
                - sum(is_redundant)
            )
        # Each connected component of two effects' levels has one redundant dummy. For a third or later
        # effect, only the earlier one that shows the most is counted.
        redundant = (
            max(self._n_components(i, j) for i in range(j)) for j in range(1, len(self.codes))
        )
        return sum(self.counts) - sum(redundant)

    def _n_components(self, i: int, j: int) -> int:
        """Count the connected components of the graph in which each row links its levels of i and j."""
        is_known = i == 0 and self._n_widest == 1
        links = self._system.cross[j - 1] if is_known else self._product(i, j)
        if sparse.issparse(links):
            size = sum(links.shape)
            pointers = np.pad(links.indptr, (links.shape[1], 0))
            graph = sparse.csr_array((links.data, links.indices, pointers), (size, size))
        else:  # no entry is negative, so the narrower side's cross products have the same components
            graph = (links.T @ links if len(links) > links.shape[1] else links @ links.T) > 0
        return int(csgraph.connected_components(graph, directed=False)[0])

    def nested_in(self, clusters: IntArray) -> list[bool]:
        """Tell for each effect whether each of its levels lies within one cluster."""
        # A cheap look at the first rows usually settles that an effect is not nested.
        return [
            is_nested(codes[: 2 * count], clusters[: 2 * count]) and is_nested(codes, clusters)
            for codes, count in zip(self.codes, self.counts, strict=True)
        ]

    def on_rows(self, kept: BoolArray) -> Effects:
        """Return the effects of the rows that are `kept`, with the remaining levels numbered anew."""
        codes = tuple(np.unique(way[kept], return_inverse=True)[1] for way in self.codes)
        root = None if self.root_weights is None else self.root_weights[kept]
        return Effects(codes, root, tuple(None if x is None else x[kept] for x in self.slopes))

    def split(self, clusters: IntArray) -> tuple[Effects | None, Effects | None]:
        """Return the effects that are nested in the clusters, and those that cut across them."""
        nested = np.array(self.nested_in(clusters))
        return self.only(nested), self.only(~nested)

    def crossing_df(self, clusters: IntArray) -> float:
        """Return the degrees of freedom by which the effects bias a clustered variance downward.

        Removing a level's mean shrinks the clusters' sums only so far as the level spans clusters. So each
        level counts as the share of its pairs of rows that lie in different clusters: 0 if it is nested,
        and 1 if each of its rows is in another cluster.
        """
        total = 0.0
        for codes, count, nested in zip(
            self.codes, self.counts, self.nested_in(clusters), strict=True
        ):
            if not nested:
                sizes, squares = self._cell_sizes(codes, count, clusters)
                total += np.sum((sizes**2 - squares) / np.maximum(sizes * (sizes - 1), 1))
        return min(total, self.rank)

    def _cell_sizes(self, codes: IntArray, count: int, clusters: IntArray) -> FloatArray:
        """Return, for each level, the sums over clusters of its number of rows there and of its square."""
        sums = np.zeros((2, count))
        n_clusters = int(clusters.max()) + 1
        n_parts = -(-len(codes) // _PART_ENTRIES)
        for part in chunks(n_clusters, -(-n_clusters // n_parts)):
            rows = (clusters >= part.start) & (clusters < part.stop) if n_parts > 1 else slice(None)
            own = clusters[rows] - part.start
            counts = (
                np.ones(len(own)) if self.multiplicity is None else 1.0 * self.multiplicity[rows]
            )
            width = part.stop - part.start
            # A sparse table sorts within its rows, so the side with more levels makes them.
            if count >= width:
                cells = _table(codes[rows], own, counts, (count, width))
            else:
                cells = _table(own, codes[rows], counts, (width, count)).T
            sums[0] += cells @ np.ones(width)
            cells **= 2
            sums[1] += cells @ np.ones(width)
        return sums

    def dense(self) -> FloatArray:
        """Return all the dummies, (levels, n)."""
        return sparse.vstack(self.dummies).toarray()

    def nested_df(self, clusters: tuple[IntArray, ...]) -> int:
        """Return the degrees of freedom that only effects nested in one of the clusterings use.

        A clustered covariance leaves them out of its small-sample factor. The constant is not among them.
        """
        nested = np.any([self.nested_in(way) for way in clusters], axis=0)
        if not nested.any():
            return 0
        rest = self.only(~nested)
        return self.rank - (rest.rank if rest else 1)

    @cached_property
    def leverage(self) -> FloatArray:
        """Each row's leverage in the regression on the dummies, (n,).

        It is the row's sum of squares in an orthonormal basis of them: D₁, and (D₂ - D₁C')A' with A the
        system's `inverse_root`. The second part is formed a few columns at a time.
        """
        leverage = (self._scales[0] ** 2)[self.codes[0]]
        for at in range(1, self._n_widest):
            leverage += self.entries[at] ** 2
        if len(self.codes) == self._n_widest:
            return leverage * self._weights()
        if not self._system.can_factor:
            raise NotComputableError(
                f"HC2 and HC3 need leverages, which are limited to {thresholds.MOST_DIRECT_LEVELS:,} "
                "absorbed levels beside the widest effect's. Use 'HC1' or 'cluster'."
            )
        root = self._system.inverse_root
        for part in chunks(len(root), max(1, 2**22 // self.counts[0])):
            others = np.ascontiguousarray(root[part].T)
            values = np.vstack([-self._system.to_widest(others), others])
            values *= np.concatenate(self._scales)[:, None]
            tables = np.split(values, np.cumsum(self.counts[:-1]))
            for rows in chunks(len(leverage), max(1, 2**16 // values.shape[1])):
                orthonormal: Any = 0.0
                for table, codes, x in zip(tables, self.codes, self.sloped_entries, strict=True):
                    term = table.take(codes[rows], axis=0)
                    orthonormal += term if x is None else term * x[rows, None]
                leverage[rows] += np.einsum("ij,ij->i", orthonormal, orthonormal)
        return leverage * self._weights()


def _stacked(blocks: list[Block]) -> Block:
    """Stack blocks that are all dense or all sparse. A lone block is not copied."""
    if len(blocks) == 1:
        return blocks[0]
    is_sparse = sparse.issparse(blocks[0])
    return sparse.csr_array(sparse.vstack(blocks)) if is_sparse else np.vstack(blocks)


def _table(first: IntArray, second: IntArray, values: FloatArray, shape: tuple[int, int]) -> Block:
    """Sum the `values` by pairs of codes, into a dense array if that is no larger than a sparse one."""
    table = sparse.coo_array((values, (first, second)), shape)
    return table.toarray() if shape[0] * shape[1] <= _DENSE_CELLS * len(values) else table.tocsr()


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
