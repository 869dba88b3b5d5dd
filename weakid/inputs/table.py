"""The user's data, behind one interface whatever its type."""

from __future__ import annotations

import re
import sys
import unicodedata
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from weakid.core.types import IntArray
from weakid.errors import DataError, NotComputableError, did_you_mean
from weakid.inputs.columns import from_narwhals, in_pandas_types, split
from weakid.inputs.labels import cleaned
from weakid.inputs.lazy import LazyColumns, is_dask
from weakid.storage.records import stored

# The roles in which "a:b" names the pairs of two columns.
_LABELS = ("absorb", "groups")


@stored("Table", "frame matrices is_labelled")
class Table:
    """Named columns on one index. `matrices` are the entries of a dict with several columns.

    The columns of a `native` polars or Arrow frame are converted when they are first used. Such a frame
    has row numbers and no labels, as has a dict of arrays. If it holds some columns of a `lazy` frame,
    the others are collected when they are first used.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        matrices: dict[str, pd.DataFrame] | None = None,
        is_labelled: bool = True,
        native: nw.DataFrame[Any] | None = None,
        lazy: LazyColumns | None = None,
    ) -> None:
        self._frame = frame
        self._native = native
        self._lazy = lazy
        self.matrices = matrices or {}
        self.index = frame.index
        self.is_labelled = is_labelled
        self._converted: dict[str, pd.Series] = {}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Add the attributes that a table lacks if weakid 0.2 pickled it inside an `ols`."""
        vars(self).update({"_lazy": None, "_converted": {}} | state)

    @property
    def _schema(self) -> Mapping[str, Any]:
        source = self._lazy or self._native
        return {} if source is None else source.schema

    @property
    def frame(self) -> pd.DataFrame:
        """All the columns that pandas can hold as they are."""
        if self._native is None:
            return self._frame
        unusual = (nw.Object, nw.Unknown, nw.Int128, nw.UInt128)
        usual = [name for name, x in self._schema.items() if not x.is_nested() and x not in unusual]
        with suppress(DataError):  # a lazy frame may fail in a column that nothing has used
            self._convert([name for name in usual if name not in self._converted])
        columns = {name: self._converted[name] for name in self._schema if name in self._converted}
        return pd.DataFrame(columns, self.index, copy=False)

    def _convert(self, names: list[str]) -> None:
        source: Any = self._native if self._lazy is None else self._lazy.read(names)
        for name in names:
            self._converted[name] = from_narwhals(source[name]).set_axis(self.index)

    @property
    def names(self) -> list[str]:
        levels = [name for name in self.index.names if name is not None]
        columns = self._frame.columns if self._native is None else self._schema
        return [*map(str, columns), *self.matrices, *map(str, levels)]

    def take(self, rows: IntArray) -> Table:
        """Return some rows. Of a lazy frame they have only the columns that were read."""
        native = None if self._native is None else self._native[rows]
        matrices = {name: matrix.iloc[rows] for name, matrix in self.matrices.items()}
        table = Table(self._frame.iloc[rows].copy(deep=False), matrices, self.is_labelled, native)
        table._converted = {name: x.iloc[rows] for name, x in self._converted.copy().items()}
        return table

    def find(self, name: Any) -> pd.Series | pd.DataFrame | None:
        """Return a column, or a level of the index, or None."""
        if name not in self._converted and name in self._schema:
            self._convert([name])
        if name in self._converted:
            return self._converted[name]
        frame = self._frame
        if name in frame.columns:
            if isinstance(frame[name], pd.Series):
                return in_pandas_types(frame[name])
            if frame.columns.nlevels > 1:
                raise DataError(
                    "The data's columns have several levels (a MultiIndex). Give each one name, as with "
                    "data.columns = data.columns.map('_'.join)."
                )
            raise DataError(f"The data have several columns named {name!r}. Rename them.")
        if name in self.matrices:
            return self.matrices[name]
        if name in frame.index.names:
            return pd.Series(frame.index.get_level_values(name), frame.index)
        # Python reads identifiers in their normal form, in which the micro sign is a Greek mu.
        spellings = {unicodedata.normalize("NFKC", known): known for known in self.names}
        return self.find(spellings[name]) if spellings.get(name, name) != name else None

    def require(self, name: Any, role: str) -> pd.Series | pd.DataFrame:
        """Return a column, or for "a:b" the pairs of two."""
        found = self.find(name)
        if found is None and role in _LABELS and ":" in str(name):
            parts = [cleaned(self.require(part.strip(), role)) for part in name.split(":")]
            cells = pd.concat(parts, axis=1, keys=range(len(parts))).reset_index(drop=True)
            groups = cells.groupby(list(cells), observed=True, sort=False)
            codes = groups.ngroup().fillna(-1).to_numpy(int)
            pairs = pd.Categorical.from_codes(codes, groups.size().index.to_flat_index())
            return pd.Series(pairs, self.index, name=name)
        if found is None:
            hint = self.hint(name) if self.names else " Pass the values instead."
            raise DataError(f"{role}: the data have no column {name!r}.{hint}")
        return found

    def hint(self, name: Any) -> str:
        """Offer the nearest name, or show the columns of a file that was probably misread."""
        names = self.names
        more = " and more" if len(names) > 8 else ""
        shown = f" The columns are {names[:8]}{more}."
        if any(str(name) in re.split(r"[;,\t|]", known) for known in names if known != str(name)):
            return shown + " Read the file with that separator as sep=."
        unnamed = [x for x in names if re.fullmatch(r"Unnamed: \d+|_duplicated_\d+|[-\d.e]*", x)]
        if len(unnamed) > len(names) / 2:
            return (
                shown + " Their names are in another row: read the file with header= or skiprows=."
            )
        return did_you_mean(name, names) or shown

    def aligned(self, value: Any, role: str) -> Any:
        """Match a Series or a frame to the rows: by label if both have labels, and else by position."""
        usable = (pd.RangeIndex(len(value)), self.index)
        if not self.is_labelled and not any(map(value.index.equals, usable)):
            raise DataError(
                f"{role} has an index of its own, and the data have no index to match it by. Make it "
                "a column, or pass an array in the data's order."
            )
        return align(value, self.index, self.is_labelled, role)


