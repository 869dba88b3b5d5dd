"""From a formula and a Dask frame to the names of a design, and a reader of its partitions.

A few example rows that hold every category are treated as a frame in memory. That fixes the design's
columns, which the reader then makes of each partition.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from weakid.core.data.basis import added
from weakid.core.data.effects import singletons
from weakid.errors import (
    DataError,
    FormulaError,
    WeakIDError,
    choose,
    collecting,
    needs_memory,
    warn,
)
from weakid.inputs.absorb import RowExtras, effect_parts
from weakid.inputs.design import Design
from weakid.inputs.formula_design import assemble, capture_scope, evaluate_factors, warn_of_terms
from weakid.inputs.formulas.expression import unknown_name_error
from weakid.inputs.formulas.factors import Factor, may_read_other_rows, row_dependence
from weakid.inputs.formulas.formula import Formula
from weakid.inputs.labels import number_labels
from weakid.inputs.lazy import is_dask
from weakid.inputs.partitioned.cells import Cells, Labels, Lookup
from weakid.inputs.partitioned.partitions import Frame, Partition, Reader, reads_other_rows_error
from weakid.inputs.sample import Sample
from weakid.inputs.scope import Scope
from weakid.inputs.table import Table

# The number of rows on which the terms are tried, to find their widths and whether they read other rows.
_PREVIEW_ROWS = 2000


def column_names(given: Any, data: Any, role: str) -> list[str]:
    """Read names, or the frame's own columns, or a list of those."""
    if given is None:
        return []
    if is_dask(given) and given.ndim == 2:
        given = [given[name] for name in given.columns]
    names = []
    for part in given if isinstance(given, list | tuple) else [given]:
        is_column = (
            is_dask(part) and part.name in data.columns and part._name == data[part.name]._name
        )
        if not (is_column or isinstance(part, str)):
            raise DataError(
                f"With a Dask frame, {role} must name columns. Add the variable with data.assign()."
            )
        names.append(part.name if is_column else part)
    return names


def raw_columns(names: list[str], data: Any, role: str) -> tuple[str, ...]:
    """Return the columns behind labels such as "state:year"."""
    table = Table(data._meta)
    parts: list[str] = []
    for name in names:
        parts += [name] if name in table.names else map(str.strip, name.split(":"))
    for part in parts:
        table.require(part, role)
    return tuple(dict.fromkeys(parts))


def open_frame(formula: Formula, data: Any, namespace: Any, weights: Any, missing: str) -> Frame:
    """Check the terms on the first rows, and find the columns that they read."""
    name = None if weights is None else column_names([weights], data, "weights")[0]
    scope = capture_scope(formula.factors, namespace, Table(data._meta), data)
    for outside, constant in scope.constants.items():
        if is_dask(constant.value):
            raise DataError(
                f"{outside} is not a column of the Dask frame. Add it with data.assign()."
            )
    words = set(re.findall(r"\w+", " ".join(formula.factors)))
    # The columns that the terms may read. Evaluating the terms narrows them down.
    candidates = [
        x
        for x in data.columns
        if scope.aliases or x == name or not str(x).isidentifier() or not x.isascii() or x in words
    ]
    reader = Reader(formula, scope, name, choose("missing", missing, ("drop", "raise")), {})
    frame = Frame(data, tuple(candidates), reader)
    for head in _previews(frame):
        sample = Sample.of(Table(head), True, "drop")
        factors = _preview_factors(formula, scope, sample, data)
        if not np.logical_or.reduce([factor.is_missing for factor in factors.values()]).all():
            break
    else:
        raise DataError("No rows are left to fit: each lacks a value.")
    for code, factor in factors.items():
        if may_read_other_rows(factor) or row_dependence(factor) != "row":
            raise reads_other_rows_error(code)
    read = {name, *(column for factor in factors.values() for column in factor.expression.columns)}
    widths = {
        code: len(factor.numbers) if factor.labels is None else None
        for code, factor in factors.items()
    }
    used = tuple(
        candidates
        if scope.aliases
        else (x for x in candidates if x in read or not str(x).isascii())
    )
    return replace(frame.reading(widths=widths), used=used, head=head)


