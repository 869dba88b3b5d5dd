"""Find the step of time and number the periods, so that a period without rows counts as a gap.

The user gives the step, or it is inferred from the distances between each unit's consecutive times.
Times are first put on a numeric scale, as "ticks" (see `scales`). Reasons to doubt a step are returned
as cautions.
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
    UNITS,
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
# One row off the grid spoils two distances: those before and after it.
_STRAY_DISTANCES = 2
# A distance is on the grid within this share of a step, and on the calendar within this share of a month.
_STEP_SLACK = 0.15
_MONTH_SLACK = 0.25
# Only distances within this share of a step of a whole number help to place the periods' borders.
_BORDER_SLACK = 0.25
# Dates are business days if less than this share falls on weekends, where every day would give 2/7.
_WEEKEND_SHARE = 0.1
# If the shortest distance is this many times the distances' common divisor, that divisor is not the
# step: the times are uneven waves of a survey. A gap of this many steps also counts as long.
_MANY_STEPS = 5
# Gaps that recur at longer intervals than this many steps, as a yearly holiday does, get no caution.
_LONGEST_CYCLE = 31
# Units may end these periods on different days, as firms end their fiscal years.
_CALENDAR_STEPS = [UNITS[unit] for unit in ("year", "quarter", "month", "week")]
_REMEDY = "Pass time_step= to confirm or change that step."


@stored("TimeStep", "scale size origin phase is_uneven is_given")
@dataclass(frozen=True)
class TimeStep:
    """A step of `size` ticks of a `scale`. A period begins `phase` steps after the tick `origin`.

    `is_uneven` marks unevenly spaced times, such as a survey's waves. Each distance between consecutive
    times is then rounded to whole steps. `is_given` marks a step that the user chose.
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
        """Return the step for `every` time, of which the first are the fit's `known` times.

        New times may show another scale, as 199101 after 199012 shows codes of months. That scale is used
        if it leaves the known times the same numbers of periods apart.
        """
        if self.is_given or every.nunique() == len(known):
            return self
        other = find_step(every.drop_duplicates(), None)[0]
        agrees = not np.ptp(other.periods(every)[: len(known)] - self.periods(known))
        return other if other.scale != self.scale and agrees else self

    def of_ticks(self, ticks: np.ndarray) -> FloatArray:
        """Return distinct, rising `ticks` in steps. The whole part is the period."""
        if self.is_uneven:
            return np.append(0, np.cumsum(np.rint(np.diff(ticks) / self.size)))
        # The last term keeps rounding error from moving a period's first moment into the one before.
        return (ticks - self.origin) / self.size - self.phase + 1e-6


