"""The designs. The default's rules were chosen on `TUNING`, and `HELD_OUT` was run afterwards."""

from functools import partial

import numpy as np

from tests.level import studies
from tests.level.generators import (
    clusters,
    courts,
    drawn_news,
    interacted,
    judges,
    judges_as_moments,
    local_projection,
    long_tailed_instrument,
    marked_rows,
    multiway,
    observed,
    panel,
    rows,
    series,
    shift_share,
    spatial,
    two_way,
)

# Six rows for each million inhabitants of the US states, from the 2020 census.
STATES = np.round(6 * np.array([
    39.5, 29.1, 21.5, 20.2, 13.0, 12.8, 11.8, 10.7, 10.4, 10.1, 9.3, 8.6, 7.7, 7.2, 7.0, 6.9, 6.8,
    6.2, 6.2, 5.9, 5.8, 5.7, 5.1, 5.0, 4.7, 4.5, 4.2, 4.0, 3.6, 3.3, 3.2, 3.1, 3.0, 3.0, 2.9, 2.1,
    2.0, 1.8, 1.8, 1.5, 1.4, 1.4, 1.1, 1.1, 1.0, 0.9, 0.8, 0.7, 0.6, 0.6,
])).astype(int)  # fmt: skip
TWELVE = [3, 4, 5, 6, 8, 10, 12, 15, 20, 27, 40, 70]
IRRELEVANT, WEAK = {"concentration": 0, "rho": 0.95}, {"concentration": 10, "rho": 0.9}

# The hard designs that the default was first built for.
HARD = {
    "30 clusters, k=10": clusters([20] * 30, 10),
    "50 clusters, k=10": clusters([20] * 50, 10),
    "50 clusters, k=20, strong": clusters([20] * 50, 20, concentration=6000),
    "10 clusters, k=3": clusters([30] * 10, 3),
    "one cluster of 500, 39 of 25": clusters([500] + [25] * 39, 1, concentration=1000),
    "state sizes, k=3": clusters(STATES, 3),
    "state sizes, k=10": clusters(STATES, 10),
    "3 of 40 clusters treated": clusters([30] * 40, 1, treated=3, pi=3),
    "Driscoll-Kraay, 10 periods, k=3": panel(50, 10, 3, "hac-groupsum", pi=0.15),
    "AR(0.9), k=1": series(200, 1, 0.9),
    "AR(0.9), k=4": series(200, 4, 0.9),
    "white series, 12 lags, k=12": series(160, 12, 0.0, lags=12),
    # At this spread of leniency the papers' test has the size and power that it had in the benchmark.
    "50 judges, rare outcome": judges([20] * 50, 0.1, leniency=0.3),
    "20 marked rows, rare outcome": marked_rows(1000, 20, mean=0.05, pi=2),
    "10 marked rows, lognormal": marked_rows(1000, 10, law="lognormal", pi=2),
    "long-tailed instrument": long_tailed_instrument(200, pi=0.3),
}

# Hundreds of similar rows or clusters, or mild persistence: the large-sample test is nearly right.
REGULAR = {
    "regular: 500 rows, k=3": rows(500, 3, spread=0.3, concentration=40),
    "regular: 300 clusters, k=4": clusters([5] * 300, 4, concentration=60),
    "regular: AR(0.3), n=500, k=2": series(500, 2, 0.3, concentration=40),
    "regular: two-way 200 x 100, k=2": two_way(200, 100, 2, within=(0.1, 0.1), concentration=150),
}

