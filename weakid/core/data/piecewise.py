"""The orthonormal variables of large data, which are made a piece at a time and never kept."""

from __future__ import annotations

import contextlib
import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from weakid.core.data.basis import Columns, Variables, added
from weakid.core.data.condense import CondensedRows, GroupProducts, Origin
from weakid.core.data.effects import Effects
from weakid.core.data.hat import Hat, few_dummies_across, has_quick_leverage
from weakid.core.data.rows import LoadedRows, Rows, RowSource, Summand, tails_of
from weakid.core.data.scores import GroupSums, code_sums, number_pairs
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
    omitted_df : int
        The part of the absorbed effects' total leverage that the pieces do not know; see `with_leverage`.
    """

    variables: Variables
    basis: FloatArray
    root_rows: Rows
    n_rows: int
    omitted_df: int = 0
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
            # Out of core the effects are the cells', and not the rows'.
            if effects and not self.variables.is_in_memory:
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
        return self.variables.total(partial(_sum_over_pieces, task, self._reader))

    def group_totals(self, summands: Sequence[Summand], codes: IntArray) -> list[FloatArray]:
        """The first such pass finds the `tails` too, which the small-sample tests need next."""
        root = self.residual_root if self.cache.tails is None else None
        task = partial(_group_sums, summands, self._reader, int(codes.max()) + 1, root)
        sums, tails = self.variables.grouped(codes, False).total(task)
        self.cache.tails = self.cache.tails or tails
        widths = [len(summand(self.root_rows)(slice(None))) for summand in summands]
        return np.split(sums.table().T, np.cumsum(widths[:-1], dtype=int))

    @property
    def _reader(self) -> _Reader:
        is_needed = self.effects is not None and not self.variables.is_in_memory
        level_weights = self.effects.level_weights(0) if self.effects and is_needed else None
        return _Reader(self.basis, len(self.root_rows.controls), self.sums, level_weights)

    def with_leverage(self, is_exact: bool) -> RowSource:
        """Give the pieces their leverage in the effects: in all of them, or else in the widest.

        Out of core they know only that in the widest, so the rows are materialized for more.
        """
        effects = self.effects
        is_several = effects is not None and len(effects.codes) > 1
        is_whole = is_exact or (effects is not None and has_quick_leverage(effects, self.nobs))
        variables = self.variables
        is_in_memory = isinstance(variables, Columns)
        if is_several and is_exact and not is_in_memory:
            return self.materialize()
        if self.is_small or (is_several and is_whole and not is_in_memory):
            with contextlib.suppress(NotComputableError):
                return self.materialize()
        if effects is None:
            return self
        known = effects if is_whole and is_in_memory else effects.widest
        if isinstance(variables, Columns):
            variables = replace(variables, leverage=known.leverage)
        rows = replace(self, variables=variables, omitted_df=effects.rank - known.rank)
        object.__setattr__(rows, "cache", self.cache)  # nothing in it depends on the leverage
        return rows

    def has_small_clusters(self, clusters: IntArray) -> bool:
        known = self.cache.small_clusters
        if known is None or known[0] is not clusters:
            most = _WORTHWHILE * min(self.nobs * len(self.basis), _MOST_CONDENSED)
            known = clusters, not self.is_small and self._size((clusters,), clusters) > most
            self.cache.small_clusters = known
        return known[1]

    def for_blocks(self, clusters: IntArray) -> tuple[Rows, IntArray]:
        condensed = self.condensed((clusters,))
        if condensed is None:
            return self.materialize(), clusters
        return condensed.for_blocks(condensed.ways[0])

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
        """Choose the groups: the ways' intersections, or with `with_effects` the cells."""
        effects = self.effects
        groups = functools.reduce(number_pairs, ways)
        if with_effects and (effects is None or all(effects.nested_in(groups))):
            return self.condensed(ways)
        if self.variables.is_in_memory:
            if with_effects or self._size(ways, groups) > _WORTHWHILE * self.nobs * len(self.basis):
                return None
            return self._condense_by(ways, groups, False)
        if with_effects:
            groups = np.arange(len(groups))
        if self._size(() if with_effects else ways, groups) <= _MOST_CONDENSED:
            return self._condense_by(ways, groups, with_effects)
        if with_effects:
            raise NotComputableError(
                "Each draw must remove the effects that cut across the clusters, and these have too many "
                "combinations of levels to keep in memory. Write an effect with few levels as C(year)."
            )
        raise NotComputableError(
            f"This needs the cross products of {groups.max() + 1:,} clusters, which take over 1 GB. "
            "Cluster at a coarser level, which is safe too, or use fewer columns."
        )

    def _crossed(self, ways: tuple[IntArray, ...]) -> dict[int, int]:
        """Return the position and the levels of each effect whose dummies some way's leverage needs."""
        effects = self.effects
        found = [at for way in ways for at in few_dummies_across(effects, way, self.nobs)]
        return {at: effects.counts[at] for at in found} if effects else {}

    def _size(self, ways: tuple[IntArray, ...], groups: IntArray) -> int:
        """Return about the number of entries that condensing leaves."""
        width = len(self.basis) + 1
        sizes = code_sums(groups, self.multiplicity)
        size = int(np.minimum(sizes, width).sum()) * width
        for way in ways:
            if levels := sum(self._crossed((way,)).values()):
                with_dummies = (int(way.max()) + 1) * (width + levels) ** 2
                size = max(size, with_dummies, len(sizes) * levels * width)
        return size

    def _condense_by(
        self, ways: tuple[IntArray, ...], groups: IntArray, by_effects: bool
    ) -> CondensedRows:
        """Condense each of the `groups` in one pass. If `by_effects`, each lies in one level of all."""
        sizes = np.bincount(groups, self.multiplicity)
        levels = {} if by_effects else self._crossed(ways)
        basis = np.vstack([self.basis, np.eye(self.basis.shape[1])[-1]])  # with the constant
        # It is faster to apply the basis after condensing, but the error grows with its condition squared.
        used = self.basis[:, self.variables.order]
        is_deferred = np.linalg.cond(used / (np.linalg.norm(used, axis=0) + TINY)) < _MILD_CONDITION
        residuals = self.residual_root @ self._maps.reduced_form_residuals
        both = np.vstack([residuals, self._maps.instruments])
        task = partial(
            _group_products,
            None if is_deferred else basis,
            both,
            len(residuals),
            len(sizes),
            levels,
        )
        variables = self.variables.grouped(groups, by_effects)
        products, tails, *sums = variables.total(task, least=len(basis) * len(sizes))
        values, codes = products.as_rows()
        tables = [part.table() for part in sums]
        if is_deferred:
            values = basis @ values
            tables = [table @ basis.T for table in tables]
        level_sums = {
            at: table.reshape(len(sizes), -1, len(basis))
            for at, table in zip(levels, tables, strict=True)
        }

        # One original row and one condensed row of each group, to carry labels between the two.
        original, condensed = np.empty((2, len(sizes)), dtype=np.intp)
        original[groups] = np.arange(len(groups))
        condensed[codes] = np.arange(len(codes))
        sources = original[codes]
        places = condensed[groups] if self.effects else condensed[:0]
        effects = None
        if self.effects and by_effects:
            effects = Effects(
                tuple(x[sources].astype(np.intp) for x in self.effects.codes), values[-1]
            )
        return CondensedRows.split(
            values[:-1],
            len(self.root_rows.controls),
            self.sums,
            effects=effects,
            root_weights=values[-1],
            multiplicity=(sizes / np.bincount(codes))[codes],
            origin=Origin(
                self.nobs,
                sources,
                places,
                self.effects,
                level_sums,
                condensed,
                self.residual_root,
                tails,
            ),
            ways=tuple(way[sources] for way in ways),
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class _Piece(Rows):
    """Some rows of large data. `absorbed_leverage()` is what they know of their leverage in the effects."""

    absorbed_leverage: Callable[[], FloatArray | float]

    @cached_property
    def hat(self) -> Hat:
        return _PieceHat(self.controls, self.instruments, absorbed=self.absorbed_leverage)


@dataclass(frozen=True, eq=False, kw_only=True)
class _PieceHat(Hat):
    """A hat matrix of which only the diagonal is known."""

    absorbed: Callable[[], FloatArray | float]

    @cached_property
    def leverage(self) -> FloatArray:
        return self.own_leverage + self.absorbed()


@dataclass(frozen=True, eq=False)
class _Reader:
    """Makes a part's orthonormal pieces. Out of core, `level_weights` are the widest effect's, if any."""

    basis: FloatArray
    n_controls: int
    sums: FloatArray
    level_weights: FloatArray | None

    def pieces(self, columns: Columns) -> Iterator[tuple[slice, Rows]]:
        for rows, values in columns.pieces():
            leverage = partial(self._absorbed_leverage, columns, rows, values[-1])
            fields = {"root_weights": values[-1], "absorbed_leverage": leverage}
            yield rows, _Piece.split(self.basis @ values, self.n_controls, self.sums, **fields)

    def _absorbed_leverage(
        self, columns: Columns, rows: slice, root_weights: FloatArray
    ) -> FloatArray | float:
        if self.level_weights is not None:
            return root_weights**2 / self.level_weights[columns.codes[0][rows]]
        return 0.0 if columns.leverage is None else columns.leverage[rows]


def _sum_over_pieces(task: Callable[[LoadedRows], _T], reader: _Reader, columns: Columns) -> _T:
    """Return one part's share of `PiecewiseRows.total`."""
    return functools.reduce(added, (task(piece) for _, piece in reader.pieces(columns)))


def _group_sums(
    summands: Sequence[Summand],
    reader: _Reader,
    count: int,
    residual_root: FloatArray | None,
    columns: Columns,
) -> tuple[GroupSums, Any]:
    """Return one part's sums of all the summands, and with a `residual_root` its share of the tails."""
    assert columns.groups is not None
    by_row = None
    tails: Any = 0.0, 0.0
    for rows, piece in reader.pieces(columns):
        scores = np.vstack([summand(piece)(slice(None)) for summand in summands])
        if by_row is None:
            by_row = np.empty((columns.nobs, len(scores)))
        by_row[rows] = scores.T
        if residual_root is not None:
            residuals = residual_root @ piece.reduced_form_residuals
            tails = added(tails, tails_of(residuals, piece.instruments))
    assert by_row is not None
    return GroupSums.of(by_row, columns.groups, count), tails


def _group_products(
    basis: FloatArray | None,
    tail_map: FloatArray,
    n_residuals: int,
    count: int,
    levels: dict[int, int],
    columns: Columns,
) -> tuple[Any, ...]:
    """Return one part's cross products within `count` groups, its share of the tails, and its level sums.

    They are those of `basis` times the pieces, or without one of the pieces themselves. `tail_map` maps a
    piece to the orthonormal residuals and then the instruments. `levels` has the position and the number
    of levels of each effect of `Origin.level_sums`.
    """
    groups = columns.groups
    assert groups is not None
    by_row = np.empty((columns.nobs + 1, len(columns.data) + 1 if basis is None else len(basis)))
    by_row[-1] = 0
    tails = []
    for rows, piece in columns.pieces():
        by_row[rows] = piece.T if basis is None else piece.T @ basis.T
        both = tail_map @ piece
        tails.append(tails_of(both[:n_residuals], both[n_residuals:]))
    sums = [
        GroupSums.of(
            by_row[:-1], groups * n + columns.codes[at], count * n, columns.dummy_entries(at)
        )
        for at, n in levels.items()
    ]
    return GroupProducts.of(by_row, groups), functools.reduce(added, tails), *sums
