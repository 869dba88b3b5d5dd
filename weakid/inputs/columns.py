"""One column of whatever dtype, as plain numbers or as labels."""

from __future__ import annotations

import re
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from pandas.api import types
from pandas.io.stata import StataMissingValue

from weakid.core.types import BoolArray, FloatArray
from weakid.errors import DataError

_NUMPY_KINDS = {"b": "boolean", "i": "integer", "u": "integer", "f": "floating", "M": "datetime"}
# The answers of `kind_of` for which `floats` gives numbers.
NUMERIC_KINDS = ("boolean", "integer", "floating")
_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "empty")


# Every integer below this is a float64.
EXACT_INTEGERS = 2**53
# A number with a sign, brackets, a currency, a percent sign, or marks between its thousands.
_FORMATTED_NUMBER = re.compile(
    r"[\s(+\-\u2212\u2013$€£¥<>]*([\d,\s]+|\d{1,3}([.'\u2019]\d{3})+)([.,]\d*)?([eE][-+]?\d+)?[\s)\-%$€£¥]*"
)


def kind_of(column: pd.Series) -> str:
    """Return "boolean", "integer", "floating", "category", "text" or pandas' word for the rest."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return "category"
    is_plain = isinstance(column.dtype, np.dtype | pd.DatetimeTZDtype)
    if is_plain and column.dtype.kind in _NUMPY_KINDS:
        return _NUMPY_KINDS[column.dtype.kind]
    for kind, matches in (
        ("boolean", types.is_bool_dtype),
        ("integer", types.is_integer_dtype),
        ("floating", types.is_float_dtype),
    ):
        if matches(column.dtype):
            return kind
    if isinstance(column.dtype, pd.StringDtype):
        return "text"
    found = types.infer_dtype(column)
    if found != "string":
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


def missing_rows(value: Any) -> BoolArray:
    """Mark the rows of a vector or a table that have a missing value."""
    return np.asarray(np.asarray(pd.isna(value)).reshape(len(value), -1).any(axis=1))


def with_missing(value: Any, is_missing: BoolArray) -> Any:
    """Make some rows missing, in a dtype that keeps the others as they are."""
    if not is_missing.any():
        return value
    if isinstance(value, pd.DataFrame):
        return value.astype(float).mask(np.broadcast_to(is_missing[:, None], value.shape))
    if not isinstance(value, pd.Series):
        return np.where(is_missing[:, None], np.nan, np.asarray(value, dtype=float))
    dtype = {"boolean": "boolean", "integer": "Int64"}.get(kind_of(value), value.dtype)
    return value.astype(dtype).mask(is_missing)


def widened(column: pd.Series) -> pd.Series:
    """Return the column as bool, int64 or float64, so that arithmetic does not overflow or round.

    Integers with missing values become floats, unless they are too long for those.
    """
    kind = kind_of(column)
    if kind == "boolean":
        return column.astype("boolean" if column.hasnans else bool)
    if kind == "integer" and column.dtype != np.int64 and column.notna().any():
        largest = max(int(column.dropna().max()), -int(column.dropna().min()))
        if largest >= 2**63:
            return column
        if not column.hasnans:
            return column.astype(np.int64)
        if largest >= EXACT_INTEGERS:
            exact = column.astype(object).where(column.notna(), None)
            return pd.Series(pd.array(exact, "Int64"), column.index)
    if kind in ("integer", "floating") and column.dtype not in (np.float64, np.int64):
        return pd.Series(floats(column), column.index, name=column.name, copy=False)
    return column


def numbers_of(column: pd.Series, name: str) -> FloatArray:
    """Return a column that must be numeric as float64."""
    kind = kind_of(column)
    if kind in NUMERIC_KINDS:
        return floats(column)
    if kind == "text":
        refuse_numeric_text(column, name)
    raise DataError(
        f"{name} must hold real numbers, but holds {kind} values. Convert it to numbers, or read a "
        "labelled Stata file with convert_categoricals=False. In a "
        "formula, C() makes dummies of a regressor or an instrument."
    )


def distinct_values(column: pd.Series) -> Any:
    try:
        return column.dropna().unique()
    except TypeError:
        raise DataError(f"{column.name!r} holds lists or records, not single values.") from None


def refuse_numeric_text(column: pd.Series, name: str) -> None:
    """Refuse text that is mostly numbers, which would otherwise become one dummy per value."""
    distinct = pd.Series(distinct_values(column)[:1000]).astype(object).map(str)
    is_plain = pd.to_numeric(distinct, errors="coerce").notna()
    if (
        not len(distinct)
        or (is_plain | distinct.map(_FORMATTED_NUMBER.fullmatch).notna()).mean() < 0.5
    ):
        return
    unparsed = distinct[~is_plain].tolist()
    numbers = [text for text in unparsed if any(map(str.isdigit, text))]
    among = f", with entries such as {(numbers or unparsed)[0]!r}" if unparsed else ""
    advice = "Convert it with pd.to_numeric(column, errors='coerce'), which makes the rest missing"
    if any(len(text.strip()) > 4 for text in unparsed):
        advice = "Give those entries numbers with column.replace, and then use pd.to_numeric"
    if numbers:
        advice = (
            "Read the file with its thousands= and decimal= marks, or remove the other signs with "
            "column.str.replace, and then use pd.to_numeric"
        )
    raise DataError(
        f"{name} holds numbers stored as text{among}. {advice}. If they are categories, use C()."
    )


def is_quantity(label: Any) -> bool:
    """Tell whether a label is a number as text, perhaps with a unit or a currency."""
    return isinstance(label, str) and bool(
        re.fullmatch(r"([A-Z]{3} )?-?[\d.,]+( ?[a-z%]+)?", label)
    )


def is_finite(values: FloatArray) -> bool:
    """Tell quickly that no value is NaN or infinite. Values whose sum overflows get False too."""
    with np.errstate(over="ignore", invalid="ignore"):
        return bool(np.isfinite(np.einsum("i->", values.ravel())))


def require_finite(values: FloatArray, name: str) -> None:
    if not is_finite(values) and (infinite := np.isinf(values)).any():
        raise DataError(
            f"{name} is infinite in {int(infinite.sum())} place(s), as the log of zero is. Drop "
            "those rows, or set them to NaN to have them dropped."
        )


def from_narwhals(column: Any) -> pd.Series:
    """Convert a polars or Arrow column without pyarrow, keeping integers and the order of categories."""
    dtype = column.dtype
    values = None
    if dtype.is_integer() and column.null_count():
        values = pd.arrays.IntegerArray(column.fill_null(0).to_numpy(), column.is_null().to_numpy())
    elif dtype in (nw.Enum, nw.Categorical):
        # Older releases of polars call a Categorical ordered, by the order of its rows.
        is_polars = column.implementation.is_polars()
        is_ordered = dtype == nw.Enum if is_polars else nw.is_ordered_categorical(column)
        order = getattr(dtype, "categories", None) or (
            is_ordered and column.cat.get_categories().to_list()
        )
        values = pd.Categorical(column.to_list(), order or None, is_ordered)
    elif zone := getattr(dtype, "time_zone", None):
        stamps = column.dt.timestamp("us").to_list()
        values = pd.to_datetime(stamps, unit="us", utc=True).tz_convert(zone)
    elif dtype.is_nested() or (dtype == nw.Boolean and column.null_count()):
        values = pd.array(column.to_list(), dtype=object)
    return pd.Series(column.to_numpy() if values is None else values, name=column.name or None)


def in_pandas_types(column: pd.Series) -> pd.Series:
    """Read Stata's missing values, from . to .z, as missing, and Arrow's ordered labels as ordered."""
    arrow_type = getattr(column.dtype, "pyarrow_dtype", None)
    if getattr(arrow_type, "ordered", False):
        return column.array.__arrow_array__().to_pandas().set_axis(column.index).rename(column.name)
    if column.dtype != object or types.infer_dtype(column) == "string":
        return column
    is_missing = np.array([isinstance(value, StataMissingValue) for value in column], dtype=bool)
    return column.mask(is_missing, None) if is_missing.any() else column


def split(value: Any, role: str) -> list[pd.Series]:
    """Return the columns of a vector or a table. Only pandas input has a meaningful index."""
    if type(value).__name__ == "DictionaryArray" and value.type.ordered:
        return [value.to_pandas()]
    if isinstance(value, pd.Series):
        return [in_pandas_types(value)]
    if isinstance(value, pd.DataFrame):
        return [in_pandas_types(value.iloc[:, j]) for j in range(value.shape[1])]
    other = value
    if type(value) is not np.ndarray:
        other = nw.from_native(value, pass_through=True, eager_only=True, allow_series=True)
    if isinstance(other, nw.Series | nw.DataFrame):
        columns = [other] if isinstance(other, nw.Series) else other.iter_columns()
        return list(map(from_narwhals, columns))
    if isinstance(value, pd.Index | pd.api.extensions.ExtensionArray):
        flat = value.to_flat_index() if isinstance(value, pd.MultiIndex) else value
        return [in_pandas_types(pd.Series(flat))]
    if isinstance(value, np.ma.MaskedArray):
        value = np.where(np.ma.getmaskarray(value), np.nan, value.data.astype(object))
    try:
        # NumPy would turn NaN in a list of text into the text "nan".
        array = np.asarray(value, dtype=object if isinstance(value, list | tuple) else None)
    except ValueError:
        array = np.empty(())
    if array.ndim not in (1, 2):
        shape = f"an array of shape {array.shape}" if array.ndim else f"a {type(value).__name__}"
        raise DataError(f"{role} must be a vector or a table with one row per case, not {shape}.")
    parts = [pd.Series(part, copy=False) for part in (array.T if array.ndim == 2 else [array])]
    return [
        widened(in_pandas_types(part)).infer_objects() if part.dtype == object else part
        for part in parts
    ]
