"""Lags, leads and differences that stay within a unit and count in steps of time."""

from __future__ import annotations

import ast
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from weakid.core.types import IntArray
from weakid.errors import DataError, FormulaError, SpecificationWarning, WeakIDError, warn
from weakid.inputs.columns import numbers_of, split
from weakid.inputs.formula import parse_factor
from weakid.inputs.gaps import with_gaps
from weakid.inputs.labels import cleaned, number_labels
from weakid.inputs.periods import number_periods
from weakid.inputs.table import Table, align
from weakid.storage.records import stored

OPERATORS = ("lag", "lead", "diff")


@stored("Panel", "unit time times")
@dataclass(frozen=True, eq=False)
class Panel:
    """The names of the unit, None in one series, and of the time. The fit's `times` set the step."""

    unit: str | None
    time: str
    times: pd.Series

    @classmethod
    def read(cls, names: Any, table: Table) -> Panel:
        is_pair = isinstance(names, tuple | list) and len(names) == 2
        if not is_pair or not isinstance(names[0], str | None) or not isinstance(names[1], str):
            raise WeakIDError(
                "panel must be two names, as ('firm', 'year'), or (None, 'year') for one series."
            )
        panel = cls(
            names[0],
            names[1],
            table.require(names[1], "panel").dropna().drop_duplicates().reset_index(drop=True),
        )
        panel.keys(table)
        return panel

    def keys(self, table: Table) -> tuple[pd.MultiIndex, IntArray]:
        """Return the unit and the period of the rows that have both, and those rows."""
        time = table.require(self.time, "panel")
        unit = (
            pd.Series(0, table.index)
            if self.unit is None
            else cleaned(table.require(self.unit, "panel"))
        )
        rows = np.flatnonzero(time.notna().to_numpy() & unit.notna().to_numpy())
        own, periods = np.split(
            number_periods(pd.concat([self.times, time.iloc[rows]])), [len(self.times)]
        )
        if len(own) > 1 and np.ptp(own) != np.ptp(number_periods(self.times)):
            raise DataError(
                f"panel: the new rows' {self.time} has finer steps than the fit's, as its lags would."
            )
        keys = pd.MultiIndex.from_arrays([number_labels(unit.iloc[rows], "panel")[0], periods])
        if not keys.is_unique:
            at = rows[keys.duplicated().argmax()]
            where = f" of {self.unit} {unit.iloc[at]}" * (self.unit is not None)
            raise DataError(
                f"panel: {self.time} {time.iloc[at]}{where} has several rows. Keep one of them."
            )
        return keys, rows


def has_operator(code: str) -> bool:
    """Tell whether a factor calls one of `OPERATORS`."""
    calls = (node for node in ast.walk(parse_factor(code)) if isinstance(node, ast.Call))
    return any(getattr(call.func, "id", "") in OPERATORS for call in calls)


def apply_operator(
    name: str, panel: Panel | None, table: Table, values: Any, periods: Any = 1
) -> Any:
    """Return one of `OPERATORS` of a variable. Several `periods` give a column each."""
    if panel is None:
        raise FormulaError(f"{name}() needs the unit and the time: pass panel=('firm', 'year').")
    if np.ndim(periods):
        return np.column_stack(
            [numbers_of(apply_operator(name, panel, table, values, j), name) for j in periods]
        )
    if not isinstance(periods, numbers.Integral) or len(columns := split(values, name)) != 1:
        raise FormulaError(
            f"{name}() takes one variable and a whole number of periods, as {name}(x, 2)."
        )
    column, (keys, rows) = align(columns[0], table.index, False, name), panel.keys(table)
    wanted = keys.get_level_values(1) + (periods if name == "lead" else -int(periods))
    source = np.full(len(column), -1)
    source[rows] = np.append(rows, -1)[
        keys.get_indexer(pd.MultiIndex.from_arrays([keys.get_level_values(0), wanted]))
    ]
    moved = with_gaps(column.iloc[source].set_axis(table.index), source < 0)
    return (
        pd.Series(numbers_of(column, name) - numbers_of(moved, name), table.index)
        if name == "diff"
        else moved
    )


def warn_if_across_units(methods: Sequence[str], panel: Panel | None, table: Table) -> None:
    """Warn of pandas' `methods` that move along the rows, if a panel or the index shows several units."""
    if not methods:
        return
    index, unit = table.index, panel and panel.unit
    if panel is None and index.nlevels > 1:
        first, second = (pd.Series(index.levels[level]) for level in (0, 1))
        is_calendar = first.isin(range(1000, 3000)).all() and second.isin(range(1, 13)).all()
        unit = (
            None if is_calendar or len(first) == 1 else index.names[0] or "the index's first level"
        )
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
