"""Read a lazy frame, such as polars' or DuckDB's, without the columns that nothing uses."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from weakid.core.types import IntArray
from weakid.errors import DataError
from weakid.inputs.columns import from_narwhals


def is_dask(value: Any) -> bool:
    """Tell a Dask collection without importing Dask."""
    return hasattr(type(value), "__dask_graph__")


def mentioned(names: Iterable[str], text: str) -> list[str]:
    """Return the `names` that occur as whole words in `text`, in any of Unicode's spellings."""
    text = unicodedata.normalize("NFKC", text)
    patterns = {name: re.escape(unicodedata.normalize("NFKC", name)) for name in names}
    return [name for name, x in patterns.items() if re.search(rf"(?<!\w){x}(?!\w)", text)]


class LazyColumns:
    """The columns of a lazy `query`, collected when they are needed.

    `held` has those collected so far. At first they are the columns named in the text `mentions`.
    """

    def __init__(self, query: nw.LazyFrame[Any], mentions: str) -> None:
        self._query = query
        self.schema = query.collect_schema()
        names = mentioned(self.schema, mentions) or list(self.schema)
        self.held = self._collected(names)
        self.nobs = len(self.held)

    def read(self, names: list[str]) -> nw.DataFrame[Any]:
        """Return at least the columns `names`, on the rows of `held`."""
        more = [name for name in names if name not in self.held.columns]
        if not more:
            return self.held
        # A query need not give its rows in the same order twice, so they are matched by their values.
        again = self._collected([*self.held.columns, *more])
        old = _row_hashes(self.held)
        new = _row_hashes(again.select(self.held.columns))
        if not np.array_equal(np.sort(old), np.sort(new)):
            raise DataError(
                f"The lazy frame gave other rows when {more} were read. Pass data.collect()."
            )
        rows = np.empty(self.nobs, dtype=np.intp)
        rows[np.argsort(old, kind="stable")] = np.argsort(new, kind="stable")
        # Keep the new columns for later matching, or rows that tie in the old ones could be swapped.
        self.held = again[rows]
        return self.held

    def _collected(self, names: list[str]) -> nw.DataFrame[Any]:
        try:
            return self._query.select(names).collect()
        except Exception as error:
            raise DataError(f"The lazy frame cannot give the columns {names}: {error}") from error


def _row_hashes(frame: nw.DataFrame[Any]) -> IntArray:
    plain = {x.name: from_narwhals(x) for x in frame.iter_columns() if not x.dtype.is_nested()}
    return pd.util.hash_pandas_object(pd.DataFrame(plain), index=False).to_numpy()