TUNING = {
    **HARD,
    **REGULAR,
    "one cluster of 1,000, 19 of 20": clusters([1000] + [20] * 19, 1),
    "100 clusters, k=50": clusters([10] * 100, 50),
    "12 unequal clusters, k=1, heteroskedastic": clusters(TWELVE, 1, spread=0.3, **WEAK),
    "20 clusters, k=5, irrelevant": clusters([15] * 20, 5, **IRRELEVANT),
    "state sizes, k=1, cluster-level instrument": clusters(
        STATES, 1, within=(1, 0.3), concentration=400
    ),
    "40 clusters, k=2, weights": clusters([20] * 40, 2, weighted=1.0),
    "25 clusters, k=4, m=2": clusters([20] * 25, 4, m=2, **WEAK),
    "50 judges, rare outcome, weaker": judges([20] * 50, 0.1),
    "30 judges, 60 clusters": judges([30] * 30, 0.1, n_clusters=60),
    "two-way 15 x 12, k=3": two_way(15, 12, 3, per_cell=2),
    "100 rows, k=20, irrelevant": rows(100, 20, spread=0.3, **IRRELEVANT),
    "200 rows, k=3, 80 controls": rows(200, 3, spread=0.3, n_controls=80, **WEAK),
    "150 rows, k=4, skewed": rows(150, 4, law="chi2", z_law="lognormal"),
    "300 rows, k=2, weights": rows(300, 2, weighted=1.5),
    "80 rows, k=30, homoskedastic": rows(80, 30, cov="nonrobust", **WEAK),
    "AR(0.4), n=180, k=8": series(180, 8, 0.4),
    "AR(0.7), n=150, k=2, weak": series(150, 2, 0.7, **WEAK),
    "AR(0.95), n=300, k=1": series(300, 1, 0.95),
    "overlapping errors, n=300, k=3": series(300, 3, 0.0, z_ar=[0.95, 0.5, 0], ma=11, lags=12),
    "Driscoll-Kraay, 60 periods, AR(0.8)": panel(20, 60, 2, "hac-groupsum", ar=0.8, common=0.4),
    "Driscoll-Kraay, 12 periods, AR(0.5)": panel(30, 12, 2, "hac-groupsum", ar=0.5, common=0.4),
    "8 panels, AR(0.8), k=3": panel(8, 40, 3, "hac-panel", ar=0.8),
    "moments: 25 clusters, k=6": clusters([20] * 25, 6, as_moments=True),
    "moments: state sizes, k=3": clusters(STATES, 3, as_moments=True),
    "Card, nine regions": observed(studies.card, within=0.1),
    "China shock": observed(studies.china_shock, concentration=400),
    "military news": observed(studies.military_news, ma=15),
    "cigarette taxes": observed(studies.cigarette_taxes, concentration=40),
}

HELD_OUT = {
    "regular: 1,000 rows, k=5, m=2": rows(1000, 5, m=2, spread=0.2, concentration=40),
    "regular: 200 clusters, k=1": clusters([8] * 200, 1, concentration=60),
    "regular: AR(0.4), n=800, k=3": series(800, 3, 0.4, concentration=50),
    "regular: 200 panels, AR(0.3), k=2": panel(200, 6, 2, "hac-panel", ar=0.3, concentration=50),
    "6 clusters, k=1": clusters([40] * 6, 1, concentration=400),
    "8 clusters, k=2, irrelevant": clusters([25] * 8, 2, **IRRELEVANT),
    "29 clusters, k=5, weak": clusters([20] * 29, 5, **WEAK),
    "31 clusters, k=5, weak": clusters([20] * 31, 5, **WEAK),
    "60 clusters, k=30, irrelevant": clusters([12] * 60, 30, **IRRELEVANT),
    "200 clusters, k=50, strong": clusters([5] * 200, 50, concentration=2000),
    "12 unequal clusters, k=3": clusters(TWELVE, 3, spread=0.3),
    "30 clusters, one holding a third, k=3": clusters(
        [290] + [20] * 29, 3, spread=0.3, concentration=400
    ),
    "state sizes, k=2, correlation 0.95": clusters(
        STATES, 2, within=(0.8, 0.5), concentration=50, rho=0.95
    ),
    "state sizes, k=4, m=2": clusters(STATES, 4, m=2, concentration=300),
    "state sizes, k=2, cluster effects": clusters(STATES, 2, absorb="cluster", spread=0.3),
    "state sizes, k=1, weights": clusters(STATES, 1, weighted=0.7, concentration=300),
    "20 clusters, k=3, 10 crossed effects": clusters([20] * 20, 3, absorb=10),
    "25 clusters, k=2, 12 controls": clusters([15] * 25, 2, n_controls=12),
    "40 clusters, k=3, skewed": clusters([10] * 40, 3, law="lognormal"),
    "50 clusters, k=5, rare outcome": clusters([10] * 50, 5, mean=0.03),
    "2 of 30 clusters treated": clusters([20] * 30, 1, treated=2, pi=3),
    "5 of 50 clusters treated, noisier": clusters([20] * 50, 1, treated=5, ratio=2, pi=2),
    "two-way 40 x 8, k=2, weak": two_way(40, 8, 2, **WEAK),
    "two-way 30 x 30, k=8": two_way(30, 30, 8, concentration=300),
    "two-way 25 x 20, uneven, k=1": two_way(25, 20, 1, per_cell=2, uneven=3, concentration=400),
    "two-way 20 x 20, independent rows, k=4": two_way(20, 20, 4, within=(0, 0), concentration=40),
    "30 rows, k=2": rows(30, 2, spread=0.3, concentration=40),
    "250 rows, k=50, weak": rows(250, 50, spread=0.3, concentration=40, rho=0.9),
    "200 rows, k=5, m=2, irrelevant, heavy tails": rows(
        200, 5, m=2, law="t4", spread=0.3, **IRRELEVANT
    ),
    "300 rows, k=3, 100 absorbed levels": rows(300, 3, levels=100, spread=0.4, cov="HC0"),
    "100 rows, k=1, very heteroskedastic": rows(100, 1, spread=0.8, **WEAK),
    "60 rows, k=10, m=2, homoskedastic": rows(60, 10, m=2, cov="nonrobust", **WEAK),
    "8 marked rows, noisier": marked_rows(400, 8, ratio=3, pi=6),
    "100 marked rows, rare outcome": marked_rows(2000, 100, mean=0.03, pi=1),
    "40 judges of 3 to 60 cases": judges(np.linspace(3, 60, 40).astype(int), 0.15),
    "15 judges, 40 clusters, rare outcome": judges([60] * 15, 0.05, n_clusters=40),
    "AR(0.5), n=80, k=3": series(80, 3, 0.5),
    "AR(0.8), n=250, k=6, irrelevant": series(250, 6, 0.8, **IRRELEVANT),
    "AR(0.9), n=100, k=2": series(100, 2, 0.9),
    "AR(0.85), n=400, k=4, m=2": series(400, 4, 0.85, m=2, concentration=200),
    "AR(0.6), n=200, k=2, heteroskedastic, heavy tails": series(200, 2, 0.6, law="t4", spread=0.4),
    "overlapping errors, n=200, k=1": series(200, 1, 0.0, z_ar=0.9, ma=7, lags=8),
    "Driscoll-Kraay, 20 periods, common shocks": panel(
        30, 20, 3, "hac-groupsum", ar=0.4, common=0.5
    ),
    "40 panels, AR(0.9), k=4": panel(40, 12, 4, "hac-panel", ar=0.9, absorb=False),
    "moments: AR(0.8), n=200, k=3": series(200, 3, 0.8, as_moments=True),
    "moments: 100 rows, k=10": rows(100, 10, spread=0.3, as_moments=True, **WEAK),
    "settler mortality": observed(studies.settler_mortality, concentration=30),
    "rainfall, m=2": observed(studies.rainfall, m=2, concentration=40),
    "polling places": observed(studies.polling_places),
    "firms": observed(studies.firms, **WEAK),
    "patent examiners, rare outcome": observed(studies.examiners, mean=0.1),
}

