"""Evaluate one factor of a formula, such as ``np.log(w)``, on all the rows of a table.

patsy's own evaluation lets one missing value spoil a whole `center(w)`, turns a missing value into
False in `w > 2`, and overflows in narrow integers. Here every call, comparison and arithmetic
operand passes through a hook that prevents this. Using all the rows keeps lags right.
"""

from __future__ import annotations

import copy
import numbers
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from weakid.core.types import BoolArray
from weakid.errors import DataError, FormulaError, WeakIDError, did_you_mean
from weakid.inputs.columns import floats, kind_of, refuse_numeric_text, widened
from weakid.inputs.rewrite import PATSY_NAMES, compile_factor
from weakid.inputs.scope import Deferred, Scope
from weakid.inputs.table import Table

# By the number of a call, the summary that it gave or the transform that it learnt. A transform is
# kept as its class and its attributes, because patsy's instances refuse to be pickled.
Learnt = dict[int, Any]

_RESERVED = ("C", "I", "Q")


@dataclass(frozen=True)
class Categories:
    """What `C(data, contrast, levels)` asks for."""

    data: Any
    contrast: Any = None
    levels: Any = None


def capture_scope(codes: Iterable[str], namespace: Any, table: Table, data: Any) -> Scope:
    """Keep what the factors use of the caller's `namespace`."""
    constants, variables, aliases = {}, {}, []
    for compiled in map(compile_factor, codes):
        wanted = {name for name in compiled.names if table.find(name) is None}
        wanted |= {n for n in compiled.called - set(_RESERVED) if callable(namespace.get(n))}
        for name in sorted(name for name in wanted if name in namespace):
            value = namespace[name]
            if value is data:
                aliases.append(name)
            elif _has_rows(value, len(table.frame)):
                variables[name] = Deferred(name, copy.copy(value))
            else:
                constants[name] = Deferred(name, value)
    return Scope(constants, variables, tuple(aliases))


def _has_rows(value: Any, nobs: int) -> bool:
    arrays = pd.Series | pd.DataFrame | np.ndarray | pd.api.extensions.ExtensionArray
    return isinstance(value, arrays) and value.shape[:1] == (nobs,)


