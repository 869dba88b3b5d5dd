"""Instrument strength, gathered for one fit."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import pandas as pd

from weakid.core.distributions import chi2_sf
from weakid.core.linalg import ROUNDING
from weakid.core.statistics import strength
from weakid.core.statistics.lewis_mertens import FirstStage
from weakid.core.types import FloatArray
from weakid.errors import (
    NotComputableError,
    check_alpha,
    check_flag,
    check_real,
    choose,
)
from weakid.estimators.estimator import Estimator
from weakid.inference.answers import HypothesisTest, chi2_test
from weakid.inference.display import Printable, format_count, format_pvalue, format_statistic
from weakid.inference.reliability import chi2_cautions, homoskedasticity_cautions
from weakid.inference.stock_yogo import stock_yogo
from weakid.inference.testers.tester import distinct
from weakid.problems.linear import SCORE_VARIANCE, LinearProblem
from weakid.problems.many_instruments import affords_variance
from weakid.storage.files import saved

# From this many instruments, printouts speak of the many-instrument methods.
SEVERAL_INSTRUMENTS = 10
# Mikusheva and Sun (2022): an F-tilde above this rejects that JIVE's 5% t test has a size over 10%.
PRETEST_CRITICAL = 4.14
_SINGULAR = (
    "The robust variance of the first-stage coefficients is singular, as when an instrument varies "
    "in very few rows or clusters, so the statistics shown as n/a do not exist."
)


_TOO_MANY = (
    "The instruments are too many to form their variance, so the statistics that need it are n/a. The "
    "Cragg-Donald F and the jackknife F-tilde do not."
)
_JUDGE_BY_THE_SET = "A bounded robust set is better evidence of identification."
_UNRELATED = (
    "Some instruments cannot bear on some regressors, as in a fully interacted model. Each first-stage "
    "F counts only the instruments that can."
)


@saved(
    "Diagnostics",
    "first_stage_f partial_rsquared shea_rsquared sanderson_windmeijer_f cragg_donald_f "
    "kleibergen_paap_f kleibergen_paap_lm effective_f stock_yogo covariance notes _reduced_form "
    "effective_clusters lewis_mertens_f _first_stage jackknife_f",
)
@dataclass(frozen=True, repr=False, eq=False)
class Diagnostics(Printable):
    r"""How strong the instruments are.

    A statistic that does not exist is NaN, with a note.

    Attributes
    ----------
    first_stage_f : Series
        For each endogenous regressor, the F statistic of the excluded instruments.
    partial_rsquared : Series
        The share of each regressor that they explain, given the controls.
    shea_rsquared : Series
        That share given the other endogenous regressors as well.
    sanderson_windmeijer_f : Series
        Each first-stage F given the other endogenous regressors as well.
    cragg_donald_f : float
        The F of the least predictable combination of the regressors. Homoskedastic by definition.
    kleibergen_paap_f : float
        Its counterpart under the fit's covariance.
    kleibergen_paap_lm : HypothesisTest
        The test that the model is underidentified, without small-sample factors. A note says where
        its p-value is unreliable.
    effective_f : float
        Montiel Olea and Pflueger's statistic. NaN with several endogenous regressors.
    lewis_mertens_f : float
        Lewis and Mertens's g_min, which extends `effective_f` to any number of regressors.
    jackknife_f : float
        Mikusheva and Sun's F-tilde, for many instruments. Above 4.14 it rejects that JIVE's 5% t
        test has a size over 10%. NaN with several endogenous regressors, two-way clusters or a HAC
        kind, and on large data with few instruments unless the fit is a jackknife estimator's.
    stock_yogo : Series
        Critical values of `cragg_donald_f` by criterion and tolerance, valid under
        homoskedasticity only. Empty where Stock and Yogo's tables do not reach.
    effective_clusters : float
        How many equal clusters would tell as much about the instruments' variance: the smaller of
        Carter, Schnepel and Steigerwald's figures for independent and for perfectly correlated
        errors. Panels or periods count as clusters under the panel kinds. NaN without clusters.
    covariance : str
        The covariance behind the robust statistics, which is the fit's.
    notes : tuple of str
        Why a statistic is missing, and what to know before relying on the others.

    Notes
    -----
    Partial the controls out of the :math:`m` endogenous regressors :math:`X` and the :math:`k`
    instruments :math:`Z`, and scale these so that :math:`Z'Z = I`. Then :math:`P = ZZ'`. The matrix
    :math:`M` removes all :math:`\ell` controls and instruments. For one regressor :math:`x`, let
    :math:`V` be the variance of :math:`Z'x`, from the first-stage residuals :math:`Mx` and the
    fit's covariance. Then

    .. math::

        F = \frac{x'Z V^{-1} Z'x}{k}, \qquad
        R^2_{\text{partial}} = \frac{x'Px}{x'x}, \qquad
        F_{\text{effective}} = \frac{x'Px}{\operatorname{tr} V}.

    Several regressors can each have a large :math:`F` while a combination of them is barely
    predicted. The next measures detect that. Shea's :math:`R^2` of regressor :math:`j` is
    :math:`[(X'X)^{-1}]_{jj} / [(X'PX)^{-1}]_{jj}`. The Sanderson-Windmeijer F is the first-stage F
    of a regressor's 2SLS residual on the others, with the divisor :math:`k - m + 1`. With
    :math:`\lambda_{\min}` the least eigenvalue,

    .. math::

        F_{\text{Cragg-Donald}} = \frac{n - \ell}{k} \lambda_{\min}\bigl((X'MX)^{-1} X'PX\bigr),
        \qquad
        F_{\text{Lewis-Mertens}} = \lambda_{\min}\bigl(\Phi^{-1} X'PX\bigr),

    where :math:`\Phi_{ij}` is the trace of the covariance between :math:`Z'x_i` and :math:`Z'x_j`.
    Kleibergen and Paap test that the first stage has rank :math:`m - 1` only. Their F is the Wald
    statistic over :math:`k`. Their LM statistic is compared with :math:`\chi^2(k - m + 1)`.

    With independent rows :math:`i` and :math:`j`, the jackknife's F-tilde is

    .. math:: \tilde F = \frac{x'Ax}{\sqrt{2 \sum_{i \ne j} A_{ij}^2 \, x_i e_i \, x_j e_j}},

    where :math:`e_i` is the error of predicting :math:`x_i` from all other rows. :math:`A` is
    :math:`P` without its diagonal, adjusted for the controls if they are many.

    The effective number of clusters is :math:`(\sum_h v_h)^2 / \sum_h v_h^2`, where :math:`v_h` is
    cluster :math:`h`'s part of the instruments' variance.

    References
    ----------
    Stock and Yogo (2005).

    Kleibergen and Paap (2006).

    Montiel Olea and Pflueger (2013).

    Carter, Schnepel and Steigerwald (2017).

    Mikusheva and Sun (2022).

    Lewis and Mertens (2025).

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
    shea_rsquared: pd.Series
    sanderson_windmeijer_f: pd.Series
    cragg_donald_f: float
    kleibergen_paap_f: float
    kleibergen_paap_lm: HypothesisTest
    effective_f: float
    stock_yogo: pd.Series
    covariance: str
    notes: tuple[str, ...]
    # The fit's estimator, and the covariances of the reduced form's sums and of its residuals.
    _reduced_form: tuple[str, FloatArray, FloatArray] | None
    effective_clusters: float = math.nan
    lewis_mertens_f: float = math.nan
    _first_stage: FirstStage | None = None
    jackknife_f: float = math.nan

    def effective_f_critical(
        self,
        tau: float = 0.1,
        alpha: float = 0.05,
        simplified: bool = False,
        estimator: str | None = None,
    ) -> float:
        r"""Return the value above which `effective_f` rejects that the instruments are weak.

        Parameters
        ----------
        tau : float, default 0.1
            Weak means a bias above this share of its worst-case benchmark.
        alpha : float, default 0.05
            The significance level of the test for weak instruments.
        simplified : bool, default False
            Whether to take the conservative value that holds for both estimators.
        estimator : {"2sls", "liml"}, optional
            Whose bias to bound. By default the fit's. Other fits have the simplified value.

        Returns
        -------
        float
            The critical value of `effective_f`.

        Raises
        ------
        WeakIDError
            If `tau` or `alpha` is not between 0 and 1, or `estimator` is unknown.
        NotComputableError
            If there are several endogenous regressors, the model fits exactly, or the effective F
            is not finite.

        Notes
        -----
        Let :math:`V` be the variance of :math:`Z'x`, as in :class:`~weakid.Diagnostics`, and
        :math:`\lambda_{\max}` its largest eigenvalue. The critical value is the :math:`1 - \alpha`
        quantile of :math:`\chi^2(\nu, \nu\delta) / \nu`, where the chi-square has noncentrality
        :math:`\nu\delta` and degrees of freedom

        .. math::

            \nu = \frac{(\operatorname{tr} V)^2 (1 + 2\delta)}
                       {\operatorname{tr}(V^2) + 2\delta \lambda_{\max} \operatorname{tr} V},
            \qquad \delta = \frac{\mu}{\tau}.

        At the strength :math:`\delta`, the estimator's second-order (Nagar) bias is at most the
        share :math:`\mu / \delta` of its benchmark, whatever the coefficient. The bound :math:`\mu`
        is computed from the reduced form's covariance. The simplified value takes :math:`\mu = 1`.

        References
        ----------
        Montiel Olea and Pflueger (2013).

        Examples
        --------
        >>> from linearmodels.datasets import mroz
        >>> from weakid import IV2SLS
        >>> formula = "lwage ~ [educ ~ age + kidslt6 + kidsge6] + exper + expersq"
        >>> strength = IV2SLS.from_formula(formula, mroz.load()).fit("HC1").diagnostics()
        >>> round(strength.effective_f, 2), round(strength.effective_f_critical(), 2)
        (4.55, 9.96)
        """
        _check_bias(tau)
        if self._reduced_form is None:
            raise NotComputableError(
                "The effective F's critical values need one endogenous regressor, and a first stage "
                "with a variance. With several regressors see lewis_mertens_critical."
            )
        own, variance, omega = self._reduced_form
        chosen = own if estimator is None else choose("estimator", estimator, ("2sls", "liml"))
        bound = 1.0
        if chosen and not simplified:
            bound = strength.nagar_bias_bound(variance, omega if chosen == "liml" else None)
        return strength.effective_f_critical(variance, bound / tau, check_alpha(alpha))

    def lewis_mertens_critical(
        self, tau: float = 0.1, alpha: float = 0.05, simplified: bool = True, bias: str = "absolute"
    ) -> float:
        r"""Return the value above which `lewis_mertens_f` rejects that the instruments are weak.

        Parameters
        ----------
        tau : float, default 0.1
            Weak means that the bias of 2SLS can exceed this share of its benchmark. In a just
            identified model it is the median's bias.
        alpha : float, default 0.05
            The significance level of the test for weak instruments.
        simplified : bool, default True
            True bounds the bias in closed form. False searches for the sharp bound, which is lower
            if there are at least two spare instruments.
        bias : {"absolute", "relative"}, default "absolute"
            The benchmark: the worst bias of least squares, as for Stock and Yogo, or that of 2SLS
            with irrelevant instruments, as for Montiel Olea and Pflueger.

        Returns
        -------
        float
            The critical value of `lewis_mertens_f`.

        Raises
        ------
        WeakIDError
            If `tau` or `alpha` is not between 0 and 1, or `simplified` or `bias` is not valid.
        NotComputableError
            If the statistic is not finite, the model fits exactly, or weakid 0.1 saved the
            diagnostics without the variances that are needed.

        Notes
        -----
        Let :math:`\delta` be the strength of the regressors' weakest combination. The second-order
        bias of 2SLS is at most the share :math:`\mu / \delta` of its benchmark, where the bound
        :math:`\mu` is computed from the reduced form's covariance. The critical value is

        .. math:: 1 + \frac{\mu}{\tau} + \frac{q_\alpha}{k}.

        The first two terms bound the statistic's mean at :math:`\delta = \mu / \tau`. In the last,
        :math:`q_\alpha` is how far the :math:`1 - \alpha` quantile of :math:`k` times the statistic
        can lie above its mean. It comes from a shifted and scaled chi-square law, given bounds on
        the second and third cumulants. With one instrument :math:`\mu` is multiplied by 0.455,
        which gives the median's bias.

        References
        ----------
        Lewis and Mertens (2025).

        Examples
        --------
        >>> from linearmodels.datasets import mroz
        >>> from weakid import IV2SLS
        >>> formula = "lwage ~ [educ + exper ~ age + kidslt6 + motheduc + fatheduc]"
        >>> strength = IV2SLS.from_formula(formula, mroz.load()).fit("HC1").diagnostics()
        >>> round(strength.lewis_mertens_f, 2), round(strength.lewis_mertens_critical(), 2)
        (24.21, 12.18)
        """
        _check_bias(tau)
        relative = choose("bias", bias, ("absolute", "relative")) == "relative"
        check_flag("simplified", simplified)
        if self._first_stage is None:
            reason = " ".join(self.notes) if math.isnan(self.lewis_mertens_f) else ""
            raise NotComputableError(
                "Lewis and Mertens's critical values need the variances of the reduced form, which "
                "are zero in an exact fit and were not saved by weakid 0.1. " + reason
            )
        return self._first_stage.critical_value(tau, check_alpha(alpha), simplified, relative)

    def summary(self) -> Diagnostics:
        """Return the diagnostics as a table to print or display.

        Returns
        -------
        Diagnostics
            This object itself, which prints as text and displays as HTML in a notebook.

        Examples
        --------
        >>> from weakid.simulate import WeakIV
        >>> print(WeakIV(strength=4, rho=0.5, k=1)(rng=0).diagnostics().summary())
        Instrument strength (nonrobust)
          First-stage F, x:                       12.399
          Partial R-squared, x:                   0.094
          Effective F:                            12.399
            critical, 10% bias, simplified:       23.109
            critical, 10% bias, 2SLS:             23.109
          Cragg-Donald F (homoskedastic):         12.399
            Stock-Yogo, 10% 2SLS size:            16.38
            Stock-Yogo, 10% LIML size:            16.38
            Stock-Yogo, 10% Fuller relative bias: 19.36
            Stock-Yogo, 10% Fuller maximum bias:  19.40
          Kleibergen-Paap F:                      12.399
          Kleibergen-Paap LM:                     11.324
          Kleibergen-Paap LM p-value:             0.0008
        """
        return self

    def _printed(self) -> tuple[str, list[tuple[str, str]]]:
        rows = []
        series = {"First-stage F": self.first_stage_f, "Partial R-squared": self.partial_rsquared}
        if len(self.first_stage_f) > 1:
            series["Sanderson-Windmeijer F"] = self.sanderson_windmeijer_f
            series["Shea's R-squared"] = self.shea_rsquared
        for label, values in series.items():
            for name, value in values.items():
                rows.append((f"{label}, {name}", format_statistic(value)))
        if len(self.first_stage_f) == 1:
            rows.append(("Effective F", format_statistic(self.effective_f)))
        else:
            rows.append(("Lewis-Mertens F", format_statistic(self.lewis_mertens_f)))
            if self._first_stage is not None:
                critical = self.lewis_mertens_critical()
                rows.append(("  critical, 10% bias, simplified", format_statistic(critical)))
        if self._reduced_form is not None:
            estimator = self._reduced_form[0].upper()
            for label in ("simplified", estimator) if estimator else ("simplified",):
                critical = self.effective_f_critical(simplified=label == "simplified")
                rows.append((f"  critical, 10% bias, {label}", format_statistic(critical)))
        rank = self.kleibergen_paap_lm
        if not math.isnan(self.jackknife_f) and cast(int, rank.df) >= SEVERAL_INSTRUMENTS:
            rows.append(("Jackknife F-tilde", format_statistic(self.jackknife_f)))
            rows.append(("  critical, 10% size of JIVE", format_statistic(PRETEST_CRITICAL)))
        if not math.isnan(self.effective_clusters):
            rows.append(("Effective clusters", format_count(self.effective_clusters)))
        rows.append(("Cragg-Donald F (homoskedastic)", format_statistic(self.cragg_donald_f)))
        for (criterion, tolerance), value in self.stock_yogo.items():
            if tolerance == 0.1:
                rows.append((f"  Stock-Yogo, 10% {criterion}", f"{value:.2f}"))
        return f"Instrument strength ({self.covariance})", [
            *rows,
            ("Kleibergen-Paap F", format_statistic(self.kleibergen_paap_f)),
            ("Kleibergen-Paap LM", format_statistic(rank.statistic)),
            ("Kleibergen-Paap LM p-value", format_pvalue(rank.pvalue)),
        ]


def _check_bias(tau: float) -> None:
    check_real("tau", tau, lambda x: ROUNDING < x < 1, "It is a share: 0.1 for a 10% bias.")


def _underidentification_pvalue(problem: LinearProblem) -> float:
    variance = problem.variance(SCORE_VARIANCE).matrix
    score, df = strength.first_stage_rank(problem.projection, variance)
    return float(chi2_sf(np.array(score), df))


def diagnostics(
    problem: LinearProblem, estimator: Estimator, with_jackknife: bool = True
) -> Diagnostics:
    """Compute every measure of instrument strength. One whose variance does not exist is NaN.

    `with_jackknife=False` skips the jackknife F-tilde, which reads the rows several times.
    """
    projection = problem.projection
    label = problem.covariance.label
    k = projection.n_instruments
    m = projection.n_endogenous
    cragg_donald = strength.cragg_donald_f(projection)
    first_stage = np.full(m, np.nan)
    wald = math.nan
    score = math.nan
    effective = math.nan
    conditional = first_stage
    reduced_form = None
    df = k - m + 1
    lewis_mertens = math.nan
    stages = None
    try:
        if not affords_variance(problem):
            raise NotComputableError(_TOO_MANY)
        variance, score_variance = map(problem.variance, ("reduced-form", SCORE_VARIANCE))
    except NotComputableError as error:
        notes: tuple[str, ...] = (str(error),)
    else:
        first_stage, counted = strength.first_stage_f(projection, variance.matrix)
        conditional = strength.sanderson_windmeijer_f(projection, variance.matrix)
        exact = math.isinf(cragg_donald)
        wald = math.inf if exact else strength.first_stage_rank(projection, variance.matrix)[0]
        score, df = strength.first_stage_rank(projection, score_variance.matrix)
        effective = strength.effective_f(projection, variance.matrix) if m == 1 else math.nan
        if math.isfinite(effective) and not projection.is_perfect_fit:
            reduced_form = estimator.nagar_name, variance.matrix, projection.residual_gram
        stages = FirstStage.of(projection, variance.matrix, problem.error_covariance)
        lewis_mertens = stages.statistic
        if not math.isfinite(lewis_mertens) or projection.is_perfect_fit or stages.errors is None:
            stages = None
        notes = distinct(variance.covariance.notes, score_variance.covariance.notes)
        if (counted < k).any():
            notes += (_UNRELATED,)
        if np.isnan([*first_stage, wald, score]).any():
            notes += (_SINGULAR,)
    null = "the model is underidentified"
    names = list(problem.targets)
    rank_test = chi2_test("Kleibergen-Paap LM", null, score, df, label)
    if not math.isnan(score):
        notes += chi2_cautions(problem, rank_test, _JUDGE_BY_THE_SET)
        notes += homoskedasticity_cautions(problem, rank_test, _underidentification_pvalue)
    return Diagnostics(
        first_stage_f=pd.Series(first_stage, names),
        partial_rsquared=pd.Series(strength.partial_rsquared(projection), names),
        shea_rsquared=pd.Series(strength.shea_rsquared(projection), names),
        sanderson_windmeijer_f=pd.Series(conditional, names),
        stock_yogo=stock_yogo(m, k),
        _reduced_form=reduced_form,
        cragg_donald_f=cragg_donald,
        kleibergen_paap_f=wald / k,
        kleibergen_paap_lm=replace(rank_test, notes=notes),
        effective_f=effective,
        jackknife_f=problem.jackknife_f if with_jackknife else math.nan,
        lewis_mertens_f=lewis_mertens,
        _first_stage=stages,
        effective_clusters=problem.effective_clusters,
        covariance=label,
        notes=notes,
    )
