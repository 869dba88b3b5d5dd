"""The summary of a fit: statsmodels' header and coefficients, then further tables and notes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from statsmodels.iolib.table import SimpleTable
from statsmodels.iolib.tableformatting import fmt_params

from weakid.errors import NotComputableError
from weakid.inference.answers import ConfidenceSet
from weakid.inference.display import format_count, format_pvalue, format_statistic, wrap_notes
from weakid.inference.testers.tester import distinct
from weakid.markup import Figure
from weakid.problems.hypotheses import Restrictions
from weakid.report.tables import EscapedSummary

# A table of more coefficients than this is split in two.
_MOST_LEADING = 25


def summarize(
    results: Any,
    tables: Sequence[SimpleTable],
    notes: Sequence[str],
    alpha: float,
    title: str,
    yname: str | None,
    xname: Sequence[str] | None,
) -> EscapedSummary:
    """Return the header and the coefficient table, followed by `tables` and `notes`."""
    summary = EscapedSummary()
    # statsmodels fills in the fields whose value is None.
    filled_in = ("Date", "Time", "No. Observations", "Df Residuals", "Df Model")
    left = [("Dep. Variable:", None), ("Model:", [results.model._name])]
    left += [(f"{label}:", None) for label in filled_in]
    left.append(("Covariance Type:", [results.cov_type]))
    right = [(f"{label}:", [value]) for label, value in results._header_fields()]
    summary.add_table_2cols(
        results, title=title, gleft=left, gright=right, yname=yname, xname=xname
    )
    summary.add_table_params(results, yname=yname, xname=xname, alpha=alpha, use_t=results.use_t)
    for row in summary.tables[-1][1:]:
        for cell in row[1:]:
            cell.data = cell.data.replace("nan", "n/a")
    summary.tables += [*tables, *_split_off_controls(results, summary.tables)]
    if results._has_own_df(None):
        df = results._params_df
        last = results.model.exog_names[-1]
        own = (
            f"Each coefficient's t test has its own degrees of freedom, from "
            f"{format_count(np.fmin.reduce(df))} to {format_count(np.fmax.reduce(df))}; "
            f"that of {last} has {format_count(df[-1])}."
        )
        notes = [own, *notes]
    if notes:
        summary.add_extra_txt(["Notes:", *wrap_notes(distinct(notes))])
    return EscapedSummary.of(summary)


def _split_off_controls(results: Any, tables: list[SimpleTable]) -> list[SimpleTable]:
    """Move the controls of a long coefficient table to a table of their own, and return that.

    Only the dummies are moved, unless too many coefficients would remain. The long table is the last of
    `tables`, and is replaced there.
    """
    names = results.model.exog_names
    targets = results._problem.targets
    whole = tables[-1]
    leading = [name in targets or "[" not in name for name in names]
    if sum(leading) > _MOST_LEADING:
        leading = [name in targets for name in names]
    if len(names) <= _MOST_LEADING or all(leading):
        return []
    cells = [[cell.data for cell in row] for row in whole]
    # The targets come last in the model, and first here.
    n_controls = len(names) - len(targets)
    order = [*range(n_controls, len(names)), *range(n_controls)]

    def part(is_leading: bool, title: str) -> SimpleTable:
        rows = [cells[1 + at] for at in order if leading[at] == is_leading]
        stubs = [row[0] for row in rows]
        data = [row[1:] for row in rows]
        return SimpleTable(data, cells[0][1:], stubs, title, txt_fmt=fmt_params)

    tables[-1] = part(True, "")
    return [part(False, "Other coefficients")]


def wald_row(results: Any, null: Restrictions, alpha: float, has_sets: bool) -> list[str]:
    """Return the Wald test's row in the summary's table of robust tests.

    Its last cell is the Wald interval, or the test's distribution if the table shows no sets.
    """
    try:
        wald = results.wald_test((null.matrix, null.values))
    except NotComputableError:
        return ["Wald (not robust)", "n/a", "n/a", ""]
    last = f"chi2({len(null.values)})"
    if wald.distribution == "F":
        last = f"F({len(null.values)}, {round(float(wald.df_denom), 2):.10g})"
    if len(null.values) == 1 and has_sets:
        low, high = results.conf_int(alpha)[null.matrix.argmax()]
        last = Figure(ConfidenceSet(((low, high),)))
    shown = [format_statistic(float(wald.statistic)), format_pvalue(float(wald.pvalue))]
    return ["Wald (not robust)", *shown, last]
