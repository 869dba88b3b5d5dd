"""Replace each cluster's rows by at most p rows that have the same cross products, for p variables.

Every clustered statistic is a function of those cross products, CR2 and the wild cluster bootstrap
included. So the code for n rows also works on the condensed rows, whose number does not grow with n.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from weakid.core.data.effects import Effects
from weakid.core.data.hat import Hat, average_factor, few_dummies_across
from weakid.core.data.rows import Rows, Tails
from weakid.core.data.scores import GroupSums
from weakid.core.linalg import TINY, chunks, eigen_root, transpose
from weakid.core.types import FloatArray, IntArray
from weakid.core.variance.cr2 import by_cluster, padded_groups
from weakid.core.variance.dummy_products import dummy_products

# Added to a unit diagonal so that Cholesky accepts singular cross products. It is a few rounding errors.
_RIDGE = 4e-15
# So many numbers fit the CPU's cache.
_CACHED_ELEMENTS = 100_000


@dataclass(frozen=True, eq=False)
class GroupProducts:
    """The cross products of p variables within groups. Those of two parts of the data can be added.

    Attributes
    ----------
    groups, products : ndarray, (G,) and (G, p, p)
        The groups with at least p rows, sorted, and their cross products.
    row_groups, rows : ndarray, (n,) and (n, p)
        The smaller groups, whose rows take less room than their cross products and are kept instead.
    """

    groups: IntArray
    products: FloatArray
    row_groups: IntArray
    rows: FloatArray

    @classmethod
    def of(cls, rows: FloatArray, codes: IntArray) -> GroupProducts:
        """Group `rows` (n + 1, p) by `codes` (n,). The last row is zeros, and pads groups to one size."""
        width = rows.shape[1]
        stacks = list(padded_groups(codes, rows.shape[1])) if len(codes) else []
        groups = np.concatenate([codes[:0], *(members for members, _ in stacks)])
        groups.sort()
        products = np.empty((len(groups), width, width))
        for members, places in stacks:
            for part in chunks(len(places), _CACHED_ELEMENTS // (places.shape[1] * width)):
                blocks = rows.take(places[part], axis=0)
                products[np.searchsorted(groups, members[part])] = transpose(blocks) @ blocks
        sizes = np.bincount(codes)
        is_few = (sizes > 0) & (sizes < width)
        few = np.flatnonzero(is_few[codes]) if is_few.any() else codes[:0]
        return cls(groups, products, codes[few], rows[few])

    def __add__(self, other: GroupProducts) -> GroupProducts:
        width = self.rows.shape[1]
        codes = np.append(self.row_groups, other.row_groups)
        pooled = self.of(np.vstack([self.rows, other.rows, np.zeros(width)]), codes)
        if np.array_equal(self.groups, other.groups) and not len(pooled.groups):
            return replace(pooled, groups=self.groups, products=self.products + other.products)
        parts = self, other, pooled
        groups = np.unique(np.concatenate([part.groups for part in parts]))
        products = np.zeros((len(groups), width, width))
        for part in parts:
            products[np.searchsorted(groups, part.groups)] += part.products
        return replace(pooled, groups=groups, products=products)

    def as_rows(self) -> tuple[FloatArray, IntArray]:
        """Return rows (p, n) with these cross products, and their groups."""
        width = self.rows.shape[1]
        unit = np.sqrt(np.einsum("gii->gi", self.products))[:, None]
        scaled = self.products / (unit * transpose(unit) + TINY)
        try:
            roots = transpose(np.linalg.cholesky(scaled + _RIDGE * np.eye(width)))
        except np.linalg.LinAlgError:
            roots = eigen_root(scaled)
        rows = np.vstack([(roots * unit).reshape(-1, width), self.rows])
        return np.ascontiguousarray(rows.T), np.append(self.groups.repeat(width), self.row_groups)


@dataclass(frozen=True, eq=False)
class Origin:
    """How condensed rows relate to the `nobs` original ones.

    Attributes
    ----------
    sources : ndarray
        For each condensed row, the index of an original row of its group.
    places : ndarray
        For each original row, the index of a condensed row of its group. Empty without effects.
    effects : Effects, optional
        The absorbed effects of the original rows.
    level_sums : dict
        By the position of each effect whose dummies the clusters' leverage may need: the sums (G, levels,
        p + 1) of the variables and the constant, times that effect's dummies, within the G groups.
    firsts : ndarray, (G,)
        For each group, the index of one of its condensed rows.
    residual_root, tails
        Those of the original rows. Cross products do not determine fourth moments.
    """

    nobs: int
    sources: IntArray
    places: IntArray
    effects: Effects | None
    level_sums: dict[int, FloatArray]
    firsts: IntArray
    residual_root: FloatArray
    tails: Tails


@dataclass(frozen=True, eq=False, kw_only=True)
class CondensedRows(Rows):
    """Condensed rows, and their clusters in each of the `ways`.

    `root_weights` is the constant, condensed like any variable. `effects` is None unless each group lies in
    one level of every effect. `dummies` are those that `for_blocks` adds.
    """

    origin: Origin
    ways: tuple[IntArray, ...]
    dummies: FloatArray | None = None

    @property
    def nobs(self) -> int:
        return self.origin.nobs

    @cached_property
    def residual_root(self) -> FloatArray:
        return self.origin.residual_root

    def tails(self) -> Tails:
        return self.origin.tails

    def stays_absorbed(self, clusters: IntArray) -> bool:
        effects = self.origin.effects
        return effects is None or all(effects.nested_in(clusters[self.origin.places]))

    def average_factor(self, clusters: IntArray, n_columns: int) -> float:
        origin = self.origin
        return average_factor(origin.effects, clusters[origin.places], origin.nobs, n_columns)

    def for_blocks(self, clusters: IntArray) -> tuple[Rows, IntArray]:
        """Condense again by these clusters, with the dummies of the effects that cut across them."""
        origin = self.origin
        if self.effects or not origin.level_sums:
            return self, clusters
        assert origin.effects is not None
        original = clusters[origin.places]
        crossed = few_dummies_across(origin.effects, original, origin.nobs)
        if not crossed:
            return self, clusters
        values, n_dummies = self._with_dummies(clusters, original, crossed)
        count = int(clusters.max()) + 1
        width = len(values)
        codes = np.arange(count).repeat(width)
        sources = np.empty(count, dtype=np.intp)
        sources[clusters] = origin.sources
        rows = CondensedRows.split(
            values[n_dummies:-1],
            len(self.controls),
            self.sums,
            root_weights=values[-1],
            multiplicity=np.bincount(clusters, self.multiplicity)[codes] / width,
            origin=replace(origin, sources=sources[codes], places=original * width, level_sums={}),
            ways=(codes,),
            dummies=values[:n_dummies],
        )
        return rows, codes

    @cached_property
    def for_own_blocks(self) -> Any:
        """The rows of `for_blocks` for the first way."""
        return self.for_blocks(self.ways[0])[0]

    def _with_dummies(
        self, clusters: IntArray, original: IntArray, crossed: list[int]
    ) -> tuple[FloatArray, int]:
        """Return the condensed values of K dummies, the variables and the constant, and that K.

        `original` are the original rows' clusters, and `crossed` the positions of the dummies' effects.
        """
        origin = self.origin
        assert origin.effects is not None and self.root_weights is not None
        is_crossed = np.isin(range(len(origin.effects.codes)), crossed)
        nested = origin.effects.only(~is_crossed)
        across = origin.effects.only(is_crossed)
        assert across is not None
        root, own = dummy_products(nested, across, original)
        count = len(own)
        sums = np.concatenate([origin.level_sums[at] for at in crossed], axis=1)
        sums = GroupSums.of(sums.reshape(len(sums), -1), clusters[origin.firsts], count).table()
        between = root @ sums.reshape(count, root.shape[1], -1)
        # The constant gets unit length like the rest. Nested effects span it within each cluster.
        length = np.linalg.norm(self.root_weights)
        between[..., -1] *= 0 if nested else 1 / length
        values = np.vstack(
            [self.controls, self.instruments, self.outcomes, self.root_weights / length]
        )
        within = np.empty((count, len(values), len(values)))
        for members, places in padded_groups(clusters):
            blocks = by_cluster(values, places)
            within[members] = blocks @ transpose(blocks)
        products = np.block([[root @ own @ root.T, between], [transpose(between), within]])
        rows = eigen_root(products).reshape(-1, products.shape[-1]).T.copy()
        rows[-1] *= length
        return rows, len(root)

    @cached_property
    def hat(self) -> Hat:
        return _CondensedHat(self.controls, self.instruments, self.effects, rows=self)


@dataclass(frozen=True, eq=False, kw_only=True)
class _CondensedHat(Hat):
    """A hat matrix that takes the number of rows and the effects from the original data."""

    rows: CondensedRows

    def _omitted_factor(self, clusters: IntArray) -> float:
        return self.rows.average_factor(clusters, 0)

    def basis_across(self, clusters: IntArray) -> tuple[FloatArray, bool]:
        basis, is_complete = super().basis_across(clusters)
        if self.rows.dummies is not None:
            return np.vstack([self.rows.dummies, basis]), True
        return basis, is_complete if self.effects else self.rows.stays_absorbed(clusters)
