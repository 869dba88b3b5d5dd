"""Make a design's columns of each partition of a Dask frame."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from weakid.core.data.basis import Columns, Variables, added
from weakid.core.linalg import chunks
from weakid.core.types import BoolArray, FloatArray, IntArray
from weakid.errors import DataError, NotComputableError, WeakIDError, needs_memory, silenced
from weakid.inputs.columns import numbers_of, require_finite
from weakid.inputs.formula_design import warn_if_undefined
from weakid.inputs.formulas.coding import Block, fill_blocks
from weakid.inputs.formulas.expression import Expression
from weakid.inputs.formulas.factors import (
    Factor,
    changes_on,
    extreme_rows,
    may_read_other_rows,
    read_factor,
    scattered_rows,
)
from weakid.inputs.formulas.formula import Formula
from weakid.inputs.partitioned.cells import Labels, Lookup
from weakid.inputs.partitioned.passes import merge_present, one_at_a_time, over_partitions
from weakid.inputs.sample import Sample
from weakid.inputs.scope import Scope
from weakid.inputs.table import Table

_T = TypeVar("_T")

# The most entries that are collected for a refinement that needs the rows, 400 MB.
_MOST_COLLECTED = 5e7
# A partition's columns are made so many entries at a time.
_PART_ELEMENTS = 2_000_000
# The number of rows kept from each partition to check that terms do not depend on other partitions.
_EXAMPLE_ROWS = 40
# Sums within more levels or clusters than this are too large to keep one table for each partition.
_MANY_LEVELS = 100_000
_CHANGED = "The frame's rows changed between two passes. Persist it, or write it to a file."


def reads_other_rows_error(code: str) -> NotComputableError:
    """Return the error for a term that depends on other rows, which a Dask frame cannot have."""
    return NotComputableError(
        f"{code} depends on other rows than its own, and a Dask frame is read a partition at a time. "
        "Make it a column of the frame first."
    )


@dataclass(frozen=True, eq=False)
class Partition:
    """The factors on all of a partition's rows. `weights` and the effects' `codes` are on those `kept`."""

    table: Table
    kept: BoolArray
    n_zero_weight: int
    factors: dict[str, Factor]
    weights: FloatArray | None
    codes: tuple[IntArray, ...]

    @functools.cached_property
    def _is_whole(self) -> bool:
        return bool(self.kept.all())

    def take(self, values: Any) -> Any:
        return values if self._is_whole else values[self.kept]

    def labels(self, names: Any) -> pd.DataFrame:
        """Return some columns on the rows kept."""
        return self.take(label_columns(self.table, names))


def label_columns(table: Table, names: Any) -> pd.DataFrame:
    return pd.DataFrame(
        {name: table.require(name, "labels").array for name in names},
        pd.RangeIndex(len(table.index)),
        copy=False,
    )


@dataclass(frozen=True, eq=False)
class Reader:
    """What a worker needs to turn a partition into `Columns`.

    Attributes
    ----------
    widths : dict
        The number of columns of each numeric factor, and None for a categorical one.
    effects, required : tuple of Lookup
        The levels of each absorbed effect, and the clusters' labels that are not missing. Rows with
        any other labels are dropped.
    blocks, levels
        The design's columns, once the categories' levels are known.
    """

    formula: Formula
    scope: Scope
    weights: str | None
    missing: str
    widths: dict[str, int | None]
    effects: tuple[Lookup, ...] = ()
    required: tuple[Lookup, ...] = ()
    blocks: tuple[Block, ...] = ()
    levels: Mapping[str, tuple[Any, ...]] = field(default_factory=dict)

    def partition(self, frame: pd.DataFrame) -> Partition:
        """Evaluate the factors on a partition, and find the rows to use."""
        table = Table(frame)
        weights = None
        kept = np.ones(len(frame), dtype=bool)
        masks = {}
        if self.weights is not None:
            weights = numbers_of(table.require(self.weights, "weights"), "weights")
            kept = weights != 0
            masks = {"weights": np.isnan(weights)}
        sample = Sample(table, kept, True, self.missing)
        factors = {code: self._factor(code, sample) for code in self.formula.factors}
        complete = sample.complete_rows(masks | {code: x.is_missing for code, x in factors.items()})
        codes = [
            x.among(label_columns(table, x.keys.names)) for x in (*self.effects, *self.required)
        ]
        used = np.logical_and.reduce([complete, *(x >= 0 for x in codes)])
        if weights is not None:
            require_finite(weights := weights[used], "weights")
            if (weights < 0).any():
                raise DataError("weights has negative values. Fix or drop them.")
        own = tuple(x[used] for x in codes[: len(self.effects)])
        return Partition(table, used, int((~kept).sum()), factors, weights, own)

    def _factor(self, code: str, sample: Sample) -> Factor:
        expression = Expression(code, sample.table, self.scope, sample.kept.view(np.int8))
        width = self.widths[code]
        factor = read_factor(expression, numeric=width is not None)
        if len(factor.numbers) != (width or 0) or may_read_other_rows(factor):
            raise reads_other_rows_error(code)
        warn_if_undefined(factor, sample)
        return factor

    def compared(self, first: pd.DataFrame, second: pd.DataFrame) -> pd.DataFrame:
        """Refuse a term that changes when the example rows of two partitions are evaluated together.

        Within a partition that holds one year, `year.min()` looks like a function of single rows.
        Returns examples of the joined rows, for the next comparison.
        """
        from dask.dataframe.dispatch import concat  # which unites the partitions' categories

        both = concat([first, second], ignore_order=False)
        halves = np.split(np.arange(len(both)), [len(first)])
        doubtful = []
        for code, width in self.widths.items():
            try:
                with silenced():
                    expression = Expression(code, Table(both), self.scope)
                    factor = read_factor(expression, numeric=width is not None)
            except WeakIDError:  # a function may well need more rows than these
                continue
            if not expression.is_plainly_by_row:
                doubtful.append(factor)
                if any(changes_on(factor, rows, compare_missing=True) for rows in halves):
                    raise reads_other_rows_error(code)
        return _examples(both, doubtful)

    def columns(
        self, part: Partition, size: int, groups: IntArray | None = None, **fields: Any
    ) -> Iterator[Columns]:
        """Yield `size` rows at a time. `fields` are those of `Variables`."""
        values: dict[str, Any] = {}
        for code, factor in part.factors.items():
            values[code] = list(factor.numbers)
            if not factor.is_finite:
                for column in values[code]:
                    require_finite(part.take(column), repr(code))
            if factor.labels is not None:
                in_use = replace(factor, labels=part.take(factor.labels))
                values[code] = in_use.codes_among(self.levels[code])
        # The numbers are cut to the rows kept a part at a time, so that no partition is copied whole.
        kept = np.flatnonzero(part.kept)
        for rows in chunks(len(kept), size):
            at = rows if len(kept) == len(part.kept) else kept[rows]
            cut = {
                code: [x[at] for x in whole] if isinstance(whole, list) else whole[rows]
                for code, whole in values.items()
            }
            yield Columns(
                **fields,
                data=fill_blocks(self.blocks, cut, rows.stop - rows.start, use_threads=False).T,
                root_weights=None if part.weights is None else np.sqrt(part.weights[rows]),
                codes=tuple(codes[rows] for codes in part.codes),
                slopes=(None,) * len(part.codes),
                groups=None if groups is None else groups[rows],
            )


@dataclass(frozen=True, eq=False)
class Frame:
    """A Dask frame, and how to read it.

    Attributes
    ----------
    data : dask.dataframe.DataFrame
    used : tuple of str
        The columns that the formula and the weights read.
    reader : Reader
    head : DataFrame
        A preview of some rows.
    warned : set of str
        The warnings that earlier passes have given, which are not repeated.
    counts : list of int
        From the last pass, the number of all rows and of those with weight zero.
    checksums : list of float
        The sum of the absolute outcome in each pass, which shows whether all read the same rows.
    """

    data: Any
    used: tuple[str, ...]
    reader: Reader
    head: Any = None
    warned: set[str] = field(default_factory=set)
    counts: list[int] = field(default_factory=list)
    checksums: list[float] = field(default_factory=list)

    def columns(self, *more: Any) -> Any:
        """Return the Dask frame without the columns that are not needed, so that it does not read them."""
        lookups = (*self.reader.effects, *self.reader.required)
        needed = {*self.used, *more, *(name for lookup in lookups for name in lookup.keys.names)}
        return self.data[[name for name in self.data.columns if name in needed]]

    @one_at_a_time()
    def total(
        self,
        task: Callable[[Partition], _T],
        merge: Callable[[_T, _T], _T],
        more: Any = (),
        in_turn: bool = False,
    ) -> _T:
        """Make one pass: run `task` on each partition that has usable rows, and `merge` the results.

        `more` names the columns that the task needs beside those `used`.
        See `over_partitions` for `in_turn`.
        """
        run = partial(_run_task, self.reader, task)
        join = partial(_merged, self.reader, merge)
        found = over_partitions(self.columns(*more), run, join, self.warned, in_turn)
        if found is None or found.value is None:
            raise DataError("No rows are left to fit: each lacks a value, or has the weight zero.")
        self.checksums.append(found.checksum)
        if not math.isclose(found.checksum, self.checksums[0], rel_tol=1e-10):
            raise DataError(_CHANGED)
        self.counts[:] = found.counts
        return found.value

    def reading(self, **changes: Any) -> Frame:
        """Return the frame with some fields of its reader changed."""
        return replace(self, reader=replace(self.reader, **changes), counts=[])


class _Result(NamedTuple):
    """A task's `value` on some partitions, with the `counts` and `checksum` that `Frame` keeps.

    `examples` are a few of their rows, if some term may read other rows than its own.
    """

    value: Any
    counts: tuple[int, int]
    checksum: float
    examples: pd.DataFrame | None


def _run_task(reader: Reader, task: Callable[[Partition], Any], frame: pd.DataFrame) -> Any:
    if not len(frame):
        return None
    part = reader.partition(frame)
    outcome = part.factors[reader.formula.dependent].numbers[0]
    doubtful = [x for x in part.factors.values() if not x.expression.is_plainly_by_row]
    return _Result(
        task(part) if part.kept.any() else None,
        (len(frame), part.n_zero_weight),
        float(np.abs(outcome).sum(where=np.isfinite(outcome))),
        _examples(frame, doubtful) if doubtful else None,
    )


def _examples(frame: pd.DataFrame, factors: list[Factor]) -> pd.DataFrame:
    rows = [scattered_rows(len(frame), _EXAMPLE_ROWS), *map(extreme_rows, factors)]
    return frame.iloc[np.unique(np.concatenate(rows))]


def _merged(
    reader: Reader, merge: Callable[[Any, Any], Any], first: _Result, second: _Result
) -> _Result:
    return _Result(
        merge_present(merge, (first.value, second.value)),
        added(first.counts, second.counts),
        first.checksum + second.checksum,
        merge_present(reader.compared, (first.examples, second.examples)),
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class PartitionedVariables(Variables):
    """The variables of a Dask `frame`.

    `cells` has the labels of the absorbed effects, and of any columns that the fit is `clustered_by`.
    """

    frame: Frame
    cells: Labels | None = None
    clustered_by: tuple[str, ...] = ()
    groups: Lookup | None = None

    is_in_memory: ClassVar[bool] = False

    def total(
        self, task: Callable[[Columns], _T], merge: Callable[[_T, _T], _T] = added, least: int = 0
    ) -> _T:
        fields = {"order": self.order, "shift": self.shift, "fitted": self.fitted}
        reader = self.frame.reader
        groups = self.groups
        width = len(self.shift)
        names = tuple(groups.keys.names) if groups else ()

        in_turn = any(len(x.numbers) > _MANY_LEVELS for x in (*reader.effects, groups) if x)

        def joined(first: list[_T], second: list[_T]) -> list[_T]:
            return [functools.reduce(merge, first + second)]

        def of_partition(part: Partition) -> list[_T]:
            codes = groups.among(part.labels(names)) if groups else None
            if codes is not None and (codes < 0).any():
                raise DataError(_CHANGED)
            parts = reader.columns(part, max(_PART_ELEMENTS // width, least), codes, **fields)
            results = map(task, parts)
            return list(results) if in_turn else [functools.reduce(merge, results)]

        return functools.reduce(merge, self.frame.total(of_partition, joined, names, in_turn))

    def grouped(self, groups: IntArray, by_effects: bool) -> Variables:
        assert self.cells is not None
        codes, labels = self.cells.distinct(
            list(self.cells.codes if by_effects else self.clustered_by)
        )
        numbers = np.empty(len(labels), dtype=np.intp)
        numbers[codes] = groups
        return replace(self, groups=Lookup.of(labels, numbers))

    def collected(self, nobs: int) -> Columns:
        if nobs * len(self.shift) > _MOST_COLLECTED:
            raise needs_memory("This method")
        parts = self.total(lambda columns: [columns])

        def joined(arrays: Any) -> Any:
            return None if arrays[0] is None else np.concatenate(arrays, axis=-1)

        data = joined([x.data for x in parts])
        root_weights = joined([x.root_weights for x in parts])
        codes = tuple(map(joined, zip(*(x.codes for x in parts), strict=True)))
        return replace(parts[0], data=data, root_weights=root_weights, codes=codes)
