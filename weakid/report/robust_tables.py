"""The summary's tables of robust tests and sets."""

from __future__ import annotations

import math
from collections.abc import Sequence

from statsmodels.iolib.table import SimpleTable

from weakid.errors import NotComputableError, WeakIDError, quietly
from weakid.inference.answers import HypothesisTest
from weakid.inference.display import format_level, format_pvalue, format_statistic
from weakid.inference.registry import FEW_CLUSTERS, TESTS, choose_tester
from weakid.inference.robust import as_set, run_test
from weakid.inference.tester import Tester, distinct
from weakid.problems.hypotheses import Restrictions, read_hypothesis
from weakid.problems.problem import Problem
from weakid.report.tables import text_table

_MOST_SETS = 3


def recommended_method(problem: Problem) -> str:
    """Return "auto", except that with few clusters only AR has a reliable law."""
    return "ar" if (problem.covariance.n_clusters or math.inf) < FEW_CLUSTERS else "auto"


def robust_tables(
    wald: list[str], problem: Problem, params: Sequence[str] | None, alpha: float, notes: list[str]
) -> list[SimpleTable]:
    """Compare the tests of all the targets, then give each of `params` its own set."""
    is_linear, targets = problem.is_linear, problem.targets
    if params is None:
        params = targets if is_linear or len(targets) <= _MOST_SETS else ()
        if not params:
            notes.append("summary(params=[...]) adds robust sets for the parameters named.")
    params = [name for name in params if (name,) != targets]
    tables = []
    try:
        if is_linear or len(targets) == 1:
            tables.append(_comparison(wald, problem, alpha, notes))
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


def _comparison(wald: list[str], problem: Problem, alpha: float, notes: list[str]) -> SimpleTable:
    null = read_hypothesis(None, problem.names, problem.targets)
    has_sets = len(problem.targets) == 1
    recommended = choose_tester(problem, null.matrix, recommended_method(problem), {}).test.key
    rows = [wald]
    for key in (key for key, test in TESTS.items() if test.abbreviation):
        tester = choose_tester(problem, null.matrix, key, {})
        label = tester.test.abbreviation + (" (recommended)" if key == recommended else "")
        rows.append([label, *_at_zero(tester, null), ""])
        if key == "ar":
            notes += tester.notes
        if has_sets:
            found = tester.invert(alpha)
            shown = as_set(found, alpha, "", problem.targets[0], "")
            rows[-1][-1] = str(shown)
            notes += found.notes
            # K is zero wherever AR turns, so its far pieces say nothing about identification.
            if key != "k" or found.edges:
                notes += shown.notes
    last = f"{format_level(alpha)} confidence set" if has_sets else ""
    weak = "instruments" if problem.is_linear else "identification"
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
        found = tester.invert(alpha)
        shown = as_set(found, alpha, "", name, "")
        rows.append([name, tester.test.abbreviation, pvalue, str(shown)])
        notes += distinct(shown.notes, tester.notes, found.notes, tester.cautions, found.cautions)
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
        with quietly():
            return figures(run_test(tester, null))
    except WeakIDError:  # zero may be outside a moment model's domain
        return ["n/a", "n/a"]


def figures(test: HypothesisTest) -> list[str]:
    return [format_statistic(test.statistic), format_pvalue(test.pvalue)]
