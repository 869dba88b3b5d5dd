"""Two-stage least squares, LIML, Fuller's estimator and the general k-class."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping
from typing import Any

from weakid.errors import WeakIDError, checks_keywords
from weakid.estimators.estimator import Estimator
from weakid.estimators.kclass import TWO_STAGE, FullerEstimator, KClassEstimator, LIMLEstimator
from weakid.models.iv_model import IVModel
from weakid.models.wrapper import ResultsWrapper
from weakid.storage.records import stored


class KClassModel(IVModel):
    """An estimator (X'(I - κM)X)⁻¹X'(I - κM)y, where M removes the controls and instruments."""

    _estimator: Estimator = TWO_STAGE

    @checks_keywords
    def fit(
        self,
        cov_type: str = "nonrobust",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
    ) -> ResultsWrapper:
        """Estimate the model. Every test and diagnostic of the result follows `cov_type`.

        Parameters
        ----------
        cov_type : {"nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster", "HAC", ...}
            Also "hac-panel" and "hac-groupsum" (Driscoll-Kraay). All have statsmodels'
            small-sample factors. "CR2" and "CR3" adjust one-way clusters for their leverage, and
            give each Wald test its own degrees of freedom. For LIML and Fuller, "bekker" allows for many
            instruments with normal homoskedastic errors, and "hhn" with any homoskedastic ones.
        cov_kwds : dict, optional
            For "cluster": `groups` (a column name or an array, or a list of two),
            `use_correction` and `df_correction`. For "CR2" and "CR3": `groups`. For "HAC": `maxlags`,
            `kernel` and `use_correction`. The panel kinds take those and `time`, and "hac-panel"
            `groups`.
        use_t : bool, optional
            Whether Wald tests use t and F laws. By default they do under "nonrobust", CR2 and CR3.

        Returns
        -------
        IVResults
            Wrapped, as in statsmodels, so that pandas input gives pandas output.

        Examples
        --------
        >>> from linearmodels.datasets import card
        >>> from weakid import IV2SLS
        >>> model = IV2SLS.from_formula("lwage ~ [educ ~ nearc4] + exper", card.load())
        >>> model.fit("cluster", {"groups": "age"}).df_resid_inference
        10
        """
        model, covariance, settings = self._prepare(cov_type, cov_kwds, use_t)
        return model._fit(self._estimator, covariance, settings)


def finite_option(name: str, value: Any, advice: str) -> float:
    if not isinstance(value, numbers.Real) or not 0 <= float(value) < math.inf:
        raise WeakIDError(f"{name}={value!r} is not valid. Give a number, 0 or more: {advice}.")
    return float(value)


@stored("IV2SLS")
class IV2SLS(KClassModel):
    """Two-stage least squares.

    Parameters
    ----------
    dependent : array_like, (n,)
        The outcome.
    controls : array_like, (n, c), or None
        The exogenous regressors. No constant is added.
    endogenous : array_like, (n, m)
        The endogenous regressors.
    instruments : array_like, (n, k)
        The excluded instruments, at least m of them.
    weights : array_like, (n,), optional
        Analytic weights, as in weighted least squares. Rows of weight zero are dropped.
    absorb : array_like, (n,) or (n, e), optional
        The labels of fixed effects to remove without making their dummies.
    missing : {"drop", "raise"}
        What to do with a row that lacks a value the model needs.

    See Also
    --------
    IV2SLS.from_formula : The same model from a formula, which adds an intercept.

    Examples
    --------
    >>> from linearmodels.datasets import card
    >>> from weakid import IV2SLS
    >>> formula = "lwage ~ [educ ~ nearc2 + nearc4] + exper + expersq + black + south"
    >>> res = IV2SLS.from_formula(formula, card.load()).fit(cov_type="HC0")
    >>> print(f"{res.params['educ']:.4f}", res.robust_conf_set("educ"))
    0.2403 [0.1764, 0.3557]
    """


@stored("LIML")
class LIML(KClassModel):
    """Limited-information maximum likelihood. Takes the parameters of `IV2SLS`.

    It is nearly median-unbiased where many or weak instruments bias two-stage least squares.

    Examples
    --------
    >>> from linearmodels.datasets import card
    >>> from weakid import LIML
    >>> formula = "lwage ~ [educ ~ nearc2 + nearc4] + exper + expersq + black + south"
    >>> res = LIML.from_formula(formula, card.load()).fit()
    >>> print(f"{res.params['educ']:.4f} {res.kappa:.6f}")
    0.2483 1.000606
    """

    _estimator = LIMLEstimator()


@stored("Fuller")
class Fuller(KClassModel):
    """Fuller's (1977) modification of LIML, which has finite moments.

    Takes the parameters of `IV2SLS`, and:

    Parameters
    ----------
    eta : float, default 1
        κ is LIML's minus ``eta / (n - l)``, for l controls and instruments. 1 is nearly unbiased
        and 4 nearly minimizes the mean squared error.

    Examples
    --------
    >>> from linearmodels.datasets import card
    >>> from weakid import Fuller
    >>> formula = "lwage ~ [educ ~ nearc2 + nearc4] + exper + expersq + black + south"
    >>> print(f"{Fuller.from_formula(formula, card.load(), eta=1).fit().params['educ']:.4f}")
    0.2438
    """

    _option_names = ("eta",)

    def _configure(self, **options: Any) -> None:
        self.eta = finite_option("eta", options.get("eta", 1.0), "1 is usual")

    @property
    def _estimator(self) -> Estimator:  # type: ignore[override]
        return FullerEstimator(self.eta)


@stored("KClass")
class KClass(KClassModel):
    """The k-class estimator with a given κ. Takes the parameters of `IV2SLS`, and:

    Parameters
    ----------
    kappa : float
        0 gives ordinary and 1 two-stage least squares.

    Examples
    --------
    >>> from linearmodels.datasets import card
    >>> from weakid import KClass
    >>> ols = KClass.from_formula("lwage ~ [educ ~ nearc4] + exper", card.load(), kappa=0).fit()
    >>> print(f"{ols.params['educ']:.4f}")
    0.0932
    """

    _option_names = ("kappa",)

    def _configure(self, **options: Any) -> None:
        self.kappa = finite_option("kappa", options.get("kappa"), "0 is OLS and 1 is 2SLS")

    @property
    def _estimator(self) -> Estimator:  # type: ignore[override]
        return KClassEstimator(self.kappa - 1)
