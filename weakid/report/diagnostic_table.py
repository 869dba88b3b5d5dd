"""The summary's table of instrument strength and overidentification."""

from __future__ import annotations

import math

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

# With several regressors: the largest of Montiel Olea and Pflueger's critical values for 10% bias.
_WEAK_F = 23.1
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
    threshold = _WEAK_F
    if single and math.isfinite(strength.effective_f) and not problem.projection.is_perfect_fit:
        threshold = strength.effective_f_critical(simplified=True)
        rows.append(
            row("Effective F", strength.effective_f, f"simplified critical value {threshold:.1f}")
        )
    elif not single:
        rows += [
            row(f"Conditional F, {name}", value, "Sanderson-Windmeijer")
            for name, value in strength.sanderson_windmeijer_f.items()
        ]
    rows += [
        row("Cragg-Donald F", strength.cragg_donald_f, "assumes homoskedasticity"),
        row("Kleibergen-Paap F", strength.kleibergen_paap_f),
        ["Kleibergen-Paap LM", *figures(strength.kleibergen_paap_lm), "H0: underidentified"],
    ]
    notes += [note for note in strength.notes if not any(note in known for known in notes)]
    name = "effective F" if single else "Kleibergen-Paap F"
    value = strength.effective_f if single else strength.kleibergen_paap_f
    if value < threshold:
        notes.append(
            f"The instruments may be weak ({name} {value:.1f}, below {threshold:.1f}): the coefficient "
            "table and the overidentification test can mislead."
        )
    return rows
