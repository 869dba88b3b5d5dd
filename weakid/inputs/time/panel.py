"""Lags, leads and differences that stay within a unit and count in steps of time."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from weakid.core.data.wide_rows import MAX_COLUMNS
from weakid.core.types import IntArray
from weakid.errors import (
    DataError,
    FormulaError,
    SpecificationWarning,
    WeakIDError,
    collecting,
    warn,
)
from weakid.inputs.columns import numbers_of, split, with_missing
from weakid.inputs.labels import cleaned, factorized, number_labels
from weakid.inputs.table import Table, align
from weakid.inputs.time.periods import STRAY_SHARE, TimeStep, find_step
from weakid.storage.records import stored

OPERATORS = ("lag", "lead", "diff")
# A formula's lists of lags may make so many numbers, which take 400 MB.
_MOST_ENTRIES = 50_000_000


@stored("Panel", "unit time times step")
@dataclass(frozen=True, eq=False)
class Panel:
    """A panel's columns and its step of time.

    Attributes
    ----------
    unit, time : str
        The columns' names. `unit` is None for a single time series.
    times : Series
        The distinct times in the fit's data.
    step : TimeStep
    cautions : tuple of str
        Reasons to doubt the step. They are not saved.
    """

    unit: str | None
    time: str
    times: pd.Series
    step: TimeStep
    cautions: tuple[str, ...] = ()

    @classmethod
    def read(cls, names: Any, table: Table, time_step: Any) -> Panel:
        is_pair = isinstance(names, tuple | list) and len(names) == 2
        if not is_pair or not isinstance(names[0], str | None) or not isinstance(names[1], str):
            raise WeakIDError(
                "panel must be two names, as ('firm', 'year'), or (None, 'year') for one series."
            )
        _, units, time = _dated_rows(table, *names)
        if not len(time):
            raise DataError(f"No rows are left to fit: none has a value in each of {names}.")
        step, cautions = find_step(time, units, time_step)
        times = time.drop_duplicates().reset_index(drop=True)
        return cls(names[0], names[1], times, step, tuple(cautions))

    @classmethod
    def _from_state(cls, times: pd.Series, step: TimeStep | None = None, **names: Any) -> Panel:
        """Releases up to 0.2 stored no step, and took it from all the times together."""
        return cls(**names, times=times, step=step or find_step(times, None)[0])

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(self._from_state(**state)))

    def layout(self, table: Table) -> Layout:
        """Assign each row of the fit's table, or of a new one, to its unit and period."""
        with collecting():  # `read` has warned of the labels
            rows, units, time = _dated_rows(table, self.unit, self.time)
        # Include the fit's times: the steps between uneven waves, and a year's weeks, depend on them.
        every = pd.concat([self.times, time]) if len(time) else self.times
        if every.dtype not in (self.times.dtype, time.dtype) and not is_numeric_dtype(every):
            raise DataError(f"panel: convert {self.time} to the fit's type, {self.times.dtype!r}.")
        positions = self.step.extended(self.times, every).positions(every)[len(self.times) :]
        periods = np.floor(positions).astype(np.int64)
        distinct, places = np.unique(periods, return_inverse=True)
        keys = units.astype(np.int64) * len(distinct) + places
        order = np.argsort(keys, kind="stable")
        if (is_shared := np.diff(keys[order]) == 0).any():
            if is_shared.mean() > STRAY_SHARE:
                raise DataError(
                    f"Lags count in steps of {self.step}, and {self.time} has finer steps: many rows "
                    "of one unit share a period. Pass another time_step=, or keep one row of each."
                )
            # Of a unit's rows in one period, keep the one nearest the median position in a period.
            within = positions - periods
            order = np.lexsort([np.abs(within - np.median(within)), keys])
            order = order[np.append(True, ~is_shared)]
        return Layout(len(table.index), rows[order], keys[order], distinct, int(is_shared.sum()))


def _dated_rows(table: Table, unit: str | None, time: str) -> tuple[IntArray, IntArray, pd.Series]:
    """Return the rows that have a unit and a time, with the units' numbers and the times."""
    times = table.require(time, "panel").rename(time)
    labels = pd.Series(0, table.index) if unit is None else cleaned(table.require(unit, "panel"))
    rows = np.flatnonzero(times.notna().to_numpy() & labels.notna().to_numpy())
    units = number_labels(labels.iloc[rows], "panel")[0]
    places, distinct = factorized(times.iloc[rows])
    keys = pd.Index(units.astype(np.int64) * len(distinct) + places)
    if not keys.is_unique:
        at = rows[keys.duplicated().argmax()]
        where = "" if unit is None else f" of {unit} {labels.iloc[at]}"
        raise DataError(
            f"panel: {time} {times.iloc[at]}{where} has several rows. Keep one of them."
        )
    return rows, units, times.iloc[rows]


