"""The caller's variables and functions that a formula uses, in a form that can be saved."""

from __future__ import annotations

import ast
import copy
import io
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
import patsy.builtins

from weakid.errors import NotComputableError
from weakid.inputs.columns import split
from weakid.inputs.formulas.formula import parse_factor
from weakid.inputs.table import Table, is_indexed
from weakid.inputs.time.panel import OPERATORS, Panel
from weakid.storage import format1
from weakid.storage.records import stored
from weakid.storage.values import dump_foreign

PATSY_NAMES = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
# The caller's own variables of these names do not replace patsy's functions.
RESERVED = ("C", "I", "Q")
_ARRAYS = list | pd.Series | pd.DataFrame | np.ndarray | pd.api.extensions.ExtensionArray


@stored("Deferred", "name pickled")
class Deferred:
    """A user's object that is rebuilt from a saved file only when it is needed.

    A function may fail to pickle, or to load in another environment. That must not keep the rest
    of a saved fit from opening.
    """

    def __init__(self, name: str, value: Any = None, pickled: bytes | None = None) -> None:
        self.name = name
        self._value = value
        self._pickled = pickled

    @property
    def value(self) -> Any:
        if self._pickled is not None:
            try:
                self._value = format1.Unpickler(io.BytesIO(self._pickled)).load()
            except Exception as error:
                raise NotComputableError(
                    f"This needs {self.name!r}, which could not be restored from the saved file "
                    f"({error}). Make its module importable, or build the model again."
                ) from error
            self._pickled = None
        return self._value

    @property
    def pickled(self) -> bytes:
        try:
            return dump_foreign(self.value)
        except NotComputableError:
            return self._pickled or b""  # it may yet open elsewhere

    def __reduce__(self) -> tuple[Callable[..., Deferred], tuple[Any, ...]]:
        return Deferred, (self.name, None, self.pickled)


@stored("Scope", "constants variables aliases panel")
@dataclass(frozen=True, eq=False)
class Scope:
    """The caller's objects that a formula names.

    Attributes
    ----------
    constants : dict
        Functions and values that hold for any rows.
    variables : dict
        Arrays with one entry for each row of the fit's data.
    aliases : tuple of str
        The caller's names for the data frame itself.
    panel : Panel, optional
        The unit and the time, for lags.
    """

    constants: dict[str, Deferred]
    variables: dict[str, Deferred]
    aliases: tuple[str, ...]
    panel: Panel | None = None

    def for_new_rows(self) -> Scope:
        return replace(self, variables={})


def capture_scope(codes: Iterable[str], namespace: Any, table: Table, data: Any) -> Scope:
    """Keep what the factors use of the caller's `namespace`."""
    nodes = [node for code in codes for node in ast.walk(parse_factor(code))]
    called = {getattr(node.func, "id", "") for node in nodes if isinstance(node, ast.Call)}
    constants = {}
    variables = {}
    aliases = []
    names = {node.id for node in nodes if isinstance(node, ast.Name) and node.id in namespace}
    for name in sorted(names):
        value = namespace[name]
        if value is not data and _is_foreign_series(value) and len(value) == len(table.index):
            value = split(value, name)[0].set_axis(table.index)
        is_builtin = name in PATSY_NAMES or name in OPERATORS
        is_function = is_builtin and name in called and callable(value)
        if (table.find(name) is not None and not is_function) or (
            name in called and name in RESERVED
        ):
            continue
        is_array = isinstance(value, _ARRAYS) and getattr(value, "ndim", 1) > 0
        if value is data:
            aliases.append(name)
        elif is_array and len(value) == len(table.index):
            variables[name] = Deferred(name, copy.copy(value))
        else:
            constants[name] = Deferred(name, value)
    return Scope(constants, variables, tuple(aliases))


def _is_foreign_series(value: Any) -> bool:
    """Tell whether a value is a column of polars, Arrow or another library than pandas."""
    wrapped = nw.from_native(value, pass_through=True, allow_series=True)
    return nw.dependencies.is_narwhals_series(wrapped) and not is_indexed(value)