@dataclass(frozen=True, eq=False)
class _Pairs:
    """The pairs of consecutive times within each unit, as positions among the distinct times.

    If a unit has several rows at one time, it is split into artificial units, and `are_split` is True.
    """

    earlier: IntArray
    later: IntArray
    units: IntArray
    are_split: bool

    @classmethod
    def of(cls, places: IntArray, units: IntArray) -> _Pairs:
        """Pair the rows' `places` in time within `units`, or across them if no unit has two times.

        Where a unit has several rows at one time, the first of each time form one series, the second
        another, and so on.
        """
        count = int(places.max()) + 1
        keys = np.sort(units.astype(np.int64) * count + places)
        if are_split := bool((np.diff(keys) == 0).any()):
            repeat = np.arange(len(keys)) - np.searchsorted(keys, keys)
            series = pd.factorize(keys // count * (repeat.max() + 1) + repeat)[0]
            keys = np.sort(series * count + keys % count)
        owners, own = np.divmod(keys, count)
        is_pair = np.diff(owners) == 0
        if units.any() and not is_pair.any():
            return cls.of(places, 0 * units)
        return cls(own[:-1][is_pair], own[1:][is_pair], owners[1:][is_pair], are_split)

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
    step = _aligned(_inferred_step(times, pairs), times, pairs)
    cautions = _off_the_grid(step, times, pairs, time.name)
    cautions += _other_readings(step, times, time.name)
    cautions += _regular_gaps(step, times, pairs, time.name)
    return step, cautions


def _inferred_step(times: pd.Series, pairs: _Pairs) -> TimeStep:
    """Infer the scale and the size of the step from the type of the `times` and their distances."""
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
        if parts is None:
            continue
        years = parts[0]
        # Unasked, numbers are codes only if they span several years of four digits.
        if 1000 < years[0] < years[-1]:
            code = _step_on(scale, times, pairs)
            # Numbers of days can look like codes by chance, and are then less regular as codes.
            is_exact = not code.is_uneven and code.size % 1 == 0
            is_better = _single_steps(code, times, pairs) >= _single_steps(plain, times, pairs)
            return code if is_exact and is_better else plain
    return plain


def _single_steps(step: TimeStep, times: pd.Series, pairs: _Pairs) -> int:
    """Count the pairs that are one step apart."""
    steps = pairs.distances(ticks_of(times, step.scale)) / step.size
    return int((np.rint(steps) == 1).sum())


def _scale_of_dates(times: pd.Series, pairs: _Pairs) -> str:
    """Choose among months, business days, days and nanoseconds."""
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
    """Mark the distances that are within `slack` of a positive whole number."""
    return (np.abs(distances - np.rint(distances)) <= slack) & (distances > slack)


def _shortest(distances: np.ndarray, units: IntArray) -> float:
    """Return the shortest positive distance, ignoring a few units or one row that have shorter ones."""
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
        size = _common_divisor(whole, pairs.units[is_whole], pairs.are_split)
        if shortest < _MANY_STEPS * size or (whole == size).sum() > _STRAY_DISTANCES:
            return TimeStep(scale, size)
    usual = distances[(distances > shortest / 1.5) & (distances < 1.5 * shortest)].mean()
    # Waves are rounded one by one only if all the units share them.
    return TimeStep(scale, float(usual), is_uneven=bool(np.diff(ticks).min() > usual / 1.5))


def _common_divisor(distances: IntArray, units: IntArray, are_split: bool) -> int:
    """Return the distances' greatest common divisor, ignoring a few rows that are off its grid.

    Distances are included from the commonest to the rarest, until the divisor suits all but one row,
    or all but one row in each of a few units.
    """
    commonest_first = pd.Series(distances).value_counts().index.to_numpy()
    for size in pd.unique(np.gcd.accumulate(commonest_first)):
        n_off = np.bincount(units, distances % size > 0)
        if n_off.sum() <= _n_stray(distances):
            break
        # A unit that is often off the grid has a finer step, unless it is an artificial one, which may
        # mix rows with different year-ends.
        is_stray = are_split or n_off.max() <= _STRAY_DISTANCES
        if is_stray and (n_off[units] > 0).mean() <= STRAY_SHARE:
            break
    return int(size)


def _aligned(step: TimeStep, times: pd.Series, pairs: _Pairs) -> TimeStep:
    """Choose where periods begin: with the calendar's periods, or else at the first time.

    If times fall on both sides of that border, shift it to the phase that miscounts fewest distances.
    """
    ticks = ticks_of(times, step.scale)
    # A given step of hours or minutes is aligned with the clock, and not with the first time.
    has_calendar = tick_unit(step.scale) in ("month", "day", "business day")
    if not has_calendar and not (step.is_given and nature_of(times) == "date"):
        step = replace(step, origin=ticks[0].item())
    steps = pairs.distances(ticks) / step.size
    is_on_grid = _is_whole(steps, _BORDER_SLACK)
    if step.is_given and is_on_grid.sum() < (1 - STRAY_SHARE) * len(steps):
        return step  # the user's step is coarser than the times, and groups them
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
    """Return a caution if times are not whole numbers of steps apart, within units or across them."""
    ticks = ticks_of(times, step.scale)
    positions = step.of_ticks(ticks)
    is_calendar = not step.is_uneven and (tick_unit(step.scale), step.size) in _CALENDAR_STEPS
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
    """Return a caution if the times could as well be on another scale, such as business days."""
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
    # Ignore periods with far fewer rows than the median row's period has.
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
