"""NumPy's, pandas' and weakid's objects as nests of Python's own types and raw bytes.

Anything but a number, a string, bytes or None becomes a tuple: its kind, then its parts. `_parts`
takes each kind apart and `_BUILDERS` puts it together, with whichever pandas is installed.

`reduce` and `restore` wrap such a nest with a format version and a checksum. They call `encode` and
`decode`, and are called back for the arrays and frames inside a user's own pickled objects.
"""

from __future__ import annotations

import datetime
import decimal
import io
import itertools
import math
import pickle
import sys
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from operator import attrgetter
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
from scipy import sparse

from weakid.errors import SpecificationWarning, WeakIDError, warn
from weakid.storage import format1
from weakid.storage.records import BY_CLASS, BY_TAG, State

FORMAT_VERSION = 2

_ATOMS = (type(None), bool, int, float, str, bytes)
_MASKED = (pd.arrays.IntegerArray, pd.arrays.FloatingArray, pd.arrays.BooleanArray)
_ARRAYS = (np.ndarray, pd.api.extensions.ExtensionArray)


class UnknownTypeError(WeakIDError):
    """A value has no plain form, or a file holds a kind that this release does not know."""


def reduce(
    instance: Any, strict: bool = False, deflate: bool = False
) -> tuple[Callable[..., Any], tuple[Any, ...]]:
    """Implement `__reduce__` for an instance of a stored class. `deflate` makes it smaller, and slower."""
    plain = encode(instance, strict)
    if deflate:
        plain = "deflated", zlib.compress(pickle.dumps(plain, protocol=4))
    payload = pickle.dumps(plain, protocol=4)
    return restore, (FORMAT_VERSION, type(instance).__name__, payload, zlib.crc32(payload))


def restore(version: int, tag: str, payload: bytes, extra: Any) -> Any:
    """Rebuild what `reduce` took apart. `extra` is a checksum, and in format 1 a user's subclass."""
    if version > FORMAT_VERSION:
        raise WeakIDError(
            f"This {tag} was saved by a newer weakid, in format {version}; this release reads "
            f"formats up to {FORMAT_VERSION}. Upgrade weakid to open it."
        )
    if version > 1 and zlib.crc32(payload) != extra:
        raise WeakIDError(f"This saved {tag} is damaged: its contents do not match their checksum.")
    with explained(f"This saved {tag}"):
        if version == 1:
            return format1.restore(tag, payload, extra, dump_foreign)
        return decode(pickle.loads(payload))


# Every release looks for this function here, and so can at least say that a file is too new.
restore.__module__ = "weakid.models.storage"


@contextmanager
def explained(subject: str) -> Iterator[None]:
    """Turn a failure to open `subject` into a WeakIDError that says what to do."""
    try:
        yield
    except UnknownTypeError as error:
        raise WeakIDError(f"{subject} cannot be opened: {error}.") from None
    except (WeakIDError, OSError, Warning):
        raise
    except (pickle.UnpicklingError, EOFError) as error:
        raise WeakIDError(f"{subject} is cut short, damaged or no saved fit ({error}).") from error
    except Exception as error:
        raise WeakIDError(
            f"{subject} is no saved fit, or needs a module or a version that is not installed "
            f"({error!r}). Install it, "
            "or open the file where it was made and save it again with this release of weakid, "
            "whose files do not depend on NumPy, pandas or pyarrow."
        ) from error


def encode(value: Any, strict: bool = False) -> Any:
    """Return the plain form of `value`. A user's own object is pickled, or if `strict` refused."""
    if type(value) in _ATOMS:
        return value
    try:
        kind, *parts = _parts(value)
    except UnknownTypeError:
        if strict:
            raise
        return "foreign", dump_foreign(value)
    return (kind, *(encode(part, strict) for part in parts))


def decode(plain: Any) -> Any:
    """Undo `encode`."""
    if type(plain) is not tuple:
        return plain
    if plain[0] not in _BUILDERS:
        raise UnknownTypeError(f"it holds a {plain[0]!r}, which needs a newer weakid")
    return _BUILDERS[plain[0]](*map(decode, plain[1:]))


