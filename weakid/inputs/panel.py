"""Place the rows of a panel on one time line, for the hac-panel and hac-groupsum covariances."""

from __future__ import annotations

import numpy as np
import pandas as pd

from weakid.core.types import IntArray
from weakid.errors import DataError
from weakid.inputs.columns import kind_of, number_labels


def number_periods(time: pd.Series) -> IntArray:
    """Number the distinct periods in order. One that no row has is not counted."""
    if kind_of(time) == "category" and not time.cat.ordered:
        time = time.astype(time.cat.categories.dtype)
    if kind_of(time) == "text":
        raise DataError(
            "time holds text, whose alphabetical order need not be that of time. Convert it with "
            "pd.to_datetime or pd.to_numeric, or make it an ordered Categorical."
        )
    return pd.factorize(time, sort=True)[0]


def panels_and_periods(
    groups: pd.Series | None, time: pd.Series | None
) -> tuple[IntArray, IntArray]:
    """Return each row's panel and period, from whichever of the two is given.

    Without `time`, a panel's rows are consecutive periods. Without `groups`, a new panel begins
    wherever the time falls, as in statsmodels.
    """
    if time is None:
        assert groups is not None
        panels = number_labels(groups, "groups")[0]
        return panels, pd.Series(panels).groupby(panels).cumcount().to_numpy()
    periods = number_periods(time)
    panels = (
        np.cumsum(np.diff(periods, prepend=0) < 0)
        if groups is None
        else number_labels(groups, "groups")[0]
    )
    if groups is None and (np.diff(periods) == 0).any():
        raise DataError(
            "With time alone the rows must be sorted by panel and then by time, and here a period "
            "repeats. Pass groups too."
        )
    return panels, periods


def panel_slots(panels: IntArray, periods: IntArray, span: int) -> IntArray:
    """Lay the panels end to end, with more than `span` periods between any two."""
    order = np.lexsort([periods, panels])
    steps = np.where(
        np.diff(panels[order]) > 0, span + 1, np.minimum(np.diff(periods[order]), span)
    )
    slots = np.zeros(len(order), dtype=np.intp)
    slots[order[1:]] = np.cumsum(steps)
    return slots
