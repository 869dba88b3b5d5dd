"""The summary's table of instrument strength and overidentification."""

from __future__ import annotations

from typing import Any

from statsmodels.iolib.table import SimpleTable

from weakid.errors import NotComputableError
from weakid.inference.diagnostics import Diagnostics
from weakid.inference.display import format_statistic
from weakid.inference.linear import LinearProblem
from weakid.inference.moment import Problem
from weakid.report.robust_tables import figures
from weakid.report.tables import text_table

# Montiel Olea and Pflueger's simplified critical value for one instrument, their largest at 10%.
_WEAK_F = 23.1


def diagnostic_table(results: Any, problem: Problem, notes: list[str]) -> SimpleTable:
    is_linear = isinstance(problem, LinearProblem)
    rows = _strength_rows(results.diagnostics(), notes) if is_linear else []
    try:
        overid = results.overid_test()
        rows.append(
            [
                overid.name,
                *figures(overid),
                f"H0: the {'instruments' if is_linear else 'moments'} agree",
            ]
        )
    except NotComputableError as error:
        # Any other reason has stopped the robust tests too, and is in the notes.
        reason = "just identified" if "just identified" in str(error) else "see the notes"
        rows.append(["Overidentification", "n/a", "", reason])
    title = "Instrument strength and overidentification" if is_linear else "Overidentification"
    return text_table(title, ["", "statistic", "p-value", ""], rows, "lrrl")


def _strength_rows(strength: Diagnostics, notes: list[str]) -> list[list[str]]:
    def row(label: str, value: float, remark: str = "") -> list[str]:
        return [label, format_statistic(value), "", remark]

    single = len(strength.first_stage_f) == 1
    rows = [
        row(
            f"First-stage F, {name}",
            value,
            f"partial R-squared {strength.partial_rsquared[name]:.4f}",
        )
        for name, value in strength.first_stage_f.items()
    ]
    if single:
        rows.append(row("Effective F", strength.effective_f))
    rows += [
        row("Cragg-Donald F", strength.cragg_donald_f, "assumes homoskedasticity"),
        row("Kleibergen-Paap F", strength.kleibergen_paap_f),
        ["Kleibergen-Paap LM", *figures(strength.kleibergen_paap_lm), "H0: underidentified"],
    ]
    notes += [note for note in strength.notes if not any(note in known for known in notes)]
    name = "effective F" if single else "Kleibergen-Paap F"
    value = strength.effective_f if single else strength.kleibergen_paap_f
    if value < _WEAK_F:
        notes.append(
            f"The instruments may be weak ({name} {value:.1f}, below {_WEAK_F}): the coefficient "
            "table and the overidentification test can mislead. The robust tests stay valid."
        )
    return rows
