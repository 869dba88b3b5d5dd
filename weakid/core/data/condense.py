"""Replace each cluster's rows by at most p rows that have the same cross products, for p variables.

Every clustered statistic is a function of those cross products, CR2 and the wild cluster bootstrap
included. So the code for n rows also works on the condensed rows, whose number does not grow with n.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from weakid.core.data.effects import Effects
from weakid.core.data.hat import Hat
from weakid.core.data.rows import Rows, Tails
from weakid.core.linalg import TINY, chunks, transpose
from weakid.core.types import FloatArray, IntArray
from weakid.core.variance.cr2 import padded_groups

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
            values, vectors = np.linalg.eigh(scaled)
            roots = transpose(vectors) * np.sqrt(np.maximum(values, 0))[..., None]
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
    counts : ndarray
        How many original rows each condensed one stands for.
    effects : Effects, optional
        The absorbed effects of the original rows.
    residual_root, tails
        Those of the original rows. Cross products do not determine fourth moments.
    """

    nobs: int
    sources: IntArray
    places: IntArray
    counts: FloatArray
    effects: Effects | None
    residual_root: FloatArray
    tails: Tails


@dataclass(frozen=True, eq=False, kw_only=True)
class CondensedRows(Rows):
    """Condensed rows, and their clusters in each of the `ways`.

    `root_weights` is the constant, condensed like any variable. `effects` is None unless each group lies in
    one level of every effect.
    """

    origin: Origin
    ways: tuple[IntArray, ...]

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

    @cached_property
    def hat(self) -> Hat:
        return _CondensedHat(self.controls, self.instruments, self.effects, rows=self)


@dataclass(frozen=True, eq=False, kw_only=True)
class _CondensedHat(Hat):
    """A hat matrix that takes the number of rows and the effects from the original data."""

    rows: CondensedRows

    def average_factor(self, clusters: IntArray, n_columns: int) -> float:
        origin = self.rows.origin
        crossing = origin.effects.crossing_df(clusters[origin.places]) if origin.effects else 0
        return origin.nobs / (origin.nobs - n_columns - crossing)

    def basis_across(self, clusters: IntArray) -> tuple[FloatArray, bool]:
        basis, is_complete = super().basis_across(clusters)
        return basis, is_complete if self.effects else self.rows.stays_absorbed(clusters)
