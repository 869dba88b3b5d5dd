"""The results of a linear IV model, and of a moment function."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NoReturn

import numpy as np

from weakid.core.types import FloatArray
from weakid.errors import NotComputableError, WeakIDError, check_alpha
from weakid.inference.answers import HypothesisTest
from weakid.inference.c_tests import endogeneity_test, instrument_test
from weakid.inference.diagnostics import Diagnostics, diagnostics
from weakid.inference.display import format_count
from weakid.inference.lc import distortion_cutoff
from weakid.inference.robust import only_target
from weakid.models.displays import wald_interval
from weakid.models.first_stage import regress
from weakid.models.robust_results import RobustResults
from weakid.problems.hypotheses import combinations, find_parameter
from weakid.problems.linear import LinearProblem
from weakid.storage.records import stored


@stored("IVResults")
class IVResults(RobustResults):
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
        Under CR2 and CR3 each test has its own, in its `df_denom` and in `tidy`.
    cov_type : str
    cov_kwds : dict
    normalized_cov_params : array_like
        As in statsmodels, (X'(I - κM)X)⁻¹ whatever the covariance; for GMM and GEL, the covariance
        over `scale`.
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
        if self._fit.kappa is None:
            raise AttributeError(f"{type(self.model).__name__} is not a k-class estimator.")
        return self._fit.kappa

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
        return diagnostics(self._problem, self._fit.estimator)

    def distortion_cutoff(self, param: str | None = None, alpha: float = 0.05) -> float:
        """Return how much coverage a reader must be ready to lose, to use the Wald interval.

        This is I. Andrews's (2018) two-step rule. A reader who accepts that the 95% interval may
        cover only 95% less the cutoff can use it; any other should use the set of ``method="lc"``.
        The cutoff is at least 0.05, and is that with strong instruments. It rests on χ² laws, and
        warns where those are unreliable.

        Parameters
        ----------
        param : str, optional
            A coefficient or a linear combination; not needed with one endogenous regressor.
        alpha : float
            0.05 for the 95% interval.

        Returns
        -------
        float

        Examples
        --------
        >>> from linearmodels.datasets import mroz
        >>> from weakid import IV2SLS
        >>> formula = "hours ~ [lwage ~ exper + expersq + fatheduc + motheduc]"
        >>> controls = " + nwifeinc + educ + age + kidslt6 + kidsge6"
        >>> res = IV2SLS.from_formula(formula + controls, mroz.load()).fit("HC0")
        >>> round(res.distortion_cutoff(), 2)
        0.33
        """
        problem, alpha = self._problem, check_alpha(alpha)
        row = combinations([only_target(problem, param)], problem.names)
        problem.require_residuals()
        return distortion_cutoff(problem, row, wald_interval(self, row, alpha), alpha)

    def endogeneity_test(self, regressors: str | Sequence[str] | None = None) -> HypothesisTest:
        """Test that endogenous regressors are exogenous, under the fit's covariance.

        This is the C statistic of ivreg2's endog() option, and Durbin's test under "nonrobust".

        Parameters
        ----------
        regressors : str or list of str, optional
            Those to test, while the others stay endogenous. By default all.

        Returns
        -------
        HypothesisTest

        Examples
        --------
        >>> from linearmodels.datasets import card
        >>> from weakid import IV2SLS
        >>> formula = "lwage ~ [educ ~ nearc2 + nearc4] + exper + expersq + black + south"
        >>> res = IV2SLS.from_formula(formula, card.load()).fit("HC0")
        >>> round(res.endogeneity_test().statistic, 3)
        26.993
        """
        targets = self._problem.targets
        return endogeneity_test(
            self._problem, targets if regressors is None else _columns(regressors, targets)
        )

    def _instrument_test(self, method: str, instruments: Any) -> HypothesisTest:
        self._problem.require_sums("The C test")
        dataset, names = self.model._dataset, self.model.instrument_names
        tested = _columns(instruments, names)
        trusted = dataset.excluded_map()[[name not in tested for name in names]]
        return instrument_test(self._problem, method, trusted, tested)

    @cached_property
    def first_stage(self) -> dict[str, Any]:
        """For each endogenous regressor, its statsmodels regression on all exogenous variables."""
        design = self.model._dataset.design
        columns = zip(design.endogenous_names, design.endogenous.T, strict=True)
        return {name: self._regress(values, name) for name, values in columns}

    @cached_property
    def reduced_form(self) -> Any:
        """The statsmodels regression of the outcome on the controls and instruments."""
        return self._regress(self.model._dataset.design.dependent, self.model.endog_names)

    @cached_property
    def ols(self) -> Any:
        """statsmodels' least squares, with this fit's rows, effects, weights and covariance.

        Examples
        --------
        >>> from linearmodels.datasets import card
        >>> from weakid import IV2SLS
        >>> res = IV2SLS.from_formula("lwage ~ [educ ~ nearc4] + exper", card.load()).fit("HC1")
        >>> print(f"{res.ols.params['educ']:.3f} {res.params['educ']:.3f}")
        0.093 0.262
        """
        return self._regress(self.model._dataset.design.dependent, self.model.endog_names, True)

    def _regress(self, values: FloatArray, name: str, is_structural: bool = False) -> Any:
        self.model._require_data("A least-squares regression")
        return regress(
            self.model._dataset.design, self._problem, self._settings, values, name, is_structural
        )

    def _model_fields(self, **sizes: Any) -> dict[str, Any]:
        sizes = {
            "No. Endogenous": len(self._problem.targets),
            "No. Instruments": self._problem.n_moments,
        }
        kappa = None if self._fit.kappa in (None, 1) else f"{self.kappa:.8g}"
        return super()._model_fields(**sizes, Kappa=kappa)

    def _covariance_fields(self) -> dict[str, str]:
        fields, count = super()._covariance_fields(), self._problem.effective_clusters
        return (
            fields if math.isnan(count) else {**fields, "Effective Clusters": format_count(count)}
        )

    def remove_data(self) -> None:
        super().remove_data()
        for name in ("first_stage", "reduced_form", "ols"):
            self.__dict__.pop(name, None)


def _columns(given: Any, names: Sequence[str]) -> list[str]:
    """Return the columns named. A term such as "C(q)" stands for all of its own."""
    chosen: list[str] = []
    for name in given if np.iterable(given) and not isinstance(given, str) else [given]:
        if not isinstance(name, str):
            raise WeakIDError(f"{name!r} is no name. Choose among {', '.join(names[:10])}.")
        members = [known for known in names if re.sub(r"\[[^]]*\](?=:|$)", "", known) == name]
        chosen += members if members and name not in names else [names[find_parameter(name, names)]]
    if not chosen:
        raise WeakIDError(f"Name at least one of {', '.join(names[:10])}.")
    return list(dict.fromkeys(chosen))


@stored("MomentResults")
class MomentResults(RobustResults):
    """The fit of `GMM.from_moments` or `GEL.from_moments`, inside a statsmodels wrapper.

    It has the Wald inference, robust tests, resampling and summary of `IVResults`, but no
    residuals, predictions or first stage.

    Examples
    --------
    >>> import numpy as np
    >>> from weakid import GMM
    >>> counts = np.random.default_rng(0).poisson(3, 500)
    >>> def moments(params, y):  # a Poisson variable's mean is also its variance
    ...     return np.column_stack([y - params[0], (y - params[0]) ** 2 - params[0]])
    >>> res = GMM.from_moments(moments, counts, {"mean": 1.0}).fit()
    >>> res.converged, 3 in res.robust_conf_set(), res.overid_test().reject()
    (True, True, False)
    """

    def predict(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Refuse: a moment function has no outcome to predict."""
        raise NotComputableError("A moment function has no outcome to predict.")

    def diagnostics(self) -> NoReturn:
        """Refuse: first-stage statistics exist for linear models only."""
        raise NotComputableError(
            "A moment function has no first stage. To judge identification, compare "
            "robust_conf_set() with conf_int(): they differ where it is weak."
        )

    def _model_fields(self, **sizes: Any) -> dict[str, Any]:
        return {"No. Moments": self._problem.n_moments}
