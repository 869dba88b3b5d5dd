"""The summary of a fit: statsmodels' tables, then robust sets, diagnostics and notes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from statsmodels.iolib.table import SimpleTable

from weakid.errors import NotComputableError
from weakid.inference.answers import ConfidenceSet, HypothesisTest
from weakid.inference.diagnostics import Diagnostics
from weakid.inference.display import format_level, format_pvalue, format_statistic, wrap_notes
from weakid.inference.hypotheses import Restrictions, read_hypothesis
from weakid.inference.linear import LinearProblem
from weakid.inference.methods import FEW_CLUSTERS
from weakid.inference.robust import choose_tester, run_inversion, run_test
from weakid.report.tables import EscapedSummary, text_table

# Montiel Olea and Pflueger's simplified critical value for one instrument, their largest at 10%.
_WEAK_F = 23.1
_LABELS = {"ar": "AR", "k": "K", "clr": "CLR"}


def summarize(
    results: Any,
    problem: LinearProblem,
    fields: Sequence[tuple[str, str]],
    notes: Sequence[str],
    *,
    alpha: float,
    title: str,
    yname: str | None,
    xname: Sequence[str] | None,
) -> EscapedSummary:
    """Build the summary of `results`; `fields` fill the right of its header."""
    summary, notes = EscapedSummary(), list(notes)
    left = ["Dep. Variable:", "Model:", "Date:", "Time:", "No. Observations:", "Df Residuals:"]
    summary.add_table_2cols(
        results,
        title=title,
        gleft=[
            *((label, None) for label in (*left, "Df Model:")),
            ("Covariance Type:", [results.cov_type]),
        ],
        gright=[(f"{label}:", [value]) for label, value in fields],
        yname=yname,
        xname=xname,
    )
    summary.add_table_params(results, yname=yname, xname=xname, alpha=alpha, use_t=results.use_t)
    try:
        summary.tables.append(_robust_table(results, problem, alpha, notes))
    except NotComputableError as error:
        notes.append(f"No robust tests or sets. {error}")
    summary.tables.append(_diagnostics_table(results, problem, notes))
    if notes:
        summary.add_extra_txt(["Notes:", *wrap_notes(list(dict.fromkeys(notes)))])
    return summary


def _robust_table(
    results: Any, problem: LinearProblem, alpha: float, notes: list[str]
) -> SimpleTable:
    null = read_hypothesis(None, problem.names, problem.targets)
    has_sets = len(problem.targets) == 1
    just_identified = problem.n_moments == len(problem.targets)
    few_clusters = (problem.covariance.n_clusters or math.inf) < FEW_CLUSTERS
    recommended = "ar" if just_identified or few_clusters else "clr"
    testers = {key: choose_tester(problem, null.matrix, key, {}) for key in _LABELS}
    rows = [_wald_row(results, null, alpha)]
    for key, tester in testers.items():
        test = run_test(tester, null)
        rows.append([_LABELS[key] + " (recommended)" * (key == recommended), *_figures(test), ""])
        if has_sets:
            found = run_inversion(tester, problem.targets[0], alpha)
            rows[-1][-1] = str(found)
            # K is zero wherever AR turns, so its far pieces say nothing about identification.
            if key != "k":
                notes += [
                    note for note in found.notes if note not in tester.notes + tester.cautions
                ]
    notes += testers["ar"].notes
    if few_clusters:
        notes.append(_few_clusters(problem, testers["ar"].distribution == "F"))
    last = f"{format_level(alpha)} confidence set" if has_sets else ""
    title = f"Tests of {null}, robust to weak instruments"
    if len(title) > 70:
        title = "Tests that all endogenous coefficients are 0, robust to weak instruments"
    return text_table(title, ["", "statistic", "p-value", last], rows, "lrrl")


def _few_clusters(problem: LinearProblem, ar_allows: bool) -> str:
    start = f"With only {problem.covariance.n_clusters} clusters, large-sample p-values"
    remedy = "AR's F law allows" if ar_allows else "With use_correction, AR would allow"
    return f"{start} tend to be too small and sets too short. {remedy} for few clusters."


def _wald_row(results: Any, null: Restrictions, alpha: float) -> list[str]:
    wald = results.wald_test((null.matrix, null.values))
    figures = [format_statistic(float(wald.statistic)), format_pvalue(float(wald.pvalue))]
    interval = ""
    if len(null.values) == 1:
        low, high = results.conf_int(alpha)[np.argmax(null.matrix)]
        interval = str(ConfidenceSet(((low, high),)))
    return ["Wald (not robust)", *figures, interval]


def _figures(test: HypothesisTest) -> list[str]:
    return [format_statistic(test.statistic), format_pvalue(test.pvalue)]


def _diagnostics_table(results: Any, problem: LinearProblem, notes: list[str]) -> SimpleTable:
    strength: Diagnostics = results.diagnostics()
    rows = [
        [
            f"First-stage F, {name}",
            format_statistic(value),
            "",
            f"partial R-squared {strength.partial_rsquared[name]:.4f}",
        ]
        for name, value in strength.first_stage_f.items()
    ]
    if len(problem.targets) == 1:
        rows.append(["Effective F", format_statistic(strength.effective_f), "", ""])
    rows += [
        [
            "Cragg-Donald F",
            format_statistic(strength.cragg_donald_f),
            "",
            "assumes homoskedasticity",
        ],
        ["Kleibergen-Paap F", format_statistic(strength.kleibergen_paap_f), "", ""],
        ["Kleibergen-Paap LM", *_figures(strength.kleibergen_paap_lm), "H0: underidentified"],
    ]
    notes += [note for note in strength.notes if not any(note in known for known in notes)]
    notes += _weakness(strength)
    try:
        overid = results.overid_test()
        rows.append([overid.name, *_figures(overid), "H0: the instruments agree"])
    except NotComputableError:
        # Any other reason has stopped the robust tests too, and is in the notes.
        reason = "just identified" if problem.n_moments == len(problem.targets) else "see the notes"
        rows.append(["Overidentification", "n/a", "", reason])
    title = "Instrument strength and overidentification"
    return text_table(title, ["", "statistic", "p-value", ""], rows, "lrrl")


def _weakness(strength: Diagnostics) -> list[str]:
    single = len(strength.first_stage_f) == 1
    name = "effective F" if single else "Kleibergen-Paap F"
    value = strength.effective_f if single else strength.kleibergen_paap_f
    if not value < _WEAK_F:
        return []
    return [
        f"The instruments may be weak ({name} {value:.1f}, below {_WEAK_F}): the coefficient "
        "table and the overidentification test can mislead. The robust tests stay valid."
    ]
