"""Convert dates, periods, codes and numbers to "ticks": counts of a unit such as months or days."""

from __future__ import annotations

import datetime
import numbers
import re
from typing import Any

import numpy as np
import pandas as pd

from weakid.core.types import FloatArray, IntArray
from weakid.errors import DataError, WeakIDError
from weakid.inputs.columns import NUMERIC_KINDS, floats, kind_of

_SECOND = 10**9
_DAY = 86_400 * _SECOND
# Each unit as a scale and a number of its ticks. Within a scale the longest unit comes first.
UNITS = {
    "year": ("month", 12),
    "half-year": ("month", 6),
    "quarter": ("month", 3),
    "month": ("month", 1),
    "week": ("day", 7),
    "day": ("day", 1),
    "business day": ("business day", 1),
    "hour": ("nanosecond", 3600 * _SECOND),
    "minute": ("nanosecond", 60 * _SECOND),
    "second": ("nanosecond", _SECOND),
    "nanosecond": ("nanosecond", 1),
}
# The scales of numbers such as 19904 or 1990.12, a year and then a part of it, with the parts per year.
CODES = {"half-year code": 2, "quarter code": 4, "month code": 12, "week code": 53}
# The factor that makes such a number whole, and the base that then divides the year from the part.
_LAYOUTS = ((1, 10), (10, 10), (1, 100), (100, 100))
_DATES = ("date", "datetime", "datetime64")


def distinct_times(time: pd.Series) -> tuple[IntArray, pd.Series]:
    """Return each row's place among the distinct times, and those in order."""
    if kind_of(time) == "category":
        labels = pd.Series(time.cat.categories)
        has_own_order = (
            kind_of(labels) in ("text", "interval") or not labels.is_monotonic_increasing
        )
        if not (time.cat.ordered and has_own_order):
            time = time.astype(time.cat.categories.dtype)
    if kind_of(time) == "text":
        raise DataError(
            "time holds text, whose alphabetical order need not be that of time. Convert it with "
            "pd.to_datetime or pd.to_numeric, or make it an ordered Categorical."
        )
    if kind_of(time) == "interval":
        time = pd.Series(pd.IntervalIndex(time).mid)
    if kind_of(time) == "floating" and np.isinf(floats(time)).any():
        raise DataError("time has infinite values. Make them NaN to have those rows dropped.")
    places, times = pd.factorize(time, sort=True)
    return places, pd.Series(times)


def nature_of(times: pd.Series) -> str:
    """Return "date", "duration", "number", or "label" for what has only an order."""
    kind = kind_of(times)
    if kind in (*_DATES, "period") or _parsed_dates(times) is not None:
        return "date"
    if "timedelta" in kind:
        return "duration"
    return "number" if kind in NUMERIC_KINDS else "label"


def ticks_of(times: pd.Series, scale: str) -> np.ndarray:
    """Return rising `times` on a scale of `UNITS` or `CODES`, or "number", "year number" or "label".

    Months count from January 1970 and days from a Monday, so that multiples begin years and weeks.
    """
    kind = kind_of(times)
    if scale == "label":
        return times.cat.codes.to_numpy(np.int64) if kind == "category" else np.arange(len(times))
    if scale == "number" and kind in NUMERIC_KINDS:
        return floats(times) if kind == "floating" else times.to_numpy(np.int64)
    if scale == "year number" and kind in NUMERIC_KINDS:
        # A month's fraction may have been rounded down, as in 1990.08.
        return 12 * (floats(times) - 1970) + 0.1
    if scale in CODES and (parts := year_and_part(times, CODES[scale])):
        return _ticks_of_codes(*parts, CODES[scale])
    if scale == "nanosecond" and "timedelta" in kind:
        return pd.TimedeltaIndex(times).as_unit("ns").asi8
    if scale.endswith("number") or scale in CODES or nature_of(times) != "date":
        raise DataError(f"The time {times.iloc[-1]} cannot be counted in steps like the others.")
    if scale == "nanosecond":
        return _timestamps(times).as_unit("ns").asi8
    days = _days(times)
    if scale == "month":
        months = days.astype("datetime64[M]")
        first = months.astype("datetime64[D]")
        length = (months + 1).astype("datetime64[D]") - first
        return months.astype(np.int64) + (days - first) / length
    monday = np.datetime64("1970-01-05")
    if scale == "day":
        return (days - monday).astype(np.int64)
    weeks, weekday = np.divmod((days - monday).astype(np.int64), 7)
    # A weekend lies between Friday and Monday.
    return 5 * weeks + np.array([0, 1, 2, 3, 4, 4.3, 4.7])[weekday]


def _days(times: pd.Series) -> np.ndarray:
    """Return the dates by the local calendar, and of periods their last days."""
    if kind_of(times) == "period":
        return pd.PeriodIndex(times).asfreq("D", how="end").asi8.astype("datetime64[D]")
    return _timestamps(times).tz_localize(None).to_numpy().astype("datetime64[D]")


def _timestamps(times: pd.Series) -> pd.DatetimeIndex:
    if kind_of(times) == "period":
        return pd.PeriodIndex(times).to_timestamp()
    return pd.DatetimeIndex(times if kind_of(times) in _DATES else _parsed_dates(times))


