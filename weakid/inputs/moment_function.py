"""A user's moment function, checked and given the shapes that the kernels take."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from weakid.core.moments.conditions import (
    FunctionConditions,
    MomentConditions,
    SubsetConditions,
    unbounded,
)
from weakid.core.types import FloatArray
from weakid.errors import DataError, SpecificationWarning, WeakIDError, did_you_mean, warn
from weakid.inputs.sample import Sample
from weakid.inputs.scope import Deferred
from weakid.inputs.table import Table, read_table
from weakid.storage.records import stored

_NARROW = nw.Int8, nw.Int16, nw.Int32, nw.UInt8, nw.UInt16, nw.UInt32
_WIDER: dict[Any, Any] = {**dict.fromkeys(_NARROW, nw.Int64), nw.Float32: nw.Float64}

# A moment may be rounding error if it is below _NOISE_SHARE * min(largest moment, _LARGEST_COUNTED).
_NOISE_SHARE = 1e-13
_LARGEST_COUNTED = 1e3
# A user's Jacobian may differ from finite differences by this share of its own column's norm, plus
# this share of the largest column's.
_OWN_ERROR = 1e-3
_SHARED_ERROR = 1e-8


@stored("Call", "function data shape")
@dataclass(frozen=True, eq=False)
class Call:
    """A user's `function(params, data)`, which must return `shape`. Calls return the transpose."""

    function: Deferred
    data: Deferred
    shape: tuple[int, ...]

    def __call__(self, params: FloatArray) -> FloatArray:
        return self.many(params[None])[0]

    def many(self, points: FloatArray) -> FloatArray:
        """Return the transposed values at each of the `points` (N, p), NaN where they are undefined."""
        function = self.function.value
        data = self.data.value
        name = self.function.name
        found = np.empty((len(points), *self.shape[::-1]))
        # A search visits values where the moments overflow; it treats them as undefined.
        with np.errstate(all="ignore"):
            for params, place in zip(points, found, strict=True):
                try:
                    values = _evaluate(function, params, data, name)
                except _UndefinedError:
                    values = np.full(self.shape, np.nan)
                except (ValueError, AssertionError) as error:
                    # The function ran at the starting values, so these parameters are out of its domain.
                    if isinstance(error, WeakIDError):
                        raise
                    values = np.full(self.shape, np.nan)
                if values.shape != self.shape:
                    values = self._shaped(values, params)
                place[:] = values.T
            return _without_rounding(found) if len(self.shape) == 2 else found

    def _shaped(self, values: FloatArray, params: FloatArray) -> FloatArray:
        """Restore an axis of length one, which the user may leave out, and refuse any other shape."""
        if values.squeeze().shape != tuple(size for size in self.shape if size != 1):
            layout = "(rows, moments)" if len(self.shape) == 2 else "(rows, moments, parameters)"
            raise DataError(
                f"{self.function.name} returned shape {values.shape} at {params}, but must "
                f"return {layout} = {self.shape}."
            )
        return values.reshape(self.shape)


class _UndefinedError(DataError):
    """The function fails at these values, as math.log does at zero."""


def _without_rounding(moments: FloatArray) -> FloatArray:
    """Set to zero the moments (N, k, n) that are only rounding error.

    Those are tiny in every row, and have so few significant bits that float32 holds them exactly.
    """
    # The first rows show that most moments are not tiny, which saves reading the rest of those.
    limit = _NOISE_SHARE * _LARGEST_COUNTED
    suspects = moments[np.abs(moments[..., :8]).max(axis=-1) < limit]
    if not len(suspects) or not (np.abs(suspects).max(axis=-1) < limit).any():
        return moments
    size = np.abs(moments).max(axis=-1)
    is_tiny = size < _NOISE_SHARE * np.minimum(size.max(axis=-1, keepdims=True), _LARGEST_COUNTED)
    is_tiny[is_tiny] = (moments[is_tiny].astype(np.float32) == moments[is_tiny]).all(axis=-1)
    moments[is_tiny] = 0
    return moments


def _wide(dtype: Any) -> Any:
    """Return NumPy's or pandas' `dtype` with 64 bits for each number."""
    if getattr(dtype, "names", None):
        return [(name, _wide(dtype[name])) for name in dtype.names]
    if dtype.kind not in "iuf" or getattr(dtype, "itemsize", 8) >= 8:
        return dtype
    name = "float64" if dtype.kind == "f" else "int64"
    return name if isinstance(dtype, np.dtype) else name.capitalize()


