"""The values of a formula's factors: numbers, or categories with their levels."""

from __future__ import annotations

import ast
import functools
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from weakid.core.types import BoolArray, IntArray
from weakid.errors import DataError, SpecificationWarning, WeakIDError, silenced, warn
from weakid.inputs.columns import (
    EXACT_INTEGERS,
    is_finite,
    is_quantity,
    kind_of,
    numbers_of,
    refuse_numeric_text,
    split,
)
from weakid.inputs.formulas.expression import Categories, Expression
from weakid.inputs.formulas.formula import parse_factor
from weakid.inputs.formulas.patsy_internals import patsy_internal
from weakid.inputs.labels import faults_of, number_labels
from weakid.inputs.table import align

# A function of single rows gives the same values on fewer rows, up to its own rounding.
_SAME_VALUE = 1e-9
# pandas' and NumPy's names of what reads several rows.
_ACROSS_ROWS = (
    "groupby shift diff pct_change rolling expanding ewm cumsum cumprod cummax cummin rank ffill bfill "
    "interpolate factorize codes duplicated qcut get_dummies roll argsort unique value_counts"
)


@dataclass(frozen=True, eq=False)
class Factor:
    """A factor on all the rows of a table: `numbers` (columns, rows), or else `labels`."""

    expression: Expression
    gaps: BoolArray
    numbers: list[np.ndarray]
    labels: pd.Series | None = None
    request: Categories = field(default_factory=lambda: Categories(None))
    is_finite: bool = False

    def levels_and_codes(self, labels: pd.Series) -> tuple[tuple[Any, ...], IntArray]:
        """Return the levels among some of the `labels`, in patsy's order, and their positions."""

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
        levels = self._named(levels)
        self._check(levels, len(labels))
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

    def _named(self, levels: list[Any]) -> list[Any]:
        """Integers become floats for arithmetic and for gaps, but their levels are named as integers."""
        columns = self.expression.columns.values()
        is_integer = [isinstance(c, pd.Series) and kind_of(c) == "integer" for c in columns]
        whole = all(isinstance(level, float) and level.is_integer() for level in levels)
        was_integer = self.expression.whole_as is int or (is_integer and all(is_integer))
        if self.expression.whole_as is float and not was_integer:
            return [
                float(x) if isinstance(x, int) and abs(x) < EXACT_INTEGERS else x for x in levels
            ]
        return [int(level) for level in levels] if whole and was_integer else levels

    def _check(self, levels: list[Any], nobs: int) -> None:
        """Warn of levels that look like a misread file, and of a reference level that is not there."""
        code = self.expression.code
        contrast = self.request.contrast
        faults = []
        blank, disguised, alike = faults_of(levels)
        faults += [
            f"has the level {x!r}, which is kept. If it means missing, make it NaN"
            for x in blank[:1]
        ]
        faults += [
            f"has levels that differ only by padding or encoding, as {x!a}. Use .str.strip() and "
            ".str.normalize('NFC')"
            for x in disguised[:1]
        ]
        faults += [
            f"has labels that differ only by case or spaces, as {x[0]!r} and {x[1]!r}, kept apart"
            for x in alike[:1]
        ]
        numbers = sum(isinstance(level, Real) for level in levels)
        if not isinstance(self.expression.value, Categories):
            if len(levels) > numbers >= max(len(levels) / 2, 3):
                faults.append(
                    "is numbers with a few labels, made dummies. Read it with convert_categoricals=False"
                )
            elif len(levels) > max(nobs / 3, 20) or sum(map(is_quantity, levels)) > 20:
                faults.append(
                    f"is text with {len(levels)} levels, made dummies. If it is numbers, convert it"
                )
        chosen = getattr(contrast, "reference", getattr(contrast, "omit", None))
        if isinstance(chosen, int) and chosen not in levels and numbers:
            if self.labels is not None and self.labels.isin([chosen]).any():
                raise DataError(
                    f"The reference level of {code} is in no row that is used. Choose another."
                )
            faults += [f"has no level {chosen}, so that is read as a position"] * (chosen > 0)
        for fault in faults:
            warn(f"{code} {fault}.", SpecificationWarning)


def _sorted(labels: list[Any]) -> list[Any]:
    try:
        return sorted(labels)
    except TypeError:
        return sorted(labels, key=patsy_internal("util", "SortAnythingKey"))


