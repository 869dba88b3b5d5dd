"""The orthonormal variables of large data, which are made a piece at a time and never kept."""

from __future__ import annotations

import contextlib
import functools
import itertools
import operator
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from weakid.core.data.basis import Columns, Variables, added
from weakid.core.data.condense import CondensedRows, GroupProducts, Origin
from weakid.core.data.effects import Effects
from weakid.core.data.hat import Hat, crosses_with_few_dummies, has_quick_leverage
from weakid.core.data.rows import LoadedRows, Rows, RowSource, Tails, tails_of
from weakid.core.data.scores import number_pairs
from weakid.core.linalg import TINY
from weakid.core.types import FloatArray, IntArray
from weakid.errors import NotComputableError

_T = TypeVar("_T")

# Up to this many rows times variables, the rows are materialized at once.
SMALL_DATA = 2_000_000
# Data in memory are condensed only if at most this share of their entries remains.
_WORTHWHILE = 0.25
# Data out of core are condensed to at most this many entries, 1 GB.
_MOST_CONDENSED = 2**27
# Below this condition number, cross products may be taken before the variables are made orthonormal.
_MILD_CONDITION = 30


@dataclass(frozen=True, eq=False, kw_only=True)
class PiecewiseRows(RowSource):
    """Rows that are computed from the design's `variables` during each pass.

    Attributes
    ----------
    basis : ndarray, (c + k + 1 + m, p + 1)
        Times a piece of the variables, it gives that piece's orthonormal W, Z and Y.
    root_rows, n_rows
        The `gram_root` and `nobs`.
    multiplicity : ndarray, optional
        Out of core, rows that share all their labels make a cell, and this is each cell's number of
        rows. `effects` and any ways of clustering then have one entry for each cell.
    """

    variables: Variables
    basis: FloatArray
    root_rows: Rows
    n_rows: int
    multiplicity: IntArray | None = None
    # For each value of `with_effects`, the last ways of clustering and their condensed rows.
    _condensed: dict[bool, tuple[tuple[IntArray, ...], CondensedRows | None]] = field(
        default_factory=dict, init=False
    )

    @property
    def nobs(self) -> int:
        return self.n_rows

    @property
    def gram_root(self) -> Rows:
        return self.root_rows

    @property
    def is_small(self) -> bool:
        return self.nobs * len(self.basis) <= SMALL_DATA

    @property
    def _maps(self) -> Rows:
        """`basis` split like rows, so that each variable is its coefficients on a piece."""
        return Rows.split(self.basis, len(self.root_rows.controls), self.sums)

    def materialize(self) -> Rows:
        if self.cache.materialized is None:
            columns = self.variables.collected(self.nobs)
            effects = self.effects
            if (
                effects and not self.variables.is_in_memory
            ):  # these are the cells' and not the rows'
                effects = Effects(columns.codes, columns.root_weights)
            self.cache.materialized = Rows.split(
                columns.combine(self.basis),
                len(self.root_rows.controls),
                self.sums,
                effects=effects,
                root_weights=columns.root_weights,
                given=self.given,
            )
        return self.cache.materialized

    def _stored_form(self) -> Rows:
        return self.materialize()

    def recombined(self, change: Callable[[Rows], Rows]) -> RowSource:
        new = change(self._maps)
        basis = np.vstack([new.controls, new.instruments, new.outcomes])
        return replace(self, basis=basis, sums=new.sums, root_rows=change(self.root_rows))

    def total(self, task: Callable[[LoadedRows], _T]) -> _T:
        level_weights = self.effects.level_weights(0) if self.effects else None
        c = len(self.root_rows.controls)
        of_part = partial(_sum_over_pieces, task, self.basis, c, self.sums, level_weights)
        return self.variables.total(of_part)

    def with_leverage(self, is_exact: bool) -> RowSource:
        """Materialize the rows where the leverage of their pieces will not do, or where that is cheap.

        A piece knows the leverage of the widest effect's intercepts, and of no other effect or slope.
        """
        several = self.effects if self.effects and len(self.effects.codes) > 1 else None
        if several and (is_exact or len(several.widest.codes) > 1):
            return self.materialize()
        if self.is_small or (several and has_quick_leverage(several, self.nobs)):
            with contextlib.suppress(NotComputableError):
                return self.materialize()
        return self

    def condensed(
        self, ways: tuple[IntArray, ...], with_effects: bool = False
    ) -> CondensedRows | None:
        """With `with_effects`, effects that cut across the clusters can be removed again from the result.

        A bootstrap needs that for each draw.
        """
        known = self._condensed.get(with_effects)
        if not known or len(known[0]) != len(ways) or not all(map(operator.is_, known[0], ways)):
            known = ways, self._condense(ways, with_effects)
            self._condensed[with_effects] = known
        return known[1]

    def _condense(self, ways: tuple[IntArray, ...], with_effects: bool) -> CondensedRows | None:
        """Choose the groups: the ways' intersections, split by the effects' levels where those matter."""
        effects = self.effects
        groups = functools.reduce(number_pairs, ways)
        if with_effects and (effects is None or all(effects.nested_in(groups))):
            return self.condensed(ways)
        clusterings = ways if len(ways) == 1 else (*ways, groups)
        by_effects = with_effects or (
            effects is not None
            and any(crosses_with_few_dummies(effects, x, self.nobs) for x in clusterings)
        )
        if self.variables.is_in_memory:
            if by_effects or self._size(groups) > _WORTHWHILE * self.nobs * len(self.basis):
                return None
            return self._condense_by(ways, groups, False)
        if by_effects and self._size(cells := np.arange(len(groups))) <= _MOST_CONDENSED:
            return self._condense_by(ways, cells, True)
        if with_effects:
            raise NotComputableError(
                "Each draw must remove the effects that cut across the clusters, and these have too many "
                "combinations of levels to keep in memory. Write an effect with few levels as C(year)."
            )
        if self._size(groups) > _MOST_CONDENSED:
            raise NotComputableError(
                f"The cross products of {groups.max() + 1:,} clusters need over 1 GB. "
                "Cluster at a coarser level, which is safe too, or use fewer columns."
            )
        return self._condense_by(ways, groups, False)

    def _size(self, groups: IntArray) -> int:
        """Return about the number of entries that condensing leaves."""
        width = len(self.basis) + 1
        return int(np.minimum(np.bincount(groups, self.multiplicity), width).sum()) * width

    def _condense_by(
        self, ways: tuple[IntArray, ...], groups: IntArray, by_effects: bool
    ) -> CondensedRows:
        """Condense each of the `groups` in one pass. If `by_effects`, each lies in one level of all."""
        sizes = np.bincount(groups, self.multiplicity)
        basis = np.vstack([self.basis, np.eye(self.basis.shape[1])[-1]])  # with the constant
        # It is faster to apply the basis after condensing, but the error grows with its condition squared.
        used = self.basis[:, self.variables.order]
        is_deferred = np.linalg.cond(used / (np.linalg.norm(used, axis=0) + TINY)) < _MILD_CONDITION
        residuals = self.residual_root @ self._maps.reduced_form_residuals
        task = partial(
            _group_products, None if is_deferred else basis, residuals, self._maps.instruments
        )
        variables = self.variables.grouped(groups, by_effects)
        products, tails = variables.total(task, least=3 * len(basis) * len(sizes))
        values, codes = products.as_rows()
        if is_deferred:
            values = basis @ values

        # One original row and one condensed row of each group, to carry labels between the two.
        original, condensed = np.empty((2, len(sizes)), dtype=np.intp)
        original[groups] = np.arange(len(groups))
        condensed[codes] = np.arange(len(codes))
        sources = original[codes]
        places = condensed[groups] if self.effects else condensed[:0]
        counts = (sizes / np.bincount(codes))[codes]
        effects = None
        if self.effects and by_effects:
            effects = Effects(tuple(x[sources] for x in self.effects.codes), values[-1])
        return CondensedRows.split(
            values[:-1],
            len(self.root_rows.controls),
            self.sums,
            effects=effects,
            root_weights=values[-1],
            origin=Origin(
                self.nobs, sources, places, counts, self.effects, self.residual_root, tails
            ),
            ways=tuple(way[sources] for way in ways),
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class _Piece(Rows):
    """Some rows of large data. `absorbed_root()` is the root of their leverage in the widest effect."""

    absorbed_root: Callable[[], FloatArray] | None

    @cached_property
    def hat(self) -> Hat:
        """The effect's leverage enters as a pseudo-control, so only this matrix's diagonal is right."""
        root = self.absorbed_root
        return Hat(np.vstack([self.controls, root()]) if root else self.controls, self.instruments)


def _sum_over_pieces(
    task: Callable[[LoadedRows], _T],
    basis: FloatArray,
    c: int,
    sums: FloatArray,
    level_weights: Any,
    columns: Columns,
) -> _T:
    """Return one part's share of `PiecewiseRows.total`. `level_weights` are the widest effect's, if any."""

    def of_piece(rows: slice, piece: FloatArray) -> _T:
        def root() -> FloatArray:
            return piece[-1] / np.sqrt(level_weights[columns.codes[0][rows]])

        absorbed_root = root if columns.codes else None
        return task(_Piece.split(basis @ piece, c, sums, absorbed_root=absorbed_root))

    return functools.reduce(added, itertools.starmap(of_piece, columns.pieces()))


def _group_products(
    basis: FloatArray | None, residuals: FloatArray, instruments: FloatArray, columns: Columns
) -> tuple[GroupProducts, Tails]:
    """Return one part's cross products within groups, and its share of `RowSource.tails`.

    The cross products are those of `basis` times the pieces, or without one of the pieces themselves.
    `residuals` and `instruments` map a piece to the orthonormal variables of those names.
    """
    assert columns.groups is not None
    by_row = np.empty((columns.nobs + 1, len(columns.data) + 1 if basis is None else len(basis)))
    by_row[-1] = 0
    both = np.vstack([residuals, instruments])
    tails = []
    for rows, piece in columns.pieces():
        by_row[rows] = piece.T if basis is None else piece.T @ basis.T
        tails.append(tails_of(*np.split(both @ piece, [len(residuals)])))
    return GroupProducts.of(by_row, columns.groups), functools.reduce(added, tails)
