"""The summary of a fit: statsmodels' header and coefficients, then further tables and notes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from statsmodels.iolib.table import SimpleTable

from weakid.errors import NotComputableError
from weakid.inference.answers import ConfidenceSet
from weakid.inference.display import format_count, format_pvalue, format_statistic, wrap_notes
from weakid.inference.tester import distinct
from weakid.problems.hypotheses import Restrictions
from weakid.report.tables import EscapedSummary


def summarize(
    results: Any,
    tables: Sequence[SimpleTable],
    notes: Sequence[str],
    alpha: float,
    title: str,
    yname: str | None,
    xname: Sequence[str] | None,
) -> EscapedSummary:
    summary = EscapedSummary()
    filled_in = ("Date", "Time", "No. Observations", "Df Residuals", "Df Model")
    left = [("Dep. Variable:", None), ("Model:", [results.model._name])]
    left += [
        *((f"{label}:", None) for label in filled_in),
        ("Covariance Type:", [results.cov_type]),
    ]
    right = [(f"{label}:", [value]) for label, value in results._header_fields()]
    summary.add_table_2cols(
        results, title=title, gleft=left, gright=right, yname=yname, xname=xname
    )
    summary.add_table_params(results, yname=yname, xname=xname, alpha=alpha, use_t=results.use_t)
    for row in summary.tables[-1][1:]:
        for cell in row[1:]:
            cell.data = cell.data.replace("nan", "n/a")
    summary.tables += tables
    if results._has_own_df(None):
        df, last = results._params_df, results.model.exog_names[-1]
        own = (
            f"Each coefficient's t test has its own degrees of freedom, from "
            f"{format_count(np.fmin.reduce(df))} to {format_count(np.fmax.reduce(df))}; "
            f"that of {last} has {format_count(df[-1])}."
        )
        notes = [own, *notes]
    if notes:
        summary.add_extra_txt(["Notes:", *wrap_notes(distinct(notes))])
    return summary


def wald_row(results: Any, null: Restrictions, alpha: float, has_sets: bool) -> list[str]:
    try:
        wald = results.wald_test((null.matrix, null.values))
    except NotComputableError:
        return ["Wald (not robust)", "n/a", "n/a", ""]
    interval = f"chi2({len(null.values)})"
    if wald.distribution == "F":
        interval = f"F({len(null.values)}, {round(float(wald.df_denom), 2):.10g})"
    if len(null.values) == 1 and has_sets:
        low, high = results.conf_int(alpha)[null.matrix.argmax()]
        interval = str(ConfidenceSet(((low, high),)))
    shown = [format_statistic(float(wald.statistic)), format_pvalue(float(wald.pvalue))]
    return ["Wald (not robust)", *shown, interval]
