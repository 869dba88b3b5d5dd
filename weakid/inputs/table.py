"""The user's data, behind one interface whatever its type."""

from __future__ import annotations

import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from weakid.errors import DataError, did_you_mean
from weakid.inputs.columns import from_polars, is_polars, split
from weakid.storage.records import stored


@stored("Table", "frame matrices")
@dataclass(frozen=True, eq=False)
class Table:
    """Named columns on one index. `matrices` are the entries of a dict with several columns."""

    frame: pd.DataFrame
    matrices: dict[str, pd.DataFrame] = field(default_factory=dict)

    @property
    def names(self) -> list[str]:
        levels = [name for name in self.frame.index.names if name is not None]
        return [*map(str, self.frame.columns), *self.matrices, *map(str, levels)]

    def find(self, name: Any) -> pd.Series | pd.DataFrame | None:
        """Return a column, or a level of the index, or None."""
        frame = self.frame
        if name in frame.columns:
            if isinstance(frame[name], pd.DataFrame):
                raise DataError(f"The data have several columns named {name!r}. Rename them.")
            return frame[name]
        if name in self.matrices:
            return self.matrices[name]
        if name in frame.index.names:
            return pd.Series(frame.index.get_level_values(name), frame.index)
        # Python reads identifiers in their normal form, in which the micro sign is a Greek mu.
        spellings = {unicodedata.normalize("NFKC", known): known for known in self.names}
        return self.find(spellings[name]) if spellings.get(name, name) != name else None

    def require(self, name: Any, role: str) -> pd.Series | pd.DataFrame:
        found = self.find(name)
        if found is None:
            hint = did_you_mean(name, self.names) if self.names else " Pass the values instead."
            raise DataError(f"{role}: the data have no column {name!r}.{hint}")
        return found


def read_table(data: Any) -> Table:
    """Take a pandas or polars frame, a structured array or a dict of arrays."""
    if isinstance(data, pd.DataFrame):
        # A shallow copy keeps its rows when the user later sorts or filters in place.
        return Table(data.copy(deep=False))
    if is_polars(data) and hasattr(data, "collect_schema"):
        columns = data.lazy().collect().get_columns()
        return Table(pd.DataFrame({column.name: from_polars(column) for column in columns}))
    if isinstance(data, np.ndarray) and data.dtype.names:
        return Table(pd.DataFrame(data))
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
    return Table(pd.DataFrame({**single, **scalars}, index), matrices)


def is_indexed(value: Any) -> bool:
    return isinstance(value, pd.Series | pd.DataFrame)


def leading_index(values: list[Any], parts: list[list[pd.Series]]) -> pd.Index:
    """Return the index of the first pandas value, or else the positions of the first value."""
    indexes = [value.index for value in values if is_indexed(value)]
    return [*indexes, *(part[0].index for part in parts if part), pd.RangeIndex(0)][0]


def align(column: pd.Series, index: pd.Index, by_label: bool, role: str) -> pd.Series:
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
