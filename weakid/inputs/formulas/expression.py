"""Evaluate one factor of a formula, such as ``np.log(w)``, on all the rows of a table.

patsy's own evaluation lets one missing value spoil a whole `center(w)`, turns a missing value into
False in `w > 2`, overflows in narrow integers and pairs rows by position. Here the expression is run a
step at a time, on inputs that are widened and matched, and gaps are carried through each step. Using all
the rows keeps lags right.
"""

from __future__ import annotations

import ast
import builtins
import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from weakid.core.types import BoolArray, IntArray
from weakid.errors import DataError, FormulaError, SpecificationWarning, WeakIDError, warn
from weakid.inputs.columns import (
    EXACT_INTEGERS,
    floats,
    kind_of,
    missing_rows,
    refuse_numeric_text,
    widened,
)
from weakid.inputs.formulas.formula import parse_factor, too_nested
from weakid.inputs.formulas.missing import Step, carried, classed_in_table, tried, with_gaps
from weakid.inputs.sample import require_repeatable
from weakid.inputs.scope import PATSY_NAMES, RESERVED, Scope
from weakid.inputs.table import Table
from weakid.inputs.time.panel import OPERATORS, Layout, apply_operator

# By the number of a step, the summary that it gave or the transform that it learnt. A transform is
# kept as its class and its attributes, because patsy's instances refuse to be pickled.
Learnt = dict[int, Any]

# A transform holds about so many copies of the rows that it learns from.
_WORKING_COPIES = 2
_ALONG_ROWS = ("shift", "diff", "pct_change", "rolling")
_SPELLINGS = {"ln": "np.log", "factor": "C", "ifelse": "np.where", "cond": "np.where"}
# These bind names of their own, so each is one step.
_CLOSED = ast.Lambda | ast.ListComp | ast.SetComp | ast.DictComp | ast.GeneratorExp
_STEPS = _CLOSED | ast.Call | ast.Attribute | ast.Subscript | ast.BinOp | ast.UnaryOp | ast.Compare


@dataclass(frozen=True)
class Categories:
    """What `C(data, contrast, levels)` asks for."""

    data: Any
    contrast: Any = None
    levels: Any = None


