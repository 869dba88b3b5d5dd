"""Propagate missing values through one step of an expression, whatever library runs that step.

The rule: if a row's result depends on a missing input, the result is missing. NumPy and pandas would
classify the row instead, as `w > 2` is False for NaN. A step that fills the missing value, or does not
use it, keeps the row. To tell these kinds apart, the step is run again on altered inputs.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from weakid.core.types import BoolArray
from weakid.errors import silenced
from weakid.inputs.columns import (
    NUMERIC_KINDS,
    floats,
    kind_of,
    missing_rows,
    split,
    widened,
    with_missing,
)

# Runs the step with some of its inputs replaced, and gives its value on the rows of those.
Step = Callable[[Mapping[str, pd.Series]], Any]

# To test for continuity, an input moves by _NUDGE of its largest value. A continuous result then changes,
# but by less than the share _SMALL_CHANGE.
_NUDGE = 1e-7
_SMALL_CHANGE = 1e-3
# The most rows in which two runs of a step are compared.
_MOST_COMPARED = 5000
# How pandas 2 writes a missing value when it converts it to text.
_MISSING_AS_TEXT = ("nan", "None", "<NA>")


def propagate_missing(
    step: Step,
    inputs: Mapping[str, pd.Series],
    constants: Sequence[Any] = (),
    runs_user_code: bool = False,
) -> Any:
    """Return a step's value, made missing in the rows where it depends on a missing input.

    Parameters
    ----------
    step : callable
        See `Step`.
    inputs : dict of Series
        The step's inputs that have missing values, by name.
    constants : sequence
        The literals in the step's code, which are tried in place of the missing values.
    runs_user_code : bool
        Whether the step calls a function of the user's, whose handling of missing values is observed.
    """
    try:
        value = step({})
    except Exception:
        if not inputs or (value := _run_filled(step, inputs)) is None:
            raise
        return value
    for name, column in inputs.items():
        rows = value.index if isinstance(value, pd.Series | pd.DataFrame) else column.index
        if getattr(value, "shape", ())[:1] != column.shape or not rows.equals(column.index):
            continue
        suspects = column.isna().to_numpy() & ~missing_rows(value)
        if not suspects.any():
            continue
        uses = _methods_on_missing(step, name, column) if runs_user_code else set()
        if uses - {"fillna"} or not (uses or _fills(step, name, column, value)):
            value = with_missing(
                value, _depends_on_missing(step, name, column, value, suspects, constants)
            )
    return value


def try_step(step: Step, inputs: Mapping[str, pd.Series], like: Any = None) -> Any:
    """Return the step's value, or None if it fails or is not shaped `like` an earlier one."""
    with silenced(), np.errstate(all="ignore"):
        try:
            value = step(inputs)
        except Exception:
            return None
    return value if like is None or getattr(value, "shape", None) == like.shape else None


def _differ(first: Any, second: Any, rows: Any = slice(None)) -> BoolArray:
    """Mark which of the `rows` differ between two results. Missing values equal each other."""
    pairs = zip(split(first, ""), split(second, ""), strict=True)
    joined = (pd.concat([a.iloc[rows], b.iloc[rows]], ignore_index=True) for a, b in pairs)
    return np.logical_or.reduce(
        [np.not_equal(*pd.factorize(both)[0].reshape(2, -1)) for both in joined]
    )


def _filled(column: pd.Series, value: Any) -> pd.Series:
    return widened(column.mask(column.isna(), value))


