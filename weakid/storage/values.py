"""NumPy's, pandas' and weakid's objects as nests of Python's own types and raw bytes.

Anything but a number, a string, bytes or None becomes a tuple: its kind, then its parts. `_parts`
takes each kind apart and `_BUILDERS` puts it together, with whichever pandas is installed.
"""

from __future__ import annotations

import datetime
import decimal
import io
import itertools
import math
import pickle
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd

from weakid.errors import SpecificationWarning, WeakIDError, warn
from weakid.storage.records import BY_CLASS, BY_TAG, State

_ATOMS = (type(None), bool, int, float, str, bytes)
_MASKED = (pd.arrays.IntegerArray, pd.arrays.FloatingArray, pd.arrays.BooleanArray)
_ARRAYS = (np.ndarray, pd.api.extensions.ExtensionArray)


class UnknownTypeError(WeakIDError):
    """A value has no plain form, or a file holds a kind that this release does not know."""


def encode(value: Any) -> Any:
    """Return the plain form of `value`."""
    if type(value) in _ATOMS:
        return value
    kind, *parts = _parts(value)
    return (kind, *map(encode, parts))


def decode(plain: Any) -> Any:
    """Undo `encode`."""
    if type(plain) is not tuple:
        return plain
    if plain[0] not in _BUILDERS:
        raise UnknownTypeError(f"it holds a {plain[0]!r}, which needs a newer weakid")
    return _BUILDERS[plain[0]](*map(decode, plain[1:]))


def _parts(value: Any) -> tuple[Any, ...]:
    if type(value) in (tuple, list, set, frozenset):
        return type(value).__name__, *value
    if type(value) is dict:
        return "dict", *itertools.chain(*value.items())
    if base := next((base for base in type(value).__mro__ if base in BY_CLASS), None):
        subclass = None if base is type(value) else _subclass(type(value), base)
        return "record", BY_CLASS[base].tag, BY_CLASS[base].state(value), subclass
    if isinstance(value, pd.DataFrame):
        columns = [_values(value.iloc[:, at]) for at in range(value.shape[1])]
        return "frame", value.index, value.columns, dict(value.attrs), *columns
    if isinstance(value, pd.Series):
        return "series", _values(value), value.index, value.name
    if isinstance(value, pd.Index):
        return _index_parts(value)
    return _array_parts(value) if isinstance(value, _ARRAYS) else _scalar_parts(value)


def _subclass(cls: Any, base: Any) -> bytes:
    """Name a user's subclass, unless its base's serializer would lose some of its fields."""
    if (
        getattr(cls, "__dataclass_fields__", {}).keys()
        - getattr(base, "__dataclass_fields__", {}).keys()
    ):
        raise UnknownTypeError(f"A {cls.__name__} cannot be saved: it has no serializer.")
    try:
        return pickle.dumps(cls, protocol=4)
    except (AttributeError, pickle.PicklingError):
        return dump_foreign(cls)  # it was defined inside a function


def _values(column: pd.Series | pd.Index) -> Any:
    return column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array


def _index_parts(index: pd.Index) -> tuple[Any, ...]:
    if isinstance(index, pd.RangeIndex):
        return "range index", index.start, index.stop, index.step, index.name
    if isinstance(index, pd.MultiIndex):
        return "multi-index", list(index.levels), list(index.codes), list(index.names)
    has_freq = isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex)
    return "index", _values(index), index.name, index.freq if has_freq else None