class Expression:
    """One evaluation of a factor.

    Transforms such as `center` learn from each row `learn_from` times, unless `learnt` replays them.

    Attributes
    ----------
    value : object
    gaps : ndarray
        The rows in which a whole table was compared although it has a gap.
    columns : dict
        The table's columns that were read.
    was_invalid : bool
        Whether NumPy made a NaN, as from the log of a negative number.
    borrows : bool
        Whether rows of another frame were matched to the table's.
    is_elementwise : bool
        Whether every step was an operator, a panel's lag or one of NumPy's functions of single values.
    uses_callers_objects : bool
        Whether it names something of the caller's beside NumPy and pandas, which may have a state.
    whole_as : type, optional
        How levels that are whole numbers are named, if not as their dtype has it.
    row_shifts : list of str
        The methods used that move along the rows, whatever unit those belong to.
    layout : Layout, optional
        The rows' units and periods, if a lag, a lead or a difference needed them.
    """

    def __init__(
        self,
        code: str,
        table: Table,
        scope: Scope,
        learn_from: IntArray | None = None,
        learnt: Learnt | None = None,
    ) -> None:
        self.code = code
        self.table = table
        self.scope = scope
        self._learn_from = learn_from
        self._replay = learnt or {}
        self._counts = [0, 0]
        self.gaps = np.zeros(len(table.index), dtype=bool)
        self.columns: dict[str, Any] = {}
        self.learnt: Learnt = {}
        self.was_invalid = self.borrows = self.uses_callers_objects = False
        self.is_elementwise = True
        self.whole_as: type | None = None
        self.row_shifts: list[str] = []
        self.layout: Layout | None = None
        self._names: dict[str, Any] = {}
        self._alias: pd.DataFrame | None = None
        try:
            with np.errstate(divide="ignore", over="ignore", invalid="call", call=self._invalid):
                self.value = self._run(self._reduced(parse_factor(code)), {})
        except WeakIDError:
            raise
        except Exception as error:
            raise self.explain(error) from error

    @property
    def is_plainly_by_row(self) -> bool:
        """Whether its steps alone show that each row's value rests on that row, and on its lags."""
        return not any(self._counts) or (self.is_elementwise and not self.borrows)

    def _invalid(self, kind: str, flag: int) -> None:
        self.was_invalid = True

    def _quoted(self, name: Any) -> Any:
        column = self.columns[name] = self.table.require(name, self.code)
        return widened(column) if isinstance(column, pd.Series) else column.astype(float).to_numpy()

    def _in_time(self, name: str, x: Any, k: Any = 1) -> Any:
        if self.scope.panel is None:
            raise FormulaError(
                f"{name}() needs the unit and the time: pass panel=('firm', 'year')."
            )
        self.layout = self.layout or self.scope.panel.layout(self.table)
        return apply_operator(name, self.layout, self.table.index, self.on_rows(x), k)

    def _look_up(self, name: str, is_called: bool) -> None:
        """A column may well be called C or I, so a function's name is looked up on its own."""
        scope = self.scope
        own = {**PATSY_NAMES, "C": Categories, "Q": self._quoted, "np": np}
        own |= {name: partial(self._in_time, name) for name in OPERATORS if is_called}
        theirs = scope.constants.get(name) or scope.variables.get(name)
        if theirs and theirs.value is not np and theirs.value is not pd:
            self.uses_callers_objects = True
        if is_called:
            is_reserved = name in RESERVED or (name in OPERATORS and scope.panel)
            is_theirs = theirs and not is_reserved and callable(theirs.value)
            self._names[f"_{name}_called"] = theirs.value if theirs and is_theirs else own[name]
        elif name in scope.aliases:
            self._names[name] = self._alias = self.table.frame
        elif (
            theirs is None or name in scope.variables or callable(theirs.value)
        ) and self.table.find(name) is not None:
            self._names[name] = self._quoted(name)
        elif theirs or name in own:
            self._names[name] = self._tidied(theirs.value if theirs else own[name])

    def _has_rows(self, value: Any) -> bool:
        arrays = np.ndarray | pd.DataFrame | pd.api.extensions.ExtensionArray
        return isinstance(value, pd.Series) or (
            isinstance(value, arrays) and value.shape[:1] == self.gaps.shape
        )

    def _tidied(self, value: Any) -> Any:
        if isinstance(value, np.ndarray) and self._has_rows(value) and value.dtype.kind in "iuf":
            return value.astype(float if value.dtype.kind == "f" else np.int64, copy=False)
        return widened(value) if isinstance(value, pd.Series) else value

    def _run(self, node: ast.expr, replaced: Mapping[str, Any]) -> Any:
        code = compile(ast.fix_missing_locations(ast.Expression(node)), "<formula>", "eval")
        return eval(code, {**self._names, **replaced})

    def _held(self, value: Any) -> ast.Name:
        name = f"_step_{len(self._names)}"
        self._names[name] = value
        return ast.Name(name, ast.Load())

    def _reduced(self, node: Any) -> Any:
        """Run the steps below and at `node`, and put a name in the place of each that has a plain value."""
        if isinstance(node, ast.Name | _CLOSED):
            for name in (part.id for part in ast.walk(node) if isinstance(part, ast.Name)):
                self._look_up(name, False)
        elif isinstance(node, ast.AST):
            if isinstance(node, ast.Call) and getattr(node.func, "id", "") in (
                *PATSY_NAMES,
                *OPERATORS,
            ):
                self._look_up(node.func.id, True)  # type: ignore[attr-defined]
                node.func = ast.Name(f"_{node.func.id}_called", ast.Load())  # type: ignore[attr-defined]
            for field, old in ast.iter_fields(node):
                setattr(
                    node,
                    field,
                    list(map(self._reduced, old)) if isinstance(old, list) else self._reduced(old),
                )
        if not isinstance(node, _STEPS):
            return node
        # Calls count up and the other steps down, which is how saved fits know what they learnt.
        is_call = isinstance(node, ast.Call)
        self._counts[is_call] += 1
        number = self._counts[1] if is_call else -self._counts[0]
        # The object of a method comes first, since the result has its rows.
        parts = [*ast.walk(getattr(node, "func", node)), *ast.walk(node)]
        used = (part.id for part in parts if isinstance(part, ast.Name))
        inputs = {name: x for name in used if self._has_rows(x := self._names.get(name))}
        function = self._run(node.func, {}) if isinstance(node, ast.Call) else None
        if hasattr(function, "__patsy_stateful_transform__"):
            self.is_elementwise = False

            return self._held(self._transform(node, function, self._matched(inputs), number))
        value = (
            self._replay[number] if number in self._replay else self._step(node, function, inputs)
        )
        if inputs and pd.api.types.is_scalar(value):
            self.learnt[number] = value  # such as w.mean(), which new data must not change
        # What is neither, such as w.groupby(g), is run again as a part of the next step.
        is_plain = self._has_rows(value) or pd.api.types.is_scalar(value) or not inputs
        return self._held(value) if is_plain else node

    def _step(self, node: Any, function: Any, inputs: dict[str, Any]) -> Any:
        is_operator = isinstance(node, ast.BinOp | ast.Compare | ast.UnaryOp) and not isinstance(
            getattr(node, "op", None), ast.MatMult
        )
        is_ufunc = isinstance(function, np.ufunc) and function.signature is None
        is_name = isinstance(node, ast.Attribute) and not inputs
        is_own = function is Categories or getattr(function, "func", None) == self._in_time
        self.is_elementwise &= (
            is_operator or is_ufunc or is_name or is_own or function is PATSY_NAMES["I"]
        )
        if not inputs and (is_ufunc or isinstance(node, ast.BinOp)):
            # Single integers overflow too, as in size.max() ** 3.
            integers = {name: x for name, x in self._names.items() if isinstance(x, np.integer)}
            run = partial(self._run, node)
            return self._tidied(self._without_overflow(run({}), run, integers))
        if not inputs or is_own or function is PATSY_NAMES["I"]:
            return self._tidied(self._run(node, {}))
        self.whole_as = None
        if isinstance(node, ast.BinOp | ast.Compare):
            return self._operation(node, self._matched(inputs))
        if getattr(getattr(node, "func", node), "attr", "") in ("values", "to_numpy"):
            return self._run(node, {})  # the column itself, gaps and all
        if (
            isinstance(node, ast.Subscript)
            and isinstance(node.slice, ast.Name)
            and node.slice.id in inputs
        ):
            return self._carried(
                node, {node.slice.id: self._matched(inputs)[node.slice.id]}, function
            )
        # pandas' own methods match rows by label, and may take a Series as a table to look values up in.
        owner = self._names.get(
            getattr(getattr(node, "value", None), "id", ""), getattr(function, "__self__", None)
        )
        if type(owner).__module__.startswith("pandas") or isinstance(node, ast.Attribute):
            if (
                isinstance(owner, pd.Series | pd.DataFrame)
                and getattr(function, "__name__", "") in _ALONG_ROWS
            ):
                self.row_shifts.append(function.__name__)
            return self._carried(node, inputs, function)
        inputs = self._matched(inputs)
        value = self._carried(node, inputs, function)
        # What has lost its labels is matched to the rows first, so that it needs none.
        bare = value[0] if isinstance(value, tuple) and value else value
        moved = [
            n
            for n, x in inputs.items()
            if isinstance(bare, list | np.ndarray)
            and np.shape(x)[:1] == np.shape(bare)[:1]
            and self.on_rows(x, False) is not x
        ]
        return (
            self._carried(node, {n: self.on_rows(x, False) for n, x in inputs.items()}, function)
            if moved
            else value
        )

    def _carried(self, node: Any, inputs: dict[str, Any], function: Any) -> Any:
        """Run a step, and carry the gaps of the inputs that have the first one's rows."""
        first = next(iter(inputs.values()))
        rows = first.index if isinstance(first, pd.Series) else self.table.index
        columns = {
            n: x if isinstance(x, pd.Series) else pd.Series(x, self.table.index)
            for n, x in inputs.items()
            if x.ndim == 1
        }
        gappy = {n: _in_order(x, rows) for n, x in columns.items() if x.hasnans}
        gappy = {n: x for n, x in gappy.items() if x.index.equals(rows)}
        named = [part.value for part in ast.walk(node) if isinstance(part, ast.Constant)]
        if gappy and self._names_gaps(node):
            gappy.pop(next(iter(inputs)), None)

        def step(replaced: Mapping[str, pd.Series]) -> Any:
            given = {**inputs, **replaced}
            if isinstance(node, ast.Subscript) and getattr(node.slice, "id", "") in given:
                given[node.slice.id] = _as_positions(given[node.slice.id])  # type: ignore[attr-defined]
            value = self._run(node, given)
            is_bare = isinstance(value, list | np.ndarray | pd.api.extensions.ExtensionArray)
            needs_index = rows.equals(self.table.index) and (gappy or isinstance(value, list))
            if (
                is_bare
                and needs_index
                and len(value) == len(rows)
                and getattr(value, "ndim", 1) == 1
            ):
                value = pd.Series(value, rows)
            if not replaced and getattr(getattr(value, "dtype", None), "kind", "") in ("i", "u"):
                self.whole_as = int
            return self._tidied(value)

        called = [function, *(self._names.get(getattr(part, "id", "")) for part in ast.walk(node))]
        is_opaque = any(isinstance(part, _CLOSED) for part in ast.walk(node)) or any(
            inspect.isfunction(x) and not (x.__module__ or "").startswith(("numpy", "pandas"))
            for x in called
        )
        value = carried(step, gappy, named, is_opaque)
        integers = {name: x for name, x in inputs.items() if _is_integer(x)}
        if not isinstance(node, ast.Call):  # taking a column of the frame computes nothing
            integers = {name: x for name, x in integers.items() if x is not self._alias}
        may_overflow = bool(integers) and (
            is_opaque or self.uses_callers_objects or _is_integer(value)
        )
        if may_overflow:
            value = self._without_overflow(value, step, integers)
        if (gappy or may_overflow) and self.uses_callers_objects:
            tried(step, {})  # so that what the user's code learns comes from the real values
        if isinstance(value, pd.Series) and value.dtype == "Int64":
            self.whole_as = int
        if self._has_rows(value) and len(value) == len(self.gaps):
            self.gaps |= np.logical_or.reduce(
                [
                    self.gaps,
                    *(
                        classed_in_table(x, value)
                        for x in inputs.values()
                        if x.ndim == 2 and x is not self._alias
                    ),
                ]
            )
        return self._tidied(value)

    def _without_overflow(self, value: Any, step: Step, integers: Mapping[str, Any]) -> Any:
        """Return a step's value on floats, if its `value` on some `integers` has overflowed."""
        in_floats = tried(step, {name: _number(x) for name, x in integers.items()})
        if not integers or _agree(value, in_floats) is not False:
            return value
        if (np.abs(np.nan_to_num(_number(in_floats), posinf=0, neginf=0)) < 2.0**63).all():
            # Floats may differ for other reasons, such as their text. Python's integers tell which.
            exact = tried(step, {name: x.astype(object) for name, x in integers.items()})
            if exact is None and not _is_integer(value):
                message = f"{self.code} has other values for floats than for integers, which may overflow."
                warn(message, SpecificationWarning)
            if not _agree(exact, in_floats):
                return value
        self.whole_as = None
        return in_floats

    def _names_gaps(self, node: Any) -> bool:
        """Tell whether a method is told what a gap counts as, by `na=` or by NaN among its keys."""
        given = [
            x for x in getattr(node, "args", ())[:1] if not isinstance(x, _STEPS | ast.Starred)
        ]
        tables = [self._run(x, {}) for x in given]
        keys = [key for table in tables if isinstance(table, dict | list) for key in table]
        has_gap = any(pd.api.types.is_scalar(key) and pd.isna(key) for key in keys)
        return has_gap or any(word.arg == "na" for word in getattr(node, "keywords", ()))

    def _operation(self, node: ast.BinOp | ast.Compare, inputs: dict[str, Any]) -> Any:
        """An operator with a missing operand gives a missing value, as 0 * NaN does."""
        is_logic = isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr)
        if isinstance(node, ast.Compare) or is_logic:
            value = self._tidied(self._run(node, inputs))
            gaps = np.logical_or.reduce(
                [
                    np.zeros(len(value), bool),
                    *(missing_rows(x) for x in inputs.values() if len(x) == len(value)),
                ]
            )
            if np.ndim(value) != 1:
                self.gaps |= gaps
            elif gaps.any():
                return with_gaps(
                    value if isinstance(value, pd.Series) else pd.Series(value, self.table.index),
                    gaps,
                )
            return value
        if isinstance(node.op, ast.BitXor) and not all(
            pd.api.types.is_bool_dtype(x.dtype) for x in inputs.values()
        ):
            raise FormulaError(
                f"In {self.code}, ^ is Python's 'exclusive or'. Write a power as I(w**2)."
            )
        if not isinstance(node.op, ast.Add | ast.Sub | ast.Mult | ast.Pow | ast.MatMult):
            return self._tidied(self._run(node, inputs))
        # Floats neither overflow nor add as "or". Integers are used where floats would lose digits.
        value = self._run(node, {name: _number(x) for name, x in inputs.items()})
        self.whole_as = float
        if isinstance(value, pd.Series) and value.dtype == float and value.abs().max() < 2.0**63:
            largest = max(
                _number(x).abs().max()
                for x in (value, *inputs.values())
                if isinstance(x, pd.Series)
            )
            if largest >= EXACT_INTEGERS and not isinstance(node.op, ast.Pow):
                return self._run(node, {name: _as_integers(x) for name, x in inputs.items()})
            operands = (self._run(side, inputs) for side in (node.left, node.right))
            if largest < EXACT_INTEGERS and all(np.asarray(x).dtype.kind == "i" for x in operands):
                return _as_positions(value)
        return value

    def _matched(self, inputs: dict[str, Any]) -> dict[str, Any]:
        """Put labelled inputs on the table's rows, unless all have the same labels and lose none."""
        labelled = [x.index for x in inputs.values() if isinstance(x, pd.Series | pd.DataFrame)]
        if len(labelled) == len(inputs) and all(index.equals(labelled[0]) for index in labelled):
            return inputs
        return {name: self.on_rows(x, False) for name, x in inputs.items()}

    def on_rows(self, value: Any, is_variable: bool = True) -> Any:
        """Match a Series or a frame to the table's rows, and leave anything else as it is.

        Unless it `is_variable`, one that lacks some of the rows is left too: it may be a table of means.
        """
        if not isinstance(value, pd.Series | pd.DataFrame) or value.index.equals(self.table.index):
            return value
        if (
            not is_variable
            and len(value) != len(self.gaps)
            and not self.table.index.isin(value.index).all()
        ):
            return value
        self.borrows |= any(
            isinstance(self._names.get(n), pd.Series | pd.DataFrame) for n in self.scope.constants
        )
        return self.table.aligned(value, repr(self.code))

    def _transform(self, node: Any, function: Any, inputs: dict[str, Any], number: int) -> Any:
        call = ast.Call(
            self._held(lambda *args, **kwargs: (args, kwargs)), node.args, node.keywords
        )
        args, kwargs = self._run(call, {name: self.on_rows(x, False) for name, x in inputs.items()})
        nobs = len(self.gaps)
        cls = function.__patsy_stateful_transform__
        arrays = {
            at: np.asarray(_number(x), dtype=float)
            for at, x in enumerate(args)
            if self._has_rows(x) and (not at or len(x) == nobs)
        }
        total = sum(
            (array.reshape(nobs, -1).sum(axis=1) for array in arrays.values()), np.zeros(nobs)
        )
        usable = np.isfinite(total)

        def on(counts: BoolArray | IntArray) -> list[Any]:
            if counts.max(initial=0) > 1:
                require_repeatable(int(counts.sum()), _WORKING_COPIES, self.code)
            rows = np.repeat(np.arange(nobs), counts)
            return [arrays[at][rows] if at in arrays else value for at, value in enumerate(args)]

        if self._learn_from is None:
            cls, attributes = self._replay[number]
            transform = cls()
            vars(transform).update(attributes)
        else:
            transform = cls()
            transform.memorize_chunk(*on(usable * self._learn_from), **kwargs)
            transform.memorize_finish()
            self.learnt[number] = cls, vars(transform)
        try:
            values = np.asarray(transform.transform(*on(usable), **kwargs))
        except NotImplementedError:
            if self._learn_from is None:
                raise
            # A spline refuses values beyond its knots, which only unused rows can have.
            usable &= self._learn_from > 0
            values = np.asarray(transform.transform(*on(usable), **kwargs))
        result = np.full((nobs, *values.shape[1:]), np.nan)
        result[np.isinf(total)] = np.inf
        result[usable] = values
        return pd.Series(result, self.table.index) if result.ndim == 1 else result

    def explain(self, error: Exception) -> WeakIDError:
        """Return the likeliest cause of an error."""
        if isinstance(error, RecursionError):
            return too_nested(self.code)
        tree = parse_factor(self.code)
        for part in ast.walk(tree):
            if isinstance(part, ast.Attribute) and (name := ast.unparse(part)) in self.table.names:
                return FormulaError(
                    f'Write the column {name!r} as Q("{name}"): a dot means an attribute.'
                )
        called = {id(part.func) for part in ast.walk(tree) if isinstance(part, ast.Call)}
        for part in (part for part in ast.walk(tree) if isinstance(part, ast.Name)):
            name = part.id
            is_called = id(part) in called
            is_unknown = isinstance(error, NameError) and error.name == name
            if is_unknown and is_called:
                spelt = _SPELLINGS.get(name) or f"np.{name}" * isinstance(
                    getattr(np, name, None), np.ufunc
                )
                return FormulaError(
                    f"The formula calls {name}(), which is not defined."
                    + f" Write {spelt}()." * bool(spelt)
                )
            is_function = callable(self._names.get(name, getattr(builtins, name, None)))
            is_data = isinstance(error, DataError) or name.casefold() in map(
                str.casefold, self.table.names
            )
            if is_unknown or (is_function and is_data and not is_called):
                return FormulaError(
                    f"The formula uses {name!r}, which is not in the data.{self.table.hint(name)}"
                )
        for name, column in self.columns.items():
            if isinstance(column, pd.Series) and kind_of(column) == "text":
                try:
                    refuse_numeric_text(column, repr(name))
                except DataError as refusal:
                    return refusal
        return FormulaError(f"Cannot evaluate {self.code!r}: {type(error).__name__}: {error}")