def _run_filled(step: Step, inputs: Mapping[str, pd.Series]) -> Any:
    """Run a step that fails on missing values, by filling them in two ways.

    Booleans are filled with False and with True, and a row is missing if the two results differ. Other
    inputs are filled with their first and their last value, and those rows are missing. Returns None if
    the step still fails, or if the filling changes other rows.
    """
    truths = {name: column for name, column in inputs.items() if kind_of(column) == "boolean"}
    chosen = truths or inputs
    others = {n: x for n, x in inputs.items() if truths and n not in truths}

    for name, column in truths.items():
        # As numbers they can be filled with one, as in (w > 0).fillna(0).
        number = column.astype(float)
        value = try_step(step, {name: number}, column)
        if (
            isinstance(value, pd.Series)
            and len(inputs) == 1
            and value.equals(number.fillna(value))
            and _fills(step, name, number, value)
        ):
            return value

    def run(end: int) -> Any:
        fixed = {
            n: _filled(x, bool(end) if truths else x.dropna().iloc[end]) for n, x in chosen.items()
        }
        return propagate_missing(lambda more: step({**fixed, **more}), others)

    first, second = (try_step(lambda _, end=end: run(end), {}) for end in (0, -1))  # type: ignore[misc]
    is_missing = np.logical_or.reduce([column.isna().to_numpy() for column in chosen.values()])
    if any(getattr(value, "shape", ())[:1] != is_missing.shape for value in (first, second)):
        return first if truths else None
    differ = _differ(first, second)
    # If the filling changes complete rows, their values would rest on invented data.
    return (
        None
        if (differ & ~is_missing).any()
        else with_missing(first, differ if truths else is_missing)
    )


def _methods_on_missing(step: Step, name: str, column: pd.Series) -> set[str]:
    """Return the names of the methods by which a step compares, hashes or fills missing values.

    The step is run on a subclass of Series that records calls, and then on a column whose NaN is a
    subclass of float that does. The second run catches code that takes one value at a time.
    """
    seen: set[str] = set()

    def watching(base: type, has_missing: Callable[[Any], bool], methods: Sequence[str]) -> Any:
        def watched(method: str) -> Callable[..., Any]:
            def call(self: Any, *args: Any, **kwargs: Any) -> Any:
                if has_missing(self):
                    seen.add(method)
                return getattr(base, method)(self, *args, **kwargs)

            return call

        overrides = {method: watched(method) for method in methods}
        return type("Watched", (base,), {"_constructor": property(type), **overrides})

    signs = ("lt", "le", "gt", "ge", "eq")
    operators = [f"__{sign}__" for sign in signs]
    series = watching(pd.Series, lambda x: x.isna().any(), [*operators, *signs, "fillna"])
    try_step(step, {name: series(column)})
    values = column.to_numpy(object, copy=True)
    watched_nan = watching(float, lambda _: True, [*operators, "__hash__"])("nan")
    values[column.isna().to_numpy()] = watched_nan
    try_step(step, {name: pd.Series(values, column.index, object)})
    return seen


def _fills(step: Step, name: str, column: pd.Series, value: Any) -> bool:
    """Tell whether a step fills missing values, as opposed to classifying them.

    It does if its result equals the input where that is present, or is continuous in the input.
    """
    kind = kind_of(column)
    rows = np.flatnonzero(column.notna())[:_MOST_COMPARED]
    is_from_text = isinstance(value, pd.Series) and kind == "text"
    if is_from_text and value[column.isna()].isin(_MISSING_AS_TEXT).any():
        return False
    if kind in NUMERIC_KINDS[1:] or not len(rows):
        # Put a fraction in the missing rows, so that the test works with few rows or few distinct values.
        rows = np.flatnonzero(column.isna())[:_MOST_COMPARED].tolist() + rows.tolist()
        typical = np.nan_to_num(floats(column)[rows[-1]] if kind in NUMERIC_KINDS else 0) + 0.37
        present = floats(column) if kind in NUMERIC_KINDS else 0
        column = pd.Series(np.where(column.isna(), typical, present), column.index)
        kind = "floating"
        if (value := try_step(step, {name: column}, value)) is None:
            return False
    if isinstance(value, pd.Series):
        same = ~_differ(column.iloc[rows].astype(object), value.iloc[rows].astype(object))
        if same.all() or kind not in NUMERIC_KINDS:
            return bool(same.any())
    if kind not in NUMERIC_KINDS or any(
        kind_of(part) not in NUMERIC_KINDS[1:] for part in split(value, "")
    ):
        return False
    numbers = floats(column)
    moved = numbers + _NUDGE * (np.nanmax(np.abs(numbers), initial=0) or 1)
    if (again := try_step(step, {name: pd.Series(moved, column.index)}, value)) is None:
        return False
    before, after = (np.array([floats(part) for part in split(x, "")]) for x in (value, again))
    with np.errstate(invalid="ignore"):
        change = np.abs(after - before)
    return bool(
        ((change > 0) & (change < _SMALL_CHANGE * np.maximum(np.abs(before), _SMALL_CHANGE))).any()
    )


