"""Carry missing values through one step of an expression, whatever library runs that step.

The rule: a step whose answer needs the missing value gives a missing value. NumPy and pandas would put
the gap in some class instead, as `w > 2` is False for it. A step that fills the gap, or does not use it,
keeps the row. Which kind a step is shows in its values, when it is run again on other inputs.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from weakid.core.types import BoolArray
from weakid.errors import silenced
from weakid.inputs.columns import floats, kind_of, missing_rows, split, widened

# Runs the step with some of its inputs replaced, and gives its value on the rows of those.
Step = Callable[[Mapping[str, pd.Series]], Any]

_NUMERIC = ("boolean", "integer", "floating")
# Inputs move by this share to show whether the result follows them, which it then does by far less.
_NUDGE = 1e-7
_FOLLOWS = 1e-3
_MOST_COMPARED = 5000


def carried(
    step: Step, inputs: Mapping[str, pd.Series], named: Sequence[Any] = (), is_opaque: bool = False
) -> Any:
    """Return the step's value, missing wherever it rests on a gap in one of the `inputs`.

    `named` are the constants in the step, and one that `is_opaque` runs the user's own code.
    """
    try:
        value = step({})
    except Exception:
        if not inputs or (value := _without_gaps(step, inputs)) is None:
            raise
        return value
    for name, column in inputs.items():
        rows = value.index if isinstance(value, pd.Series | pd.DataFrame) else column.index
        if getattr(value, "shape", ())[:1] != column.shape or not rows.equals(column.index):
            continue
        hidden = column.isna().to_numpy() & ~missing_rows(value)
        if not hidden.any():
            continue
        uses = _uses(step, name, column) if is_opaque else set()
        if uses - {"fillna"} or not (uses or _fills(step, name, column, value)):
            value = with_gaps(value, _classified(step, name, column, value, hidden, named))
    return value


def with_gaps(value: Any, gaps: BoolArray) -> Any:
    """Make some rows missing, in a dtype that keeps the others as they are."""
    if not gaps.any():
        return value
    if isinstance(value, pd.DataFrame):
        return value.astype(float).mask(np.broadcast_to(gaps[:, None], value.shape))
    if not isinstance(value, pd.Series):
        return np.where(gaps[:, None], np.nan, np.asarray(value, dtype=float))
    kind = kind_of(value)
    return value.astype({"boolean": "boolean", "integer": "Int64"}.get(kind, value.dtype)).mask(
        gaps
    )


def tried(step: Step, inputs: Mapping[str, pd.Series], like: Any = None) -> Any:
    """Return the step's value, or None if it fails or is not shaped `like` an earlier one."""
    with silenced(), np.errstate(all="ignore"):
        try:
            value = step(inputs)
        except Exception:
            return None
    return value if like is None or getattr(value, "shape", None) == like.shape else None


def _differ(first: Any, second: Any, rows: Any = slice(None)) -> BoolArray:
    pairs = zip(split(first, ""), split(second, ""), strict=True)
    joined = (pd.concat([a.iloc[rows], b.iloc[rows]], ignore_index=True) for a, b in pairs)
    return np.logical_or.reduce(
        [np.not_equal(*pd.factorize(both)[0].reshape(2, -1)) for both in joined]
    )


def _filled(column: pd.Series, value: Any) -> pd.Series:
    return widened(column.mask(column.isna(), value))


def _without_gaps(step: Step, inputs: Mapping[str, pd.Series]) -> Any:
    """Run a step that cannot take gaps on two fillings of them, or return None if that is no help."""
    truths = {name: column for name, column in inputs.items() if kind_of(column) == "boolean"}
    chosen = truths or inputs
    others = {n: x for n, x in inputs.items() if truths and n not in truths}

    for name, column in truths.items():
        # As numbers they can be filled with one, as in (w > 0).fillna(0).
        number = column.astype(float)
        value = tried(step, {name: number}, column)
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
        return carried(lambda more: step({**fixed, **more}), others)

    first, second = (tried(lambda _, end=end: run(end), {}) for end in (0, -1))  # type: ignore[misc]
    gaps = np.logical_or.reduce([column.isna().to_numpy() for column in chosen.values()])
    if any(getattr(value, "shape", ())[:1] != gaps.shape for value in (first, second)):
        return first if truths else None
    differ = _differ(first, second)
    # A filling that moves other rows would be made-up data.
    return None if (differ & ~gaps).any() else with_gaps(first, differ if truths else gaps)


def _uses(step: Step, name: str, column: pd.Series) -> set[str]:
    """Return the methods by which a step compares or fills a gap, in the column or a value at a time."""
    seen: set[str] = set()

    def watching(base: type, has_gap: Callable[[Any], bool], methods: Sequence[str]) -> Any:
        def watched(method: str) -> Callable[..., Any]:
            def call(self: Any, *args: Any, **kwargs: Any) -> Any:
                seen.update([method] if has_gap(self) else [])
                return getattr(base, method)(self, *args, **kwargs)

            return call

        return type(
            "Watched", (base,), {"_constructor": property(type), **{x: watched(x) for x in methods}}
        )

    signs = ("lt", "le", "gt", "ge", "eq")
    operators = [f"__{sign}__" for sign in signs]
    series = watching(pd.Series, lambda x: x.isna().any(), [*operators, *signs, "fillna"])
    tried(step, {name: series(column)})
    values = column.to_numpy(object, copy=True)
    gap = watching(float, lambda _: True, [*operators, "__hash__"])("nan")
    values[column.isna().to_numpy()] = gap
    tried(step, {name: pd.Series(values, column.index, object)})
    return seen