# One coefficient is tested, and the others are left free. No rule was chosen on these.
OTHERS = {"irrelevant": 0, "weak": 6, "strong": 1000}
SUBVECTOR = {
    **{
        f"one of two: {name}, other {other}": make(m=2, concentration=(150, strength), rho=0.7)
        for name, make in {
            "300 rows, k=4": partial(rows, 300, 4, spread=0.3),
            "30 clusters, k=4": partial(clusters, [20] * 30, 4),
            "AR(0.7), n=300, k=4": partial(series, 300, 4, 0.7),
        }.items()
        for other, strength in OTHERS.items()
    },
    "one of two: 200 rows, k=2, both irrelevant": rows(200, 2, m=2, spread=0.3, **IRRELEVANT),
    "one of two: 300 rows, k=20, weak beside strong": rows(
        300, 20, m=2, spread=0.3, concentration=(10, 3000), rho=0.9
    ),
    "one of two: state sizes, k=3, weak beside strong": clusters(
        STATES, 3, m=2, concentration=(10, 5000), rho=0.9
    ),
    "one of two: AR(0.9), n=200, k=2, both strong": series(200, 2, 0.9, m=2, concentration=5000),
    "one of two: interacted, k=2, other weak": interacted(1, (100, 4), "HC1"),
    "one of two: interacted, 96 clusters, k=6": interacted(3, (100, 100), "cluster"),
    "one of three: 400 rows, k=6, others weak and strong": rows(
        400, 6, m=3, spread=0.3, concentration=(150, 6, 1000), rho=0.7
    ),
    "one of three: 40 clusters, k=6, all strong": clusters([15] * 40, 6, m=3, concentration=2000),
    "one of three: AR(0.6), n=300, k=4, others irrelevant": series(
        300, 4, 0.6, m=3, concentration=(150, 0, 0), rho=0.7
    ),
    "a control: 300 rows, k=3, weak": rows(300, 3, spread=0.3, n_controls=1, **WEAK),
    "a control: 30 clusters, k=3": clusters([20] * 30, 3, n_controls=1),
    "one of two: 15 clusters, k=16, both strong": clusters([20] * 15, 16, m=2, concentration=1000),
}