def _depends_on_missing(
    step: Step,
    name: str,
    column: pd.Series,
    value: Any,
    suspects: BoolArray,
    constants: Sequence[Any],
) -> BoolArray:
    """Mark the rows whose result depends on a missing input.

    The missing values of the input `column` are filled with several others in turn: one from each of the
    first classes in `value`, the step's `constants`, and extremes. Of the `suspects`, the rows that have a
    result although their input is missing, those are marked whose result changes with the filling.
    """
    kind = kind_of(column)
    rows = np.flatnonzero(column.notna())[:_MOST_COMPARED]
    at = np.flatnonzero(suspects)
    classes = pd.concat([part.iloc[rows] for part in split(value, "")], axis=1)
    others = column.iloc[rows[~classes.duplicated().to_numpy()]].head(4).tolist()
    if kind == "boolean":
        others = [False, True]
    else:
        others += [x for x in constants if isinstance(x, str) == (kind not in NUMERIC_KINDS)][:2]
        if kind in NUMERIC_KINDS:
            others += [-1e15, 1e15]
        elif kind == "text":
            others.append("?")
    attempts = (
        try_step(step, {name: _filled(column, other)}, value)
        for other in others
        if kind != "category" or other in column.cat.categories
    )
    answers = [answer for answer in attempts if answer is not None]
    if not answers:
        return suspects
    is_same = ~np.logical_or.reduce([_differ(answers[0], other, at) for other in answers])
    is_own = np.logical_and.reduce([_differ(value, other, at) for other in answers])
    # A step such as isna() handles missing values itself: it gives them a result that no filling gets.
    is_word = isinstance(value, pd.Series) and kind_of(value) == "text"
    if is_own.all() and (
        is_same.all() or (is_word and not value.iloc[at].isin(_MISSING_AS_TEXT).any())
    ):
        return np.zeros_like(suspects)
    # On a nullable dtype pandas propagates missing values itself, also through a shift. Prefer that.
    nullable = {"text": "string", "floating": "Float64"}.get(kind)
    answer: Any = try_step(step, {name: column.astype(nullable)}, value) if nullable else None
    is_nullable = isinstance(answer, pd.Series) and answer.dtype.name in ("boolean", "Int64")
    if is_nullable and answer.hasnans:
        return answer.isna().to_numpy()
    suspects[at[is_same]] = False
    return suspects


def classified_incomplete_rows(table: Any, value: Any) -> BoolArray:
    """Mark the incomplete rows of a `table` if a step has made Booleans or integers of them.

    Such a step counts a missing value as False, or as a position. One that only asks which values are
    missing marks no row.
    """
    is_missing = missing_rows(table)
    kinds = {kind_of(part) for part in split(value, "")}
    if isinstance(table, pd.DataFrame) and not any(map(pd.api.types.is_bool_dtype, table.dtypes)):
        is_classified = kinds == {"boolean"}
    else:
        is_classified = kinds <= {"boolean", "integer"}
    if not is_classified or not is_missing.any():
        return np.zeros(len(is_missing), bool)
    pattern = np.asarray(pd.isna(table))
    if np.array_equal(pattern, value) or np.array_equal(~pattern, value):
        return np.zeros(len(is_missing), bool)
    return is_missing