def _widened_copy(data: Any) -> Any:
    """Copy the data with narrow numbers made 64 bits wide, which neither overflow nor round."""
    if isinstance(data, pd.DataFrame):
        return data.astype({name: _wide(dtype) for name, dtype in data.dtypes.items()}).copy()
    if isinstance(data, pd.Series | np.ndarray):
        return data.astype(_wide(data.dtype)).copy()
    other = nw.from_native(data, pass_through=True, allow_series=True)
    if isinstance(other, nw.Series):
        wider = _WIDER.get(type(other.dtype))
        return data if wider is None else other.cast(wider).to_native()
    if isinstance(other, nw.DataFrame):
        narrow = {name: type(x) for name, x in other.schema.items() if type(x) in _WIDER}
        columns = [other[name].cast(_WIDER[x]) for name, x in narrow.items()]
        return other.with_columns(columns).to_native()
    if type(data) is dict:
        return {name: _widened_copy(part) for name, part in data.items()}
    if type(data) in (tuple, list):
        return type(data)(map(_widened_copy, data))
    return data


def _evaluate(function: Callable[..., Any], params: FloatArray, data: Any, name: str) -> FloatArray:
    """Call a user's function and return floats. Raise `_UndefinedError` where its arithmetic fails."""
    try:
        values = function(params.copy(), data)
    except (ArithmeticError, ValueError) as error:
        is_numerical = isinstance(error, ArithmeticError | np.linalg.LinAlgError)
        # Python's math module raises a plain ValueError, which only its text tells from others: "math
        # domain error", or from Python 3.14 "expected a positive input" and the like.
        if not is_numerical and not re.match("math domain|expected a", str(error)):
            raise
        raise _UndefinedError(
            f"{name} is undefined at {params} ({error}). Start elsewhere."
        ) from error
    if type(values) is np.ndarray and values.dtype == np.float64:
        return values
    dtypes = (
        values.dtypes if isinstance(values, pd.DataFrame) else [getattr(values, "dtype", float)]
    )
    if name == "moments" and any(dtype == np.float32 for dtype in dtypes):
        raise DataError(
            "moments returned float32, too coarse to differentiate. Compute in float64."
        )
    try:
        if isinstance(values, pd.DataFrame | pd.Series):
            return values.to_numpy(dtype=float, na_value=np.nan)
        if not np.iscomplexobj(values):
            return np.asarray(values, dtype=float)
        is_complex = True
    except (TypeError, ValueError):
        is_complex = False
    # A root of a negative Python number is complex.
    raise (_UndefinedError if is_complex else DataError)(
        f"{name} must return one array of real numbers, not {type(values).__name__}."
    )


@stored("MomentFunction", "moments jacobian names start bounds")
@dataclass(frozen=True, eq=False)
class MomentFunction:
    """The moments, their Jacobian if it is given, and the parameters' names, start and bounds."""

    moments: Call
    jacobian: Call | None
    names: tuple[str, ...]
    start: FloatArray
    bounds: FloatArray

    def source(self, sample: Sample) -> MomentConditions:
        source = FunctionConditions(self.moments, self.jacobian, self.bounds)
        return source if sample.is_whole else SubsetConditions(source, np.flatnonzero(sample.kept))

    def stripped(self) -> MomentFunction:
        """Return the names and the shape, without the data or the functions, which may hold data."""
        call = Call(Deferred("moments"), Deferred("data"), self.moments.shape)
        return replace(self, moments=call, jacobian=None)


def read_moment_function(
    moments: Any, data: Any, start: Any, jacobian: Any, param_names: Any, bounds: Any
) -> tuple[MomentFunction, Sample]:
    """Check a moment model at its starting values."""
    if not callable(moments) or not (jacobian is None or callable(jacobian)):
        raise WeakIDError("moments and jacobian must be functions of (params, data).")
    names, point = _read_start(start, param_names)
    box = read_bounds(bounds, names)
    if ((point < box[0]) | (point > box[1])).any():
        raise WeakIDError(f"start {point} must lie within the bounds {box.T.tolist()}.")
    held = Deferred("data", _widened_copy(data))
    with np.errstate(all="ignore"):
        shape = _check_moments(_evaluate(moments, point, held.value, "moments"), len(names), data)
    derivative = jacobian and Call(Deferred("jacobian", jacobian), held, (*shape, len(names)))
    function = MomentFunction(
        Call(Deferred("moments", moments), held, shape), derivative, names, point, box
    )
    if derivative:
        _check_jacobian(function)
    try:
        table = read_table(held.value)
    except DataError:
        table = Table(pd.DataFrame())
    if len(table.index) != shape[0]:
        numbered = Table(pd.DataFrame(index=pd.RangeIndex(shape[0])))
        return function, Sample.of(numbered, False, "drop")
    return function, Sample.of(table, isinstance(data, pd.DataFrame), "drop")


