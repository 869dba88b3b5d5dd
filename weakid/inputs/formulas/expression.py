"""Evaluate one factor of a formula, such as ``np.log(w)``, on all the rows of a table.

patsy's own evaluation lets one missing value spoil a whole `center(w)`, turns a missing value into
False in `w > 2`, overflows in narrow integers and pairs rows by position. Here the expression is run a
step at a time, where a step is one call, operator, attribute or subscript. Its inputs are widened to 64
bits and matched by label, and their missing values are propagated to its result (see `missing`). All the
rows are used, also those that the fit drops, so that lags are right.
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
import patsy.builtins

from weakid.core.types import BoolArray, IntArray
from weakid.errors import DataError, FormulaError, SpecificationWarning, WeakIDError, warn
from weakid.inputs.columns import (
    EXACT_INTEGERS,
    NUMERIC_KINDS,
    floats,
    kind_of,
    missing_rows,
    refuse_numeric_text,
    widened,
    with_missing,
)
from weakid.inputs.formulas.formula import parse_factor, too_nested
from weakid.inputs.formulas.missing import (
    Step,
    classified_incomplete_rows,
    propagate_missing,
    try_step,
)
from weakid.inputs.sample import require_repeatable
from weakid.inputs.scope import Scope
from weakid.inputs.table import Table
from weakid.inputs.time.panel import OPERATORS, Layout, apply_operator

# What the steps learnt from the data, by step number: a summary such as w.mean(), or a stateful transform.
# A transform is kept as its class and its attributes, because patsy's instances refuse to be pickled.
Learnt = dict[int, Any]

PATSY_NAMES = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
# The caller's own variables of these names do not replace patsy's functions.
RESERVED = ("C", "I", "Q")
# A transform holds about so many copies of the rows that it learns from.
_WORKING_COPIES = 2
_ALONG_ROWS = ("shift", "diff", "pct_change", "rolling")
_SPELLINGS = {"ln": "np.log", "factor": "C", "ifelse": "np.where", "cond": "np.where"}
# These bind names of their own, so each is one step.
_OWN_SCOPE = ast.Lambda | ast.ListComp | ast.SetComp | ast.DictComp | ast.GeneratorExp
_STEPS = (
    _OWN_SCOPE | ast.Call | ast.Attribute | ast.Subscript | ast.BinOp | ast.UnaryOp | ast.Compare
)


@dataclass(frozen=True)
class Categories:
    """What `C(data, contrast, levels)` asks for."""

    data: Any
    contrast: Any = None
    levels: Any = None


class Expression:
    """One evaluation of a factor.

    `learn_from` says how many times each row counts when a transform such as `center` is fitted. For new
    rows it is None, and `learnt` gives the summaries and transforms of an earlier evaluation.

    Attributes
    ----------
    value : object
    is_missing : ndarray
        Marks rows that count as missing although `value` does not show it, because a step compared
        or classified several columns at once and one of them was missing.
    columns : dict
        The table's columns that were read.
    was_invalid : bool
        Whether NumPy made a NaN, as from the log of a negative number.
    uses_other_frame : bool
        Whether rows of another frame were matched to the table's.
    is_elementwise : bool
        Whether every step was an operator, a panel's lag or one of NumPy's functions of single values.
    uses_callers_objects : bool
        Whether it names something of the caller's beside NumPy and pandas, which may have a state.
    level_type : type, optional
        int or float, to name levels that are whole numbers as 1 or as 1.0 whatever their dtype.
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
        self._n_calls = 0
        self._n_other_steps = 0
        self.is_missing = np.zeros(len(table.index), dtype=bool)
        self.columns: dict[str, Any] = {}
        self.learnt: Learnt = {}
        self.was_invalid = False
        self.uses_other_frame = False
        self.uses_callers_objects = False
        self.is_elementwise = True
        self.level_type: type | None = None
        self.row_shifts: list[str] = []
        self.layout: Layout | None = None
        self._names: dict[str, Any] = {}
        self._alias: pd.DataFrame | None = None
        try:
            with np.errstate(
                divide="ignore", over="ignore", invalid="call", call=self._note_invalid
            ):
                self.value = self._run(self._run_steps(parse_factor(code)), {})
        except WeakIDError:
            raise
        except Exception as error:
            raise self.explain(error) from error

    @property
    def is_plainly_by_row(self) -> bool:
        """Whether its kinds of step prove that each value depends only on its row and on its lags."""
        has_steps = self._n_calls + self._n_other_steps > 0
        return not has_steps or (self.is_elementwise and not self.uses_other_frame)

    def _note_invalid(self, kind: str, flag: int) -> None:
        self.was_invalid = True

    def _column(self, name: Any) -> Any:
        """Return a column of the table, as `Q(name)` does, and record that it was read."""
        column = self.table.require(name, self.code)
        self.columns[name] = column
        return widened(column) if isinstance(column, pd.Series) else column.astype(float).to_numpy()

    def _time_operator(self, name: str, x: Any, k: Any = 1) -> Any:
        """Apply `lag`, `lead` or `diff`, by `name`, over `k` periods."""
        if self.scope.panel is None:
            raise FormulaError(
                f"{name}() needs the unit and the time: pass panel=('firm', 'year')."
            )
        self.layout = self.layout or self.scope.panel.layout(self.table)
        return apply_operator(name, self.layout, self.table.index, self.on_rows(x), k)

    def _look_up(self, name: str, is_called: bool) -> None:
        """Bind a name to a column, to an object of the caller's, or to one of patsy's or weakid's.

        A column may well be named C or I, so a name that `is_called` is bound separately.
        """
        scope = self.scope
        own = {**PATSY_NAMES, "C": Categories, "Q": self._column, "np": np}
        own |= {name: partial(self._time_operator, name) for name in OPERATORS if is_called}
        theirs = scope.constants.get(name) or scope.variables.get(name)
        if theirs and theirs.value is not np and theirs.value is not pd:
            self.uses_callers_objects = True
        if is_called:
            is_reserved = name in RESERVED or (name in OPERATORS and scope.panel)
            is_theirs = theirs and not is_reserved and callable(theirs.value)
            self._names[f"_{name}_called"] = theirs.value if theirs and is_theirs else own[name]
        elif name in scope.aliases:
            self._alias = self.table.frame
            self._names[name] = self._alias
        elif (
            theirs is None or name in scope.variables or callable(theirs.value)
        ) and self.table.find(name) is not None:
            self._names[name] = self._column(name)
        elif theirs or name in own:
            self._names[name] = self._widened(theirs.value if theirs else own[name])

    def _has_rows(self, value: Any) -> bool:
        """Tell whether a value is a variable: any Series, or an array with the table's number of rows."""
        arrays = np.ndarray | pd.DataFrame | pd.api.extensions.ExtensionArray
        return isinstance(value, pd.Series) or (
            isinstance(value, arrays) and value.shape[:1] == self.is_missing.shape
        )

    def _widened(self, value: Any) -> Any:
        if isinstance(value, np.ndarray) and self._has_rows(value) and value.dtype.kind in "iuf":
            return value.astype(float if value.dtype.kind == "f" else np.int64, copy=False)
        return widened(value) if isinstance(value, pd.Series) else value

    def _run(self, node: ast.expr, replaced: Mapping[str, Any]) -> Any:
        """Evaluate a node, with some of the bound names `replaced` by other values."""
        code = compile(ast.fix_missing_locations(ast.Expression(node)), "<formula>", "eval")
        return eval(code, {**self._names, **replaced})

    def _bind(self, value: Any) -> ast.Name:
        """Bind a value to a new name, and return that name as a node."""
        name = f"_step_{len(self._names)}"
        self._names[name] = value
        return ast.Name(name, ast.Load())

    def _run_steps(self, node: Any) -> Any:
        """Run the steps of a syntax tree from the leaves up, and return the tree that is left.

        A step whose value is a variable or a constant is replaced by a name that is bound to the value.
        """
        if isinstance(node, ast.Name | _OWN_SCOPE):
            for name in (part.id for part in ast.walk(node) if isinstance(part, ast.Name)):
                self._look_up(name, False)
        elif isinstance(node, ast.AST):
            callee = getattr(node.func, "id", "") if isinstance(node, ast.Call) else ""
            if callee in PATSY_NAMES or callee in OPERATORS:
                self._look_up(callee, True)
                node.func = ast.Name(f"_{callee}_called", ast.Load())  # type: ignore[attr-defined]
            for field, old in ast.iter_fields(node):
                if isinstance(old, list):
                    setattr(node, field, list(map(self._run_steps, old)))
                else:
                    setattr(node, field, self._run_steps(old))
        if not isinstance(node, _STEPS):
            return node
        # Calls are numbered 1, 2, ... and other steps -1, -2, ... Saved fits hold these keys of `learnt`.
        if isinstance(node, ast.Call):
            self._n_calls += 1
            number = self._n_calls
        else:
            self._n_other_steps += 1
            number = -self._n_other_steps
        # The object of a method comes first, since the result has its rows.
        parts = [*ast.walk(getattr(node, "func", node)), *ast.walk(node)]
        used = (part.id for part in parts if isinstance(part, ast.Name))
        inputs = {name: x for name in used if self._has_rows(x := self._names.get(name))}
        function = self._run(node.func, {}) if isinstance(node, ast.Call) else None
        if hasattr(function, "__patsy_stateful_transform__"):
            self.is_elementwise = False
            return self._bind(self._transform(node, function, self._matched(inputs), number))
        value = (
            self._replay[number] if number in self._replay else self._step(node, function, inputs)
        )
        if inputs and pd.api.types.is_scalar(value):
            self.learnt[number] = value  # such as w.mean(), which new data must not change
        # Any other object, such as w.groupby(g), stays in the tree and is run again by the next step.
        is_plain = self._has_rows(value) or pd.api.types.is_scalar(value) or not inputs
        return self._bind(value) if is_plain else node

    def _step(self, node: Any, function: Any, inputs: dict[str, Any]) -> Any:
        """Run one step, which may call a `function`. `inputs` are its variables by name."""
        is_operator = isinstance(node, ast.BinOp | ast.Compare | ast.UnaryOp) and not isinstance(
            getattr(node, "op", None), ast.MatMult
        )
        is_ufunc = isinstance(function, np.ufunc) and function.signature is None
        is_name = isinstance(node, ast.Attribute) and not inputs
        is_own = function is Categories or getattr(function, "func", None) == self._time_operator
        self.is_elementwise &= (
            is_operator or is_ufunc or is_name or is_own or function is PATSY_NAMES["I"]
        )
        if not inputs and (is_ufunc or isinstance(node, ast.BinOp)):
            # Single integers overflow too, as in size.max() ** 3.
            integers = {name: x for name, x in self._names.items() if isinstance(x, np.integer)}
            run = partial(self._run, node)
            return self._widened(self._without_overflow(run({}), run, integers))
        if not inputs or is_own or function is PATSY_NAMES["I"]:
            return self._widened(self._run(node, {}))
        self.level_type = None
        if isinstance(node, ast.BinOp | ast.Compare):
            return self._operation(node, self._matched(inputs))
        if getattr(getattr(node, "func", node), "attr", "") in ("values", "to_numpy"):
            return self._run(node, {})  # the column itself, with its missing values
        key = getattr(node.slice, "id", "") if isinstance(node, ast.Subscript) else ""
        if key in inputs:
            return self._run_with_missing(node, {key: self._matched(inputs)[key]}, function)
        # pandas' own methods match rows by label, and may take a Series as a table to look values up in.
        owner = self._names.get(
            getattr(getattr(node, "value", None), "id", ""), getattr(function, "__self__", None)
        )
        if type(owner).__module__.startswith("pandas") or isinstance(node, ast.Attribute):
            is_data = isinstance(owner, pd.Series | pd.DataFrame)
            if is_data and getattr(function, "__name__", "") in _ALONG_ROWS:
                self.row_shifts.append(function.__name__)
            return self._run_with_missing(node, inputs, function)
        inputs = self._matched(inputs)
        value = self._run_with_missing(node, inputs, function)
        # A result without an index cannot be matched to the table. If its inputs were in another order
        # than the table's, put them in that order and run the step again.
        bare = value[0] if isinstance(value, tuple) and value else value
        moved = [
            n
            for n, x in inputs.items()
            if isinstance(bare, list | np.ndarray)
            and np.shape(x)[:1] == np.shape(bare)[:1]
            and self.on_rows(x, False) is not x
        ]
        if not moved:
            return value
        ordered = {name: self.on_rows(x, False) for name, x in inputs.items()}
        return self._run_with_missing(node, ordered, function)

    def _run_with_missing(self, node: Any, inputs: dict[str, Any], function: Any) -> Any:
        """Run a step, propagate missing values to its result, and undo any overflow of integers.

        Only the inputs that have the same rows as the first one pass their missing values on.
        """
        first = next(iter(inputs.values()))
        rows = first.index if isinstance(first, pd.Series) else self.table.index
        columns = {
            n: x if isinstance(x, pd.Series) else pd.Series(x, self.table.index)
            for n, x in inputs.items()
            if x.ndim == 1
        }
        incomplete = {n: _in_order(x, rows) for n, x in columns.items() if x.hasnans}
        incomplete = {n: x for n, x in incomplete.items() if x.index.equals(rows)}
        constants = [part.value for part in ast.walk(node) if isinstance(part, ast.Constant)]
        if incomplete and self._handles_missing(node):
            incomplete.pop(next(iter(inputs)), None)

        def step(replaced: Mapping[str, pd.Series]) -> Any:
            given = {**inputs, **replaced}
            if isinstance(node, ast.Subscript) and getattr(node.slice, "id", "") in given:
                given[node.slice.id] = _as_positions(given[node.slice.id])  # type: ignore[attr-defined]
            value = self._run(node, given)
            is_bare = isinstance(value, list | np.ndarray | pd.api.extensions.ExtensionArray)
            needs_index = rows.equals(self.table.index) and (incomplete or isinstance(value, list))
            is_vector = is_bare and getattr(value, "ndim", 1) == 1
            if is_vector and needs_index and len(value) == len(rows):
                value = pd.Series(value, rows)
            if not replaced and getattr(getattr(value, "dtype", None), "kind", "") in ("i", "u"):
                self.level_type = int
            return self._widened(value)

        called = [function, *(self._names.get(getattr(part, "id", "")) for part in ast.walk(node))]
        runs_user_code = any(isinstance(part, _OWN_SCOPE) for part in ast.walk(node)) or any(
            inspect.isfunction(x) and not (x.__module__ or "").startswith(("numpy", "pandas"))
            for x in called
        )
        value = propagate_missing(step, incomplete, constants, runs_user_code)
        integers = {name: x for name, x in inputs.items() if _is_integer(x)}
        if not isinstance(node, ast.Call):  # taking a column of the frame computes nothing
            integers = {name: x for name, x in integers.items() if x is not self._alias}
        may_overflow = bool(integers) and (
            runs_user_code or self.uses_callers_objects or _is_integer(value)
        )
        if may_overflow:
            value = self._without_overflow(value, step, integers)
        if (incomplete or may_overflow) and self.uses_callers_objects:
            try_step(step, {})  # leave any state in the user's code fitted to the real values
        if isinstance(value, pd.Series) and value.dtype == "Int64":
            self.level_type = int
        if self._has_rows(value) and len(value) == len(self.is_missing):
            for table in inputs.values():
                if table.ndim == 2 and table is not self._alias:
                    self.is_missing |= classified_incomplete_rows(table, value)
        return self._widened(value)

    def _without_overflow(self, value: Any, step: Step, integers: Mapping[str, Any]) -> Any:
        """Return `value`, or the step's value on floats if its inputs `integers` made it overflow."""
        in_floats = try_step(step, {name: _as_floats(x) for name, x in integers.items()})
        if not integers or _agree(value, in_floats) is not False:
            return value
        if (np.abs(np.nan_to_num(_as_floats(in_floats), posinf=0, neginf=0)) < 2.0**63).all():
            # Floats may give another value without any overflow, as str(1.0) does. Python's integers
            # cannot overflow, so they show which value is right.
            exact = try_step(step, {name: x.astype(object) for name, x in integers.items()})
            if exact is None and not _is_integer(value):
                message = f"{self.code} has other values for floats than for integers, which may overflow."
                warn(message, SpecificationWarning)
            if not _agree(exact, in_floats):
                return value
        self.level_type = None
        return in_floats

    def _handles_missing(self, node: Any) -> bool:
        """Tell whether a call says what to do with missing values, by `na=` or by NaN among its keys."""
        given = [
            x for x in getattr(node, "args", ())[:1] if not isinstance(x, _STEPS | ast.Starred)
        ]
        tables = [self._run(x, {}) for x in given]
        keys = [key for table in tables if isinstance(table, dict | list) for key in table]
        has_missing_key = any(pd.api.types.is_scalar(key) and pd.isna(key) for key in keys)
        return has_missing_key or any(word.arg == "na" for word in getattr(node, "keywords", ()))

    def _operation(self, node: ast.BinOp | ast.Compare, inputs: dict[str, Any]) -> Any:
        """Run an operator or a comparison. A missing operand gives a missing value, as 0 * NaN does."""
        is_logic = isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr)
        if isinstance(node, ast.Compare) or is_logic:
            value = self._widened(self._run(node, inputs))
            is_missing = np.zeros(len(value), bool)
            for operand in inputs.values():
                if len(operand) == len(value):
                    is_missing |= missing_rows(operand)
            if np.ndim(value) != 1:
                self.is_missing |= is_missing
            elif is_missing.any():
                if not isinstance(value, pd.Series):
                    value = pd.Series(value, self.table.index)
                return with_missing(value, is_missing)
            return value
        if isinstance(node.op, ast.BitXor) and not all(
            pd.api.types.is_bool_dtype(x.dtype) for x in inputs.values()
        ):
            raise FormulaError(
                f"In {self.code}, ^ is Python's 'exclusive or'. Write a power as I(w**2)."
            )
        if not isinstance(node.op, ast.Add | ast.Sub | ast.Mult | ast.Pow | ast.MatMult):
            return self._widened(self._run(node, inputs))
        # Compute in floats: integers overflow, and NumPy adds Booleans as "or". Go back to integers
        # where floats would lose digits.
        value = self._run(node, {name: _as_floats(x) for name, x in inputs.items()})
        self.level_type = float
        if isinstance(value, pd.Series) and value.dtype == float and value.abs().max() < 2.0**63:
            columns = [x for x in (value, *inputs.values()) if isinstance(x, pd.Series)]
            largest = max(_as_floats(x).abs().max() for x in columns)
            if largest >= EXACT_INTEGERS and not isinstance(node.op, ast.Pow):
                return self._run(node, {name: _as_integers(x) for name, x in inputs.items()})
            operands = (self._run(side, inputs) for side in (node.left, node.right))
            if largest < EXACT_INTEGERS and all(np.asarray(x).dtype.kind == "i" for x in operands):
                return _as_positions(value)
        return value

    def _matched(self, inputs: dict[str, Any]) -> dict[str, Any]:
        """Put pandas inputs on the table's rows, unless all the inputs are pandas with one index."""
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
            and len(value) != len(self.is_missing)
            and not self.table.index.isin(value.index).all()
        ):
            return value
        self.uses_other_frame |= any(
            isinstance(self._names.get(n), pd.Series | pd.DataFrame) for n in self.scope.constants
        )
        return self.table.aligned(value, repr(self.code))

    def _transform(self, node: Any, function: Any, inputs: dict[str, Any], number: int) -> Any:
        """Apply a stateful transform of patsy's, such as `center`, to the rows with finite inputs.

        The transform is fitted first, unless what step `number` learnt is being replayed.
        """
        call = ast.Call(
            self._bind(lambda *args, **kwargs: (args, kwargs)), node.args, node.keywords
        )
        args, kwargs = self._run(call, {name: self.on_rows(x, False) for name, x in inputs.items()})
        nobs = len(self.is_missing)
        cls = function.__patsy_stateful_transform__
        arrays = {
            at: np.asarray(_as_floats(x), dtype=float)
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
        """Return an error for the user that names the likeliest cause of `error`."""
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
                spelt = _SPELLINGS.get(name)
                if spelt is None and isinstance(getattr(np, name, None), np.ufunc):
                    spelt = f"np.{name}"
                advice = f" Write {spelt}()." if spelt else ""
                return FormulaError(f"The formula calls {name}(), which is not defined.{advice}")
            is_function = callable(self._names.get(name, getattr(builtins, name, None)))
            is_like_column = name.casefold() in map(str.casefold, self.table.names)
            is_data = isinstance(error, DataError) or is_like_column
            if is_unknown or (is_function and is_data and not is_called):
                return unknown_name_error(name, self.table)
        for name, column in self.columns.items():
            if isinstance(column, pd.Series) and kind_of(column) == "text":
                try:
                    refuse_numeric_text(column, repr(name))
                except DataError as refusal:
                    return refusal
        return FormulaError(f"Cannot evaluate {self.code!r}: {type(error).__name__}: {error}")


def unknown_name_error(name: str, table: Table) -> FormulaError:
    """Return the error for a variable that is not in the `table`, with a hint from its columns."""
    error = FormulaError(f"The formula uses {name!r}, which is not in the data.{table.hint(name)}")
    error.unknown_name = name
    return error


def _in_order(column: pd.Series, rows: pd.Index) -> pd.Series:
    """Put a column in the order of `rows` if it has just those labels, which pandas matches anyway."""
    is_alike = len(column) == len(rows) and column.index.is_unique and column.index.isin(rows).all()
    return column.reindex(rows) if is_alike else column


def _agree(first: Any, second: Any) -> bool | None:
    """Tell whether two values are close, or return None unless they are numbers of one shape."""
    first = np.asarray(_as_floats(first))
    second = np.asarray(_as_floats(second))
    are_numbers = first.dtype.kind in "iuf" and second.dtype.kind in "iuf"
    if first.shape != second.shape or not are_numbers:
        return None
    return np.allclose(first, second, rtol=1e-6, equal_nan=True)


def _is_integer(value: Any) -> bool:
    dtypes = value.dtypes if isinstance(value, pd.DataFrame) else [getattr(value, "dtype", None)]
    return any(getattr(dtype, "kind", "") in ("i", "u") for dtype in dtypes)


def _as_floats(value: Any) -> Any:
    """Return Booleans and integers as floats, and anything else as it is."""
    if isinstance(value, pd.DataFrame) and _is_integer(value):
        return value.apply(_as_floats)
    if isinstance(value, pd.Series) and kind_of(value) in NUMERIC_KINDS:
        return pd.Series(floats(value), value.index, name=value.name, copy=False)
    if isinstance(value, np.ndarray | np.integer) and value.dtype.kind in "biuf":
        return value.astype(float, copy=False)
    return value


def _as_integers(value: Any) -> Any:
    is_whole = isinstance(value, pd.Series) and (value.dropna() % 1 == 0).all()
    return value.astype("Int64") if is_whole else value


def _as_positions(value: Any) -> Any:
    """Turn whole floats, as arithmetic and missing values leave them, into integers that can index."""
    return value.astype(np.int64) if value.dtype == float and (value % 1 == 0).all() else value
