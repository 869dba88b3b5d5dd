"""Several fits side by side."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from statsmodels.iolib.table import SimpleTable

from weakid.errors import NotComputableError, WeakIDError, check_alpha, check_count, quietly
from weakid.inference.diagnostics import diagnostics
from weakid.inference.display import format_level, wrap_notes
from weakid.problems.hypotheses import find_parameter
from weakid.report.tables import EscapedSummary

_STARS = "* p<0.1, ** p<0.05, *** p<0.01, by Wald tests, which assume strong instruments."
_Column = dict[tuple[str, int], str]


def summary_col(
    results: Sequence[Any],
    model_names: Sequence[str] | None = None,
    *,
    regressors: Sequence[str] | None = None,
    alpha: float = 0.05,
    method: str = "auto",
    digits: int = 4,
    stars: bool = False,
) -> EscapedSummary:
    """Set several fits side by side, with their robust sets and instrument strength.

    Parameters
    ----------
    results : list
        Fits of weakid, or of statsmodels, such as OLS.
    model_names : list of str, optional
        The columns' headings.
    regressors : list of str, optional
        The coefficients to show, in order. By default all, the endogenous ones first.
    alpha : float
    method : str
        The test behind the sets. "auto" is each fit's default, which its summary recommends.
    digits : int
        The decimals of coefficients, standard errors and sets.
    stars : bool
        Whether to mark the coefficients' Wald p-values.

    Returns
    -------
    statsmodels.iolib.summary.Summary
        Print it, or use `as_text`, `as_html`, `as_latex` (which needs booktabs) or `as_csv`.

    Examples
    --------
    >>> from linearmodels.datasets import card
    >>> from weakid import IV2SLS, LIML, summary_col
    >>> formula = "lwage ~ [educ ~ nearc2 + nearc4] + exper + expersq + black + south"
    >>> fits = [cls.from_formula(formula, card.load()).fit("HC1") for cls in (IV2SLS, LIML)]
    >>> print(summary_col(fits, regressors=["educ"], digits=3).as_csv())
    ,(1),(2)
    educ,0.240,0.248
    ,(0.040),(0.043)
    95% robust set,"[0.176, 0.356]","[0.176, 0.356]"
    ...
    """
    fits: list[Any] = [results] if hasattr(results, "params") else list(results)
    if not fits or not all(hasattr(fit, "bse") for fit in fits):
        raise WeakIDError("results must be weakid or statsmodels fits; see also from_linearmodels.")
    headings = (
        [f"({at + 1})" for at in range(len(fits))]
        if model_names is None
        else list(map(str, model_names))
    )
    if len(headings) != len(fits):
        raise WeakIDError(f"model_names has {len(headings)} names for {len(fits)} fits.")
    alpha, digits = check_alpha(alpha), check_count("digits", digits, least=0)
    first = [name for fit in fits for name in getattr(fit.model, "endogenous_names", ())]
    names = list(dict.fromkeys([*first, *(name for fit in fits for name in fit.model.exog_names)]))
    shown = (
        names if regressors is None else [names[find_parameter(name, names)] for name in regressors]
    )
    notes = ["Standard errors in parentheses.", *[_STARS] * stars]
    with quietly():
        columns = [_column(fit, shown, alpha, method, digits, stars, notes) for fit in fits]

    rows = []
    for name in shown:
        lines = sorted(
            {line for column in columns for key, line in column if key == f"param {name}"}
        )
        labels = {0: name, 2: f"  {format_level(alpha)} robust set"}
        rows += [
            [labels.get(line, ""), *(c.get((f"param {name}", line), "") for c in columns)]
            for line in lines
        ]
    count = len(rows)
    for key in sorted(
        {key for column in columns for key in column if not key[0].startswith("param ")},
        key=lambda key: key[::-1],
    ):
        rows.append([key[0], *(column.get(key, "") for column in columns)])
    layout = {
        "data_aligns": "l" + "c" * len(fits),
        "colsep": "  ",
        "data_fmts": ["%s"],
        "table_dec_below": "=",
    }
    table = SimpleTable(rows, ["", *headings], txt_fmt=layout)
    table.rule_after = count
    summary = EscapedSummary()
    summary.tables.append(table)
    summary.add_extra_txt(wrap_notes(list(dict.fromkeys(notes))))
    return summary


def _column(
    fit: Any,
    shown: Sequence[str],
    alpha: float,
    method: str,
    digits: int,
    stars: bool,
    notes: list[str],
) -> _Column:
    """Return a fit's cells. Keys hold a row's label and its line or its place in the order."""
    cells: _Column = {}
    specs = {}
    figures = zip(*map(np.asarray, (fit.params, fit.bse, fit.pvalues)), strict=True)
    for name, (value, error, pvalue) in zip(fit.model.exog_names, figures, strict=True):
        # A coefficient whose error would round to zero is shown with an exponent.
        specs[name] = f".{digits}f" if not 0 < error < 10**-digits else f".{max(digits - 2, 1)}e"
        marks = "*" * stars * sum(pvalue < level for level in (0.1, 0.05, 0.01))
        cells[f"param {name}", 0] = format(value, specs[name]) + marks
        cells[f"param {name}", 1] = f"({error:{specs[name]}})".replace("nan", "n/a")
    cells["Estimator", 0] = getattr(fit.model, "_name", type(fit.model).__name__)
    cells["Observations", 1], cells["Covariance", 2] = f"{int(fit.nobs):,}", fit.cov_type
    if not hasattr(fit, "robust_conf_set"):
        return cells
    problem = fit._problem
    if problem.covariance.n_clusters:
        cells["Clusters", 3] = problem.covariance.header()["No. Clusters"]
    for name in getattr(fit.model, "absorbed_names", ()):
        cells[f"Absorbed: {name}", 4] = "yes"
    for name in (name for name in shown if name in problem.targets):
        try:
            found = fit.robust_conf_set(name, alpha, method)
        except NotComputableError as error:
            cells[f"param {name}", 2] = "n/a"
            notes.append(str(error))
            continue
        for line, piece in enumerate(
            format(found, specs[name]).replace(" U ", " U\n").splitlines(), start=2
        ):
            cells[f"param {name}", line] = piece
        cells["Robust test", 5] = found.name.replace("Anderson-Rubin", "AR")
        notes += found.notes
    if len(problem.targets) == 1 and (problem.prefers_jackknife or fit._fit.estimator.leaves_out):
        cells["Jackknife F-tilde", 7] = _fixed(problem.jackknife_f, 2)
    if hasattr(fit, "first_stage") and not (problem.is_wide or problem.prefers_jackknife):
        strength = diagnostics(problem, fit._fit.estimator, with_jackknife=False)
        if len(problem.targets) == 1:
            cells["Effective F", 6] = _fixed(strength.effective_f, 2)
        cells["Kleibergen-Paap F", 7] = _fixed(strength.kleibergen_paap_f, 2)
    try:
        overid = fit.overid_test()
        cells["Overid. p-value", 8] = _fixed(overid.pvalue, 3)
        notes += overid.notes
    except NotComputableError:
        cells["Overid. p-value", 8] = "n/a"
    return cells


def _fixed(value: float, digits: int) -> str:
    return "n/a" if np.isnan(value) else f"{value:.{digits}f}"