def _fills(step: Step, name: str, column: pd.Series, value: Any) -> bool:
    """Tell whether the result is the input itself or follows it smoothly, so that no gap was classed."""
    kind = kind_of(column)
    rows = np.flatnonzero(column.notna())[:_MOST_COMPARED]
    # pandas 2 spells a gap out when it makes text.
    if (
        isinstance(value, pd.Series)
        and kind == "text"
        and value[column.isna()].isin(["nan", "None", "<NA>"]).any()
    ):
        return False
    if kind in _NUMERIC[1:] or not len(rows):
        # Values of its own let the test work on few rows, or on few distinct ones.
        rows = np.flatnonzero(column.isna())[:_MOST_COMPARED].tolist() + rows.tolist()
        typical = np.nan_to_num(floats(column)[rows[-1]] if kind in _NUMERIC else 0) + 0.37
        column = pd.Series(
            np.where(column.isna(), typical, floats(column) if kind in _NUMERIC else 0),
            column.index,
        )
        kind = "floating"
        if (value := tried(step, {name: column}, value)) is None:
            return False
    if isinstance(value, pd.Series):
        same = ~_differ(column.iloc[rows].astype(object), value.iloc[rows].astype(object))
        if same.all() or kind not in _NUMERIC:
            return bool(same.any())
    if kind not in _NUMERIC or any(kind_of(part) not in _NUMERIC[1:] for part in split(value, "")):
        return False
    numbers = floats(column)
    moved = numbers + _NUDGE * (np.nanmax(np.abs(numbers), initial=0) or 1)
    if (again := tried(step, {name: pd.Series(moved, column.index)}, value)) is None:
        return False
    before, after = (np.array([floats(part) for part in split(x, "")]) for x in (value, again))
    with np.errstate(invalid="ignore"):
        change = np.abs(after - before)
    return bool(((change > 0) & (change < _FOLLOWS * np.maximum(np.abs(before), _FOLLOWS))).any())


def _classified(
    step: Step, name: str, column: pd.Series, value: Any, hidden: BoolArray, named: Sequence[Any]
) -> BoolArray:
    """Return the rows whose class is only that of an unknown value."""
    kind = kind_of(column)
    rows = np.flatnonzero(column.notna())[:_MOST_COMPARED]
    at = np.flatnonzero(hidden)
    classes = pd.concat([part.iloc[rows] for part in split(value, "")], axis=1)
    others = column.iloc[rows[~classes.duplicated().to_numpy()]].head(4).tolist()
    if kind == "boolean":
        others = [False, True]
    else:
        others += [x for x in named if isinstance(x, str) == (kind not in _NUMERIC)][:2]
        others += [-1e15, 1e15] if kind in _NUMERIC else ["?"] * (kind == "text")
    attempts = (
        tried(step, {name: _filled(column, other)}, value)
        for other in others
        if kind != "category" or other in column.cat.categories
    )
    answers = [answer for answer in attempts if answer is not None]
    if not answers:
        return hidden
    is_same = ~np.logical_or.reduce([_differ(answers[0], other, at) for other in answers])
    is_own = np.logical_and.reduce([_differ(value, other, at) for other in answers])
    # The step knows of gaps if it gives them a truth value, or a word, that no value gets.
    is_word = isinstance(value, pd.Series) and kind_of(value) == "text"
    if is_own.all() and (
        is_same.all() or (is_word and not value.iloc[at].isin(["nan", "None", "<NA>"]).any())
    ):
        return hidden & False
    # Where a nullable input gives gaps, pandas has carried them itself, through any lag too.
    nullable = {"text": "string", "floating": "Float64"}.get(kind)
    answer: Any = tried(step, {name: column.astype(nullable)}, value) if nullable else None
    if (
        isinstance(answer, pd.Series)
        and answer.dtype.name in ("boolean", "Int64")
        and answer.hasnans
    ):
        return answer.isna().to_numpy()
    hidden[at[is_same]] = False
    return hidden


def classed_in_table(table: Any, value: Any) -> BoolArray:
    """Return the rows of several columns whose gaps a step has counted as false, or as a position."""
    gaps = missing_rows(table)
    kinds = {kind_of(part) for part in split(value, "")}
    if isinstance(table, pd.DataFrame) and not any(map(pd.api.types.is_bool_dtype, table.dtypes)):
        is_classed = kinds == {"boolean"}
    else:
        is_classed = kinds <= {"boolean", "integer"}
    if not is_classed or not gaps.any():
        return np.zeros(len(gaps), bool)
    asked = np.asarray(pd.isna(table))
    return gaps & (not any(np.array_equal(pattern, value) for pattern in (asked, ~asked)))
