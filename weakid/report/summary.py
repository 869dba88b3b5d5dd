"""The summary of a fit: statsmodels' tables, then robust sets, diagnostics and notes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from statsmodels.iolib.table import SimpleTable

from weakid.inference.display import wrap_notes
from weakid.report.tables import EscapedSummary


def summarize(
    results: Any,
    fields: Sequence[tuple[str, str]],
    tables: Sequence[SimpleTable],
    notes: Sequence[str],
    *,
    alpha: float,
    title: str,
    yname: str | None,
    xname: Sequence[str] | None,
) -> EscapedSummary:
    """Build the summary of `results`; `fields` fill the right of its header."""
    summary = EscapedSummary()
    left = [
        ("Dep. Variable:", None),
        ("Model:", [results.model._name]),
        *(
            (f"{label}:", None)
            for label in ("Date", "Time", "No. Observations", "Df Residuals", "Df Model")
        ),
        ("Covariance Type:", [results.cov_type]),
    ]
    right = [(f"{label}:", [value]) for label, value in fields]
    summary.add_table_2cols(
        results, title=title, gleft=left, gright=right, yname=yname, xname=xname
    )
    summary.add_table_params(results, yname=yname, xname=xname, alpha=alpha, use_t=results.use_t)
    for row in summary.tables[-1][1:]:
        for cell in row[1:]:
            cell.data = cell.data.replace("nan", "n/a")
    summary.tables += tables
    if notes:
        summary.add_extra_txt(["Notes:", *wrap_notes(list(dict.fromkeys(notes)))])
    return summary
