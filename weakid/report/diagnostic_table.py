"""The summary's table of instrument strength and overidentification."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress

from statsmodels.iolib.table import SimpleTable

from weakid.core.strength import cragg_donald_f
from weakid.errors import NotComputableError, quietly
from weakid.estimators.estimator import Fit
from weakid.inference.diagnostics import PRETEST_CRITICAL, SEVERAL_INSTRUMENTS, diagnostics
from weakid.inference.display import format_statistic
from weakid.inference.overid import JustIdentifiedError, overid_test
from weakid.problems.linear import LinearProblem
from weakid.problems.many_instruments import affords_jackknife
from weakid.problems.problem import Problem
from weakid.report.robust_tables import figures
from weakid.report.tables import text_table

_WEAK = (
    "The instruments may be weak ({name} {value:.1f}, below {critical}): the coefficient table and the "
    "overidentification test can mislead."
)
_MISFIT = (
    "The overidentification test rejects at 5%. Every set assumes that the model is right, and a "
    "short AR set then shows misfit, not precision."
)


def diagnostic_table(problem: Problem, fit: Fit, notes: list[str]) -> SimpleTable:
    rows = problem.dispatch(lambda linear: _strength_rows(linear, fit, notes), lambda _: [])
    try:
        if problem.is_wide and not (problem.prefers_jackknife or fit.overid):
            raise NotComputableError("It would take long.")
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


def _row(label: str, value: float, remark: str = "") -> list[str]:
    return [label, format_statistic(value), "", remark]


def _strength_rows(problem: LinearProblem, fit: Fit, notes: list[str]) -> list[list[str]]:
    estimator, k = fit.estimator, problem.n_moments
    homoskedastic = cragg_donald_f(problem.projection)
    if problem.is_wide or problem.prefers_jackknife:
        rows = [_row("Cragg-Donald F", homoskedastic, "assumes homoskedasticity")]
    else:
        rows = _rows_of_few(problem, fit, [] if estimator.leaves_out else notes)
    if (problem.prefers_jackknife or estimator.leaves_out) and not math.isnan(problem.jackknife_f):
        rows.append(
            _row("Jackknife F-tilde", problem.jackknife_f, f"critical value {PRETEST_CRITICAL}")
        )
        if problem.jackknife_f < PRETEST_CRITICAL:
            notes.append(
                _WEAK.format(name="F-tilde", value=problem.jackknife_f, critical=PRETEST_CRITICAL)
            )
    # The bias is up to 1/F of the error's standard deviation over the regressor's, or √(k/F) errors.
    if estimator.nagar_name == "2sls" and k >= SEVERAL_INSTRUMENTS and homoskedastic < k:
        notes.append(
            f"With {k:,} instruments and F = {homoskedastic:.1f}, 2SLS is biased towards OLS, at worst by "
            f"{math.sqrt(k / max(homoskedastic, 1)):.1f} standard errors. JIVE and HFUL remove that bias"
            + ("." if _can_leave_out(problem) else ", but need another cov_type.")
        )
    return rows


def _can_leave_out(problem: LinearProblem) -> bool:
    if problem.covariance.n_clusters and len(problem.targets) == 1 and affords_jackknife(problem):
        return not math.isnan(problem.jackknife_f)
    return problem.covariance.can_leave_out


def _rows_of_few(problem: LinearProblem, fit: Fit, notes: list[str]) -> list[list[str]]:
    strength = diagnostics(problem, fit.estimator, with_jackknife=False)
    single = len(problem.targets) == 1
    rows = [
        _row(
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
            _row(f"Conditional F, {name}", conditional, "Sanderson-Windmeijer")
            for name, conditional in strength.sanderson_windmeijer_f.items()
        ]
    critical = math.nan
    with suppress(NotComputableError):
        critical = threshold(simplified=True)
        rows.append(_row(label, value, f"simplified critical value {critical:.1f}"))
    rows += [
        _row("Cragg-Donald F", strength.cragg_donald_f, "assumes homoskedasticity"),
        _row("Kleibergen-Paap F", strength.kleibergen_paap_f),
        ["Kleibergen-Paap LM", *figures(strength.kleibergen_paap_lm), "H0: underidentified"],
    ]
    notes += [note for note in strength.notes if not any(note in known for known in notes)]
    if value < critical:
        name = "effective F" if single else label
        notes.append(_WEAK.format(name=name, value=value, critical=round(critical, 1)))
    return rows