def _read_start(start: Any, param_names: Any) -> tuple[tuple[str, ...], FloatArray]:
    if isinstance(start, pd.Series) and not isinstance(start.index, pd.RangeIndex):
        start = start.to_dict()
    names = [param_names] if isinstance(param_names, str) else param_names
    if isinstance(start, Mapping):
        names = list(start) if names is None else list(names)
        if set(names) != set(start):
            raise WeakIDError(f"start names {list(start)}, but param_names are {names}.")
        start = [start[name] for name in names]
    try:
        point = np.atleast_1d(np.array(start, dtype=float))
    except (TypeError, ValueError):
        point = np.empty(0)
    if point.ndim != 1 or not len(point) or not np.isfinite(point).all():
        raise WeakIDError(f"start must be one finite number for each parameter, not {start!r}.")
    names = [f"theta{j}" for j in range(len(point))] if names is None else list(map(str, names))
    if len(set(names)) != len(point) or len(names) != len(point):
        raise WeakIDError(f"param_names needs {len(point)} distinct names, not {names}.")
    return tuple(names), point


def read_bounds(bounds: Any, names: tuple[str, ...]) -> FloatArray:
    """Read a (low, high) pair for each parameter, or a dict of them. None is no bound."""
    box = unbounded(len(names))
    if bounds is None:
        return box
    try:
        if not isinstance(bounds, Mapping):
            is_one_pair = len(names) == 1 and len(bounds) == 2
            bounds = dict(zip(names, [bounds] if is_one_pair else bounds, strict=True))
        pairs = {
            name: np.array(pair if pair is not None else [None] * 2, dtype=float).reshape(2)
            for name, pair in bounds.items()
        }
    except (TypeError, ValueError):
        raise WeakIDError(
            f"bounds needs a (low, high) pair for each of {', '.join(names)}, or a dict of pairs "
            "by name. None is no bound."
        ) from None
    for name, pair in pairs.items():
        if name not in names:
            raise WeakIDError(f"bounds names no parameter {name!r}.{did_you_mean(name, names)}")
        j = names.index(name)
        box[:, j] = np.where(np.isnan(pair), box[:, j], pair)
        if not box[0, j] < box[1, j]:
            raise WeakIDError(f"The lower bound of {name} must be below its upper bound.")
    return box


def _check_moments(values: FloatArray, n_params: int, data: Any) -> tuple[int, int]:
    """Check the moments at the starting values, and return their numbers of rows and columns."""
    given = values.shape
    values = values[:, None] if values.ndim == 1 else values
    parts = data if isinstance(data, tuple | list) else [data]
    if isinstance(data, Mapping):
        parts = list(data.values())
    data_rows = max((part.shape[0] for part in parts if getattr(part, "shape", ())), default=0)
    is_mean = len(given) == 1 and 5 * given[0] < data_rows
    is_matrix = values.ndim == 2 and values.size > 0
    if is_mean or not is_matrix or len(values) <= max(values.shape[1], n_params):
        raise DataError(
            f"moments returned shape {given}, but must return (n, k): one row for each observation, "
            "not their mean, one column for each moment, and more rows than moments or parameters."
        )
    bad = ~np.isfinite(values)
    if bad.any():
        raise DataError(
            f"moments returned NaN or infinity at start, in {int(bad.any(axis=1).sum())} of the "
            f"rows of its {values.shape} result (columns {np.flatnonzero(bad.any(axis=0)).tolist()})."
            " Drop rows with missing data first, or start where the moments are defined."
        )
    return values.shape[0], values.shape[1]


def _check_jacobian(function: MomentFunction) -> None:
    assert function.jacobian is not None
    given = function.jacobian(function.start)
    if not np.isfinite(given).all():
        raise DataError(
            f"jacobian returned NaN or infinity at start, in its {given.T.shape} result."
        )
    numerical = FunctionConditions(function.moments, None, function.bounds)
    expected = numerical.jacobian(function.start, function.moments(function.start))
    error, size = (np.linalg.norm(part, axis=(1, 2)) for part in (given - expected, expected))
    wrong = np.array(function.names)[error > _OWN_ERROR * size + _SHARED_ERROR * size.max()]
    if len(wrong):
        warn(
            f"jacobian differs from the numerical derivative of moments for {', '.join(wrong)}. "
            "Unless the moments are not smooth, it is wrong, and so will the results be.",
            SpecificationWarning,
        )
