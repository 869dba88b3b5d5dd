"""The study of PanelGMM: its default test, and the specification tests that its summary prints."""

import itertools
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import signal, stats

from tests.level.draws import PIECE, drawn_from, rates
from tests.level.overid import with_silent
from weakid import NotComputableError, PanelGMM
from weakid.inference import robust
from weakid.inference.specification.panel_tests import difference_in_hansen

MOST_SIZE = 8.5
# The default must have this share of the power that the uncentred K has in the group "plain".
SHARE_OF_K = 0.8
# Power is against the root less this.
DISTANCE = 0.3
# The coefficient of a regressor beside the lag.
SLOPE = 1.0
# The power against invalid instruments takes a second fit, in one of so many draws.
_INVALID_EVERY = 5
# The series start from zero so many periods before the sample.
_BURN_IN = 100


@dataclass(frozen=True)
class Panel:
    """y = root·lag(y) + SLOPE·x + η + ε, with unit variances of η and ε, and a stationary start.

    `x` is "endogenous", "exogenous" or absent. `errors` is "normal", "skewed" (χ² with one degree of
    freedom), or "heteroskedastic" (by unit and by period). `gaps` is the share of rows missing, and
    with `late` nine units in ten enter halfway. `is_invalid` makes ε an MA(1) with coefficient 0.5, or in
    a system starts y at half its long-run mean.
    """

    units: int
    periods: int
    root: float
    system: bool = False
    errors: str = "normal"
    x: str = ""
    time_effects: bool = False
    collapse: bool = False
    gaps: float = 0
    late: bool = False
    is_invalid: bool = False

    @property
    def name(self):
        parts = {
            f"N={self.units}, T={self.periods}, root {self.root}": True,
            "system" if self.system else "difference": True,
            self.errors: self.errors != "normal",
            f"{self.x} x": self.x,
            "years": self.time_effects,
            "collapsed": self.collapse,
            "gaps": self.gaps,
            "late entry": self.late,
        }
        return ", ".join(part for part, applies in parts.items() if applies)

    def data(self, rng):
        shape = _BURN_IN + self.periods, self.units
        effect = rng.standard_normal(self.units)
        shocks = rng.standard_normal(shape)
        if self.errors == "skewed":
            shocks = (shocks**2 - 1) / np.sqrt(2)
        if self.errors == "heteroskedastic":
            shocks *= np.sqrt(rng.chisquare(1, self.units))
            shocks[_BURN_IN:] *= np.linspace(0.5, 1.5, self.periods)[:, None]
        if self.is_invalid and not self.system:
            shocks[1:] += 0.5 * shocks[:-1]
        x = rng.standard_normal(shape) if self.x else np.zeros(shape)
        is_endogenous = self.x == "endogenous"
        x = signal.lfilter([1], [1, -0.5], x + 0.5 * is_endogenous * shocks, axis=0)
        y = signal.lfilter([1], [1, -self.root], SLOPE * x + shocks, axis=0)[_BURN_IN:]
        x_mean = 0.5 * is_endogenous * effect
        y_mean = (SLOPE * x_mean + effect) / (1 - self.root)
        year, unit = np.indices(y.shape)
        y += y_mean
        if self.is_invalid and self.system:
            y -= 0.5 * y_mean * self.root**year
        if self.time_effects:
            y += rng.standard_normal((self.periods, 1))
        columns = {"unit": unit, "year": year, "y": y, "x": x[_BURN_IN:] + x_mean}
        is_kept = rng.random(y.shape) >= self.gaps
        if self.late:
            is_kept &= (year >= self.periods // 2) | (unit < self.units // 10)
        return pd.DataFrame({name: values[is_kept] for name, values in columns.items()})

    def __call__(self, rng):
        formula = {
            "": "y ~ 0 + [lag(y) ~ gmm(y, 2)]",
            "exogenous": "y ~ [lag(y) ~ gmm(y, 2)] + x",
            "endogenous": "y ~ [lag(y) + x ~ gmm(y, 2) + gmm(x, 2)]",
        }[self.x]
        return PanelGMM.from_formula(
            formula.replace("0 + ", "") if self.time_effects else formula,
            self.data(rng),
            panel=("unit", "year"),
            system=self.system,
            transform="orthogonal" if self.gaps else "difference",
            collapse=self.collapse,
            time_effects=self.time_effects,
        ).fit()


# The power of the uncentred K, in 2,000 draws of a direct coding of its formula.
POWER_OF_K = {
    Panel(100, 6, 0.5): 47,
    Panel(100, 6, 0.5, True): 89,
    Panel(100, 6, 0.9): 7,
    Panel(100, 6, 0.9, True): 58,
    Panel(500, 6, 0.5): 100,
    Panel(500, 6, 0.5, True): 100,
    Panel(500, 6, 0.9): 22,
    Panel(500, 6, 0.9, True): 100,
}
_with_years = partial(Panel, time_effects=True)
GROUPS = {
    "plain": list(POWER_OF_K),
    "harder": [
        Panel(50, 4, 0.3, False, "skewed"),
        Panel(200, 4, 0.95, True, "heteroskedastic"),
        _with_years(100, 8, 0.3, True, "skewed"),
        _with_years(200, 8, 0.95, False, "heteroskedastic"),
        _with_years(50, 15, 0.8, True, "skewed", collapse=True),
        _with_years(100, 7, 0.7, False, "skewed", gaps=0.15),
        _with_years(200, 6, 0.9, True, "heteroskedastic", gaps=0.15),
        _with_years(100, 8, 0.5, True, late=True),
    ],
    "regressor": [
        _with_years(100, 6, 0.5, False, "heteroskedastic", "exogenous"),
        _with_years(100, 6, 0.9, True, "skewed", "exogenous", collapse=True),
        Panel(300, 4, 0.5, True, "normal", "endogenous"),
        _with_years(100, 5, 0.8, True, "skewed", "endogenous"),
        _with_years(200, 6, 0.9, False, "heteroskedastic", "endogenous", collapse=True),
    ],
    "over half": [
        Panel(50, 8, 0.9, True, "skewed"),
        _with_years(60, 10, 0.5, True),
        _with_years(50, 9, 0.5, False, "heteroskedastic"),
    ],
    "over all": [
        _with_years(50, 12, 0.5, True, "skewed"),
        _with_years(50, 12, 0.95, True, "heteroskedastic"),
        _with_years(50, 15, 0.8),
        _with_years(50, 8, 0.5, True, "normal", "endogenous"),
    ],
}
DESIGNS = {design.name: design for designs in GROUPS.values() for design in designs}
COLUMNS = (
    *("size", "power", "Wald size", "overid size", "overid power", "J size", "J silent"),
    *("levels size", "levels silent", "AR(2) size", "K size", "K power", "CLR size"),
    "long-run size",
)


def groups():
    return {group: [design.name for design in designs] for group, designs in GROUPS.items()}


def draw(name, number, count=PIECE):
    """Return (count, 14), the p-values that `COLUMNS` names. NaN is no test."""
    numbers = itertools.count()

    def one(rng):
        found = _pvalues(DESIGNS[name], rng, next(numbers) % _INVALID_EVERY == 0)
        return [found.get(column, np.nan) for column in COLUMNS]

    return drawn_from(name, number, count, one)


def _pvalues(design, rng, with_invalid):
    res = design(rng)
    nulls = [design.root, design.root - DISTANCE]
    found = {}
    found["size"], found["power"] = res.robust_pvalues(nulls, "lag(y)")
    wald = (res.params["lag(y)"] - design.root) / res.bse["lag(y)"]
    found["Wald size"] = 2 * stats.norm.sf(abs(wald))
    found["overid size"] = res.overid_test().pvalue
    if with_invalid:
        found["overid power"] = replace(design, is_invalid=True)(rng).overid_test().pvalue
    found["J size"], found["J silent"] = with_silent(res.overid_test("j"))
    if design.system:
        with suppress(NotComputableError):
            test = difference_in_hansen(res._problem, res._estimator, ["levels"])
            if test.reject():  # the warning is slow, and matters only then
                test = res.overid_test(instruments="levels")
            found["levels size"], found["levels silent"] = with_silent(test)
    with suppress(NotComputableError):  # with four periods, or rarely for want of a variance
        found["AR(2) size"] = res.serial_correlation_test().pvalue
    if not design.x and res.n_instruments < res.n_units:
        found["K size"], found["K power"] = res.robust_pvalues(nulls, method="k")
        found["CLR size"] = res.robust_pvalues(nulls[:1], method="clr")[0]
    if design.x and design.collapse:
        # The test that `long_run_effects` inverts.
        long_run = res._problem.in_long_run_form()
        truth = [SLOPE / (1 - design.root)]
        found["long-run size"] = robust.robust_pvalues(long_run, truth, "x", "auto", {})[0]
    return found


def row(drawn):
    return dict(zip(COLUMNS, rates(drawn), strict=True))


def misses(table):
    found = []
    for name, own in table.iterrows():
        for column in ("size", "overid size", "long-run size", "J silent", "levels silent"):
            if own[column] > MOST_SIZE:
                found.append(f"{name}: {column} {own[column]:.1f}, above {MOST_SIZE}")
        least = SHARE_OF_K * POWER_OF_K.get(DESIGNS[name], 0)
        if own.power < least:
            found.append(f"{name}: power {own.power:.1f}, below {least:.1f}")
    return found