def _parts(value: Any) -> tuple[Any, ...]:
    """Return the value's kind, a key of `_BUILDERS`, and then the arguments of that builder."""
    # An object that computes its rows on demand supplies another object to store in its place.
    if hasattr(type(value), "_stored_form"):
        value = value._stored_form()
    if type(value) in (tuple, list, set, frozenset):
        return type(value).__name__, *value
    if type(value) is dict:
        return "dict", *itertools.chain(*value.items())
    if base := next((base for base in type(value).__mro__ if base in BY_CLASS), None):
        subclass = None if base is type(value) else _subclass(type(value), base)
        return "record", BY_CLASS[base].tag, BY_CLASS[base].state(value), subclass
    if isinstance(value, sparse.csr_array):
        return "sparse rows", value.data, value.indices, value.indptr, value.shape
    if isinstance(value, pd.DataFrame):
        columns = [_values(value.iloc[:, at]) for at in range(value.shape[1])]
        return "frame", value.index, value.columns, dict(value.attrs), *columns
    if isinstance(value, pd.Series):
        return "series", _values(value), value.index, value.name
    if isinstance(value, pd.Index):
        return _index_parts(value)
    return _array_parts(value) if isinstance(value, _ARRAYS) else _scalar_parts(value)


def _subclass(cls: Any, base: Any) -> tuple[str, str, bytes]:
    """Return the module, name and pickle of a user's subclass of a stored class.

    The pickle serves a process that cannot import the class, as when it was defined in a notebook.
    """
    own = getattr(cls, "__dataclass_fields__", {}).keys()
    known = getattr(base, "__dataclass_fields__", {}).keys()
    if own - known:
        raise UnknownTypeError(
            f"The serializer of {base.__name__} would lose fields of {cls.__name__}."
        )
    return cls.__module__, cls.__qualname__, dump_foreign(cls)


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
    if (square := _as_symmetric(array)) is not None:
        return "symmetric", array.shape, square[np.tri(len(square), dtype=bool)]
    if type(array) in (np.ndarray, np.memmap) and not dtype.hasobject and not dtype.names:
        order: Any = "F" if np.isfortran(array) else "C"
        return "array", dtype.str, array.shape, order, array.tobytes(order)
    if type(array) is np.ndarray and dtype.kind == "O":
        try:
            items = [encode(item, strict=True) for item in array.flat]
            return "objects", array.shape, pickle.dumps(items, protocol=4)
        except UnknownTypeError:
            return "foreign objects", array.shape, dump_foreign(array.ravel().tolist())
    if isinstance(array, pd.Categorical):
        return "categorical", array.codes, array.categories, array.ordered
    if isinstance(array, _MASKED):
        return "masked", array.to_numpy(dtype.numpy_dtype, na_value=dtype.type(0)), array.isna()
    if isinstance(dtype, pd.StringDtype):
        # pandas' own factorize merges strings that differ after a null or in a lone surrogate.
        seen: dict[Any, int] = {None: -1}
        codes = [
            seen.setdefault(text, len(seen) - 1) for text in array.to_numpy(object, na_value=None)
        ]
        distinct = np.array([*seen][1:], dtype=object)
        return "text", np.array(codes, dtype=np.int32), distinct, dtype.na_value is pd.NA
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
    return "other dtype", _without_library(array), str(dtype)


def _as_symmetric(array: Any) -> np.ndarray | None:
    """Return a variance of products, which is (r, k, r, k), as a matrix if that is exactly symmetric."""
    if type(array) is not np.ndarray or array.ndim != 4 or array.dtype != float:
        return None
    square = array.reshape(math.prod(array.shape[:2]), math.prod(array.shape[2:]))
    return square if np.array_equal(square, square.T) else None


def _symmetric(shape: tuple[int, ...], triangle: np.ndarray) -> np.ndarray:
    square = np.empty(2 * (math.prod(shape[:2]),))
    is_lower = np.tri(len(square), dtype=bool)
    square[is_lower] = triangle
    square.T[is_lower] = triangle
    return square.reshape(shape)


def _without_library(array: Any) -> Any:
    """Return Arrow's or another library's array as the nearest of pandas' own."""
    dtype = array.dtype
    if isinstance(dtype, pd.ArrowDtype) and dtype.kind in "mM":
        return _values(array.__arrow_array__().to_pandas(date_as_object=False))
    if isinstance(dtype, pd.ArrowDtype) and dtype.kind in "biuf":
        if dtype.kind == "f":  # pandas has no nullable float16
            values = np.asarray(
                array.__arrow_array__(), np.promote_types(dtype.numpy_dtype, np.float32)
            )
        else:
            values = array.to_numpy(dtype.numpy_dtype, na_value=dtype.numpy_dtype.type(0))
        return _masked(values, array.isna())
    return _objects((len(array),), array)