def _in_order(column: pd.Series, rows: pd.Index) -> pd.Series:
    """Reorder a column that has just these labels, which changes nothing for a method that matches them."""
    is_alike = len(column) == len(rows) and column.index.is_unique and column.index.isin(rows).all()
    return column.reindex(rows) if is_alike else column


def _agree(first: Any, second: Any) -> bool | None:
    """Tell whether two values are close, or return None unless they are numbers of one shape."""
    first = np.asarray(_number(first))
    second = np.asarray(_number(second))
    if (
        first.shape != second.shape
        or first.dtype.kind not in "iuf"
        or second.dtype.kind not in "iuf"
    ):
        return None
    return np.allclose(first, second, rtol=1e-6, equal_nan=True)


def _is_integer(value: Any) -> bool:
    dtypes = value.dtypes if isinstance(value, pd.DataFrame) else [getattr(value, "dtype", None)]
    return any(getattr(dtype, "kind", "") in ("i", "u") for dtype in dtypes)


def _number(value: Any) -> Any:
    if isinstance(value, pd.DataFrame) and _is_integer(value):
        return value.apply(_number)
    if isinstance(value, pd.Series) and kind_of(value) in ("boolean", "integer", "floating"):
        return pd.Series(floats(value), value.index, name=value.name, copy=False)
    if isinstance(value, np.ndarray | np.integer) and value.dtype.kind in "biuf":
        return value.astype(float, copy=False)
    return value


def _as_integers(value: Any) -> Any:
    is_whole = isinstance(value, pd.Series) and (value.dropna() % 1 == 0).all()
    return value.astype("Int64") if is_whole else value


def _as_positions(value: Any) -> Any:
    """Arithmetic and gaps make floats of whole numbers, which cannot index an array."""
    return value.astype(np.int64) if value.dtype == float and (value % 1 == 0).all() else value
