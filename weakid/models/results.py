"""The inference that every fit offers."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pandas as pd

from weakid.core.types import FloatArray
from weakid.errors import check_alpha, checks_keywords
from weakid.inference import robust
from weakid.inference.answers import ConfidenceSet, HypothesisTest
from weakid.inference.hypotheses import find_parameter
from weakid.inference.overid import overid_test
from weakid.models.displays import Displays
from weakid.models.resamples import Resamples
from weakid.report.diagnostic_table import diagnostic_table
from weakid.report.robust_tables import robust_tables
from weakid.report.summary import summarize
from weakid.report.tables import EscapedSummary


class RobustResults(Resamples, Displays):
    """A fit with identification-robust tests and sets."""

    @property
    def converged(self) -> bool:
        """Whether the optimizer reached a minimum. Estimators in closed form always do."""
        return bool(self._details.get("converged", True))

    @property
    def bandwidth(self) -> int | None:
        """The bandwidth of a smoothed GEL fit, and otherwise None."""
        return self._details.get("bandwidth")

    @property
    def implied_probabilities(self) -> Any:
        """The weights at which a GEL fit's moments hold.

        There is one for each row, or for each cluster in order of first appearance.
        """
        if self._details["overid_method"] != "gel-lr":
            raise AttributeError("Only GEL fits have implied probabilities.")
        self.model._require_data("implied_probabilities")
        weights, sample = self._details["probabilities"].copy(), self.model._sample
        labelled = sample.is_pandas and not self._problem.covariance.clusters
        return pd.Series(weights, sample.index) if labelled else weights

    def robust_test(
        self, hypothesis: Any = None, method: str = "auto", **options: Any
    ) -> HypothesisTest:
        """Test a hypothesis in a way that is valid however weak the instruments are.

        Parameters
        ----------
        hypothesis : str, dict, float or array_like, optional
            Linear restrictions on any parameters, as ``"educ = 0.1"`` or ``{"educ": 0.1}``; or
            values for all the endogenous coefficients, or all those of a moment function. By
            default these are all zero.
        method : str
            "ar", "k" or "clr": Anderson and Rubin's, Kleibergen's or the conditional likelihood
            ratio test, which is Moreira's under "nonrobust" and otherwise SR-CQLR. Or a GEL test:
            "gelr", "gel-s", "gel-lm", "gel-k", "gelr-mu" or "gelr-mu-tilde". "auto" is "clr",
            or "ar" where the model is just identified or only AR lets other parameters be weak.
        nuisance : {"weak", "strong"}, optional
            What is assumed of the endogenous coefficients not under test. The default is "weak"
            for "ar", "gelr" and the homoskedastic "clr", and "strong" for the rest.
        variance : {"centered", "uncentered", "reduced-form"}
            How the moments' variance is estimated. "reduced-form" is Stata's choice.
        eps : float, default 0.01
            SR-CQLR raises the eigenvalues of Σ to this share of the largest.
        standardize : bool, default True
            Whether it does so at unit diagonal, free of units. False is the paper's version.
        orthogonalize : bool, default False
            With strong nuisance parameters, True takes the paper's variance 9.7, which
            over-rejects in small samples.
        rho : {"el", "et", "cue"}
            A GEL test's criterion.
        bandwidth, normalization
            A GEL test's smoothing, as in `GEL.fit`. By default it follows the fit's covariance.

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

        It may be an interval, rays, a union, everything or empty. A linear model's set is exact
        over the whole line. A moment function's comes from a search, and says where that stopped.

        Parameters
        ----------
        param : str, optional
            The parameter's name; not needed if there is one endogenous regressor.
        alpha : float
            0.05 gives a 95% set.
        method, **options
            As in `robust_test`. With one instrument there is also method="tf", the interval of
            Lee, McCrary, Moreira and Porter (2022).
        search : (float, float), optional
            The range to search for a moment function. By default its bounds, or else 200 standard
            errors each way.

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
        array([0.   , 0.203])
        """
        return robust.robust_pvalues(self._problem, values, param, method, options)

    def overid_test(self, method: str = "auto") -> HypothesisTest:
        """Test the overidentifying restrictions. No such test is robust to weak instruments.

        Parameters
        ----------
        method : str
            "sargan", "basmann", "lr", "lr-linear" and "fuller-lr" assume homoskedasticity.
            Hansen's "j" and Kleibergen and Paap's "kp" follow the fit's covariance. "gel-lr",
            "gel-lm" and "gel-j" are a GEL fit's own, or else those of empirical likelihood.
            "auto" is the estimator's own test, or "j" if that would ignore the covariance.

        Returns
        -------
        HypothesisTest

        Examples
        --------
        >>> from linearmodels.datasets import card
        >>> from weakid import IV2SLS
        >>> formula = "lwage ~ [educ ~ nearc2 + nearc4] + exper + expersq + black + south"
        >>> test = IV2SLS.from_formula(formula, card.load()).fit("HC0").overid_test()
        >>> print(test.name, f"{test.statistic:.4f}")
        Hansen J 1.8647
        """
        return overid_test(self._problem, method, self._details["overid_method"], self._details)

    @checks_keywords
    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        params: str | Sequence[str] | None = None,
    ) -> EscapedSummary:
        """Return statsmodels' summary, followed by robust sets, diagnostics and notes.

        Parameters
        ----------
        yname, xname, title : optional
            Replace the outcome's name, the coefficient table's names and the title.
        alpha : float
            0.05 gives 95% intervals and sets.
        params : str or list of str, optional
            The parameters that get a robust set. By default the endogenous regressors, or all
            those of a moment function with at most three.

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
        problem, alpha, notes = self._problem, check_alpha(alpha), list(self._settings.notes)
        params = [params] if isinstance(params, str) else params
        for name in () if params is None else params:
            find_parameter(name, problem.names)
        tables = robust_tables(self, problem, params, alpha, notes)
        return summarize(
            self,
            self._header_fields(),
            [*tables, diagnostic_table(self, problem, notes)],
            notes,
            alpha=alpha,
            title=title or f"{self.model._name} Regression Results",
            yname=yname,
            xname=xname,
        )
