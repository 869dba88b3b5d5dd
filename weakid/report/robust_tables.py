"""The summary's tables of robust tests and sets."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from statsmodels.iolib.table import SimpleTable

from weakid.errors import NotComputableError, WeakIDError
from weakid.inference.answers import ConfidenceSet, HypothesisTest
from weakid.inference.choice import choose_tester
from weakid.inference.display import format_level, format_pvalue, format_statistic
from weakid.inference.hypotheses import Restrictions, read_hypothesis
from weakid.inference.linear import LinearProblem
from weakid.inference.moment import Problem
from weakid.inference.robust import run_inversion, run_test
from weakid.inference.tester import ASSUMPTIONS, FEW_CLUSTERS, Tester
from weakid.report.tables import text_table

_LABELS = {"ar": "AR", "k": "K", "clr": "CLR"}
_MOST_SETS = 3


def recommended_method(problem: Problem) -> str:
    """Return "auto", except that with few clusters only AR has a reliable law."""
    return "ar" if (problem.covariance.n_clusters or math.inf) < FEW_CLUSTERS else "auto"


def robust_tables(
    results: Any, problem: Problem, params: Sequence[str] | None, alpha: float, notes: list[str]
) -> list[SimpleTable]:
    """Compare the tests of all the targets, then give each of `params` its own set."""
    is_linear, targets = isinstance(problem, LinearProblem), problem.targets
    if params is None:
        params = targets if is_linear or len(targets) <= _MOST_SETS else ()
        notes += ["summary(params=[...]) adds robust sets for the parameters named."] * (not params)
    params = [name for name in params if (name,) != targets]
    tables = []
    try:
        if is_linear or len(targets) == 1:
            tables.append(_comparison(results, problem, alpha, notes))
        if params:
            tables.append(_one_by_one(problem, params, alpha, notes))
    except NotComputableError as error:
        notes.append(
            f"No robust {'sets for single parameters' if tables else 'tests or sets'}. {error}"
        )
    if recommended_method(problem) == "ar":
        notes.append(
            f"With only {problem.covariance.n_clusters} clusters, large-sample p-values tend to be "
            "too small and sets too short. The corrected AR test allows for few clusters of "
            "similar size. If their sizes differ much, use bootstrap()."
        )
    return tables


def _comparison(results: Any, problem: Problem, alpha: float, notes: list[str]) -> SimpleTable:
    null = read_hypothesis(None, problem.names, problem.targets)
    has_sets = len(problem.targets) == 1
    recommended = choose_tester(problem, null.matrix, recommended_method(problem), {}).method.key
    rows = [_wald_row(results, null, alpha)]
    for key, label in _LABELS.items():
        tester = choose_tester(problem, null.matrix, key, {})
        rows.append([label + " (recommended)" * (key == recommended), *_at_zero(tester, null), ""])
        notes += tester.notes * (key == "ar")
        if has_sets:
            found = run_inversion(tester, problem.targets[0], alpha)
            rows[-1][-1] = str(found)
            # K is zero wherever AR turns, so its far pieces say nothing about identification.
            if key != "k" or found.edges:
                notes += [
                    note for note in found.notes if note not in tester.notes + tester.cautions
                ]
    last = f"{format_level(alpha)} confidence set" if has_sets else ""
    weak = "instruments" if isinstance(problem, LinearProblem) else "identification"
    title = f"Tests of {null}, robust to weak {weak}"
    if len(title) > 70:
        title = f"Tests that the endogenous coefficients are 0, robust to weak {weak}"
    return text_table(title, ["", "statistic", "p-value", last], rows, "lrrl")


def _one_by_one(
    problem: Problem, params: Sequence[str], alpha: float, notes: list[str]
) -> SimpleTable:
    rows = []
    for name in params:
        null = read_hypothesis({name: 0.0}, problem.names, problem.targets)
        tester = choose_tester(problem, null.matrix, recommended_method(problem), {})
        pvalue = _at_zero(tester, null)[1]
        found = run_inversion(tester, name, alpha)
        rows.append([name, _LABELS[tester.method.key], pvalue, str(found)])
        notes += [note for note in found.notes if note not in ASSUMPTIONS.values()]
    notes.append(
        "Each parameter's own set holds however weakly the others are identified, and may be "
        "conservative. If they are strongly identified, robust_conf_set(name, nuisance='strong') "
        "is shorter."
    )
    header = ["", "test", "p-value of 0", f"{format_level(alpha)} confidence set"]
    return text_table(
        "Robust sets for single parameters; the others may be weak", header, rows, "llrl"
    )


def _at_zero(tester: Tester, null: Restrictions) -> list[str]:
    try:
        return figures(run_test(tester, null))
    except WeakIDError:  # zero may be outside a moment model's domain
        return ["n/a", "n/a"]


def _wald_row(results: Any, null: Restrictions, alpha: float) -> list[str]:
    try:
        wald = results.wald_test((null.matrix, null.values))
    except NotComputableError:
        return ["Wald (not robust)", "n/a", "n/a", ""]
    interval = ""
    if len(null.values) == 1:
        low, high = results.conf_int(alpha)[null.matrix.argmax()]
        interval = str(ConfidenceSet(((low, high),)))
    shown = [format_statistic(float(wald.statistic)), format_pvalue(float(wald.pvalue))]
    return ["Wald (not robust)", *shown, interval]


def figures(test: HypothesisTest) -> list[str]:
    return [format_statistic(test.statistic), format_pvalue(test.pvalue)]
