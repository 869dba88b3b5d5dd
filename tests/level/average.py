"""The study of method="heterogeneous". In every design the average effect is zero."""

from functools import partial

import numpy as np

from tests.level import designs
from tests.level.draws import PIECE, drawn_from, rates
from tests.level.generators import (
    clusters,
    panel,
    rows,
    selective_judges,
    series,
    shift_share,
    sites,
    spatial,
    two_way,
)
from weakid import JIVE

MOST_SIZE = 8.5
# With strong instruments, the most by which the set's length may differ from that of JIVE's interval.
MOST_GAP = 0.1


def _opposed(size):
    """Two instruments of equal strength estimate effects on either side of zero."""
    return {"pi": 0.5, "direct": [size, -size]}


DIFFERING = {
    "strong: 10 sites, effect sd 1": sites(10, 200, 1, compliance=0.5),
    "strong: 20 sites, effect sd 2, random offers": sites(
        20, 150, 2, compliance=0.5, random_offer=True
    ),
    "strong: 2 sites, effect sd 1": sites(2, 500, 1, compliance=0.5),
    "strong: 8 sites, 320 classes, effect sd 1": sites(8, 400, 1, compliance=0.5, classes=10),
    "strong: 20 judges of 200, selection": selective_judges(1, 20, 200, 0.35, slope=4),
    "strong: 120 judges of 40, effect sd 1": selective_judges(30, 4, 40, 0.35, effect_sd=1),
    "10 sites, effect sd 1": sites(10, 200, 1),
    "20 sites, effect sd 2": sites(20, 100, 2),
    "3 weak sites, effect sd 2": sites(3, 100, 2, compliance=0.15),
    "40 weak sites, effect sd 2": sites(40, 40, 2, compliance=0.15),
    "5 sites, 40 classes, effect sd 1": sites(5, 160, 1, classes=20),
    "3 arms, selection": selective_judges(1, 3, 1000, 0.3, slope=4),
    "120 judges of 25, effect sd 1": selective_judges(30, 4, 25, 0.25, effect_sd=1),
    "120 judges of 12, weak, effect sd 2": selective_judges(30, 4, 12, 0.15, effect_sd=2),
    "400 judges of 5, effect sd 2": selective_judges(50, 8, 5, 0.3, slope=2, effect_sd=2),
    "60 judges in shifts, effect sd 1": selective_judges(10, 6, 40, 0.25, effect_sd=1, shift=5),
    "opposed: 500 rows, k=2": rows(500, 2, spread=0.3, **_opposed(0.8)),
    "opposed: 30 clusters, k=3": clusters([20] * 30, 3, **_opposed(0.5)),
    "opposed: state sizes, k=3": clusters(designs.STATES, 3, **_opposed(0.5)),
    "opposed: two-way 30 x 30, k=2": two_way(30, 30, 2, **_opposed(0.5)),
    "opposed: AR(0.7), n=300, k=3": series(300, 3, 0.7, **_opposed(0.5)),
    "opposed: Driscoll-Kraay, 40 periods, k=2": panel(
        20, 40, 2, "hac-groupsum", ar=0.4, common=0.4, **_opposed(0.5)
    ),
    "opposed: Conley, 600 places, k=2": spatial(600, 2, 100, 100, **_opposed(0.5)),
    "opposed: shift-share, 60 sectors, k=2": shift_share(500, 60, k=2, **_opposed(0.5)),
}
CONSTANT = {
    "shift-share, 40 sectors, k=3, weak": shift_share(400, 40, k=3, concentration=30, rho=0.9),
    "strong: 10 sites, one effect": sites(10, 200, 0, compliance=0.5),
    "2 irrelevant instruments, rho=0.99": rows(300, 2, concentration=0, rho=0.99),
    "2 weak instruments, rho=0.99": rows(300, 2, concentration=4, rho=0.99),
    **{
        name: designs.DESIGNS[name]
        for name in (
            "30 clusters, k=10",
            "10 clusters, k=3",
            "state sizes, k=3",
            "3 of 40 clusters treated",
            "20 clusters, k=5, irrelevant",
            "29 clusters, k=5, weak",
            "60 clusters, k=30, irrelevant",
            "two-way 40 x 8, k=2, weak",
            "AR(0.9), k=4",
            "AR(0.8), n=250, k=6, irrelevant",
            "Driscoll-Kraay, 20 periods, common shocks",
            "80 rows, k=30, homoskedastic",
            "250 rows, k=50, weak",
            "200 rows, k=3, 80 controls",
            "40 judges of 3 to 60 cases",
            "50 judges, rare outcome, weaker",
            "courts: 50 judges of 30, irrelevant",
            "courts: 200 judges of 6, weak",
            "courts: 30 judges of 40, clustered by 60 cells",
            "courts: 40 judges of 20, 6 clusters",
            "many: 10 clusters, k=30",
            "many: 7 clusters, k=8, irrelevant",
            "Conley: 600 places, reach 300 km, k=3, weak",
            "shift-share: 400 regions, 30 uneven sectors, weak",
        )
    },
}
DESIGNS = DIFFERING | CONSTANT


def groups():
    return {"effects differ": DIFFERING, "one effect": CONSTANT}


def draw(name, number, count=PIECE):
    """Return (count, 5): p-values at 0, 0.4 and far out, the default's at 0, and the ratio of lengths."""
    return drawn_from(name, number, count, partial(_of_design, DESIGNS[name]))


def _of_design(design, rng):
    res = design(rng)
    ratio = np.nan
    if isinstance(res.model, JIVE):
        wald = np.ptp(np.asarray(res.conf_int())[-1])
        ratio = res.robust_conf_set(method="heterogeneous").length / wald
    pvalues = res.robust_pvalues([0, 0.4, 1e6], method="heterogeneous")
    return [*pvalues, res.robust_test().pvalue, ratio]


def row(drawn):
    found = dict(
        zip(("size", "power", "bounded", "default's size"), rates(drawn[:, :4]), strict=True)
    )
    return found | {"length, % of JIVE's": 100 * np.median(drawn[:, 4])}


def misses(table):
    found = []
    for name, own in table.iterrows():
        if own["size"] > MOST_SIZE:
            found.append(f"{name}: size {own['size']:.1f}, above {MOST_SIZE}")
        if name.startswith("strong") and not abs(own.iloc[-1] - 100) <= 100 * MOST_GAP:
            found.append(f"{name}: the set's length is {own.iloc[-1]:.0f}% of JIVE's")
    return found