def _array_parts(array: Any) -> tuple[Any, ...]:
    dtype = array.dtype
    if type(array) in (np.ndarray, np.memmap) and not dtype.hasobject and not dtype.names:
        order: Any = "F" if np.isfortran(array) else "C"
        return "array", dtype.str, array.shape, order, array.tobytes(order)
    if type(array) is np.ndarray and dtype.kind == "O":
        try:
            return "objects", array.shape, pickle.dumps([*map(encode, array.flat)], protocol=4)
        except UnknownTypeError:
            return "foreign objects", array.shape, dump_foreign(array.ravel().tolist())
    if isinstance(array, pd.Categorical):
        return "categorical", array.codes, array.categories, array.ordered
    if isinstance(array, _MASKED):
        return "masked", array.to_numpy(dtype.numpy_dtype, na_value=dtype.type(0)), array.isna()
    if isinstance(dtype, pd.StringDtype):
        codes, distinct = pd.factorize(array)
        return "text", codes, np.asarray(distinct, dtype=object), dtype.na_value is pd.NA
    if isinstance(dtype, pd.DatetimeTZDtype):
        return "zoned times", np.asarray(array.tz_convert(None)), _zone(dtype.tz)
    if isinstance(dtype, pd.PeriodDtype):
        return "periods", array.asi8, array.freq
    if isinstance(dtype, pd.IntervalDtype):
        return "intervals", array.left, array.right, array.closed
    if isinstance(dtype, pd.SparseDtype):
        return "sparse", np.asarray(array), array.fill_value
    if isinstance(array, np.ndarray):
        raise UnknownTypeError(f"An array of {dtype} cannot be saved.")
    # Arrow's and other libraries' arrays become the nearest of pandas' own, which need no library.
    if dtype.kind in "biuf" and hasattr(dtype, "numpy_dtype"):
        return (
            "masked",
            array.to_numpy(dtype.numpy_dtype, na_value=dtype.type(0)),
            np.asarray(array.isna()),
        )
    return _array_parts(_values(pd.Series(array.tolist()).convert_dtypes()))


def _zone(zone: Any) -> str | float | None:
    """Return a time zone's name, or else its offset from UTC in seconds."""
    if zone is None:
        return None
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    return name or (zone.utcoffset(None) or datetime.timedelta(0)).total_seconds()


def _scalar_parts(value: Any) -> tuple[Any, ...]:
    if value is pd.NA or value is pd.NaT:
        return ("NA" if value is pd.NA else "NaT",)
    if isinstance(value, np.generic):
        return "scalar", np.array(value)
    if isinstance(value, pd.Timestamp):
        return "timestamp", value.asm8, _zone(value.tz)
    if isinstance(value, pd.Timedelta):
        return "timedelta", value.asm8
    if isinstance(value, pd.Period):
        return "period", value.ordinal, value.freq
    if isinstance(value, pd.Interval):
        return "interval", value.left, value.right, value.closed
    if isinstance(value, pd.offsets.BaseOffset):
        # The strings for frequencies differ between pandas' releases, and the classes do not.
        options = {name: part for name, part in value.kwds.items() if type(part) in _ATOMS}
        return "offset", type(value).__name__, value.n, options
    if type(value) in (datetime.date, datetime.datetime, datetime.time):
        return "date or time", type(value).__name__, value.isoformat()
    if type(value) in (decimal.Decimal, complex):
        return type(value).__name__.lower(), str(value)
    raise UnknownTypeError(f"A {type(value).__name__} cannot be saved: it has no serializer.")


class _ForeignPickler(cloudpickle.Pickler):
    """Pickles users' own objects, with the arrays and frames inside them in plain form."""

    def reducer_override(self, value: Any) -> Any:
        from weakid.storage.files import reduce  # which imports this module

        is_data = isinstance(value, (*_ARRAYS, np.generic, pd.Index, pd.Series, pd.DataFrame))
        if is_data and type(value).__module__.partition(".")[0] in ("numpy", "pandas"):
            with suppress(UnknownTypeError):
                return reduce(value)
        return super().reducer_override(value)


def dump_foreign(value: Any) -> bytes:
    """Pickle a user's function or object; one that cannot be pickled gives no bytes."""
    buffer = io.BytesIO()
    try:
        _ForeignPickler(buffer, protocol=4).dump(value)
    except Exception:
        return b""
    return buffer.getvalue()