def _previews(frame: Frame) -> Iterator[pd.DataFrame]:
    """Yield some rows of each partition, from its first complete one on."""
    data = frame.columns()
    for at in range(data.npartitions):
        part = data.partitions[at]
        rows = part.map_partitions(_first_rows, meta=data._meta, enforce_metadata=False).compute()
        if len(rows):
            yield rows


def _first_rows(frame: pd.DataFrame) -> pd.DataFrame:
    is_complete = frame.iloc[:1].notna().all(axis=None)
    start = 0 if is_complete else int(frame.notna().all(axis=1).to_numpy().argmax())
    return frame.iloc[start : start + _PREVIEW_ROWS].copy()


def _preview_factors(
    formula: Formula, scope: Scope, sample: Sample, data: Any
) -> dict[str, Factor]:
    """Evaluate the terms on a preview of the Dask frame `data`.

    They are evaluated on one row fewer too, so that an outside array cannot pass by having the same length.
    """
    try:
        with collecting():
            if len(sample.kept) > 1:
                shorter = sample.table.take(np.arange(1, len(sample.kept)))
                evaluate_factors(formula, scope, Sample.of(shorter, True, "drop"))
            return evaluate_factors(formula, scope, sample)
    except WeakIDError as error:
        if isinstance(error, FormulaError) and error.unknown_name:
            # The preview has only some of the columns, and the hint should draw on all.
            raise unknown_name_error(error.unknown_name, Table(data._meta)) from None
        if not any(np.ndim(x.value) for x in scope.constants.values()):
            raise
        raise type(error)(
            f"{error} With a Dask frame, each variable must be one of its columns."
        ) from None


@dataclass(frozen=True, eq=False)
class _Examples:
    """Example `rows`: the first usable ones, and the first with each level of each categorical factor.

    `labels` has those factors' values in these rows.
    """

    rows: pd.DataFrame
    labels: pd.DataFrame

    @classmethod
    def of(cls, part: Partition) -> _Examples:
        labels = {
            code: part.take(x.labels).array
            for code, x in part.factors.items()
            if x.labels is not None
        }
        rows = np.flatnonzero(part.kept)
        return cls._selected(part.table.frame, rows, pd.DataFrame(labels, pd.RangeIndex(len(rows))))

    @classmethod
    def _selected(cls, frame: pd.DataFrame, rows: Any, labels: pd.DataFrame) -> _Examples:
        coded = Labels.of(labels)
        firsts = [np.flatnonzero(coded.numbered([code])[1]) for code in labels]
        chosen = np.unique(np.concatenate([np.arange(min(len(rows), _PREVIEW_ROWS)), *firsts]))
        return cls(frame.iloc[rows[chosen]], labels.iloc[chosen].astype(object))

    def __add__(self, other: _Examples) -> _Examples:
        from dask.dataframe.dispatch import concat  # which unites the partitions' categories

        rows = concat([self.rows, other.rows], ignore_order=False)
        return self._selected(rows, np.arange(len(rows)), pd.concat([self.labels, other.labels]))