def _parsed_dates(times: pd.Series) -> pd.Series | None:
    """Return numbers such as 19901231 as dates, or None if some are not."""
    if kind_of(times) not in NUMERIC_KINDS:
        return None
    values = floats(times)
    if not ((values > 1e7) & (values < 1e8) & (values % 1 == 0)).all():
        return None
    text = pd.Series(values.astype(np.int64).astype(str))
    dates = pd.to_datetime(text, format="%Y%m%d", errors="coerce")
    return None if dates.hasnans else dates


def year_and_part(times: pd.Series, most: int) -> tuple[FloatArray, FloatArray] | None:
    """Split codes into years and their parts from 1 to `most`, or return None if they are no such codes.

    Years of four digits are preferred to years of two.
    """
    if kind_of(times) not in NUMERIC_KINDS:
        return None
    for first, last in ((1001, 2999), (0, 199)):
        for factor, base in _LAYOUTS:
            year, part = np.divmod(np.round(floats(times) * factor, 2), base)
            if first <= year[0] and year[-1] <= last and np.isin(part, range(1, most + 1)).all():
                return year, part
    return None


def _ticks_of_codes(year: FloatArray, part: FloatArray, most: int) -> FloatArray:
    """Weeks become days, and other parts months. A year has 52 weeks unless a 53rd occurs."""
    if most != CODES["week code"]:
        return 12 * (year - 1970) + (part - 1) * 12 / most
    long_years_before = np.searchsorted(year[part == 53], year)
    return 7 * (52 * year + long_years_before + part - 1)


def tick_unit(scale: str) -> str:
    """Return the scale of `UNITS` in whose ticks numbers on this `scale` count."""
    if scale in CODES or scale == "year number":
        return "day" if scale == "week code" else "month"
    return scale


def read_time_step(given: Any, times: pd.Series) -> tuple[str, float]:
    """Return the scale on which to count `times`, and the ticks in the step that the user has `given`."""
    nature = nature_of(times)
    if isinstance(given, numbers.Real) and not isinstance(given, bool | np.timedelta64):
        if not 0 < float(given) < np.inf:
            raise _invalid(given)
        if nature == "label" or kind_of(times) in NUMERIC_KINDS:
            return "label" if nature == "label" else "number", float(given)
        raise _mismatch(given, times, "a unit such as 'year' or '2 weeks', or a Timedelta")
    unit, count = _unit_and_count(given)
    scale, length = UNITS[unit]
    if nature == "date":
        return scale, count * length
    if nature == "duration" and scale in ("day", "nanosecond"):
        return "nanosecond", count * length * (_DAY if scale == "day" else 1)
    if nature == "number" and (found := _numbers_in(unit, times)):
        return found[0], count * found[1]
    raise _mismatch(given, times, "a number in their own units, or convert them to dates")


def _numbers_in(unit: str, times: pd.Series) -> tuple[str, float] | None:
    """Read numbers as codes of the `unit` or of a shorter one, or else as years and their fractions."""
    scale, length = UNITS[unit]
    values = floats(times)
    is_whole = (values % 1 == 0).all()
    if unit == "year" and values.max() < 10_000:
        return "year number", length
    for code, most in CODES.items():
        fits_unit = (
            unit == "week" if code == "week code" else scale == "month" and length * most >= 12
        )
        if fits_unit and year_and_part(times, most):
            return code, length
    return ("year number", length) if scale == "month" and not is_whole else None


def _unit_and_count(given: Any) -> tuple[str, int]:
    if isinstance(given, np.timedelta64) and np.datetime_data(given.dtype)[0] in ("Y", "M"):
        given = str(given)  # such as "3 months", which have no fixed length
    if isinstance(given, datetime.timedelta | np.timedelta64):
        length = pd.Timedelta(given).value
        if length > 0:
            return ("nanosecond", length) if length % _DAY else ("day", length // _DAY)
    elif isinstance(given, str):
        found = re.fullmatch(r"([1-9]\d*)? ?(.+?)s?", given.strip().casefold().replace("_", " "))
        if found and found[2] in UNITS:
            return found[2], int(found[1] or 1)
    raise _invalid(given)


def _invalid(given: Any) -> WeakIDError:
    return WeakIDError(
        f"time_step={given!r} is not valid. Give a positive number or Timedelta, or one of "
        f"{', '.join(map(repr, UNITS))}, perhaps with a count, as in '5 years'."
    )


def _mismatch(given: Any, times: pd.Series, remedy: str) -> DataError:
    return DataError(
        f"time_step={given!r} does not fit times such as {times.iloc[0]}. Give {remedy}."
    )


def step_name(scale: str, size: float) -> str:
    """Return so many ticks in words, as "1 quarter" or "5 years"."""
    units = {unit: length for unit, (own, length) in UNITS.items() if own == tick_unit(scale)}
    if not units:
        return f"{size:.10g}" if size % 1 == 0 else f"{size:.4g}"
    whole = [unit for unit, length in units.items() if size % length == 0]
    unit = whole[0] if whole else list(units)[-1]
    count = size / units[unit]
    return f"{count:.4g} {unit}{'' if count == 1 else 's'}"