def read_table(data: Any, mentions: str = "") -> Table:
    """Take a pandas, polars or Arrow frame, a structured array or a dict of arrays.

    Of a lazy frame, the columns that occur in the text `mentions` are collected now.
    """
    if isinstance(data, Table):
        return data
    if isinstance(data, pd.Series):
        data = data.to_dict()
    if isinstance(data, nw.DataFrame | nw.LazyFrame):
        data = data.to_native()
    if isinstance(data, pd.DataFrame):
        # A shallow copy keeps its rows when the user later sorts or filters in place.
        return Table(data.copy(deep=False))
    if is_dask(data):
        raise NotComputableError(
            "This needs all the rows in memory, not a Dask frame. Pass data.compute()."
        )
    other = as_narwhals(data)
    if isinstance(other, nw.LazyFrame):
        lazy = LazyColumns(other, mentions)
        return Table(pd.DataFrame(index=pd.RangeIndex(lazy.nobs)), None, False, lazy.held, lazy)
    if isinstance(other, nw.DataFrame):
        return Table(pd.DataFrame(index=pd.RangeIndex(len(other))), None, False, other.clone())
    if isinstance(data, np.ndarray) and data.dtype.names:
        return Table(pd.DataFrame(data), None, False)
    if not isinstance(data, Mapping):
        raise DataError(f"data must be a DataFrame or a dict of arrays, not {type(data).__name__}.")
    if all(map(np.isscalar, data.values())):
        data = {name: [value] for name, value in data.items()}
    entries = {name: value for name, value in data.items() if not np.isscalar(value)}
    parts = {name: split(value, repr(name)) for name, value in entries.items()}
    index = leading_index(list(entries.values()), list(parts.values()))
    frames = {
        name: pd.concat(
            [align(part, index, is_indexed(value), repr(name)) for part in parts[name]], axis=1
        )
        for name, value in entries.items()
    }
    single = {name: frame.iloc[:, 0] for name, frame in frames.items() if frame.shape[1] == 1}
    scalars = {name: value for name, value in data.items() if name not in entries}
    matrices = {name: frame for name, frame in frames.items() if name not in single}
    is_labelled = any(map(is_indexed, entries.values()))
    return Table(pd.DataFrame({**single, **scalars}, index), matrices, is_labelled)


def as_narwhals(data: Any) -> Any:
    """Return another library's frame behind narwhals' interface, and anything else as it is."""
    if type(data).__name__ == "RecordBatch":
        data = sys.modules["pyarrow"].table(data)
    try:
        return nw.from_native(data, pass_through=True)
    except nw.exceptions.DuplicateError:
        raise DataError("The data have several columns of one name. Rename them.") from None


def is_indexed(value: Any) -> bool:
    return isinstance(value, pd.Series | pd.DataFrame)


def is_shuffled(index: pd.Index) -> bool:
    """Tell whether an index is a permutation of the row numbers, so that labels and positions disagree."""
    rows = pd.RangeIndex(len(index))
    return index.dtype.kind in "iu" and not index.equals(rows) and index.sort_values().equals(rows)


def leading_index(values: list[Any], parts: list[list[pd.Series]]) -> pd.Index:
    """Return the index of the first pandas value, or else the positions of the first value."""
    indexes = [value.index for value in values if is_indexed(value)]
    return [*indexes, *(part[0].index for part in parts if part), pd.RangeIndex(0)][0]


def align(column: Any, index: pd.Index, by_label: bool, role: str) -> Any:
    """Put a column on `index`: by its labels if it has any, else by position."""
    if by_label and not column.index.equals(index):
        if not column.index.is_unique:
            raise DataError(
                f"{role} has an index with duplicates that differs from the data's, so its rows "
                "cannot be matched. Pass it in the data's order, as an array or a column."
            )
        comparable = column.index.nlevels == index.nlevels
        positions = column.index.get_indexer(index) if comparable else np.full(len(index), -1)
        if (positions < 0).any():
            raise DataError(
                f"{role} lacks {int((positions < 0).sum())} of the data's {len(index)} index "
                "labels. Give it the data's index, or pass an array in the data's order."
            )
        if not index.is_unique and len(column) == len(index):
            raise DataError(
                f"The data's index has duplicates and {role} has another index, so its rows cannot "
                "be matched. Pass it in the data's order, as an array or a column."
            )
        column = column.iloc[positions]
    if len(column) != len(index):
        raise DataError(f"{role} has {len(column)} rows, but the data have {len(index)}.")
    column = column.copy(deep=False)
    column.index = index
    return column