def _objects(shape: tuple[int, ...], items: Iterable[Any]) -> np.ndarray:
    return np.fromiter(items, dtype=object, count=math.prod(shape)).reshape(shape)


def _foreign_objects(shape: tuple[int, ...], pickled: bytes) -> np.ndarray:
    try:
        return _objects(shape, pickle.loads(pickled))
    except Exception as error:
        message = f"A column of Python objects could not be restored ({error}), and is now empty."
        warn(message, SpecificationWarning)
        return np.full(shape, None)


def _record(tag: str, state: State, subclass: bytes | None) -> Any:
    if tag not in BY_TAG or not state.keys() <= set(BY_TAG[tag].fields):
        raise UnknownTypeError(f"it holds a {tag} that needs a newer weakid")
    return BY_TAG[tag].build(state, subclass and pickle.loads(subclass))


def _frame(index: pd.Index, names: pd.Index, attrs: State, *columns: Any) -> pd.DataFrame:
    series = {at: pd.Series(column, dtype=column.dtype) for at, column in enumerate(columns)}
    frame = pd.DataFrame(series, pd.RangeIndex(len(index)))
    frame.index, frame.columns, frame.attrs = index, names, attrs
    return frame


def _index(values: Any, name: Any, freq: Any) -> pd.Index:
    index = pd.Index(values, dtype=values.dtype, name=name, tupleize_cols=False)
    # A frequency with its own calendar of holidays is not stored whole, and the dates are enough.
    with suppress(ValueError):
        return index if freq is None else type(index)(index, freq=freq)
    return index


def _text(codes: np.ndarray, distinct: np.ndarray, nullable: bool) -> Any:
    values = np.append(distinct, np.nan)[codes]
    default = pd.Series(["text"]).dtype  # object before pandas 3
    return _values(pd.Series(values, dtype="string" if nullable else default))


def _in_zone(times: Any, zone: str | float | None) -> Any:
    if zone is None:
        return times
    tz = zone if isinstance(zone, str) else datetime.timezone(datetime.timedelta(seconds=zone))
    return times.tz_localize("UTC").tz_convert(tz)


_BUILDERS: dict[str, Callable[..., Any]] = {
    "tuple": lambda *items: items,
    "list": lambda *items: list(items),
    "set": lambda *items: set(items),
    "frozenset": lambda *items: frozenset(items),
    "dict": lambda *items: dict(zip(items[::2], items[1::2], strict=True)),
    "record": _record,
    "frame": _frame,
    "series": lambda values, index, name: pd.Series(values, index, values.dtype, name),
    "range index": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "multi-index": lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
    "index": _index,
    "array": lambda dtype, shape, order, raw: np.ndarray(shape, dtype, bytearray(raw), order=order),
    "objects": lambda shape, items: _objects(shape, map(decode, pickle.loads(items))),
    "foreign objects": _foreign_objects,
    "categorical": pd.Categorical.from_codes,
    "masked": lambda values, gaps: type(pd.array(values[:0]))(values, gaps),
    "text": _text,
    "zoned times": lambda times, zone: _in_zone(pd.DatetimeIndex(times), zone).array,
    "periods": lambda ordinals, freq: pd.arrays.PeriodArray(ordinals, pd.PeriodDtype(freq)),
    "intervals": pd.arrays.IntervalArray.from_arrays,
    "sparse": lambda values, fill: pd.arrays.SparseArray(values, fill_value=fill),
    "NA": lambda: pd.NA,
    "NaT": lambda: pd.NaT,
    "scalar": lambda array: array[()],
    "timestamp": lambda time, zone: _in_zone(pd.Timestamp(time), zone),
    "timedelta": pd.Timedelta,
    "period": lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=freq),
    "interval": pd.Interval,
    "offset": lambda name, n, options: getattr(pd.offsets, name)(n, **options),
    "date or time": lambda name, text: getattr(datetime, name).fromisoformat(text),
    "decimal": decimal.Decimal,
    "complex": complex,
}
