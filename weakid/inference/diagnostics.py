"""Instrument strength, gathered for one fit."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from weakid.core import strength
from weakid.errors import NotComputableError
from weakid.inference.answers import HypothesisTest
from weakid.inference.display import Card, format_pvalue, format_statistic
from weakid.inference.linear import SCORE_VARIANCE, LinearProblem
from weakid.inference.overid import chi2_test

_SINGULAR = (
    "The robust variance of the first-stage coefficients is singular, as when an instrument varies "
    "in very few rows or clusters, so the statistics shown as n/a do not exist."
)


@dataclass(frozen=True, repr=False, eq=False)
class Diagnostics(Card):
    """How strong the instruments are. A statistic that does not exist is NaN, with a note.

    Attributes
    ----------
    first_stage_f : Series
        For each endogenous regressor, the F statistic of the excluded instruments.
    partial_rsquared : Series
        The share of each regressor that they explain, given the controls.
    cragg_donald_f : float
        The F of the least predictable combination of the regressors. Homoskedastic by definition.
    kleibergen_paap_f : float
        Its counterpart under the fit's covariance.
    kleibergen_paap_lm : HypothesisTest
        The test that the model is underidentified, without small-sample factors.
    effective_f : float
        Montiel Olea and Pflueger's statistic. NaN with several endogenous regressors.
    covariance : str
    notes : tuple of str

    Examples
    --------
    >>> from linearmodels.datasets import card
    >>> from weakid import IV2SLS
    >>> formula = "lwage ~ [educ ~ nearc2 + nearc4] + exper + expersq + black + south"
    >>> strength = IV2SLS.from_formula(formula, card.load()).fit("HC1").diagnostics()
    >>> round(strength.kleibergen_paap_f, 2), strength.kleibergen_paap_lm.reject()
    (20.42, True)
    """

    first_stage_f: pd.Series
    partial_rsquared: pd.Series
    cragg_donald_f: float
    kleibergen_paap_f: float
    kleibergen_paap_lm: HypothesisTest
    effective_f: float
    covariance: str
    notes: tuple[str, ...] = ()

    def summary(self) -> Diagnostics:
        """Return the diagnostics as a table to print or display, which is this object itself."""
        return self

    def _card(self) -> tuple[str, list[tuple[str, str]]]:
        rows = []
        for label, values in (
            ("First-stage F", self.first_stage_f),
            ("Partial R-squared", self.partial_rsquared),
        ):
            rows += [
                (f"{label}, {name}", format_statistic(value)) for name, value in values.items()
            ]
        if len(self.first_stage_f) == 1:
            rows.append(("Effective F", format_statistic(self.effective_f)))
        rank = self.kleibergen_paap_lm
        return f"Instrument strength ({self.covariance})", [
            *rows,
            ("Cragg-Donald F (homoskedastic)", format_statistic(self.cragg_donald_f)),
            ("Kleibergen-Paap F", format_statistic(self.kleibergen_paap_f)),
            ("Kleibergen-Paap LM", format_statistic(rank.statistic)),
            ("Kleibergen-Paap LM p-value", format_pvalue(rank.pvalue)),
        ]


def diagnostics(problem: LinearProblem) -> Diagnostics:
    projection, label = problem.projection, problem.covariance.label
    k, m = projection.n_instruments, projection.n_endogenous
    cragg_donald = strength.cragg_donald_f(projection)
    first_stage, wald, score, effective = np.full(m, np.nan), math.nan, math.nan, math.nan
    try:
        variance, score_variance = (
            problem.variance("reduced-form"),
            problem.variance(SCORE_VARIANCE),
        )
    except NotComputableError as error:
        notes: tuple[str, ...] = (str(error),)
    else:
        first_stage = strength.first_stage_f(projection, variance.matrix)
        exact = math.isinf(cragg_donald)
        wald = math.inf if exact else strength.first_stage_rank(projection, variance.matrix)
        score = strength.first_stage_rank(projection, score_variance.matrix)
        effective = strength.effective_f(projection, variance.matrix) if m == 1 else math.nan
        singular = bool(np.isnan([*first_stage, wald, score]).any())
        notes = (*dict.fromkeys(variance.notes + score_variance.notes), *(_SINGULAR,) * singular)
    null, names = "the model is underidentified", list(problem.targets)
    return Diagnostics(
        first_stage_f=pd.Series(first_stage, names),
        partial_rsquared=pd.Series(strength.partial_rsquared(projection), names),
        cragg_donald_f=cragg_donald,
        kleibergen_paap_f=wald / k,
        kleibergen_paap_lm=chi2_test(
            "Kleibergen-Paap LM", null, np.array(score), k - m + 1, label, notes
        ),
        effective_f=effective,
        covariance=label,
        notes=notes,
    )