class Expression:
    """One evaluation of a factor.

    Transforms such as `center` learn from the rows `learn_from`, unless `learnt` replays them.

    Attributes
    ----------
    value : object
    gaps : ndarray
        The rows whose value rests on a missing one without showing it.
    columns : dict
        The table's columns that were read.
    learnt : dict
    was_invalid : bool
        Whether NumPy made a NaN, as from the log of a negative number.
    """

    def __init__(
        self,
        code: str,
        table: Table,
        scope: Scope,
        learn_from: BoolArray | None = None,
        learnt: Learnt | None = None,
    ) -> None:
        self.code, self._compiled, self._table = code, compile_factor(code), table
        self._learn_from, self._replay, self._n_calls = learn_from, learnt or {}, 0
        self.gaps = np.zeros(len(table.frame), dtype=bool)
        self.columns: dict[str, Any] = {}
        self.learnt: Learnt = {}
        self.was_invalid = False
        try:
            with np.errstate(divide="ignore", over="ignore", invalid="call", call=self._invalid):
                self.value = eval(self._compiled.code, self._namespace(scope))
        except WeakIDError:
            raise
        except Exception as error:
            raise self._explain(error) from error

    @property
    def made_calls(self) -> bool:
        return self._n_calls > 0

    def _invalid(self, kind: str, flag: int) -> None:
        self.was_invalid = True

    def _namespace(self, scope: Scope) -> dict[str, Any]:
        callers = {**scope.constants, **scope.variables}
        own: dict[str, Any] = {"C": Categories, "Q": self._quoted}
        namespace: dict[str, Any] = {
            "_weakid_call": self._call,
            "_weakid_compared": self._compared,
            "_weakid_number": _number,
            "_weakid_truth": self._truth,
        }
        for name in self._compiled.called:
            theirs = name in callers and name not in _RESERVED and callable(callers[name].value)
            function = callers[name].value if theirs else own.get(name, PATSY_NAMES[name])
            namespace[f"_weakid_function_{name}"] = function
        for name in self._compiled.names:
            if name in scope.aliases:
                namespace[name] = self._table.frame
            elif name not in scope.constants and self._table.find(name) is not None:
                namespace[name] = self._quoted(name)
            elif name in callers:
                value = callers[name].value
                namespace[name] = widened(value) if isinstance(value, pd.Series) else value
            elif name in PATSY_NAMES or name == "np":
                namespace[name] = PATSY_NAMES.get(name, np)
        return namespace

    def _quoted(self, name: Any) -> Any:
        column = self.columns[name] = self._table.require(name, self.code)
        return widened(column) if isinstance(column, pd.Series) else column.astype(float).to_numpy()

    def _missing(self, value: Any) -> BoolArray:
        if not _has_rows(value, len(self.gaps)):
            return np.zeros_like(self.gaps)
        return np.asarray(np.reshape(np.asarray(pd.isna(value)), (len(self.gaps), -1)).any(axis=1))

    def _compared(self, value: Any) -> Any:
        if not self._compiled.handles_missing:
            self.gaps |= self._missing(value)
        if isinstance(value, pd.Series) and kind_of(value) == "text":
            return value.astype(object).where(value.notna(), None)
        return value

    def _truth(self, value: Any) -> Any:
        if not pd.api.types.is_bool_dtype(getattr(value, "dtype", type(value))):
            raise FormulaError(
                f"In {self.code}, ^ is Python's 'exclusive or'. Write a power as I(w**2)."
            )
        return value

    def _call(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        self._n_calls += 1
        if hasattr(function, "__patsy_stateful_transform__"):
            return self._transform(function.__patsy_stateful_transform__, args, kwargs)
        if self._n_calls in self._replay:
            return self._replay[self._n_calls]
        result = function(*args, **kwargs)
        inputs = (getattr(function, "__self__", None), *args, *kwargs.values())
        if isinstance(result, numbers.Real) and any(_has_rows(x, len(self.gaps)) for x in inputs):
            self.learnt[self._n_calls] = result  # such as w.mean(), which new data must not change
        if isinstance(result, list) and len(result) == len(self.gaps):
            result = pd.Series(result, self._table.frame.index)
        # A result with gaps of its own has passed them on, perhaps to other rows as a lag does.
        hides_gaps = _has_rows(result, len(self.gaps)) and not self._missing(result).any()
        if hides_gaps and not self._compiled.handles_missing:
            for value in inputs:
                if not isinstance(value, pd.DataFrame):
                    self.gaps |= self._missing(value)
        return result

    def _transform(self, cls: type, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        nobs = len(self.gaps)
        arrays = {
            at: np.asarray(_number(value), dtype=float)
            for at, value in enumerate(args)
            if _has_rows(value, nobs)
        }
        total = sum(
            (array.reshape(nobs, -1).sum(axis=1) for array in arrays.values()), np.zeros(nobs)
        )
        usable = np.isfinite(total)

        def on(rows: BoolArray) -> list[Any]:
            return [arrays[at][rows] if at in arrays else value for at, value in enumerate(args)]

        if self._learn_from is None:
            cls, attributes = self._replay[self._n_calls]
            transform = cls()
            vars(transform).update(attributes)
        else:
            transform = cls()
            transform.memorize_chunk(*on(usable & self._learn_from), **kwargs)
            transform.memorize_finish()
            self.learnt[self._n_calls] = cls, vars(transform)
        try:
            values = np.asarray(transform.transform(*on(usable), **kwargs))
        except NotImplementedError:
            if self._learn_from is None:
                raise
            # A spline refuses values beyond its knots, which only unused rows can have.
            usable &= self._learn_from
            values = np.asarray(transform.transform(*on(usable), **kwargs))
        result = np.full((nobs, *values.shape[1:]), np.nan)
        result[np.isinf(total)], result[usable] = np.inf, values
        return pd.Series(result, self._table.frame.index) if result.ndim == 1 else result

    def _explain(self, error: Exception) -> WeakIDError:
        if isinstance(error, NameError):
            hint = did_you_mean(error.name, self._table.names)
            return FormulaError(f"The formula uses {error.name!r}, which is not in the data.{hint}")
        for name, column in self.columns.items():
            if isinstance(column, pd.Series) and kind_of(column) == "text":
                try:
                    refuse_numeric_text(column, repr(name))
                except DataError as refusal:
                    return refusal
        return FormulaError(f"Cannot evaluate {self.code!r}: {type(error).__name__}: {error}")


def _number(value: Any) -> Any:
    """Make integers and truth values floats, which neither overflow nor add as "or"."""
    if isinstance(value, pd.Series) and kind_of(value) in ("boolean", "integer", "floating"):
        return pd.Series(floats(value), value.index, name=value.name, copy=False)
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        return value.astype(float, copy=False)
    return value
