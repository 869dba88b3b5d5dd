"""The values of a formula's factors: numbers, or categories with their levels."""

from __future__ import annotations

import ast
import functools
from dataclasses import dataclass, field, replace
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
from weakid.inputs.labels import number_labels, suspect_labels
from weakid.inputs.table import align

# A function of single rows gives the same values on fewer rows, up to its own rounding.
_SAME_VALUE = 1e-9
# The names of pandas' and NumPy's functions whose value in one row depends on other rows.
_ACROSS_ROWS = (
    "groupby shift diff pct_change rolling expanding ewm cumsum cumprod cummax cummin rank ffill bfill "
    "interpolate factorize codes duplicated qcut get_dummies roll argsort unique value_counts"
)


@dataclass(frozen=True, eq=False)
class Factor:
    """A factor on all the rows of a table: `numbers` (columns, rows), or else `labels`.

    `request` has the arguments of `C()`. `is_finite` means that no number is NaN or infinite.
    """

    expression: Expression
    is_missing: BoolArray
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
        """Return every row's position among a fit's levels, and 0 where its label is missing."""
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
        """Return the levels in the type that names their columns.

        Arithmetic and missing values turn integers into floats, but such a level is named 1 and not 1.0.
        """
        columns = self.expression.columns.values()
        is_integer = [isinstance(c, pd.Series) and kind_of(c) == "integer" for c in columns]
        whole = all(isinstance(level, float) and level.is_integer() for level in levels)
        was_integer = self.expression.level_type is int or (is_integer and all(is_integer))
        if self.expression.level_type is float and not was_integer:
            return [
                float(x) if isinstance(x, int) and abs(x) < EXACT_INTEGERS else x for x in levels
            ]
        return [int(level) for level in levels] if whole and was_integer else levels

    def _check(self, levels: list[Any], nobs: int) -> None:
        """Warn of levels that look like a misread file, and of a reference level that is not there."""
        code = self.expression.code
        contrast = self.request.contrast
        faults = []
        blank, padded, alike = suspect_labels(levels)
        if blank:
            faults.append(
                f"has the level {blank[0]!r}, which is kept. If it means missing, make it NaN"
            )
        if padded:
            faults.append(
                f"has levels that differ only by padding or encoding, as {padded[0]!a}. Use "
                ".str.strip() and .str.normalize('NFC')"
            )
        if alike:
            example = f"{alike[0][0]!r} and {alike[0][1]!r}"
            faults.append(
                f"has labels that differ only by case or spaces, as {example}, kept apart"
            )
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
            if chosen > 0:
                faults.append(f"has no level {chosen}, so that is read as a position")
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
        # In C(C(x, ...), ...), the outer arguments override the inner ones.
        outer = {k: x for k, x in vars(request).items() if k != "data" and x is not None}
        request = replace(request.data, **outer)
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
        masks = [np.isnan(x) for x in numbers if not is_finite(x)]
        is_missing = functools.reduce(np.logical_or, masks, expression.is_missing)
        return Factor(expression, is_missing, numbers, is_finite=not masks)
    if len(columns) != 1:
        raise DataError(f"{name} must have one column of categories, not {len(columns)}.")
    is_missing = expression.is_missing | columns[0].isna().to_numpy()
    return Factor(expression, is_missing, [], columns[0], request)


def changes_on(factor: Factor, rows: IntArray, compare_missing: bool = False) -> bool:
    """Tell whether a factor has other values when it is evaluated on some `rows` alone.

    A value that becomes missing, or stops being so, counts only if `compare_missing` is set.
    """
    expression = factor.expression
    try:
        with silenced():
            table = expression.table.take(rows)
            scope = expression.scope.for_new_rows()
            again = Expression(expression.code, table, scope, learnt=expression.learnt)
            few = read_factor(again, numeric=factor.labels is None)
    except WeakIDError:
        return False
    if compare_missing and (few.is_missing != factor.is_missing[rows]).any():
        return True
    both = ~few.is_missing & ~factor.is_missing[rows]
    if few.labels is not None and factor.labels is not None:
        return bool(few.labels[both].tolist() != factor.labels.iloc[rows[both]].tolist())
    pairs = zip(few.numbers, factor.numbers, strict=False)
    return not all(np.allclose(a[both], b[rows[both]], rtol=_SAME_VALUE, atol=0) for a, b in pairs)


def scattered_rows(nobs: int, most: int = 500) -> IntArray:
    """Return about half the rows, at `most` so many, in a fixed random order."""
    return np.random.default_rng(0).choice(nobs, min(nobs // 2 + 1, most), replace=False)


def extreme_rows(factor: Factor) -> IntArray:
    """Return the rows of the least and the largest value, which test a term that is mostly zero."""
    values = factor.numbers[0] if factor.numbers else pd.factorize(factor.labels)[0]
    rows = np.flatnonzero(~factor.is_missing)
    return rows[[values[rows].argmin(), values[rows].argmax()]] if len(rows) else rows


def may_read_other_rows(factor: Factor) -> bool:
    """Tell whether a factor may depend on other rows, by the names in it or by trying it on a few rows.

    Unlike `row_dependence`, this errs on the side of yes: in one partition a lag may show no sign.
    """
    expression = factor.expression
    if expression.is_plainly_by_row:
        return False
    names = {getattr(part, "attr", "") for part in ast.walk(parse_factor(expression.code))}
    if (
        expression.learnt
        or expression.uses_other_frame
        or not names.isdisjoint(_ACROSS_ROWS.split())
    ):
        return True
    scattered = scattered_rows(len(factor.is_missing))
    few = np.unique([*scattered[:7], *extreme_rows(factor)])
    return any(changes_on(factor, rows, compare_missing=True) for rows in (scattered, few))


def row_dependence(factor: Factor) -> str:
    """Return what a row's value depends on: its "row", its "neighbours" as a lag does, or the "sample".

    The factor is evaluated again on short runs of consecutive rows, which changes a function of the whole
    sample, and on scattered rows, which changes a lag too.
    """
    expression = factor.expression
    if expression.is_plainly_by_row:
        return "row"
    nobs = len(factor.is_missing)
    rows = np.flatnonzero(~factor.is_missing)
    stretches = [
        (0, 2),
        (0, 25),
        (rows[len(rows) // 2], 2),
        (nobs // 3 + 1, 7),
        (max(nobs - 23, 0), 23),
        *((row, 2) for row in extreme_rows(factor)),
    ]
    if any(changes_on(factor, np.arange(a, min(a + size, nobs))) for a, size in stretches):
        dependence = "sample"
    elif expression.uses_other_frame or changes_on(factor, scattered_rows(nobs)):
        dependence = "neighbours"
    else:
        dependence = "row"
    if expression.uses_callers_objects:
        # A scaler, say, must be left fitted to all the rows, and not to the last few that were tried.
        with silenced():
            Expression(
                expression.code, expression.table, expression.scope, learnt=expression.learnt
            )
    return dependence
