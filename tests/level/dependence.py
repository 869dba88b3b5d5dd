"""The study of the summary's note on dependence that a fit does not declare."""

from functools import partial

import numpy as np

from tests.level import designs
from tests.level.draws import PIECE, drawn_from, rates
from tests.level.generators import clusters, exposure, fitted, panel, rows, sites
from weakid.models.presentation.other_covariances import dependence_notes

LEAST_FOUND = 200 / 3
MOST_FALSE = 10


def _rising_variance(rng):
    z = rng.standard_normal((500, 1))
    errors = rng.standard_normal((500, 2)) * np.sqrt((1 + z**2) / 2)
    return fitted(z, errors, ("nonrobust", None), pi=0.4)


UNDECLARED = {
    "shock times exposure, by country": exposure("country"),
    "shock times exposure, two-way": exposure("two-way"),
    "variance 1 + z², fitted as nonrobust": _rising_variance,
}
# These have no target.
FURTHER = {
    "heteroskedastic, fitted as nonrobust": rows(500, 1, cov="nonrobust", spread=0.45),
    "shock times exposure, HC1": exposure("HC1"),
    "AR(0.8) panels, fitted as HC1": panel(40, 12, 2, "HC1", ar=0.8),
}
DECLARED = {
    "no common shock, by country": exposure("country", common=0),
    "no common shock, two-way": exposure("two-way", common=0),
    "no common shock, by country, 10 years": exposure("country", common=0, periods=10),
    "no common shock, 8 countries, 60 years": exposure("country", common=0, units=8, periods=60),
    "white shocks, two-way": exposure("two-way", ar=(0, 0)),
    "white instrument, two-way": exposure("two-way", ar=(0, 0.8)),
    "white errors, two-way": exposure("two-way", ar=(0.8, 0)),
    "shock times exposure, Driscoll-Kraay": exposure("hac-groupsum"),
    "homoskedastic, 500 rows": rows(500, 1, cov="nonrobust"),
    "homoskedastic, 60 rows, k=3": rows(60, 3, cov="nonrobust"),
    "homoskedastic, skewed, 200 rows, k=2": rows(200, 2, cov="nonrobust", law="lognormal"),
    "homoskedastic, 400 rows, m=2, 20 levels": rows(400, 4, m=2, cov="nonrobust", levels=20),
    "independent rows, 150 pairs absorbed": rows(300, 2, levels=150, spread=0.3),
    "independent rows, 60 levels of 5 absorbed": rows(300, 2, levels=60, spread=0.3),
    "independent rows, 4 levels absorbed": rows(400, 1, levels=4),
    "10 sites, effects differ": sites(10, 100, 1),
    "20 clusters, 10 crossed effects": clusters([20] * 20, 3, absorb=10),
    "40 panels, AR(0.9), hac-panel": designs.DESIGNS["40 panels, AR(0.9), k=4"],
    "Driscoll-Kraay, 20 periods": designs.DESIGNS["Driscoll-Kraay, 20 periods, common shocks"],
}
DESIGNS = UNDECLARED | FURTHER | DECLARED


def groups():
    return {"undeclared": UNDECLARED, "further": FURTHER, "declared": DECLARED}


def draw(name, number, count=PIECE):
    """Return (count, 2): 0 if there is a note and else 1, and the default test's p-value."""
    return drawn_from(name, number, count, partial(_of_design, DESIGNS[name]))


def _of_design(design, rng):
    res = design(rng)
    return [not dependence_notes(res), res.robust_test().pvalue]


def row(drawn):
    return dict(zip(("noted", "default's size"), rates(drawn), strict=True))


def misses(table):
    is_too_often = (table.group == "declared") & (table.noted > MOST_FALSE)
    is_too_seldom = (table.group == "undeclared") & (table.noted < LEAST_FOUND)
    is_wrong = is_too_often | is_too_seldom
    return [
        f"{name}: noted in {rate:.1f}% of draws" for name, rate in table.noted[is_wrong].items()
    ]
