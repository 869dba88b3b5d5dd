"""The summary's table of instrument strength and overidentification."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress

from statsmodels.iolib.table import SimpleTable

from weakid.errors import NotComputableError, quietly
from weakid.estimators.estimator import Fit
from weakid.inference.diagnostics import diagnostics
from weakid.inference.display import format_statistic
from weakid.inference.overid import JustIdentifiedError, overid_test
from weakid.problems.linear import LinearProblem
from weakid.problems.problem import Problem
from weakid.report.robust_tables import figures
from weakid.report.tables import text_table

_MISFIT = (
    "The overidentification test rejects at 5%. Every set assumes that the model is right, and a "
    "short AR set then shows misfit, not precision."
)


def diagnostic_table(problem: Problem, fit: Fit, notes: list[str]) -> SimpleTable:
    rows = problem.dispatch(lambda linear: _strength_rows(linear, fit, notes), lambda _: [])
    try:
        with quietly():
            overid = overid_test(problem, "auto", fit)
        notes += overid.notes
        if overid.reject():
            notes.append(_MISFIT)
        rows.append([overid.name, *figures(overid), f"H0: the {problem.moment_noun} agree"])
    except NotComputableError as error:
        # Any other reason has stopped the robust tests too, and is in the notes.
        reason = "just identified" if isinstance(error, JustIdentifiedError) else "see the notes"
        rows.append(["Overidentification", "n/a", "", reason])
    title = (
        "Instrument strength and overidentification" if problem.is_linear else "Overidentification"
    )
    return text_table(title, ["", "statistic", "p-value", ""], rows, "lrrl")


def _strength_rows(problem: LinearProblem, fit: Fit, notes: list[str]) -> list[list[str]]:
    def row(label: str, value: float, remark: str = "") -> list[str]:
        return [label, format_statistic(value), "", remark]

    strength, single = diagnostics(problem, fit.estimator), len(problem.targets) == 1
    rows = [
        row(
            f"First-stage F, {name}",
            value,
            f"partial R-squared {strength.partial_rsquared[name]:.4f}",
        )
        for name, value in strength.first_stage_f.items()
    ]
    threshold: Callable[..., float]
    if single:
        label, value, threshold = "Effective F", strength.effective_f, strength.effective_f_critical
    else:
        label, value = "Lewis-Mertens F", strength.lewis_mertens_f
        threshold = strength.lewis_mertens_critical
        rows += [
            row(f"Conditional F, {name}", conditional, "Sanderson-Windmeijer")
            for name, conditional in strength.sanderson_windmeijer_f.items()
        ]
    critical = math.nan
    with suppress(NotComputableError):
        critical = threshold(simplified=True)
        rows.append(row(label, value, f"simplified critical value {critical:.1f}"))
    rows += [
        row("Cragg-Donald F", strength.cragg_donald_f, "assumes homoskedasticity"),
        row("Kleibergen-Paap F", strength.kleibergen_paap_f),
        ["Kleibergen-Paap LM", *figures(strength.kleibergen_paap_lm), "H0: underidentified"],
    ]
    notes += [note for note in strength.notes if not any(note in known for known in notes)]
    if value < critical:
        name = "effective F" if single else label
        notes.append(
            f"The instruments may be weak ({name} {value:.1f}, below {critical:.1f}): the coefficient "
            "table and the overidentification test can mislead."
        )
    return rows
