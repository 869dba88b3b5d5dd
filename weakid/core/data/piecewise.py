"""The orthonormal variables of large data, which are made a piece at a time and never kept."""

from __future__ import annotations

import contextlib
import functools
import itertools
import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from weakid.core.data.basis import Columns, Variables, added
from weakid.core.data.condense import CondensedRows, GroupProducts, Origin
from weakid.core.data.effects import Effects
from weakid.core.data.hat import Hat, crosses_with_few_dummies, has_quick_leverage
from weakid.core.data.projection import Rows, split_rows, tails_of
from weakid.core.data.scores import number_pairs
from weakid.core.linalg import TINY
from weakid.core.types import FloatArray, IntArray
from weakid.errors import NotComputableError

# Up to this many rows times variables, the rows are simply formed.
SMALL_DATA = 2_000_000
# In memory, condensing pays if it leaves this share of the rows. Out of core it may leave so many entries.
_WORTHWHILE = 0.25
_MOST_CONDENSED = 2**27
_MILD_CONDITION = 30


class PiecewiseRows(Rows):
    """The combinations `basis` of some `variables`. In memory, arrays are formed if asked for.

    Out of core, `effects` and any ways of clustering have one entry for each cell of rows that share all
    their labels, and `multiplicity` counts those rows.
    """

    variables: Variables
    basis: FloatArray
    multiplicity: IntArray | None
    _gram_root: Rows
    _nobs: int

    def __init__(
        self, variables: Variables, basis: FloatArray, gram_root: Rows, nobs: int, **fields: Any
    ) -> None:
        vars(self).update(
            variables=variables, basis=basis, _gram_root=gram_root, _nobs=nobs, sums=gram_root.sums
        )
        vars(self).update({"multiplicity": None, **fields}, _fields=fields, _condensed={})

    def on_cells(self, variables: Variables, **fields: Any) -> PiecewiseRows:
        return PiecewiseRows(variables, self.basis, self.gram_root, self.nobs, **fields)

    @property
    def nobs(self) -> int:
        return self._nobs

    @property
    def gram_root(self) -> Rows:
        return self._gram_root

    @property
    def is_small(self) -> bool:
        return self.nobs * len(self.basis) <= SMALL_DATA

    @cached_property
    def whole(self) -> Rows:
        columns = self.variables.collected(self.nobs)
        effects = self.effects
        if effects and not self.variables.is_in_memory:
            effects = Effects(columns.codes, columns.root_weights)
        fields = {"effects": effects, "root_weights": columns.root_weights, "given": self.given}
        return split_rows(
            columns.combine(self.basis), len(self.gram_root.controls), self.sums, **fields
        )

    def __getattr__(self, name: str) -> Any:
        if name not in ("controls", "instruments", "outcomes"):
            raise AttributeError(name)
        return getattr(self.whole, name)

    @property
    def hat(self) -> Hat:
        return self.whole.hat

    def _stored_form(self) -> Rows:
        return self.whole

    def recombined(self, change: Callable[[Rows], Rows]) -> Rows:
        new = change(split_rows(self.basis, len(self.gram_root.controls), self.sums))
        basis = np.vstack([new.controls, new.instruments, new.outcomes])
        return PiecewiseRows(
            self.variables, basis, change(self.gram_root), self.nobs, **self._fields
        )

    def total(self, task: Callable[[Rows], Any]) -> Any:
        level_weights = self.effects and self.effects.level_weights(0)
        shape = self.basis, len(self.gram_root.controls), self.sums, level_weights
        return self.variables.total(partial(_over_pieces, task, *shape))

    def with_leverage(self, is_exact: bool) -> Rows:
        """A piece knows the leverage of the widest effect's intercepts, and of no other effect."""
        several = self.effects if self.effects and len(self.effects.codes) > 1 else None
        if several and (is_exact or len(several.widest.codes) > 1):
            return self.whole
        if self.is_small or (several and has_quick_leverage(several, self.nobs)):
            with contextlib.suppress(NotComputableError):
                return self.whole
        return self

    def condensed(
        self, ways: tuple[IntArray, ...], with_effects: bool = False
    ) -> CondensedRows | None:
        """`with_effects` asks for rows from which the effects can be removed anew, if they cut clusters."""
        known = self._condensed.get(with_effects)
        if not known or len(known[0]) != len(ways) or not all(map(operator.is_, known[0], ways)):
            known = self._condensed[with_effects] = ways, self._condense(ways, with_effects)
        return known[1]

    def _condense(self, ways: tuple[IntArray, ...], with_effects: bool) -> CondensedRows | None:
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
            pays = not by_effects and self._size(groups) <= _WORTHWHILE * self.nobs * len(
                self.basis
            )
            return self._condense_by(ways, groups, False) if pays else None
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
        c = len(self.gram_root.controls)
        sizes = np.bincount(groups, self.multiplicity)
        basis = np.vstack([self.basis, np.eye(self.basis.shape[1])[-1]])
        plain = split_rows(self.basis, c, self.sums)
        tested = self.residual_root @ plain.reduced_form_residuals, plain.instruments
        # Changing the basis of the condensed rows alone is faster, and loses the condition number twice.
        used = self.basis[:, self.variables.order]
        is_late = np.linalg.cond(used / (np.linalg.norm(used, axis=0) + TINY)) < _MILD_CONDITION
        task = partial(_group_products, None if is_late else basis, *tested)
        variables = self.variables.grouped(groups, by_effects)
        products, tails = variables.total(task, least=3 * len(basis) * len(sizes))
        values, codes = products.as_rows()
        values = basis @ values if is_late else values
        sources, places = np.empty((2, len(sizes)), dtype=np.intp)
        sources[groups] = np.arange(len(groups))
        places[codes] = np.arange(len(codes))
        real = self.effects
        sources = sources[codes]
        counts = (sizes / np.bincount(codes))[codes]
        origin = Origin(self.nobs, sources, places[groups] if real else places[:0], counts, real)
        effects = (
            Effects(tuple(x[sources] for x in real.codes), values[-1])
            if real and by_effects
            else None
        )
        plain = split_rows(values[:-1], c, self.sums, effects=effects, root_weights=values[-1])
        rows = CondensedRows(**vars(plain), origin=origin, ways=tuple(way[sources] for way in ways))
        vars(rows).update(tails=tails, residual_root=self.residual_root)
        return rows


