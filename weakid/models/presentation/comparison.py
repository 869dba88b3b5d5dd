"""Several fits side by side."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence, Set
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from weakid.errors import (
    NotComputableError,
    WeakIDError,
    check_alpha,
    check_count,
    choose,
    collecting,
)
from weakid.inference.answers import ConfidenceSet
from weakid.inference.diagnostics import diagnostics
from weakid.inference.display import format_level
from weakid.inference.testers.tester import distinct
from weakid.markup import Figure
from weakid.problems.hypotheses import find_parameter
from weakid.problems.linear import LinearProblem
from weakid.report.diagnostic_table import classical_overid
from weakid.report.journal import JournalTable, TablePanel
from weakid.report.names import (
    ABSORBED,
    Labels,
    coefficient_names,
    has_formula,
    is_fit,
    shared_spellings,
    term_key,
)

_STARS = "* p<0.1, ** p<0.05, *** p<0.01, by Wald tests, which assume strong instruments."
# A row's place in the table and its label.
_Key = tuple[tuple[int, ...], str]
_MOST_INSTRUMENTS = 10
_ROWS = (
    *("Estimator", "Observations", "Covariance", "Clusters", "Sectors", "Cutoff", "Kernel", "Lags"),
    *("Absorbed", "Robust test", "Effective F", "Kleibergen-Paap F", "Jackknife F-tilde"),
    *("Overid. test", "Overid. p-value", "Hansen J p-value", "Sargan p-value"),
)


def summary_col(
    results: Sequence[Any],
    model_names: Sequence[str] | None = None,
    *,
    regressors: Sequence[str] | None = None,
    alpha: float = 0.05,
    method: str = "auto",
    digits: int = 4,
    stars: bool = False,
    labels: Mapping[str, str] | None = None,
    rows: Sequence[str] | None = None,
    extra_rows: Mapping[str, Sequence[Any]] | None = None,
    first_stage: bool = False,
    caption: str | None = None,
    label: str | None = None,
    options: Mapping[str, Any] | None = None,
) -> JournalTable:
    """Set several fits side by side, with their robust sets and instrument strength.

    Parameters
    ----------
    results : list
        Fits of weakid, or of statsmodels, such as a fit's `ols`. Each makes a column.
    model_names : list of str, optional
        The columns' headings. By default (1), (2), ...
    regressors : list of str, optional
        The coefficients to show, in order. By default all, the endogenous ones first.
    alpha : float, default 0.05
        The significance level: 0.05 gives 95% sets.
    method : str, default "auto"
        The test behind the sets, as in :meth:`weakid.IVResults.robust_test`. "auto" is each fit's
        default, which its summary recommends.
    digits : int, default 4
        The decimals of coefficients, standard errors and sets.
    stars : bool, default False
        Whether to mark Wald p-values below 0.1, 0.05 and 0.01. They assume strong instruments.
    labels : dict, optional
        What to call coefficients, outcomes, instruments, absorbed effects and rows, as plain text. A
        term may be spelt as in the formula. Coefficients with one label share a row.
    rows : list of str, optional
        The rows to show below the coefficients, in order, as ``["Observations", "Effective F"]``.
        "Absorbed" stands for all the effects. By default all that some fit has.
    extra_rows : dict, optional
        Your own rows: each label with one entry for each fit.
    first_stage : bool, default False
        Whether to add a panel of the instruments' first-stage coefficients. A fit with more than
        ten instruments is left out of it.
    caption : str, optional
        The table's caption. With this or `label`, the LaTeX is a floating table.
    label : str, optional
        The LaTeX label by which to refer to the table.
    options : dict, optional
        The options of `method`.

    Returns
    -------
    statsmodels.iolib.summary.Summary
        Print it, or use `as_text`, `as_html`, `as_latex` (which needs booktabs) or `as_csv`. A
        robust set that does not exist is left blank, with a note.

    Raises
    ------
    WeakIDError
        If `results` are not fits, if `model_names` or an extra row does not have one entry for
        each, if a regressor or a row is unknown, or if an option is not valid.
    NotComputableError
        If `first_stage` is True and a fit's rows are not in memory.

    Examples
    --------
    >>> from linearmodels.datasets import card
    >>> from weakid import IV2SLS, LIML, summary_col
    >>> formula = "lwage ~ [educ ~ nearc2 + nearc4] + exper + expersq + black + south"
    >>> data = card.load()
    >>> fits = [cls.from_formula(formula, data).fit("HC1") for cls in (IV2SLS, LIML)]
    >>> print(summary_col(fits, regressors=["educ"], digits=3).as_csv())
    ,(1),(2)
    Outcome,lwage,lwage
    educ,0.240,0.248
    ,(0.040),(0.043)
    95% robust set,"[0.176, 0.356]","[0.176, 0.356]"
    ...
    """
    fits: list[Any] = _listed(results)
    if not fits or not all(map(is_fit, fits)):
        raise WeakIDError("results must be weakid or statsmodels fits; see also from_linearmodels.")
    headings = (
        [f"({at + 1})" for at in range(len(fits))]
        if model_names is None
        else list(map(str, _listed(model_names)))
    )
    if len(headings) != len(fits):
        raise WeakIDError(f"model_names has {len(headings)} names for {len(fits)} fits.")
    alpha = check_alpha(alpha)
    digits = check_count("digits", digits, least=0)
    literal = {name for fit in fits if not has_formula(fit) for name in _names_in(fit)}
    spelling = shared_spellings(map(_names_in, fits), literal)
    first = [name for fit in fits for name in getattr(fit.model, "endogenous_names", ())]
    first = [name for name in first if name in spelling]
    every = [*first, *(name for fit in fits for name in coefficient_names(fit))]
    shown = list(dict.fromkeys(spelling[name] for name in every))
    if regressors is not None:
        shown = list(dict.fromkeys(spelling[_regressor(x, every)] for x in _listed(regressors)))
    if not all(isinstance(given, Mapping | None) for given in (labels, extra_rows, options)):
        raise WeakIDError("labels, extra_rows and options must be dicts.")
    if not all(isinstance(given, str | None) for given in (caption, label)):
        raise WeakIDError("caption and label must be text.")
    rows = None if rows is None else _listed(rows)
    stars = bool(stars)
    called = Labels(labels or {}, literal)
    maker = _Cells(shown, spelling, alpha, method, options or {}, digits, stars, rows)
    columns, noted = [], {}  # type: ignore[var-annotated]
    for at, fit in enumerate(fits):
        with collecting():
            columns.append(maker.of(fit, first_stage))
        for note in dict.fromkeys(maker.notes):
            noted.setdefault(note, []).append(str(at + 1))
        maker.notes.clear()
    remarks = [
        note
        if len(places) == len(fits)
        else f"Column{'s' * (len(places) > 1)} {', '.join(places)}: {note}"
        for note, places in noted.items()
    ]
    columns = _joined_by_label(columns, shown, called)
    table = {
        key: [column.get(key, "") for column in columns] for key in sorted(set().union(*columns))
    }
    panels = [
        TablePanel(
            title,
            [[called(key[1]), *cells] for key, cells in table.items() if key[0][0] == at],
        )
        for at, title in enumerate(["", *(f"First stage: {called(name)}" for name in maker.staged)])
    ]
    facts = _chosen({key[1]: x for key, x in table.items() if key[0][0] < 0}, rows)
    below = _joined_rows([[called(name), *cells] for name, cells in facts.items()])
    for name, entries in (extra_rows or {}).items():
        if isinstance(entries, pd.Series) and sorted(map(str, entries.index)) == sorted(
            set(headings)
        ):
            entries = entries.rename(str)[headings]
        if isinstance(entries, Mapping | Set) or len(entries := _listed(entries)) != len(fits):
            raise WeakIDError(
                f"extra_rows[{name!r}] needs one entry for each of the {len(fits)} fits."
            )
        below.append([str(name), *(_entry(entry, digits) for entry in entries)])
    panels.append(TablePanel("", below))
    outcomes = [called(str(fit.model.endog_names)) for fit in fits]
    notes = distinct(["Standard errors in parentheses."], [_STARS] * stars, remarks)
    header = [["", *headings], [called("Outcome"), *outcomes]]
    called.warn_of_near_misses(hidden=spelling)
    return JournalTable(header, panels, notes, caption, label)


def _listed(given: Any) -> list[Any]:
    return list(given) if np.iterable(given) and not isinstance(given, str) else [given]


def _names_in(fit: Any) -> list[str]:
    instruments = getattr(fit.model, "instrument_names", [])
    few = instruments if len(instruments) <= _MOST_INSTRUMENTS else []
    return [*coefficient_names(fit), *few, *_absorbed_rows(fit)]


def _absorbed_rows(fit: Any) -> list[str]:
    return list(getattr(fit.model, "_effect_names", ()))


def _regressor(wanted: Any, names: list[str]) -> str:
    """Return the name of a coefficient that is `wanted` in any spelling."""
    if isinstance(wanted, str) and wanted not in names:
        wanted = {term_key(name): name for name in names}.get(term_key(wanted), wanted)
    return names[find_parameter(wanted, names)]


def _joined_rows(rows: list[list[str]]) -> list[list[str]]:
    """Join rows of one label, unless a fit has different entries in them."""
    joined: list[list[str]] = []
    for row in rows:
        for earlier in joined:
            pairs = list(zip(earlier, row, strict=True))
            if earlier[0] == row[0] and not any(old and new and old != new for old, new in pairs):
                earlier[:] = [old or new for old, new in pairs]
                break
        else:
            joined.append(row)
    return joined


def _joined_by_label(
    columns: list[dict[_Key, str]], shown: list[str], called: Labels
) -> list[dict[_Key, str]]:
    """Give coefficients of one label one row, unless a fit has two of them."""
    labels = list(map(called, shown))
    homes = list(map(labels.index, labels))
    for column in columns:
        own = [key[0][1] for key in column if key[0][0] == 0 and key[0][2] == 0]
        for at in own:
            homes[at] = at if sum(labels[other] == labels[at] for other in own) > 1 else homes[at]

    def moved(key: _Key) -> _Key:
        if key[0][0]:
            return key
        _, at, line = key[0]
        return (0, homes[at], line), key[1] if line else shown[homes[at]]

    return [{moved(key): text for key, text in column.items()} for column in columns]


def _chosen(found: dict[str, list[str]], rows: Sequence[str] | None) -> dict[str, list[str]]:
    """Return the rows asked for, or else those that say something that no other does."""
    if rows is None:
        pairs = zip(found.get("Kleibergen-Paap F", ()), found.get("Effective F", ()), strict=False)
        is_twin = "Effective F" in found and all(first == second for first, second in pairs)
        return {
            name: cells
            for name, cells in found.items()
            if not set(cells) <= {"", "n/a"} and not (is_twin and name == "Kleibergen-Paap F")
        }
    chosen: dict[str, list[str]] = {}
    for wanted in rows:
        name = choose("rows", wanted, [*found, *(x for x in _ROWS if x not in found)])
        chosen |= {x: cells for x, cells in found.items() if name in (x, x.partition(":")[0])}
    return chosen


@dataclass(eq=False)
class _Cells:
    """Makes each fit's column. A place starts with the panel's number, which is -1 for the last."""

    shown: Sequence[str]
    # The name that the table gives to each spelling of a term.
    spelling: Mapping[str, str]
    alpha: float
    method: str
    options: Mapping[str, Any]
    digits: int
    stars: bool
    rows: Sequence[str] | None
    notes: list[str] = field(default_factory=list)
    # The regressors that have a first-stage panel, and the instruments in those.
    staged: list[str] = field(default_factory=list)
    instruments: list[str] = field(default_factory=list)

    def of(self, fit: Any, first_stage: bool) -> dict[_Key, str]:
        cells, specs = self._coefficients(fit, self.shown, 0)
        facts = _facts(fit) | {ABSORBED + self.spelling[x]: "yes" for x in _absorbed_rows(fit)}
        if hasattr(fit, "robust_conf_set"):
            facts |= self._sets(fit, specs, cells) | self._strength(fit)
        if first_stage and hasattr(type(getattr(fit, "_results", fit)), "first_stage"):
            cells |= self._first_stages(fit)
        return cells | {((-1, _place(name)), name): text for name, text in facts.items()}

    def _coefficients(
        self, fit: Any, shown: Sequence[str], panel: int
    ) -> tuple[dict[_Key, str], dict[str, str]]:
        """Return the cells of the coefficients `shown`, and the format of each."""
        cells: dict[_Key, str] = {}
        specs = {}
        digits = self.digits
        figures = zip(*map(np.asarray, (fit.params, fit.bse, fit.pvalues)), strict=True)
        for name, (value, error, pvalue) in zip(coefficient_names(fit), figures, strict=True):
            row = self.spelling[name]
            if row in shown:
                # A coefficient whose error would round to zero is shown with an exponent.
                spec = f".{digits}f" if not 0 < error < 10**-digits else f".{max(digits - 2, 1)}e"
                marks = "*" * self.stars * sum(pvalue < level for level in (0.1, 0.05, 0.01))
                cells[(panel, shown.index(row), 0), row] = Figure(format(value, spec) + marks)
                shown_error = "n/a" if np.isnan(error) else format(error, spec)
                cells[(panel, shown.index(row), 1), ""] = Figure(f"({shown_error})")
                specs[name] = spec
        return cells, specs

    def _sets(self, fit: Any, specs: Mapping[str, str], cells: dict[_Key, str]) -> dict[str, str]:
        """Add the robust sets to `cells`, a piece to a line, and return the name of their test."""
        facts = {}
        for name in (name for name in specs if name in fit._problem.targets):
            try:
                found = fit.robust_conf_set(name, self.alpha, self.method, **self.options)
            except NotComputableError as error:
                self.notes.append(f"No robust set. {error}")
                continue
            for line, piece in enumerate(
                format(found, specs[name]).replace(" U ", " U\n").splitlines()
            ):
                stub = "" if line else f"  {format_level(self.alpha)} robust set"
                cells[(0, self.shown.index(self.spelling[name]), 2 + line), stub] = Figure(piece)
            facts["Robust test"] = found.name.replace("Anderson-Rubin", "AR")
            self.notes += found.notes
        return facts

    def _strength(self, fit: Any) -> dict[str, str]:
        problem = fit._problem
        facts = {}
        if len(problem.targets) == 1 and (
            problem.prefers_jackknife or fit._fit.estimator.leaves_out
        ):
            facts["Jackknife F-tilde"] = _fixed(problem.jackknife_f, 2)
        if isinstance(problem, LinearProblem) and not (
            problem.is_wide or problem.prefers_jackknife
        ):
            strength = diagnostics(problem, fit._fit.estimator, with_jackknife=False)
            if len(problem.targets) == 1:
                facts["Effective F"] = _fixed(strength.effective_f, 2)
            facts["Kleibergen-Paap F"] = _fixed(strength.kleibergen_paap_f, 2)
        with suppress(NotComputableError):
            overid = fit.overid_test()
            facts["Overid. p-value"] = _fixed(overid.pvalue if overid.statistic else np.nan, 3)
            facts["Overid. test"] = overid.name
            self.notes += overid.notes
        classical = classical_overid(problem, fit._fit)
        if classical is not None and classical.name != facts.get("Overid. test"):
            row = f"{classical.name} p-value"
            facts[row] = _fixed(classical.pvalue, 3)
            if self.rows is None or row.casefold() in (str(x).casefold() for x in self.rows):
                self.notes += classical.notes
        return facts

    def _first_stages(self, fit: Any) -> dict[_Key, str]:
        names = fit.model.instrument_names
        cells: dict[_Key, str] = {}
        if len(names) > _MOST_INSTRUMENTS:
            self.notes.append(
                f"First stages of over {_MOST_INSTRUMENTS} instruments are not shown."
            )
            return {}
        names = [self.spelling[name] for name in names]
        self.instruments += [name for name in names if name not in self.instruments]
        for regressor, stage in fit.first_stage.items():
            name = self.spelling[regressor]
            self.staged += [name] * (name not in self.staged)
            found = self._coefficients(stage, self.instruments, 1 + self.staged.index(name))[0]
            cells |= {
                key: text for key, text in found.items() if self.instruments[key[0][1]] in names
            }
        return cells


def _facts(fit: Any) -> dict[str, str]:
    """Return the rows that a statsmodels fit has too."""
    model = fit.model
    facts = {"Estimator": getattr(model, "_name", type(model).__name__)}
    nobs = int(getattr(fit, "nobs", None) or len(model.endog))
    facts |= {"Observations": f"{nobs:,}", "Covariance": str(getattr(fit, "cov_type", ""))}
    header = (
        fit._problem.covariance.header()
        if hasattr(fit, "_problem")
        else getattr(fit, "cov_header", {})
    )
    groups = (getattr(fit, "cov_kwds", None) or {}).get("groups", ())
    if not header and facts["Covariance"] == "cluster" and np.size(groups) >= nobs:
        ways = np.reshape(np.asarray(groups), (nobs, -1)).T
        header = {"No. Clusters": " x ".join(str(len(pd.unique(way))) for way in ways)}
    return facts | {name.removeprefix("No. "): text for name, text in header.items()}


def _place(name: str) -> int:
    kind = name.partition(":")[0]
    if kind in _ROWS:
        return _ROWS.index(kind)
    return len(_ROWS) if kind.endswith("p-value") else _ROWS.index("Lags")


def _entry(value: Any, digits: int) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, numbers.Integral):
        is_year = 1000 <= int(value) < 2200
        return Figure(value if is_year else f"{int(value):,}")
    if isinstance(value, numbers.Real):
        return "" if np.isnan(float(value)) else Figure(f"{float(value):.{digits}f}")
    if isinstance(value, ConfidenceSet):
        return Figure(value)
    return "" if value is None else str(value)


def _fixed(value: float, digits: int) -> str:
    return "n/a" if np.isnan(value) else Figure(f"{value:.{digits}f}")