# Binary treatments and outcomes. Their Wald test is UJIVE's, where its pre-test passes.
JUDGES = {
    "courts: 20 judges of 50, 10 cells": courts(20, 50, periods=5),
    "courts: 50 judges of 30, irrelevant": courts(50, 30, leniency=0),
    "courts: 50 judges of 30, cells of 6": courts(50, 30, periods=50, leniency=0.4),
    "courts: 120 judges of 20, rare outcome": courts(120, 20, periods=5, mean=0.03),
    "courts: 200 judges of 6, weak": courts(200, 6, periods=3, leniency=0.25),
    "courts: 500 judges of 10, 250 cells": courts(500, 10, periods=5),
    "courts: 30 judges of 40, clustered by 60 cells": courts(30, 40, periods=20, clusters="cell"),
    "courts: 150 judges of 15, clustered by 120 cells": courts(150, 15, periods=8, clusters="cell"),
    "courts: 60 judges of 20, defendants, cells of 10": courts(
        60, 20, periods=20, clusters=("defendant", 3), within=0.6, leniency=0.4
    ),
    "courts: 40 judges of 40, clustered by shift": courts(
        40, 40, periods=2, clusters="day", within=0.5, leniency=0.5
    ),
    "courts: 40 judges of 20, 6 clusters": courts(40, 20, clusters=("period", 6), leniency=0.4),
    "courts: 40 judges of 20, 15 clusters": courts(40, 20, clusters=("period", 15), leniency=0.4),
}
MANY = {
    "many: 10 clusters, k=30": clusters([30] * 10, 30),
    "many: 7 clusters, k=8, irrelevant": clusters([30] * 7, 8, **IRRELEVANT),
    "many: 400 rows, k=120, 80 controls": rows(400, 120, spread=0.4, n_controls=80, rho=0.9),
    "many: 40 clusters, k=25, 30 controls, m=2": clusters([10] * 40, 25, n_controls=30, m=2),
}

# The other kinds of dependence.
DEPENDENCE = {
    "Conley: 600 places, reach 100 km, k=1": spatial(600, 1, 100, 100),
    "Conley: 600 places, reach 300 km, k=3, weak": spatial(600, 3, 300, 300, **WEAK),
    "Conley: 500 places in 25 towns, uniform, k=2": spatial(
        500, 2, 150, 150, towns=25, kernel="uniform"
    ),
    "Conley: 100 places, 10 periods, AR(0.5), k=2": spatial(100, 2, 300, 300, periods=10, ar=0.5),
    "shift-share: 600 regions, 100 sectors": shift_share(600, 100, concentration=200),
    "shift-share: 400 regions, 30 uneven sectors, weak": shift_share(400, 30, unevenness=1, **WEAK),
    "shift-share: 600 regions, 40 groups of 3 sectors": shift_share(600, 120, per_group=3),
    "three-way 30 x 20 x 15, k=2": multiway(900, (30, 20, 15), 2),
    "three-way 60 x 50 x 8, k=3, weak": multiway(900, (60, 50, 8), 3, **WEAK),
    "Parzen: AR(0.7), n=200, k=2": series(200, 2, 0.7, lags=10, kernel="parzen"),
    "quadratic spectral, automatic: AR(0.8), n=250, k=3": series(
        250, 3, 0.8, lags="auto", kernel="qs"
    ),
    "automatic lags: AR(0.5), n=150, k=2, weak": series(150, 2, 0.5, lags="auto", **WEAK),
}

# Found by looking for failures. The rules for rare events and rare shocks were chosen on these.
RARE = {
    "moments: 20 judges, rare outcome": judges_as_moments(20, 30, 0.1),
    "moments: 10 judges of 100, rarer outcome": judges_as_moments(10, 100, 0.05),
    "local projection, military news, calm": local_projection(studies.news, 8, 0),
    "local projection, military news, volatile": local_projection(studies.news, 8, 1),
    "local projection, military news, volatile, h=16": local_projection(studies.news, 16, 1),
    "local projection, drawn news, volatile": local_projection(drawn_news, 8, 1),
}

# Found by looking for failures, at and past the edge of what the default can do. No target covers them.
BEYOND = {
    "Driscoll-Kraay, 10 periods, AR(0.8)": panel(30, 10, 2, "hac-groupsum", ar=0.8, common=0.5),
    "Driscoll-Kraay, 30 periods, AR(0.9)": panel(20, 30, 1, "hac-groupsum", ar=0.9, common=0.5),
    "AR(0.95), n=200, k=3": series(200, 3, 0.95),
    "moments: 5 judges, 8 events in all": judges_as_moments(5, 30, 0.05),
}

GROUPS = {
    "tuning": TUNING,
    "held-out": HELD_OUT,
    "subvector": SUBVECTOR,
    "many": JUDGES | MANY,
    "dependence": DEPENDENCE,
    "rare": RARE,
    "beyond": BEYOND,
}
DESIGNS = {name: design for group in GROUPS.values() for name, design in group.items()}
