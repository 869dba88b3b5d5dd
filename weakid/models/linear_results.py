"""The results of a linear IV model."""

from __future__ import annotations

from functools import cached_property
from typing import Any

from weakid.core.types import FloatArray
from weakid.inference.answers import HypothesisTest
from weakid.inference.diagnostics import Diagnostics, diagnostics
from weakid.inference.endogeneity import endogeneity_test
from weakid.inference.linear import LinearProblem
from weakid.models.first_stage import regress_on_exogenous
from weakid.models.regression_results import RegressionFit
from weakid.models.results import RobustResults
from weakid.models.storage import stored_as


@stored_as("IVResults")
class IVResults(RegressionFit, RobustResults):
    """The fit of a linear IV model, as `fit` returns it inside a statsmodels wrapper.

    It has statsmodels' `params`, `bse`, `tvalues`, `pvalues`, `conf_int`, `cov_params`, `t_test`,
    `wald_test`, `f_test`, `wald_test_terms`, `t_test_pairwise`, `save` and `load`, all of which
    assume strong instruments, and the robust tests and sets, which do not. It has no likelihood,
    information criteria or influence measures, whose OLS formulas would be wrong here.

    Attributes
    ----------
    nobs, df_model, df_resid : int
    df_resid_inference : int
        The degrees of freedom of t and F tests: one less than the clusters in a clustered fit.
    cov_type : str
    cov_kwds : dict
    ssr, scale : float
        The weighted sum of squared residuals, and that sum over `df_resid`.

    Examples
    --------
    >>> from linearmodels.datasets import card
    >>> from weakid import IV2SLS
    >>> res = IV2SLS.from_formula("lwage ~ [educ ~ nearc4] + exper", card.load()).fit("HC1")
    >>> res.params.round(3).to_dict()
    {'Intercept': 1.795, 'exper': 0.112, 'educ': 0.262}
    """

    _problem: LinearProblem

    @property
    def kappa(self) -> float:
        """The κ of a k-class estimator."""
        if "kappa" not in self._details:
            raise AttributeError(f"{type(self.model).__name__} is not a k-class estimator.")
        return self._details["kappa"]

    def diagnostics(self) -> Diagnostics:
        """Return the measures of instrument strength, under the fit's covariance.

        Returns
        -------
        Diagnostics

        Examples
        --------
        >>> from linearmodels.datasets import card
        >>> from weakid import IV2SLS
        >>> formula = "lwage ~ [educ ~ nearc2 + nearc4] + exper + expersq + black + south"
        >>> strength = IV2SLS.from_formula(formula, card.load()).fit().diagnostics()
        >>> round(strength.effective_f, 2)
        19.68
        """
        return diagnostics(self._problem, self._details["rule"])

    def endogeneity_test(self) -> HypothesisTest:
        """Test that the endogenous regressors are exogenous, under the fit's covariance.

        This is the C statistic of ivreg2's endog() option, and Durbin's test under "nonrobust".

        Examples
        --------
        >>> from linearmodels.datasets import card
        >>> from weakid import IV2SLS
        >>> formula = "lwage ~ [educ ~ nearc2 + nearc4] + exper + expersq + black + south"
        >>> res = IV2SLS.from_formula(formula, card.load()).fit("HC0")
        >>> round(res.endogeneity_test().statistic, 3)
        26.993
        """
        return endogeneity_test(self._problem)

    @cached_property
    def first_stage(self) -> dict[str, Any]:
        """For each endogenous regressor, its statsmodels regression on all exogenous variables."""
        design = self.model._design
        columns = zip(design.endogenous_names, design.endogenous.T, strict=True)
        return {name: self._regress(values, name) for name, values in columns}

    @cached_property
    def reduced_form(self) -> Any:
        """The statsmodels regression of the outcome on the controls and instruments."""
        return self._regress(self.model._design.dependent, self.model.endog_names)

    def _regress(self, values: FloatArray, name: str) -> Any:
        self.model._require_data("A first-stage or reduced-form regression")
        return regress_on_exogenous(self.model._design, self._problem, self._settings, values, name)

    def _header_fields(self) -> list[tuple[str, str]]:
        fields = [
            ("No. Endogenous", str(len(self._problem.targets))),
            ("No. Instruments", str(self._problem.n_moments)),
        ]
        if self._details.get("kappa", 1) != 1:
            fields.append(("Kappa", f"{self.kappa:.8g}"))
        shared = super()._header_fields()
        return shared[:3] + fields + shared[3:]

    def remove_data(self) -> None:
        super().remove_data()
        for name in ("first_stage", "reduced_form"):
            self.__dict__.pop(name, None)