def _masked(values: np.ndarray, missing: np.ndarray) -> Any:
    return type(pd.array(values[:0]))(values, np.asarray(missing))


def _zone(zone: Any) -> str | float | bytes | None:
    """Return a time zone's name, or its fixed offset from UTC in seconds, or else its pickle."""
    if zone is None:
        return None
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return name
    offset = zone.utcoffset(None)
    return dump_foreign(zone) if offset is None else offset.total_seconds()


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
    if type(value) is datetime.timedelta:
        return "duration", value.days, value.seconds, value.microseconds
    if type(value) in (decimal.Decimal, complex):
        return type(value).__name__.lower(), str(value)
    raise UnknownTypeError(f"A {type(value).__name__} cannot be saved: it has no serializer.")


class _ForeignPickler(cloudpickle.Pickler):
    """Pickles users' own objects, with the arrays and frames inside them in plain form."""

    def reducer_override(self, value: Any) -> Any:
        is_data = isinstance(value, (*_ARRAYS, np.generic, pd.Index, pd.Series, pd.DataFrame))
        if is_data and type(value).__module__.partition(".")[0] in ("numpy", "pandas"):
            with suppress(UnknownTypeError):
                return reduce(value, strict=True)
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


def _foreign(pickled: bytes, otherwise: Any = None) -> Any:
    try:
        return pickle.loads(pickled)
    except Exception as error:
        message = f"Python objects in the data could not be restored ({error}), and are now None."
        warn(message, SpecificationWarning)
        return otherwise


def _record(tag: str, state: State, subclass: tuple[str, str, bytes] | None) -> Any:
    if tag not in BY_TAG or not state.keys() <= set(BY_TAG[tag].fields):
        raise UnknownTypeError(f"it holds a {tag} that needs a newer weakid")
    try:
        cls = subclass and attrgetter(subclass[1])(sys.modules[subclass[0]])
    except (KeyError, AttributeError):
        cls = subclass and pickle.loads(subclass[2])
    return BY_TAG[tag].build(state, cls)


def _frame(index: pd.Index, names: pd.Index, attrs: State, *columns: Any) -> pd.DataFrame:
    series = {at: pd.Series(column, dtype=column.dtype) for at, column in enumerate(columns)}
    frame = pd.DataFrame(series, pd.RangeIndex(len(index)))
    frame.index = index
    frame.columns = names
    frame.attrs = attrs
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
    try:
        return _values(pd.Series(values, dtype="string" if nullable else default))
    except UnicodeEncodeError:  # Arrow holds no lone surrogates
        return pd.array(values, "string[python]") if nullable else values


def _in_zone(times: Any, zone: Any) -> Any:
    if isinstance(zone, float):
        zone = datetime.timezone(datetime.timedelta(seconds=zone))
    elif isinstance(zone, bytes):
        zone = pickle.loads(zone)
    return times if zone is None else times.tz_localize("UTC").tz_convert(zone)


def _as_dtype(values: Any, name: str) -> Any:
    """Give values their own dtype back, if the library that it needs is installed."""
    try:
        return pd.Series(values).astype(name).array
    except (ImportError, NameError, TypeError, ValueError, NotImplementedError):
        return values


_BUILDERS: dict[str, Callable[..., Any]] = {
    "tuple": lambda *items: items,
    "list": lambda *items: list(items),
    "set": lambda *items: set(items),
    "frozenset": lambda *items: frozenset(items),
    "dict": lambda *items: dict(zip(items[::2], items[1::2], strict=True)),
    "record": _record,
    "sparse rows": lambda *parts: sparse.csr_array(parts[:3], parts[3]),
    "frame": _frame,
    "series": lambda values, index, name: pd.Series(values, index, values.dtype, name),
    "range index": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "multi-index": lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
    "index": _index,
    "array": lambda dtype, shape, order, raw: np.ndarray(shape, dtype, bytearray(raw), order=order),
    "symmetric": _symmetric,
    "deflated": lambda packed: decode(pickle.loads(zlib.decompress(packed))),
    "objects": lambda shape, items: _objects(shape, map(decode, pickle.loads(items))),
    "foreign": _foreign,
    "foreign objects": lambda shape, items: _objects(
        shape, _foreign(items, itertools.repeat(None))
    ),
    "other dtype": _as_dtype,
    "categorical": pd.Categorical.from_codes,
    "masked": _masked,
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
    "duration": datetime.timedelta,
    "decimal": decimal.Decimal,
    "complex": complex,
}
