"""Count time in its own steps, so that a period that no row has is still a period."""

from __future__ import annotations

import numpy as np
import pandas as pd

from weakid.core.types import IntArray
from weakid.errors import DataError
from weakid.inputs.columns import floats, kind_of


def number_periods(time: pd.Series) -> IntArray:
    """Return the periods since the first. A step is the largest that all the times are multiples of."""
    if kind_of(time) == "category":
        if time.cat.ordered and kind_of(pd.Series(time.cat.categories)) == "text":
            return (time.cat.codes - time.cat.codes.min()).to_numpy(np.int64)
        time = time.astype(time.cat.categories.dtype)
    if kind_of(time) == "text":
        raise DataError(
            "time holds text, whose alphabetical order need not be that of time. Convert it with "
            "pd.to_datetime or pd.to_numeric, or make it an ordered Categorical."
        )
    codes, distinct = pd.factorize(time, sort=True)
    ticks = _ticks(pd.Series(distinct))
    return ((ticks - ticks[0]) // max(np.gcd.reduce(ticks - ticks[0]), 1))[codes]


def _ticks(times: pd.Series) -> IntArray:
    """Return whole numbers in proportion to rising `times`."""
    if kind_of(times) in ("boolean", "integer", "floating"):
        return _of_numbers(times)
    if kind_of(times) == "period":
        return pd.PeriodIndex(times).asi8
    if kind_of(times) not in ("date", "datetime", "datetime64"):
        return (
            pd.TimedeltaIndex(times).asi8
            if "timedelta" in kind_of(times)
            else np.arange(len(times))
        )
    dates = pd.DatetimeIndex(times).tz_localize(None)
    months, days = 12 * dates.year + dates.month, dates.to_numpy().astype("datetime64[D]")
    if months.is_unique and not (np.diff(days).astype(int) == 28).all():
        return months.to_numpy(np.int64)
    if not pd.Index(days).is_unique:
        return pd.DatetimeIndex(times).asi8
    # Trading days have no gap at weekends.
    return np.busday_count(days[0], days) if np.is_busday(days).all() else days.astype(np.int64)


def _of_numbers(times: pd.Series) -> IntArray:
    values = floats(times)
    # Codes such as 19904, 1990.4 and 199012 run on into the next year.
    for scale, base, most in ((1, 10, 4), (10, 10, 4), (1, 100, 12), (100, 100, 12)):
        year, part = np.divmod(np.round(values * scale, 2), base)
        is_code = 1000 < year[0] < year[-1] < 3000 and np.isin(part, np.arange(1, most + 1)).all()
        if is_code and (part[1:] != part[:-1]).any():
            return (year * (2 if part.max() == 2 and most == 4 else most) + part).astype(np.int64)
    if (values % 1 == 0).all():
        dates = pd.to_datetime(times.astype(np.int64).astype(str), format="%Y%m%d", errors="coerce")
        return (
            _ticks(dates) if values[0] > 1e7 and dates.notna().all() else times.to_numpy(np.int64)
        )
    steps = np.diff(values)
    return np.append(0, np.cumsum(np.rint(steps / steps.min(initial=np.inf)))).astype(np.int64)
