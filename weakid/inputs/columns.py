"""One column of whatever dtype, as plain numbers or as labels."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from weakid.core.types import FloatArray, IntArray
from weakid.errors import DataError

_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "empty")


def kind_of(column: pd.Series) -> str:
    """Return "boolean", "integer", "floating", "category", "text" or pandas' word for the rest."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return "category"
    for kind, matches in (
        ("boolean", types.is_bool_dtype),
        ("integer", types.is_integer_dtype),
        ("floating", types.is_float_dtype),
    ):
        if matches(column.dtype):
            return kind
    found = types.infer_dtype(column.dropna().astype(object))
    if found in _NUMBERS:
        return "integer" if found == "integer" else "floating"
    return "text" if found in ("string", "bytes", "mixed", "mixed-integer") else found


def floats(column: pd.Series) -> FloatArray:
    """Return numbers or truth values as float64, with NaN for every kind of missing value."""
    if isinstance(column.dtype, np.dtype) and column.dtype != object:
        return column.to_numpy(dtype=float)
    if column.dtype == object:
        return column.where(column.notna(), np.nan).to_numpy(dtype=float)
    return column.to_numpy(dtype=float, na_value=np.nan)


def widened(column: pd.Series) -> pd.Series:
    """Return the column in the dtype that NumPy computes with safely."""
    kind = kind_of(column)
    if kind == "boolean":
        return column.astype("boolean" if column.hasnans else bool)
    if kind == "integer" and not column.hasnans and column.dtype != object:
        return column.astype(np.int64)
    if kind in ("integer", "floating") and column.dtype != np.float64:
        return pd.Series(floats(column), column.index, name=column.name, copy=False)
    return column


def numbers_of(column: pd.Series, name: str) -> FloatArray:
    """Return a column that must be numeric as float64."""
    kind = kind_of(column)
    if kind in ("boolean", "integer", "floating"):
        return floats(column)
    if kind == "text":
        refuse_numeric_text(column, name)
    raise DataError(
        f"{name} must hold real numbers, but holds {kind} values. Convert it to numbers. In a "
        "formula, C() makes dummies of a regressor or an instrument."
    )


def refuse_numeric_text(column: pd.Series, name: str) -> None:
    """Refuse text that is mostly numbers, which would otherwise become one dummy per value."""
    distinct = pd.Series(column.dropna().unique()[:1000]).astype(object).map(str)
    # Thousands separators, decimal commas, and currency or percent signs do not hide a number.
    bare = distinct.str.replace(r"[,\s$€£%]", "", regex=True)
    if not len(distinct) or pd.to_numeric(bare, errors="coerce").notna().mean() < 0.5:
        return
    strays = distinct[pd.to_numeric(distinct, errors="coerce").isna()].tolist()
    among = f", with entries such as {strays[0]!r}" if strays else ""
    raise DataError(
        f"{name} holds numbers stored as text{among}. Convert it, for example with "
        "pd.to_numeric(column, errors='coerce'), or wrap it in C() if these are categories."
    )


def number_labels(column: pd.Series, name: str) -> tuple[IntArray, pd.Index]:
    """Number the labels by first appearance, refusing a column that has both 5 and "5"."""
    codes, distinct = pd.factorize(column)
    if distinct.dtype == object and (spelt := distinct.map(str)).has_duplicates:
        raise DataError(
            f"{name} has the label {spelt[spelt.duplicated()][0]} both as a number and as text. "
            "Convert the column to one type."
        )
    return codes, distinct


def require_finite(values: FloatArray, name: str) -> None:
    infinite = np.isinf(values)
    if infinite.any():
        raise DataError(
            f"{name} is infinite in {int(infinite.sum())} place(s), as the log of zero is. Drop "
            "those rows, or set them to NaN to have them dropped."
        )


def is_polars(value: Any) -> bool:
    return type(value).__module__.partition(".")[0] == "polars"


def from_polars(column: Any) -> pd.Series:
    """Convert a polars Series without pyarrow, keeping integers and category orders."""
    if column.dtype.is_integer() and column.null_count():
        return pd.Series(column.to_numpy(), name=column.name).astype("Int64")
    values = column.to_numpy()
    if type(column.dtype).__name__ == "Enum":
        values = pd.Categorical(values, column.dtype.categories.to_list())
    elif type(column.dtype).__name__ == "Categorical":
        values = pd.Categorical(values)
    return pd.Series(values, name=column.name)


def split(value: Any, role: str) -> list[pd.Series]:
    """Return the columns of a vector or a table. Only pandas input has a meaningful index."""
    if isinstance(value, pd.Series):
        return [value]
    if isinstance(value, pd.DataFrame):
        return [value.iloc[:, j] for j in range(value.shape[1])]
    if is_polars(value):
        return [from_polars(part) for part in getattr(value, "get_columns", lambda: [value])()]
    if isinstance(value, pd.Index | pd.api.extensions.ExtensionArray):
        flat = value.to_flat_index() if isinstance(value, pd.MultiIndex) else value
        return [pd.Series(flat)]
    if isinstance(value, np.ma.MaskedArray):
        value = np.where(np.ma.getmaskarray(value), np.nan, value.data.astype(float))
    try:
        # NumPy would turn NaN in a list of text into the text "nan".
        array = np.asarray(value, dtype=object if isinstance(value, list | tuple) else None)
    except ValueError:
        array = np.empty(())
    if array.ndim not in (1, 2):
        shape = f"an array of shape {array.shape}" if array.ndim else f"a {type(value).__name__}"
        raise DataError(f"{role} must be a vector or a table with one row per case, not {shape}.")
    parts = [pd.Series(part, copy=False) for part in (array.T if array.ndim == 2 else [array])]
    return [part.infer_objects() if part.dtype == object else part for part in parts]
