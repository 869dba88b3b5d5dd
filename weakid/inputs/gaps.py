"""Carry missing values through one step of an expression, whatever library runs that step.

The rule: a step whose answer needs the missing value gives a missing value. NumPy and pandas would put
the gap in some class instead, as `w > 2` is False for it. A step that fills the gap, or does not use it,
keeps the row. Which kind a step is shows in its values, when it is run again on other inputs.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from weakid.core.types import BoolArray
from weakid.inputs.columns import floats, kind_of, missing_rows, split, widened

# Runs the step with some of its inputs replaced, and gives its value on the rows of those.
Step = Callable[[Mapping[str, pd.Series]], Any]

_NUMERIC = ("boolean", "integer", "floating")
# Inputs move by this share to show whether the result follows them, which it then does by far less.
_NUDGE, _FOLLOWS = 1e-7, 1e-3


def carried(step: Step, inputs: Mapping[str, pd.Series]) -> Any:
    """Return the step's value, missing wherever it rests on a gap in one of the `inputs`."""
    try:
        value = step({})
    except Exception:
        if not inputs or (value := _without_gaps(step, inputs)) is None:
            raise
        return value
    for name, column in inputs.items():
        rows = value.index if isinstance(value, pd.Series | pd.DataFrame) else column.index
        if getattr(value, "shape", ())[:1] == column.shape and rows.equals(column.index):
            hidden = column.isna().to_numpy() & ~missing_rows(value)
            if hidden.any() and not _fills(step, name, column, value):
                value = with_gaps(value, _classified(step, name, column, value, hidden))
    return value


def with_gaps(value: Any, gaps: BoolArray) -> Any:
    """Make some rows missing, in a dtype that keeps the others as they are."""
    if not gaps.any():
        return value
    if not isinstance(value, pd.Series):
        return np.where(gaps[:, None], np.nan, np.asarray(value, dtype=float))
    kind = kind_of(value)
    return value.astype({"boolean": "boolean", "integer": "Int64"}.get(kind, value.dtype)).mask(
        gaps
    )


def _tried(step: Step, inputs: Mapping[str, pd.Series], like: Any = None) -> Any:
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            value = step(inputs)
        except Exception:
            return None
    return value if like is None or getattr(value, "shape", None) == like.shape else None


def _differ(first: Any, second: Any) -> BoolArray:
    pairs = zip(split(first, ""), split(second, ""), strict=True)
    codes = [pd.factorize(pd.concat(pair, ignore_index=True))[0].reshape(2, -1) for pair in pairs]
    return np.logical_or.reduce([one != other for one, other in codes])


def _filled(column: pd.Series, value: Any) -> pd.Series:
    return widened(column.mask(column.isna(), value))


def _without_gaps(step: Step, inputs: Mapping[str, pd.Series]) -> Any:
    """Run a step that cannot take gaps on two fillings of them, or return None if that is no help."""
    truths = {name: column for name, column in inputs.items() if kind_of(column) == "boolean"}
    chosen, others = (
        truths or inputs,
        {n: x for n, x in inputs.items() if truths and n not in truths},
    )

    def run(end: int) -> Any:
        fixed = {
            n: _filled(x, bool(end) if truths else x.dropna().iloc[end]) for n, x in chosen.items()
        }
        return carried(lambda more: step({**fixed, **more}), others)

    first, second = (_tried(lambda _, end=end: run(end), {}) for end in (0, -1))  # type: ignore[misc]
    gaps = np.logical_or.reduce([column.isna().to_numpy() for column in chosen.values()])
    if any(getattr(value, "shape", ())[:1] != gaps.shape for value in (first, second)):
        return first if truths else None
    differ = _differ(first, second)
    # A filling that moves other rows would be made-up data.
    return None if (differ & ~gaps).any() else with_gaps(first, differ if truths else gaps)


def _fills(step: Step, name: str, column: pd.Series, value: Any) -> bool:
    """Tell whether the result is the input itself or follows it smoothly, so that no gap was classed."""
    seen, kind = column.notna().to_numpy(), kind_of(column)
    if isinstance(value, pd.Series) and (kind in _NUMERIC) == (kind_of(value) in _NUMERIC):
        same = ~_differ(column.astype(object)[seen], value.astype(object)[seen])
        # pandas 2 spells a gap out when it makes text.
        is_spelt = kind == "text" and value[~seen].isin(["nan", "None", "<NA>"]).any()
        if kind not in _NUMERIC:
            return bool(same.any()) and not is_spelt
        is_alike = (kind == "boolean") == (kind_of(value) == "boolean")
        if same.all() and is_alike and (kind == "boolean" or column.nunique() > 2):
            return True
    if kind not in _NUMERIC or any(kind_of(part) not in _NUMERIC[1:] for part in split(value, "")):
        return False
    numbers = floats(column)
    moved = numbers + _NUDGE * (np.nanmax(np.abs(numbers), initial=0) or 1)
    again = _tried(step, {name: pd.Series(moved, column.index)}, value)
    if again is None:
        return False
    before, after = (np.array([floats(part) for part in split(x, "")]) for x in (value, again))
    with np.errstate(invalid="ignore"):
        change = np.abs(after - before)
    return bool(((change > 0) & (change < _FOLLOWS * np.maximum(np.abs(before), _FOLLOWS))).any())


def _classified(
    step: Step, name: str, column: pd.Series, value: Any, hidden: BoolArray
) -> BoolArray:
    """Return the rows whose class is only that of an unknown value."""
    kind, seen = kind_of(column), column.dropna()
    # Where a nullable input gives a nullable answer, pandas has carried the gaps itself.
    nullable = {"text": "string", "floating": "Float64"}.get(kind)
    answer: Any = _tried(step, {name: column.astype(nullable)}, value) if nullable else None
    dtype = answer.dtype.name if isinstance(answer, pd.Series) else ""
    if (dtype in ("boolean", "Int64") and answer.hasnans) or (dtype, kind) == ("boolean", "text"):
        return answer.isna().to_numpy()
    classes = pd.concat(split(value, ""), axis=1).iloc[column.notna().to_numpy()]
    others = seen[~classes.duplicated().to_numpy()].head(4).tolist()
    if kind == "boolean":
        others = [False, True]
    elif kind in _NUMERIC:
        others += [-1e15, 1e15]
    answers = [
        x
        for other in others
        if (x := _tried(step, {name: _filled(column, other)}, value)) is not None
    ]
    if not answers:
        return hidden
    return hidden & np.logical_or.reduce([_differ(answers[0], other) for other in answers])
