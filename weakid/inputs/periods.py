"""Count time in its own steps, so that a period that no row has is still a period."""

from __future__ import annotations

import numpy as np
import pandas as pd

from weakid.core.types import FloatArray, IntArray
from weakid.errors import DataError
from weakid.inputs.columns import floats, kind_of

# Times that are all at least this many days or units apart count in their own shortest step.
_UNEVEN = 5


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
    days = pd.DatetimeIndex(times).tz_localize(None).to_numpy().astype("datetime64[D]")
    if not pd.Index(days).is_unique:
        return pd.DatetimeIndex(times).asi8
    if np.diff(days).astype(int).min(initial=_UNEVEN) >= _UNEVEN:
        return _in_shortest_steps(np.diff(days).astype(int))
    # Trading days have no gap at weekends.
    return np.busday_count(days[0], days) if np.is_busday(days).all() else days.astype(np.int64)


def _in_shortest_steps(steps: FloatArray) -> IntArray:
    """Count distances that are nearly multiples of the shortest, as months are in days."""
    unit = steps[steps < 1.5 * steps.min()].mean() if len(steps) else 1
    return np.append(0, np.cumsum(np.rint(steps / unit))).astype(np.int64)


def _of_numbers(times: pd.Series) -> IntArray:
    values = floats(times)
    # Codes such as 19904, 1990.4, 199012 and 199052 run on into the next year.
    for scale, base, most in ((1, 10, 4), (10, 10, 4), (1, 100, 53), (100, 100, 12)):
        year, part = np.divmod(np.round(values * scale, 2), base)
        is_code = 1000 < year[0] < year[-1] < 3000 and np.isin(part, np.arange(1, most + 1)).all()
        if is_code and (part[1:] != part[:-1]).any():
            count = next(count for count in (2, 4, 12, 52) if part.max() <= count + (count == 52))
            return np.append(0, np.cumsum(np.maximum(np.diff(year * count + part), 1))).astype(
                np.int64
            )
    if (values % 1 != 0).any():
        return _in_shortest_steps(np.diff(values))
    whole = times.to_numpy(np.int64)
    dates = pd.to_datetime(pd.Series(whole.astype(str)), format="%Y%m%d", errors="coerce")
    if values[0] > 1e7 and dates.notna().all():
        return _ticks(dates)
    steps = np.diff(whole) // max(np.gcd.reduce(np.diff(whole)), 1)
    return _in_shortest_steps(steps) if steps.min(initial=_UNEVEN) >= _UNEVEN else whole
