"""Generated panels whose true periods are known, with their time written in many ways.

Each lag must equal a merge on the true period, or weakid must warn or refuse and name the step.
`python -m tests.inputs.time.calendars 20000` runs so many cases.
"""

import re
import sys
import warnings
from collections import Counter

import numpy as np
import pandas as pd

import weakid

MONTHS = {"year": 12, "quarter": 3, "month": 1}
SPELLINGS = {
    "year": ["start", "end", "last weekday", "period", "count", "yyyymm", "yyyymmdd", "days"],
    "quarter": [
        "start",
        "end",
        "period",
        "count",
        "yyyyq",
        "yyyy.q",
        "yyyy0q",
        "yyyymm",
        "fraction",
    ],
    "month": [
        "start",
        "end",
        "last weekday",
        "zoned",
        "period",
        "yyyymm",
        "yymm",
        "fraction",
        "days",
    ],
    "week": ["start", "zoned", "period", "count", "yyyyww", "yyyymmdd", "days"],
    "business day": ["start", "zoned", "count", "yyyymmdd"],
}
FAULTS = ["none", "holes", "common gap", "other ends", "stray unit", "stray row", "mistyped"]


def dates_of(unit, counts, ends):
    """Return a day in each period since 1970, which is `ends` months or days later for some rows."""
    if unit in MONTHS:
        return (MONTHS[unit] * counts + ends).astype("datetime64[M]").astype("datetime64[D]")
    monday = np.datetime64("1970-01-05")
    return monday + 7 * counts + ends if unit == "week" else np.busday_offset(monday, counts)


def spelt(unit, spelling, counts, dates):
    days = pd.Series(pd.DatetimeIndex(dates))
    year, month, quarter = days.dt.year, days.dt.month, days.dt.quarter
    return {
        "start": lambda: days,
        "end": lambda: days + pd.offsets.MonthEnd(0),
        "last weekday": lambda: days + pd.offsets.BMonthEnd(0),
        "zoned": lambda: (days + pd.Timedelta(hours=9)).dt.tz_localize("America/New_York"),
        "period": lambda: days.dt.to_period(unit[0].upper()),
        "count": lambda: pd.Series(counts),
        "days": lambda: (days - pd.Timestamp("1960")).dt.days,
        "fraction": lambda: year + (month - 1) / 12,
        "yyyyq": lambda: 10 * year + quarter,
        "yyyy.q": lambda: year + quarter / 10,
        "yyyy0q": lambda: 100 * year + quarter,
        "yyyymm": lambda: 100 * year + month,
        "yymm": lambda: 100 * (year - 1900) + month,
        "yyyyww": lambda: (days.dt.isocalendar() @ [100, 1, 0]).astype(int),
        "yyyymmdd": lambda: 10_000 * year + 100 * month + days.dt.day,
    }[spelling]()


def draw(seed):
    """Return a panel with the true period `t`, NaN in a stray row, and what was done to it."""
    rng = np.random.default_rng(seed)
    unit = rng.choice(list(SPELLINGS))
    spelling, fault = rng.choice(SPELLINGS[unit]), rng.choice(FAULTS)
    n_units, length = rng.choice([1, 3, 8, 20]), rng.integers(8, 40)
    per_year = {"year": 1, "quarter": 4, "month": 12, "week": 52, "business day": 260}[unit]
    ids, counts = np.divmod(np.arange(n_units * length), length)
    kept = rng.random(len(ids)) > (rng.uniform(0.05, 0.4) if fault == "holes" else 0)
    if fault == "common gap":
        kept = ~np.isin(counts, rng.integers(2, length - 3) + np.arange(rng.integers(1, 4)))
    kept[0] = True
    ids, counts = ids[kept], counts[kept] + rng.integers(25 * per_year)
    ends = rng.integers({**MONTHS, "week": 5}.get(unit, 1), size=n_units) * (fault == "other ends")
    ends[1:] *= rng.random() < 0.5
    dates, true = dates_of(unit, counts, ends[ids]), counts.astype(float)
    at = rng.integers(len(ids))
    if fault == "mistyped" and spelling == "start" and unit != "business day":
        dates[at] += rng.choice([-2, -1, 1, 2])
    if fault.startswith("stray") and spelling in ("start", "zoned", "yyyymmdd", "days"):
        saturday = dates[at] + (5 - (dates[at].astype(int) + 3) % 7)
        later = {"year": 170, "quarter": 40, "month": 14, "week": 3}
        dates = np.append(dates, dates[at] + later[unit] if unit in later else saturday)
        ids = np.append(ids, n_units if fault == "stray unit" else ids[at])
        counts, true = np.append(counts, 0), np.append(true, np.nan)
    data = pd.DataFrame(rng.standard_normal((len(ids), 4)), columns=["y", "x", "z", "w"])
    data = data.assign(id=ids, t=true, when=spelt(unit, spelling, counts, dates))
    return data.sample(frac=1, random_state=0), (str(unit), str(spelling), str(fault))


def by_merge(data, lag):
    dated = data.dropna(subset="t")
    earlier = dated.set_index(["id", dated.t + lag]).w
    return (
        earlier.reindex(pd.MultiIndex.from_frame(dated[["id", "t"]])).set_axis(dated.index).dropna()
    )


def outcome(data, lag, **options):
    """Return whether the lag is "right" or "wrong", or was "refused", and whether the step was named."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            model = weakid.IV2SLS.from_formula(
                f"y ~ 0 + [x ~ z] + lag(w, {lag})", data, panel=("id", "when"), **options
            )
        except weakid.WeakIDError as error:
            if len(by_merge(data, lag)) <= 2:
                return "right", False
            return "refused", names_step([error, *(x.message for x in caught)])
    found = model.data.orig_exog.iloc[:, 0]
    is_right = found.sort_index().equals(by_merge(data, lag).sort_index())
    return "right" if is_right else "wrong", names_step(x.message for x in caught)


def names_step(messages):
    return any(re.search(r"\bsteps?\b", str(message)) for message in messages)


def run(seeds):
    """Count the outcomes by fault, and list the seeds that are not right and say nothing."""
    counts, silent = Counter(), []
    for seed in seeds:
        data, kind = draw(seed)
        result, is_told = outcome(data, 1 + seed % 3)
        counts[kind[2], result, is_told] += 1
        if result != "right" and not is_told:
            silent.append((seed, *kind))
    return counts, silent


if __name__ == "__main__":
    counts, silent = run(range(int(sys.argv[1])))
    print(pd.Series(counts).unstack([1, 2], fill_value=0), *silent, sep="\n")
    sys.exit(bool(silent))