@dataclass(frozen=True, eq=False)
class Layout:
    """The unit and the period of a table's rows, sorted for finding lags.

    Attributes
    ----------
    nobs : int
        The table's number of rows.
    rows : ndarray
        One row for each pair of a unit and a period that occurs, in the order of `keys`.
    keys : ndarray
        Rising numbers of those pairs: unit * len(periods) + the position in `periods`.
    periods : ndarray
        The distinct periods, in order.
    n_extra : int
        The rows left out because another has their key. They have no lags, and are no row's lag.
    """

    nobs: int
    rows: IntArray
    keys: IntArray
    periods: IntArray
    n_extra: int

    def rows_ahead(self, steps: int) -> IntArray:
        """Return for each row the row of its unit that is `steps` periods later, or -1."""
        found = np.full(self.nobs, -1)
        if len(self.rows) and abs(steps) <= np.ptp(self.periods):
            units, places = np.divmod(self.keys, len(self.periods))
            ahead = pd.Index(self.periods).get_indexer(self.periods + steps)[places]
            wanted = units * len(self.periods) + ahead
            at = np.searchsorted(self.keys, wanted).clip(max=len(wanted) - 1)
            exists = (ahead >= 0) & (self.keys[at] == wanted)
            found[self.rows[exists]] = self.rows[at[exists]]
        return found


def apply_operator(name: str, layout: Layout, index: pd.Index, values: Any, steps: Any = 1) -> Any:
    """Return one of `OPERATORS` of a variable. Several `steps` give a column each."""
    if isinstance(steps, range) or np.ndim(steps):
        if not 0 < len(steps[: MAX_COLUMNS + 1]) <= MAX_COLUMNS:
            raise FormulaError(f"{name}() needs one lag at least, and {MAX_COLUMNS:,} at most.")
        require_room_for_lags(len(steps), len(index))
        matrix = np.full((len(index), len(steps)), np.nan, order="F")
        for column, count in zip(matrix.T, steps, strict=True):
            column[:] = numbers_of(apply_operator(name, layout, index, values, count), name)
        return matrix
    if not isinstance(steps, numbers.Integral) or len(columns := split(values, name)) != 1:
        raise FormulaError(
            f"{name}() takes one variable and a whole number of periods, as {name}(x, 2)."
        )
    column = align(columns[0], index, False, name)
    source = layout.rows_ahead(int(steps) if name == "lead" else -int(steps))
    moved = with_missing(column.iloc[source].set_axis(index), source < 0)
    if name == "diff":
        return pd.Series(numbers_of(column, name) - numbers_of(moved, name), index)
    return moved


def require_room_for_lags(n_columns: int, nobs: int) -> None:
    if n_columns * nobs > _MOST_ENTRIES:
        raise FormulaError(
            f"The lists of lags make {n_columns:,} columns of {nobs:,} rows, and may make "
            f"{_MOST_ENTRIES:,} numbers at most. Use fewer, or name each lag as a term of its own."
        )


def warn_if_across_units(methods: Sequence[str], panel: Panel | None, table: Table) -> None:
    """Warn of pandas' `methods` that move along the rows, if a panel or the index shows several units."""
    if not methods:
        return
    index = table.index
    unit = panel and panel.unit
    if panel is None and index.nlevels > 1:
        first, second = (pd.Series(index.levels[level]) for level in (0, 1))
        is_calendar = first.isin(range(1000, 3000)).all() and second.isin(range(1, 13)).all()
        if not is_calendar and len(first) != 1:
            unit = index.names[0] or "the index's first level"
    if (
        panel
        and unit is None
        and not table.require(panel.time, "panel").dropna().is_monotonic_increasing
    ):
        warn(
            f".{methods[0]}() moves along the rows, which are not in the order of {panel.time}. Use lag().",
            SpecificationWarning,
        )
    if unit is not None:
        warn(
            f".{methods[0]}() moves along the rows, and so crosses from one {unit} to the next. Pass "
            "panel=(unit, time) and use lag(), lead() or diff(), which also respect gaps.",
            SpecificationWarning,
        )