def partitioned_design(frame: Frame, absorb: list[str]) -> tuple[Design, Frame, Cells | None]:
    """Fix the design's columns and the absorbed effects' levels.

    Returns
    -------
    design : Design
        The design of the example rows.
    frame : Frame
        Its reader makes the same columns of every partition.
    cells : Cells or None
        Those of the absorbed effects, on the rows in use.
    """
    for name in absorb:
        if effect_parts(name, Table(frame.data._meta).names)[1]:
            raise needs_memory(f"The slope in {name!r}")
    raw = raw_columns(absorb, frame.data, "absorb")
    frame = frame.reading(effects=())
    has_categories = None in frame.reader.widths.values()
    cells = None
    n_singletons = 0
    absorbed: dict[str, Any] = {}
    if not absorb:
        examples = frame.total(_Examples.of, added) if has_categories else _first_examples(frame)
    else:
        examples, cells = frame.total(
            lambda part: (_Examples.of(part), Cells.of(part.labels(raw), part.weights)), added, raw
        )
        n_rows = cells.counts.sum()
        cells, n_singletons = _without_singletons(cells, absorb, frame)
        with collecting():  # the user has seen these warnings
            found = [_levels_of(cells, name, frame) for name in absorb]
        names = [x if absorb.count(x) == 1 else f"{x} {at + 1}" for at, x in enumerate(absorb)]
        absorbed = {
            x: (np.empty(0, dtype=int), own[1]) for x, own in zip(names, found, strict=True)
        }
        found.sort(key=lambda own: -len(own[1]))
        frame = frame.reading(effects=tuple(own[0] for own in found))
        # Dropping singletons and unlabelled rows may remove a category altogether.
        if has_categories and cells.counts.sum() < n_rows:
            examples = frame.total(_Examples.of, added)
    reader = frame.reader
    sample = Sample.of(Table(examples.rows), True, frame.reader.missing)
    factors = evaluate_factors(reader.formula, reader.scope, sample)
    warn_of_terms(reader.formula, factors, sample, None)
    extras = RowExtras.read(sample, reader.weights, np.zeros(len(sample.kept)) if absorb else None)
    design = assemble(reader.formula, reader.scope, factors, extras)
    if design.sparse_instruments is not None:
        raise needs_memory(f"A model with {len(design.instrument_names):,} categorical instruments")
    assert design.recipe is not None
    for code, width in reader.widths.items():
        if (width is None) != (code in design.recipe.levels):
            raise DataError(
                f"{code} is numbers in some partitions and categories or truth values in others. "
                "Use astype()."
            )
    frame = frame.reading(blocks=design.recipe.design_blocks, levels=design.recipe.levels)
    sample = replace(design.sample, n_singletons=n_singletons)
    return replace(design, absorbed=absorbed, sample=sample), frame, cells


def _first_examples(frame: Frame) -> _Examples:
    """Return examples for a formula without categories: the preview, if enough of it is usable."""
    if not frame.reader.required:
        with collecting():
            part = frame.reader.partition(frame.head)
        if part.kept.sum() > _PREVIEW_ROWS / 4:
            return _Examples.of(part)
    return frame.total(_Examples.of, added)


def _levels_of(cells: Cells, name: str, frame: Frame) -> tuple[Lookup, pd.Index]:
    """Number an absorbed effect's levels as in memory, from its distinct labels. Missing ones get -1."""
    labels = cells.labels.distinct(raw_columns([name], frame.data, "absorb"))[1]
    sample = Sample.of(Table(labels), True, frame.reader.missing)
    with uncounted():
        extras = RowExtras.read(sample, None, name)
        codes, levels = number_labels(extras.labels[0], repr(name))
    return Lookup.of(labels, extras.sample.spread(codes + 1) - 1), levels


def _without_singletons(cells: Cells, absorb: list[str], frame: Frame) -> tuple[Cells, int]:
    """Drop the cells that lack a label, and then the singletons. Also return the number of those."""
    codes = [_levels_of(cells, x, frame)[0].among_coded(cells.labels) for x in absorb]
    kept = np.logical_and.reduce([x >= 0 for x in codes])
    if not kept.any():
        raise DataError("No rows are left to fit: each lacks the label of an absorbed effect.")
    # A cell of several rows is listed twice, so that it is not alone.
    is_repeated = kept & (cells.counts > 1)
    codes = [np.append(x[kept], x[is_repeated]) for x in codes]
    alone = singletons(codes)[: np.count_nonzero(kept)]
    if alone.all():
        raise DataError(
            "Every row is alone in its level of an absorbed effect. Absorb a coarser one."
        )
    kept[kept.copy()] = ~alone
    return cells.take(kept), int(alone.sum())


@contextmanager
def uncounted() -> Iterator[None]:
    """Keep the counts out of messages about labels, since those are of cells and not of rows."""
    try:
        with collecting() as cautions:
            yield
    except DataError as error:
        raise DataError(error.without_counts or str(error)) from None
    for held in cautions:
        warn(held.without_counts, held.category)
