"""The study of the overidentification, C, endogeneity and underidentification tests."""

from dataclasses import replace
from functools import partial

import numpy as np

from tests.level import designs
from tests.level.draws import PIECE, drawn_from, rates
from tests.level.generators import (
    clusters,
    linear_function,
    rows,
    series,
    shared_shocks,
    shift_share,
)
from tests.level.studies import MissingStudyError
from weakid import NotComputableError
from weakid.inference.specification.overid import overid_test
from weakid.models.data.datasets import LinearData
from weakid.problems.linear import LinearProblem

MOST_SIZE = 10
MEDIAN_SIZE = (3.5, 6)

# Each has a direct effect of the first instrument to detect, and the power of a prototype against that,
# from 200 draws. Nine tenths of it is the target.
_WEAK = {"concentration": 4, "rho": 0.95}
_STATES = np.maximum(designs.STATES // 3, 1)
MODEL = {
    "400 rows, k=4": (partial(rows, 400, 4, spread=0.4, concentration=120), 0.286, 94),
    "F=2, rho=0.95, nonrobust": (partial(rows, 400, 4, cov="nonrobust", **_WEAK), 0.192, None),
    "F=2, rho=0.95": (partial(rows, 400, 4, spread=0.4, **_WEAK), 0.286, 29),
    "F=5, k=10, rho=0.8": (
        partial(rows, 400, 10, spread=0.4, concentration=40, rho=0.8),
        0.323,
        None,
    ),
    "F=3, k=30, rho=0.8": (
        partial(rows, 600, 30, spread=0.4, concentration=60, rho=0.8),
        0.365,
        92,
    ),
    "heteroskedastic, fitted as nonrobust": (
        partial(rows, 400, 4, cov="nonrobust", spread=0.5, concentration=120),
        0.316,
        None,
    ),
    "8 clusters, k=3": (partial(clusters, [30] * 8, 3, pi=0.6), 0.6, 72),
    "15 clusters, k=3": (partial(clusters, [25] * 15, 3, pi=0.6), 0.5, None),
    "20 clusters, k=10": (partial(clusters, [25] * 20, 10, pi=0.6), 0.7, 89),
    "50 clusters, k=18": (partial(clusters, [12] * 50, 18, pi=0.6), 0.5, 96),
    "state sizes, k=3, strong": (partial(clusters, _STATES, 3, pi=0.6), 0.4, None),
    "50 clusters, k=3, weights": (partial(clusters, [15] * 50, 3, pi=0.6, weighted=1.5), 0.4, None),
    "two policies, each in 2 of 40 clusters": (
        partial(clusters, [15] * 40, 2, treated=2, pi=3),
        2,
        38,
    ),
    "two policies, each in 5 of 40 clusters": (
        partial(clusters, [15] * 40, 2, treated=5, pi=3),
        2,
        None,
    ),
    "AR(0.8), n=200, k=3": (partial(series, 200, 3, 0.8, pi=1), 0.6, 82),
    "AR(0.9), n=200, k=6": (partial(series, 200, 6, 0.9, pi=1), 0.6, 42),
    "Driscoll-Kraay, 20 periods, AR(0.5)": (
        partial(shared_shocks, 25, 20, 3, "hac-groupsum", ar=0.5, pi=1),
        0.6,
        92,
    ),
    "two-way 25 x 10, k=3": (partial(shared_shocks, 25, 10, 3, "cluster", pi=1), 0.6, 68),
}
# The first part has no shift-share design with spare instruments.
DESIGNS = designs.DESIGNS | {"shift-share, 60 sectors, k=3": shift_share(500, 60, k=3, pi=0.5)}


def _is_overidentified(design):
    try:
        return drawn_from("", 0, 1, lambda rng: design(rng)._problem.is_overidentified).all()
    except MissingStudyError:
        return True  # so that the run says that it is skipped


def groups():
    others = {
        group: [name for name, design in members.items() if _is_overidentified(design)]
        for group, members in designs.GROUPS.items()
    }
    others["dependence"] += [name for name in DESIGNS if name not in designs.DESIGNS]
    return {"model": list(MODEL), **others}


def draw(name, number, count=PIECE):
    """Return (count, 10), the p-values that `row` names."""
    if name not in MODEL:
        return drawn_from(name, number, count, partial(_of_any_design, DESIGNS[name]))
    make, direct, _ = MODEL[name]
    versions = make(), make(direct=[direct]), make(rho=0), make(pi=0)
    return drawn_from(name, number, count, partial(_of_model_design, *versions))


def _of_any_design(design, rng):
    res = design(rng)
    classical = _hansen(res)
    own = [res.overid_test().pvalue, _with_direct_effects(res).pvalue, *with_silent(classical)]
    return [*own, *[np.nan] * 6]


def _of_model_design(valid, invalid, exogenous, irrelevant, rng):
    res = valid(rng)
    wrong = invalid(rng)
    first = res.model.instrument_names[0]
    return [
        res.overid_test().pvalue,
        wrong.overid_test().pvalue,
        *with_silent(res.overid_test("j")),
        *with_silent(res.overid_test(instruments=first)),
        wrong.overid_test(instruments=first).pvalue,
        with_silent(res.overid_test("j", first))[1],
        with_silent(exogenous(rng).endogeneity_test())[1],
        with_silent(irrelevant(rng).diagnostics().kleibergen_paap_lm)[1],
    ]


def _hansen(res):
    try:
        return None if res._problem.is_wide else res.overid_test("j")
    except NotComputableError:
        return None


def with_silent(test):
    """Return a p-value, and that of the rule which rejects only if no note calls it unreliable."""
    if test is None:
        return np.nan, np.nan
    return test.pvalue, 1.0 if any("unreliable" in note for note in test.notes) else test.pvalue


def _with_direct_effects(res):
    """Return the default test after a quarter of the instruments are given direct effects on y.

    Together they explain (5 + 0.7√k)²/n of its variance.
    """
    problem = res._problem
    size = (5 + 0.7 * np.sqrt(problem.n_moments)) / np.sqrt(problem.nobs)

    def shifted(y, z):
        wrong = z[:, : max(z.shape[1] // 4, 1)]
        wrong = wrong @ (-1.0) ** np.arange(wrong.shape[1])
        return y + size * y.std() * wrong / wrong.std()

    if not isinstance(problem, LinearProblem):
        y, x, z = res.model._dataset.function.moments.data.value
        model = linear_function(shifted(y, z), x, z)
        return model._fit(res._fit.estimator, problem.covariance, res._settings).overid_test()
    design = res.model._dataset.design
    matrix = design.matrix.copy(order="F")
    matrix[:, -1] = shifted(design.dependent, design.instruments)
    wrong = LinearData.of(replace(design, matrix=matrix)).problem(problem.covariance)
    return overid_test(wrong, "auto", res._fit)


def row(drawn):
    names = ["size", "power", "J size", "J silent", "C size", "C silent", "C power"]
    names += ["named C silent", "endogeneity silent", "underidentification silent"]
    return dict(zip(names, rates(drawn), strict=True))


def misses(table):
    found = []
    for name, own in table.iterrows():
        for column in table.filter(regex="^size|silent"):
            if own[column] > MOST_SIZE:
                found.append(f"{name}: {column} {own[column]:.1f}, above {MOST_SIZE}")
        least = 0.9 * (MODEL[name][2] or 0) if name in MODEL else 0
        if own.power < least:
            found.append(f"{name}: power {own.power:.1f}, below {least:.1f}")
    if not MEDIAN_SIZE[0] <= table["size"].median() <= MEDIAN_SIZE[1]:
        found.append(f"median size {table['size'].median():.1f}, outside {MEDIAN_SIZE}")
    return found
