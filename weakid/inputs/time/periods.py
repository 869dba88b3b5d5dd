"""Count time in its own steps, so that a period that no row has is still a period.

The step is the user's, or else it comes from the distances between a unit's consecutive times. Whatever
makes it doubtful is returned as a caution.
"""

from __future__ import annotations

import datetime
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from weakid.core.types import FloatArray, IntArray
from weakid.inputs.time.scales import (
    CODES,
    distinct_times,
    nature_of,
    read_time_step,
    step_name,
    tick_unit,
    ticks_of,
    year_and_part,
)
from weakid.storage.records import stored

# A step must suit all but this share of the distances. The others are off its grid.
STRAY_SHARE = 0.2
# One stray row makes two distances.
_STRAY_DISTANCES = 2
# A distance is on the grid within this share of a step, and on the calendar within this share of a month.
_STEP_SLACK = 0.15
_MONTH_SLACK = 0.25
# Dates are business days if less than this share falls on weekends, where every day would give 2/7.
_WEEKEND_SHARE = 0.1
# Times that lie so many of their common divisor apart are uneven waves, and a gap so long is notable.
_MANY_STEPS = 5
# Gaps that recur more rarely than this, as a yearly holiday does, lose few rows.
_LONGEST_CYCLE = 31
# Units may end these periods on different days, as firms end their fiscal years.
_CALENDAR_STEPS = ("1 year", "1 quarter", "1 month", "1 week")
_REMEDY = "Pass time_step= to confirm or change that step."


@stored("TimeStep", "scale size origin phase is_uneven is_given")
@dataclass(frozen=True)
class TimeStep:
    """A step of `size` ticks of a `scale`. A period begins `phase` steps after the tick `origin`.

    If the times are `is_uneven` waves, each distance between two of them is rounded to steps instead.
    A step that `is_given` is the user's.
    """

    scale: str
    size: float
    origin: float = 0
    phase: float = 0.0
    is_uneven: bool = False
    is_given: bool = False

    def __str__(self) -> str:
        return ("about " if self.is_uneven else "") + step_name(self.scale, self.size)

    def positions(self, time: pd.Series) -> FloatArray:
        """Return each row's time in steps. The whole part is its period."""
        places, times = distinct_times(time)
        return self.of_ticks(ticks_of(times, self.scale))[places]

    def periods(self, time: pd.Series) -> IntArray:
        """Return each row's period, counted from the first."""
        periods = np.floor(self.positions(time)).astype(np.int64)
        return periods - periods.min()

    def extended(self, known: pd.Series, every: pd.Series) -> TimeStep:
        """Return the step for `every` time. The new ones may show, say, that the `known` were codes."""
        if self.is_given or every.nunique() == len(known):
            return self
        other = find_step(every.drop_duplicates(), None)[0]
        agrees = not np.ptp(other.periods(every)[: len(known)] - self.periods(known))
        return other if other.scale != self.scale and agrees else self

    def of_ticks(self, ticks: np.ndarray) -> FloatArray:
        if self.is_uneven:
            return np.append(0, np.cumsum(np.rint(np.diff(ticks) / self.size)))
        # The last term keeps rounding error from moving a period's first moment into the one before.
        return (ticks - self.origin) / self.size - self.phase + 1e-6