@dataclass(frozen=True, eq=False, kw_only=True)
class _Piece(Rows):
    """Some rows. `absorbed_root` gives the root of their leverage in the widest effect."""

    absorbed_root: Callable[[], FloatArray] | None

    @cached_property
    def hat(self) -> Hat:
        """As one more control, that root makes the diagonal right. A piece is asked for no more."""
        root = self.absorbed_root
        return Hat(np.vstack([self.controls, root()]) if root else self.controls, self.instruments)


def _over_pieces(
    task: Callable[[Rows], Any],
    basis: FloatArray,
    c: int,
    sums: FloatArray,
    level_weights: Any,
    columns: Columns,
) -> Any:
    def of_piece(rows: slice, piece: FloatArray) -> Any:
        def root() -> FloatArray:
            return piece[-1] / np.sqrt(level_weights[columns.codes[0][rows]])

        plain = split_rows(basis @ piece, c, sums)
        return task(_Piece(**vars(plain), absorbed_root=root if columns.codes else None))

    return functools.reduce(added, itertools.starmap(of_piece, columns.pieces()))


def _group_products(
    basis: FloatArray | None, standard: FloatArray, instruments: FloatArray, columns: Columns
) -> tuple[GroupProducts, Any]:
    """Return the groups' cross products in `basis` or as they are, and `Rows.tails` by the two maps."""
    assert columns.groups is not None
    by_row = np.empty((columns.nobs + 1, len(columns.data) + 1 if basis is None else len(basis)))
    by_row[-1] = 0
    tested = np.vstack([standard, instruments])
    tails = []
    for rows, piece in columns.pieces():
        by_row[rows] = piece.T if basis is None else piece.T @ basis.T
        tails.append(tails_of(*np.split(tested @ piece, [len(standard)])))
    return GroupProducts.of(by_row, columns.groups), functools.reduce(added, tails)
