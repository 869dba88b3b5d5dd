"""The inference that every fit offers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from weakid.core.estimate import Estimate
from weakid.core.types import FloatArray
from weakid.errors import InferenceWarning, check_alpha, warn
from weakid.inference import robust
from weakid.inference.answers import ConfidenceSet, HypothesisTest
from weakid.inference.linear import LinearProblem
from weakid.models import storage
from weakid.models.settings import FitSettings
from weakid.models.wald import WaldResults
from weakid.report.summary import summarize
from weakid.report.tables import EscapedSummary

_CLIPPED = (
    "The covariance estimate gave some coefficient a negative variance, so its negative "
    "eigenvalues were set to zero (Cameron, Gelbach and Miller 2011)."
)


class RobustResults(WaldResults):
    """A fit with identification-robust tests and sets.

    `details` holds the estimator's own figures, as built-in values and arrays.
    """

    def __init__(
        self,
        model: Any,
        problem: LinearProblem,
        estimate: Estimate,
        settings: FitSettings,
        details: dict[str, Any],
    ) -> None:
        if problem.covariance.may_be_indefinite and estimate.has_negative_variance:
            warn(_CLIPPED, InferenceWarning)
            estimate = estimate.clipped()
            settings = replace(settings, notes=(*settings.notes, _CLIPPED))
        self._problem, self._settings, self._details = problem, settings, details
        self.cov_type, self.cov_kwds = problem.covariance.kind, dict(settings.cov_kwds)
        self.nobs, self.df_resid = problem.nobs, problem.df_resid
        self.df_model = len(estimate.params) - model.k_constant
        super().__init__(model, estimate, settings.use_t, settings.df_inference or self.df_resid)

    def robust_test(
        self, hypothesis: Any = None, method: str = "auto", **options: Any
    ) -> HypothesisTest:
        """Test a hypothesis in a way that is valid however weak the instruments are.

        Parameters
        ----------
        hypothesis : str, dict, float or array_like, optional
            ``"educ = 0.1"``, ``{"educ": 0.1}``, or values for all the endogenous coefficients.
            By default they are all zero.
        method : {"auto", "ar", "k", "clr"}
            Anderson and Rubin's, Kleibergen's or the conditional likelihood ratio test, which is
            Moreira's under "nonrobust" and otherwise SR-CQLR. "auto" is "ar" if the model is just
            identified, else "clr".
        variance : {"centered", "uncentered", "reduced-form"}
            How the moments' variance is estimated. "reduced-form" is Stata's choice.
        eps : float, default 0.01
            SR-CQLR raises the eigenvalues of Σ to this share of the largest.
        standardize : bool, default True
            Whether it does so at unit diagonal, free of units. False is the paper's version.

        Returns
        -------
        HypothesisTest

        Examples
        --------
        >>> from linearmodels.datasets import card
        >>> from weakid import IV2SLS
        >>> formula = "lwage ~ [educ ~ nearc2 + nearc4] + exper + expersq + black + south"
        >>> test = IV2SLS.from_formula(formula, card.load()).fit("HC0").robust_test("educ = 0.1")
        >>> print(test.name, f"{test.statistic:.3f} {test.pvalue:.2g}")
        SR-CQLR 20.952 5.7e-06
        """
        return robust.robust_test(self._problem, hypothesis, method, options)

    def robust_conf_set(
        self, param: str | None = None, alpha: float = 0.05, method: str = "auto", **options: Any
    ) -> ConfidenceSet:
        """Return the values of one parameter that `robust_test` does not reject.

        The set is exact over the whole line, and may be an interval, rays, a union, everything or
        empty.

        Parameters
        ----------
        param : str, optional
            The parameter's name; not needed if there is one endogenous regressor.
        alpha : float
            0.05 gives a 95% set.
        method, **options
            As in `robust_test`.

        Returns
        -------
        ConfidenceSet

        Examples
        --------
        >>> from linearmodels.datasets import card
        >>> from weakid import IV2SLS
        >>> formula = "lwage ~ [educ ~ nearc2] + exper + black + smsa + south"
        >>> res = IV2SLS.from_formula(formula, card.load()).fit("HC1")
        >>> print(f"{res.robust_conf_set():.2f}")
        (-inf, -1.37] U [0.11, inf)
        """
        return robust.robust_conf_set(self._problem, param, alpha, method, options)

    def robust_pvalues(
        self,
        values: Any,
        param: str | Sequence[str] | None = None,
        method: str = "auto",
        **options: Any,
    ) -> FloatArray:
        """Return the p-value of `robust_test` at each of many null values.

        Parameters
        ----------
        values : array_like
            Any shape for one parameter. For several, the last axis runs over them.
        param : str or list of str, optional
            By default, all the endogenous coefficients.
        method, **options
            As in `robust_test`.

        Returns
        -------
        ndarray

        Examples
        --------
        >>> from linearmodels.datasets import card
        >>> from weakid import IV2SLS
        >>> formula = "lwage ~ [educ ~ nearc2 + nearc4] + exper + expersq + black + south"
        >>> IV2SLS.from_formula(formula, card.load()).fit().robust_pvalues([0.1, 0.2]).round(3)
        array([0.  , 0.2...])
        """
        return robust.robust_pvalues(self._problem, values, param, method, options)

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> EscapedSummary:
        """Return statsmodels' summary, followed by robust sets, diagnostics and notes.

        Parameters
        ----------
        yname, xname, title : optional
            Replace the outcome's name, the coefficient table's names and the title.
        alpha : float
            0.05 gives 95% intervals and sets.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or use `as_text`, `as_html`, `as_latex` or `as_csv`.

        Examples
        --------
        >>> from linearmodels.datasets import card
        >>> from weakid import IV2SLS
        >>> res = IV2SLS.from_formula("lwage ~ [educ ~ nearc4] + exper", card.load()).fit("HC1")
        >>> print(res.summary().tables[2].title)
        Tests of educ = 0, robust to weak instruments
        """
        return summarize(
            self,
            self._problem,
            self._header_fields(),
            self._settings.notes,
            alpha=check_alpha(alpha),
            title=title or f"{type(self.model).__name__} Regression Results",
            yname=yname,
            xname=xname,
        )

    def _header_fields(self) -> list[tuple[str, str]]:
        covariance, sample = self._problem.covariance, self.model._sample
        fields = []
        if covariance.cluster_counts:
            fields.append(("No. Clusters", " x ".join(map(str, covariance.cluster_counts))))
        if covariance.lag_weights is not None:
            fields.append(("No. Lags", str(len(covariance.lag_weights) - 1)))
        if sample.n_missing:
            fields.append(("Dropped, missing", str(sample.n_missing)))
        if sample.n_zero_weight:
            fields.append(("Dropped, zero weight", str(sample.n_zero_weight)))
        return fields

    def remove_data(self) -> None:
        """Discard everything of length n, from this fit only.

        Tests, sets, diagnostics, the summary and prediction from new data keep working.
        """
        self._problem, self.model = self._problem.without_rows(), self.model._without_data()

    def __reduce__(self) -> tuple[Any, ...]:
        return storage.reduce(self)

    def _state(self) -> storage.State:
        return {
            "model": self.model,
            "problem": self.model._problem_state(self._problem),
            "estimate": storage.plain(self._estimate),
            "settings": storage.plain(replace(self._settings, use_t=self.use_t)),
            "details": self._details,
        }

    @classmethod
    def _from_state(cls, state: storage.State) -> RobustResults:
        model = state["model"]
        problem = model._restore_problem(state["problem"])
        estimate, settings = Estimate(**state["estimate"]), FitSettings(**state["settings"])
        return cls(model, problem, estimate, settings, state["details"])