def read_factor(expression: Expression, numeric: bool | None = None) -> Factor:
    """Classify a value as patsy does, unless `numeric` settles whether it must be numbers."""
    name = repr(expression.code)
    value = expression.value
    request = value if isinstance(value, Categories) else Categories(value)
    while isinstance(request.data, Categories):
        inner = vars(request.data)
        outer = vars(request)
        request = Categories(
            **{**inner, **{k: x for k, x in outer.items() if k != "data" and x is not None}}
        )
    if callable(request.data):
        raise expression.explain(DataError(f"{name} is a function, not a variable."))
    data = expression.on_rows(request.data)
    columns = [align(part, expression.table.index, False, name) for part in split(data, name)]

    kind = kind_of(columns[0]) if len(columns) == 1 else "floating"
    if numeric is None:
        numeric = not isinstance(value, Categories) and kind not in ("boolean", "category", "text")
        if kind == "text" and not isinstance(value, Categories):
            refuse_numeric_text(columns[0], name)
    if numeric:
        numbers = [numbers_of(column, name) for column in columns]
        gaps = [np.isnan(x) for x in numbers if not is_finite(x)]
        return Factor(
            expression,
            functools.reduce(np.logical_or, gaps, expression.gaps),
            numbers,
            is_finite=not gaps,
        )
    if len(columns) != 1:
        raise DataError(f"{name} must have one column of categories, not {len(columns)}.")
    return Factor(
        expression, expression.gaps | columns[0].isna().to_numpy(), [], columns[0], request
    )


def changes_on(factor: Factor, rows: IntArray, counts_gaps: bool = False) -> bool:
    """Tell whether the factor changes, by default other than into gaps, when only some `rows` are there."""
    expression = factor.expression
    try:
        with silenced():
            again = Expression(
                expression.code,
                expression.table.take(rows),
                expression.scope.for_new_rows(),
                learnt=expression.learnt,
            )
            few = read_factor(again, numeric=factor.labels is None)
    except WeakIDError:
        return False
    if counts_gaps and (few.gaps != factor.gaps[rows]).any():
        return True
    both = ~few.gaps & ~factor.gaps[rows]
    if few.labels is not None and factor.labels is not None:
        return bool(few.labels[both].tolist() != factor.labels.iloc[rows[both]].tolist())
    pairs = zip(few.numbers, factor.numbers, strict=False)
    return not all(np.allclose(a[both], b[rows[both]], rtol=_SAME_VALUE, atol=0) for a, b in pairs)


def scattered_rows(nobs: int, most: int = 500) -> IntArray:
    return np.random.default_rng(0).choice(nobs, min(nobs // 2 + 1, most), replace=False)


def extreme_rows(factor: Factor) -> IntArray:
    """Return the rows of the least and the largest value. A term that is mostly zero shows itself there."""
    values = factor.numbers[0] if factor.numbers else pd.factorize(factor.labels)[0]
    rows = np.flatnonzero(~factor.gaps)
    return rows[[values[rows].argmin(), values[rows].argmax()]] if len(rows) else rows


def may_read_other_rows(factor: Factor) -> bool:
    """Tell by its names, or by trying it on a few rows, whether a factor is no function of single rows.

    Unlike `row_dependence`, this errs on the side of yes: in one partition a lag may show no sign.
    """
    expression = factor.expression
    if expression.is_plainly_by_row:
        return False
    names = {getattr(part, "attr", "") for part in ast.walk(parse_factor(expression.code))}
    if expression.learnt or expression.borrows or not names.isdisjoint(_ACROSS_ROWS.split()):
        return True
    scattered = scattered_rows(len(factor.gaps))
    few = np.unique([*scattered[:7], *extreme_rows(factor)])
    return any(changes_on(factor, rows, counts_gaps=True) for rows in (scattered, few))


def row_dependence(factor: Factor) -> str:
    """Return what a row's value rests on: its "row", its "neighbours" as a lag's does, or the "sample"."""
    expression = factor.expression
    if expression.is_plainly_by_row:
        return "row"
    nobs = len(factor.gaps)
    rows = np.flatnonzero(~factor.gaps)
    stretches = [
        (0, 2),
        (0, 25),
        (rows[len(rows) // 2], 2),
        (nobs // 3 + 1, 7),
        (max(nobs - 23, 0), 23),
        *((row, 2) for row in extreme_rows(factor)),
    ]
    if any(changes_on(factor, np.arange(a, min(a + size, nobs))) for a, size in stretches):
        reach = "sample"
    elif expression.borrows or changes_on(factor, scattered_rows(nobs)):
        reach = "neighbours"
    else:
        reach = "row"
    if expression.uses_callers_objects:
        # A scaler, say, must be left fitted to all the rows, and not to the last few that were tried.
        with silenced():
            Expression(
                expression.code, expression.table, expression.scope, learnt=expression.learnt
            )
    return reach