@dataclass(frozen=True, eq=False)
class _Pairs:
    """Each two consecutive times of one unit, as places among the distinct times.

    Units that `are_made_up` stand in where several rows of a real one share a time.
    """

    earlier: IntArray
    later: IntArray
    units: IntArray
    are_made_up: bool

    @classmethod
    def of(cls, places: IntArray, units: IntArray) -> _Pairs:
        """Where a unit has several rows at one time, its first rows are one series, its second another."""
        count = int(places.max()) + 1
        keys = np.sort(units.astype(np.int64) * count + places)
        if are_made_up := bool((np.diff(keys) == 0).any()):
            repeat = np.arange(len(keys)) - np.searchsorted(keys, keys)
            series = pd.factorize(keys // count * (repeat.max() + 1) + repeat)[0]
            keys = np.sort(series * count + keys % count)
        owners, own = np.divmod(keys, count)
        is_pair = np.diff(owners) == 0
        if units.any() and not is_pair.any():
            return cls.of(places, 0 * units)
        return cls(own[:-1][is_pair], own[1:][is_pair], owners[1:][is_pair], are_made_up)

    def distances(self, ticks: np.ndarray) -> np.ndarray:
        return ticks[self.later] - ticks[self.earlier]


def find_step(
    time: pd.Series, units: IntArray | None, given: Any = None
) -> tuple[TimeStep, list[str]]:
    """Return the step of the rows' `time`, which is `given` or seen within `units`, and any cautions."""
    places, times = distinct_times(time)
    pairs = _Pairs.of(places, np.zeros(len(places), dtype=int) if units is None else units)
    if given is not None:
        step = _aligned(TimeStep(*read_time_step(given, times), is_given=True), times, pairs)
        return step, _off_the_grid(step, times, pairs, time.name)
    step = _aligned(_guessed(times, pairs), times, pairs)
    cautions = _off_the_grid(step, times, pairs, time.name)
    cautions += _other_readings(step, times, time.name)
    cautions += _regular_gaps(step, times, pairs, time.name)
    return step, cautions


def _guessed(times: pd.Series, pairs: _Pairs) -> TimeStep:
    nature = nature_of(times)
    if nature == "label":
        return TimeStep("label", 1)
    if nature == "date":
        return _step_on(_scale_of_dates(times, pairs), times, pairs)
    if nature == "duration":
        return _step_on("nanosecond", times, pairs)
    plain = _step_on("number", times, pairs)
    for scale, most in CODES.items():
        parts = year_and_part(times, most)
        if parts and 1000 < parts[0][0] < parts[0][-1]:
            code = _step_on(scale, times, pairs)
            # Numbers of days can look like codes by chance, and are then less regular as codes.
            is_exact = not code.is_uneven and code.size % 1 == 0
            is_better = _single_steps(code, times, pairs) >= _single_steps(plain, times, pairs)
            return code if is_exact and is_better else plain
    return plain


def _single_steps(step: TimeStep, times: pd.Series, pairs: _Pairs) -> int:
    steps = pairs.distances(ticks_of(times, step.scale)) / step.size
    return int((np.rint(steps) == 1).sum())


def _scale_of_dates(times: pd.Series, pairs: _Pairs) -> str:
    if not len(pairs.units):
        return "day"
    days = ticks_of(times, "day")
    in_days = pairs.distances(days)
    if (in_days == 0).mean() > STRAY_SHARE:
        return "nanosecond"
    is_monthly = _is_whole(pairs.distances(ticks_of(times, "month")), _MONTH_SLACK)
    # Steps of four weeks are nearly months, but thirteen make a year.
    is_four_weekly = in_days.min() == 28 and not (in_days % 28).any() and len(times) > 2
    if is_monthly.mean() >= 1 - STRAY_SHARE and not is_four_weekly:
        return "month"
    weekends = (days[np.append(pairs.earlier, pairs.later)] % 7 >= 5).mean()
    is_daily = _shortest(in_days, pairs.units) < _MANY_STEPS
    return "business day" if is_daily and weekends < _WEEKEND_SHARE else "day"


def _is_whole(distances: np.ndarray, slack: float) -> np.ndarray:
    return (np.abs(distances - np.rint(distances)) <= slack) & (distances > slack)


def _shortest(distances: np.ndarray, units: IntArray) -> float:
    """Return the shortest distance, leaving out a few units, or else one stray row."""
    positive = pd.Series(distances).where(distances > 0)
    least = positive.groupby(units).transform("min").quantile(STRAY_SHARE, interpolation="lower")
    return float(max(least, positive.nsmallest(1 + _n_stray(distances)).max()))


def _n_stray(distances: np.ndarray) -> int:
    """Return how many distances may be left out for one stray row: none, if they are few."""
    return _STRAY_DISTANCES if len(distances) * STRAY_SHARE >= _STRAY_DISTANCES else 0


def _step_on(scale: str, times: pd.Series, pairs: _Pairs) -> TimeStep:
    """Return the largest step that most units' distances are multiples of, or else their usual distance."""
    ticks = ticks_of(times, scale)
    distances = pairs.distances(ticks)
    if not len(distances):
        return TimeStep(scale, 1)
    is_whole = _is_whole(distances, _MONTH_SLACK if scale == "month" else 1e-6)
    shortest = _shortest(distances, pairs.units)
    if is_whole.mean() >= 1 - STRAY_SHARE:
        whole = np.round(distances[is_whole]).astype(np.int64)
        size = _common_divisor(whole, pairs.units[is_whole], pairs.are_made_up)
        if shortest < _MANY_STEPS * size or (whole == size).sum() > _STRAY_DISTANCES:
            return TimeStep(scale, size)
    usual = distances[(distances > shortest / 1.5) & (distances < 1.5 * shortest)].mean()
    # Waves are rounded one by one only if all the units share them.
    return TimeStep(scale, float(usual), is_uneven=bool(np.diff(ticks).min() > usual / 1.5))


def _common_divisor(distances: IntArray, units: IntArray, are_made_up: bool) -> int:
    """Take in ever rarer distances, until their divisor suits all but a stray row in a few units."""
    commonest_first = pd.Series(distances).value_counts().index.to_numpy()
    for size in pd.unique(np.gcd.accumulate(commonest_first)):
        n_off = np.bincount(units, distances % size > 0)
        if n_off.sum() <= _n_stray(distances):
            break
        # A real unit that is often off the grid has a finer one. A made-up one may mix two year-ends.
        is_stray = are_made_up or n_off.max() <= _STRAY_DISTANCES
        if is_stray and (n_off[units] > 0).mean() <= STRAY_SHARE:
            break
    return int(size)


def _aligned(step: TimeStep, times: pd.Series, pairs: _Pairs) -> TimeStep:
    """Begin the periods with the calendar's, or at the first time, unless times straddle that border."""
    ticks = ticks_of(times, step.scale)
    # The hours of dates begin with the clock's.
    has_calendar = tick_unit(step.scale) in ("month", "day", "business day")
    if not has_calendar and not (step.is_given and nature_of(times) == "date"):
        step = replace(step, origin=ticks[0].item())
    steps = pairs.distances(ticks) / step.size
    is_on_grid = _is_whole(steps, _MONTH_SLACK)
    if step.is_given and is_on_grid.sum() < (1 - STRAY_SHARE) * len(steps):
        return step  # the user's periods pool the times
    best = step
    fewest = np.inf
    for phase in np.arange(24) / 24:
        moved = replace(step, phase=float(phase))
        counted = pairs.distances(np.floor(moved.of_ticks(ticks)))
        miscounted = (is_on_grid & (counted != np.rint(steps))).sum()
        if miscounted < fewest:
            best = moved
            fewest = miscounted
        if not fewest:
            break
    return best


def _off_the_grid(step: TimeStep, times: pd.Series, pairs: _Pairs, name: Any) -> list[str]:
    ticks = ticks_of(times, step.scale)
    positions = step.of_ticks(ticks)
    is_calendar = str(step) in _CALENDAR_STEPS
    if step.is_given and (is_calendar or tick_unit(step.scale) == "month"):
        return []
    counted = pairs.distances(np.floor(positions))
    slack = _MONTH_SLACK / step.size if step.scale == "month" else _STEP_SLACK
    is_off = (np.abs(pairs.distances(ticks) / step.size - counted) > slack) | (counted == 0)
    remedy = "" if step.is_given else f" {_REMEDY}"
    if is_off.any():
        at = int(is_off.argmax())
        shown = _shown(times, pairs.earlier[at], pairs.later[at])
        return [
            f"Time counts in steps of {step}, and {name} is off that grid in {is_off.sum():,} "
            f"place(s), as from {shown}. That distance counts as {counted[at]:.0f} step(s).{remedy}"
        ]
    within_period = positions % 1
    if step.is_given or is_calendar or np.ptp(within_period) <= _STEP_SLACK:
        return []
    shown = _shown(times, *sorted([within_period.argmin(), within_period.argmax()]))
    return [
        f"Time counts in steps of {step}, as {name} does within units. The units are not on one grid: "
        f"{shown} is no whole number of steps.{remedy}"
    ]


def _other_readings(step: TimeStep, times: pd.Series, name: Any) -> list[str]:
    if (step.scale, step.size) == ("day", 1):
        days = ticks_of(times, "day")
        if np.ptp(days) >= 7 and len(np.unique(days % 7)) < 7:
            return [f"{name} counts in steps of 1 day, though some weekday never occurs. {_REMEDY}"]
    parts = year_and_part(times, CODES[step.scale]) if step.scale in CODES else None
    if parts is None or step.size % (364 if step.scale == "week code" else 12) == 0:
        return []
    year, part = parts
    if step.scale == "week code":
        crossed = np.setdiff1d(np.arange(year[0], year[-1]), year[part == 53]).astype(int)
        # The 28th of December is always in the last week of its year.
        long = [x for x in crossed if datetime.date(x, 12, 28).isocalendar().week == 53]
        return [
            f"No {name} is in week 53 of {x}, so that year has 52 steps, as in Stata. In the ISO "
            "calendar it has 53: if that is meant, convert to dates. time_step='week' settles it."
            for x in long[:1]
        ]
    # Of five digits, the last can count quarters at most. Of six, the last two can count months.
    has_two_digits = times.iloc[0] > 100_000 or np.round(float(times.iloc[0]) * 10, 2) % 1 != 0
    if step.scale == "half-year code" or (step.scale == "quarter code" and has_two_digits):
        unit = step.scale.removesuffix(" code")
        other = "month" if has_two_digits else "quarter"
        return [
            f"{name} has codes such as {times.iloc[-1]}, read as a year and its {unit}, in steps of "
            f"{step}. They could be the first {other}s of each year. Pass time_step={unit!r} or {other!r}."
        ]
    return []


def _regular_gaps(step: TimeStep, times: pd.Series, pairs: _Pairs, name: Any) -> list[str]:
    """Look for gaps that suggest a misread time: in most rows, or in most units and long or recurring."""
    periods = np.floor(step.of_ticks(ticks_of(times, step.scale)))
    apart = pd.Series(pairs.distances(periods)).value_counts().drop(0, errors="ignore")
    if apart.empty:
        return []
    # A period is common unless few rows have it, beside a typical row's period.
    used, places, counts = np.unique(
        periods[np.append(pairs.earlier, pairs.later)], return_inverse=True, return_counts=True
    )
    common = used[counts > STRAY_SHARE * np.median(counts[places])]
    gaps = np.flatnonzero(np.diff(common) > 1)
    longest_gap = np.diff(common).max(initial=0)
    longest_run = np.diff([-1, *gaps, len(common) - 1]).max()
    cycles = pd.Series(np.diff(common[gaps])).value_counts()
    if apart.max() > 1.5 * apart.get(1, 0):
        found = f"a unit's rows are most often {apart.idxmax():.0f} steps apart"
    elif longest_gap >= max(_MANY_STEPS, longest_run / 2):
        at = np.searchsorted(periods, common[1 + np.diff(common).argmax()])
        found = f"most units have a gap of {longest_gap:.0f} steps before {_shown(times, at)}"
    elif cycles.max() >= max(2, 0.6 * cycles.sum()) and cycles.idxmax() <= _LONGEST_CYCLE:
        found = f"most units have a gap every {cycles.idxmax():.0f} steps"
    else:
        return []
    return [
        f"{name} counts in steps of {step}, and {found}, which a lag does not bridge. {_REMEDY}"
    ]


def _shown(times: pd.Series, *places: Any) -> str:
    return " to ".join(str(times.iloc[at]).removesuffix(" 00:00:00") for at in places)
