"""The summary's table of a dynamic panel's specification tests and instrument strength."""

from __future__ import annotations

from contextlib import suppress

from statsmodels.iolib.table import SimpleTable

from weakid.errors import NotComputableError, collecting
from weakid.estimators.estimator import Fit
from weakid.estimators.panel import PanelEstimator
from weakid.inference.answers import HypothesisTest
from weakid.inference.display import format_statistic
from weakid.inference.specification.overid import classical_test
from weakid.inference.specification.panel_tests import (
    LEVELS,
    difference_in_hansen,
    equation_strength,
    instrument_groups,
    serial_correlation,
    with_strength_caution,
)
from weakid.problems.panel import PanelProblem
from weakid.report.diagnostic_table import overid_rows
from weakid.report.robust_tables import figures
from weakid.report.tables import text_table

_CLASSICAL = (
    "The Arellano-Bond and Hansen tests assume strong and few instruments, and Sargan's also "
    "homoskedastic errors. overid_test(instruments=...) tests any group."
)
_SERIAL = (
    "The AR(2) test rejects at 5%, so the errors look serially correlated. Then the outcome's lag 2 is no "
    "valid instrument, and no set here allows for that. Start gmm() later, or add a lag as a regressor."
)
_WEAK = (
    "The instruments of the {equation} may be weak (Kleibergen-Paap F {value:.1f}, below 10): the "
    "coefficient table can mislead, and the robust sets do not."
)
# Staiger and Stock's rule of thumb. No critical values are known for these instruments.
_STRONG_F = 10


def panel_table(
    problem: PanelProblem, fit: Fit, overid: HypothesisTest | NotComputableError, notes: list[str]
) -> SimpleTable:
    """Return the table, and add its remarks to `notes`. A test that does not exist is left out."""
    estimator = fit.estimator
    assert isinstance(estimator, PanelEstimator)
    rows = []
    for order, remark in ((1, "expected to reject"), (2, "H0: no serial correlation")):
        with suppress(NotComputableError):
            test = serial_correlation(problem, fit, order)
            rows.append([test.name, *figures(test), remark])
            if order == 2 and test.reject():
                notes.append(_SERIAL)
    rows += overid_rows(problem, fit, overid, notes)
    with suppress(NotComputableError):
        rows.append(["Sargan", *figures(classical_test(problem, "sargan", fit)), "not robust"])
        rows += _group_rows(problem, estimator, notes)
    with suppress(NotComputableError), collecting():
        strength = equation_strength(problem, estimator)
        for equation, found in strength.items():
            value = found.kleibergen_paap_f
            rows.append([f"Kleibergen-Paap F, {equation}", format_statistic(value), "", ""])
            lm = figures(found.kleibergen_paap_lm)
            rows.append([f"Kleibergen-Paap LM, {equation}", *lm, "H0: underidentified"])
            notes += found.kleibergen_paap_lm.notes
            if value < _STRONG_F:
                notes.append(_WEAK.format(equation=equation, value=value))
    notes.append(_CLASSICAL)
    title = "Specification tests and instrument strength"
    return text_table(title, ["", "statistic", "p-value", ""], rows, "lrrl")


def _group_rows(
    problem: PanelProblem, estimator: PanelEstimator, notes: list[str]
) -> list[list[str]]:
    """Return the difference-in-Hansen test of each gmm() group and of the levels. Adds to `notes`."""
    rows = []
    for name in instrument_groups(problem):
        if name == LEVELS or name.startswith("gmm("):
            with suppress(NotComputableError), collecting() as cautions:
                test = difference_in_hansen(problem, estimator, [name])
                test = with_strength_caution(problem, test)
                rows.append([test.name, *figures(test), f"H0: {name} valid"])
                notes += [caution.message for caution in cautions]
    return rows
