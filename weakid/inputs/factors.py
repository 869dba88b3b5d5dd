"""The values of a formula's factors: numbers, or categories with their levels."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from weakid.core.types import BoolArray, IntArray
from weakid.errors import DataError, WeakIDError
from weakid.inputs.columns import kind_of, number_labels, numbers_of, refuse_numeric_text, split
from weakid.inputs.expression import Categories, Expression
from weakid.inputs.patsy_internals import patsy_internal
from weakid.inputs.scope import Scope
from weakid.inputs.table import Table, align, is_indexed

# A function of single rows gives the same values on fewer rows, up to its own rounding.
_SAME_VALUE = 1e-9


@dataclass(frozen=True, eq=False)
class Factor:
    """A factor on all the rows of a table: `numbers` (columns, rows), or else `labels`."""

    expression: Expression
    gaps: BoolArray
    numbers: list[np.ndarray]
    labels: pd.Series | None = None
    request: Categories = field(default_factory=lambda: Categories(None))

    def levels_and_codes(self, rows: BoolArray) -> tuple[tuple[Any, ...], IntArray]:
        """Return the levels that occur in `rows`, in patsy's order, and each row's position."""
        assert self.labels is not None
        labels = self.labels if rows.all() else self.labels[rows]
        codes, distinct = number_labels(labels, self.expression.code)
        present = distinct.tolist()
        if self.request.levels is not None:
            order = list(self.request.levels)
        elif isinstance(labels.dtype, pd.CategoricalDtype):
            order = labels.cat.categories.tolist()
        else:
            order = _sorted(present)
        occurs = set(present)
        levels = [level for level in order if level in occurs]
        if self._was_integer(levels):
            levels = [int(level) for level in levels]
        return tuple(levels), self._positions(present, levels)[codes]

    def codes_among(self, levels: tuple[Any, ...]) -> IntArray:
        """Return every row's position among a fit's levels, and 0 where it has a gap."""
        assert self.labels is not None
        codes, distinct = pd.factorize(self.labels)
        return np.append(self._positions(distinct.tolist(), list(levels)), 0)[codes]

    def _positions(self, present: list[Any], levels: list[Any]) -> IntArray:
        position = {level: at for at, level in enumerate(levels)}
        for label in present:
            if label not in position:
                raise DataError(
                    f"{self.expression.code} has the value {label!r}, which is not among its "
                    f"levels {levels[:12]}. Add it to the levels, or leave those rows out."
                )
        return np.array([position[label] for label in present], dtype=np.intp)

    def _was_integer(self, levels: list[Any]) -> bool:
        """Integer columns become floats for arithmetic, but their levels are named as integers."""
        columns = list(self.expression.columns.values())
        whole = all(isinstance(level, float) and level.is_integer() for level in levels)
        integer = (isinstance(c, pd.Series) and kind_of(c) == "integer" for c in columns)
        return whole and bool(columns) and all(integer)


def _sorted(labels: list[Any]) -> list[Any]:
    try:
        return sorted(labels)
    except TypeError:
        return sorted(labels, key=patsy_internal("util", "SortAnythingKey"))


def read_factor(expression: Expression, index: pd.Index, numeric: bool | None = None) -> Factor:
    """Classify a value as patsy does, unless `numeric` settles whether it must be numbers."""
    name, value = repr(expression.code), expression.value
    request = value if isinstance(value, Categories) else Categories(value)
    while isinstance(request.data, Categories):
        request = Categories(request.data.data, request.contrast, request.levels)
    columns = [
        align(part, index, is_indexed(request.data), name) for part in split(request.data, name)
    ]
    kind = kind_of(columns[0]) if len(columns) == 1 else "floating"
    if numeric is None:
        numeric = not isinstance(value, Categories) and kind not in ("boolean", "category", "text")
        if kind == "text" and not isinstance(value, Categories):
            refuse_numeric_text(columns[0], name)
    if numeric:
        numbers = [numbers_of(column, name) for column in columns]
        gaps = np.logical_or.reduce([expression.gaps, *map(np.isnan, numbers)])
        return Factor(expression, gaps, numbers)
    if len(columns) != 1:
        raise DataError(f"{name} must have one column of categories, not {len(columns)}.")
    return Factor(
        expression, expression.gaps | columns[0].isna().to_numpy(), [], columns[0], request
    )


def depends_on_other_rows(factor: Factor, table: Table, scope: Scope) -> bool:
    """Tell whether the factor changes, other than into gaps, when only the first rows are there."""
    expression = factor.expression
    for count in (2, 25) if expression.made_calls else ():
        head = Table(
            table.frame.head(count), {name: x.head(count) for name, x in table.matrices.items()}
        )
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                again = Expression(
                    expression.code, head, scope.for_new_rows(), learnt=expression.learnt
                )
                few = read_factor(again, head.frame.index, numeric=factor.labels is None)
        except WeakIDError:
            continue
        both = np.flatnonzero(~few.gaps & ~factor.gaps[:count])
        if few.labels is not None and factor.labels is not None:
            same = few.labels.iloc[both].tolist() == factor.labels.iloc[both].tolist()
        else:
            pairs = zip(few.numbers, factor.numbers, strict=False)
            same = all(np.allclose(a[both], b[both], rtol=_SAME_VALUE, atol=0) for a, b in pairs)
        if not same:
            return True
    return False
