"""Two-stage least squares, LIML, Fuller's estimator and the general k-class."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from weakid.errors import check_real, checks_keywords
from weakid.estimators.estimator import Estimator
from weakid.estimators.kclass import TWO_STAGE, FullerEstimator, KClassEstimator, LIMLEstimator
from weakid.models.fitted.wrapper import ResultsWrapper
from weakid.models.iv_model import IVModel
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
        r"""Estimate the model. Every test and diagnostic of the result follows `cov_type`.

        Parameters
        ----------
        cov_type : str, default "nonrobust"
            What to assume about the errors. :doc:`/covariances` has the details.

            - "nonrobust": they are independent, with one variance.
            - "HC0", "HC1", "HC2", "HC3": they are independent, with any variances.
            - "cluster": they may be correlated within clusters.
            - "CR2", "CR3": the same for one way of clustering, adjusted for each cluster's
              leverage. Each Wald test gets its own degrees of freedom.
            - "HAC", "hac-panel", "hac-groupsum": they may be correlated over time. These are for
              one series, for panels, and for panels that are also correlated with each other
              (Driscoll-Kraay).
            - "conley": they may be correlated between nearby places.
            - "shift-share": the instrument is shares times sector shocks that are random.
            - "bekker", "hhn": as "nonrobust", but with many instruments, for `LIML` and `Fuller`
              only. "bekker" also assumes normal errors.
        cov_kwds : dict, optional
            The covariance's options. "cluster" takes `groups` (a column name or an array, or a list
            of them), `use_correction` and `df_correction`. "CR2" and "CR3" take `groups`. "HAC"
            takes `maxlags`, `kernel` and `use_correction`. The panel kinds take those and `time`,
            and "hac-panel" also `groups`. "conley" needs `coords` and `cutoff`, and "shift-share"
            needs `shares`.
        use_t : bool, optional
            Whether Wald tests use t and F distributions in place of normal and chi-square ones. By
            default they do under "nonrobust", "bekker", "hhn", "CR2" and "CR3".

        Returns
        -------
        IVResults
            The fit. It is wrapped, as in statsmodels, so that pandas input gives pandas output.

        Raises
        ------
        WeakIDError
            If `cov_type` or one of its options is unknown, missing or not valid.
        DataError
            If the labels in `cov_kwds` cannot be used, as when there is only one cluster.
        NotComputableError
            If :math:`H` below is not positive definite, so that there is no estimate. Also if
            "bekker" or "hhn" is asked of another estimator, or `remove_data` has discarded the
            rows.

        Notes
        -----
        Let :math:`\tilde X = [W, X]` hold all :math:`p` regressors, and let :math:`M` remove the
        controls and the instruments. The estimate is

        .. math::

            \hat\theta = H^{-1} \tilde X'(I - \kappa M) y,
            \qquad H = \tilde X'(I - \kappa M) \tilde X.

        The class sets :math:`\kappa`, which is 1 for two-stage least squares. With residuals
        :math:`u = y - \tilde X\hat\theta`, the "nonrobust" covariance is
        :math:`H^{-1} u'u / (n - p)`. The "HC0" covariance is

        .. math:: H^{-1} \Big(\sum_i u_i^2 \, \hat x_i \hat x_i'\Big) H^{-1},

        where :math:`\hat x_i` is a row of the first stage's fitted values :math:`(I - M)\tilde X`.
        `KClass` with :math:`\kappa < 1` takes :math:`(I - \kappa M)\tilde X` instead. Clusters and
        lags add the products of different rows to the sum. The small-sample factors are those of
        statsmodels.

        References
        ----------
        Davidson and MacKinnon (2015), equation 40, for the estimate.
        White (1980), MacKinnon and White (1985), Liang and Zeger (1986), Bell and McCaffrey (2002)
        and Newey and West (1987), for the robust covariances.
        Bekker (1994) and Hansen, Hausman and Newey (2008), for many instruments.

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
    """Return an estimator's option as a float, or refuse one that is negative or not finite."""
    advice = f"Give a number, 0 or more: {advice}."
    return check_real(name, value, lambda x: 0 <= x < math.inf, advice)


@stored("IV2SLS")
class IV2SLS(KClassModel):
    r"""Two-stage least squares.

    Parameters
    ----------
    dependent : array_like, (n,)
        The outcome y.
    controls : array_like, (n, c), or None
        The exogenous regressors W. No constant is added.
    endogenous : array_like, (n, m)
        The endogenous regressors X.
    instruments : array_like, (n, k)
        The excluded instruments Z, at least m of them.
    weights : array_like, (n,), optional
        Analytic weights, as in weighted least squares. Rows of weight zero are dropped.
    absorb : array_like, (n,) or (n, e), optional
        The labels of fixed effects to remove without making their dummies.
    missing : {"drop", "raise"}, default "drop"
        What to do with a row that lacks a value the model needs.
    freq_weights : array_like, (n,), optional
        How many observations each row stands for. The fit is that of the repeated rows.
    **options : dict
        This estimator has none.

    Raises
    ------
    DataError
        If the arrays do not line up or hold infinite values, if too few rows or instruments are
        left, or if an endogenous regressor is collinear with the other regressors.
    WeakIDError
        If an option is unknown or not valid.

    See Also
    --------
    IV2SLS.from_formula : The same model from a formula, which adds an intercept.

    Notes
    -----
    The model is :math:`y = X\beta + W\gamma + u`, where the error :math:`u` may be correlated with
    :math:`X` but not with :math:`W` or :math:`Z`. Let :math:`P` project on the instruments after
    the controls are partialled out. The estimate is

    .. math:: \hat\beta = (X'PX)^{-1} X'Py.

    The controls' coefficients are those of least squares of :math:`y - X\hat\beta` on :math:`W`.

    Weak or many instruments bias this estimate towards least squares, and its standard errors then
    mislead. :meth:`weakid.IVResults.robust_conf_set` stays valid.

    References
    ----------
    Davidson and MacKinnon (2015), equation 40, of which this is the case :math:`\kappa = 1`.
    Stock and Yogo (2005), for the bias with weak instruments.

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
    r"""Limited-information maximum likelihood.

    It is nearly median-unbiased where many or weak instruments bias two-stage least squares.

    Parameters
    ----------
    dependent : array_like, (n,)
        The outcome y.
    controls : array_like, (n, c), or None
        The exogenous regressors W. No constant is added.
    endogenous : array_like, (n, m)
        The endogenous regressors X.
    instruments : array_like, (n, k)
        The excluded instruments Z, at least m of them.
    weights : array_like, (n,), optional
        Analytic weights, as in weighted least squares. Rows of weight zero are dropped.
    absorb : array_like, (n,) or (n, e), optional
        The labels of fixed effects to remove without making their dummies.
    missing : {"drop", "raise"}, default "drop"
        What to do with a row that lacks a value the model needs.
    freq_weights : array_like, (n,), optional
        How many observations each row stands for. The fit is that of the repeated rows.
    **options : dict
        This estimator has none.

    Raises
    ------
    DataError
        If the arrays do not line up or hold infinite values, if too few rows or instruments are
        left, or if an endogenous regressor is collinear with the other regressors.
    WeakIDError
        If an option is unknown or not valid.

    See Also
    --------
    Fuller : A modification with fewer extreme estimates.

    Notes
    -----
    Let :math:`M_W` remove the controls, and :math:`M` both the controls and the instruments. The
    estimate is the :math:`\beta` that attains

    .. math::

        \kappa = \min_\beta \frac{(y - X\beta)' M_W (y - X\beta)}{(y - X\beta)' M (y - X\beta)}.

    It equals the :class:`weakid.KClass` estimate with this :math:`\kappa`, which the fit keeps as
    `kappa`. In a just identified model :math:`\kappa = 1`, so LIML is two-stage least squares.

    References
    ----------
    Davidson and MacKinnon (2015), equations 11 and 40.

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
    r"""Fuller's modification of LIML, which has finite moments.

    LIML now and then gives extreme estimates when the instruments are weak. This estimator avoids
    them, and its bias is still small.

    Parameters
    ----------
    dependent : array_like, (n,)
        The outcome y.
    controls : array_like, (n, c), or None
        The exogenous regressors W. No constant is added.
    endogenous : array_like, (n, m)
        The endogenous regressors X.
    instruments : array_like, (n, k)
        The excluded instruments Z, at least m of them.
    weights : array_like, (n,), optional
        Analytic weights, as in weighted least squares. Rows of weight zero are dropped.
    absorb : array_like, (n,) or (n, e), optional
        The labels of fixed effects to remove without making their dummies.
    missing : {"drop", "raise"}, default "drop"
        What to do with a row that lacks a value the model needs.
    freq_weights : array_like, (n,), optional
        How many observations each row stands for. The fit is that of the repeated rows.
    **options : dict
        There is one, `eta` (float, default 1): Fuller's constant. 1 is nearly unbiased, 4 nearly
        minimizes the mean squared error, and 0 is LIML.

    Raises
    ------
    DataError
        If the arrays do not line up or hold infinite values, if too few rows or instruments are
        left, or if an endogenous regressor is collinear with the other regressors.
    WeakIDError
        If `eta` is negative or not finite, or another option is unknown or not valid.

    Notes
    -----
    This is the :class:`weakid.KClass` estimator with

    .. math:: \kappa = \kappa_{\mathrm{LIML}} - \frac{\mathtt{eta}}{n - \ell},

    where :math:`\kappa_{\mathrm{LIML}}` is that of :class:`weakid.LIML`, and :math:`\ell` counts
    the controls and the instruments.

    References
    ----------
    Fuller (1977).
    Davidson and MacKinnon (2015), equation 40. The plus sign in the text below it is a misprint.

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
    r"""The k-class estimator with a given κ.

    Parameters
    ----------
    dependent : array_like, (n,)
        The outcome y.
    controls : array_like, (n, c), or None
        The exogenous regressors W. No constant is added.
    endogenous : array_like, (n, m)
        The endogenous regressors X.
    instruments : array_like, (n, k)
        The excluded instruments Z, at least m of them.
    weights : array_like, (n,), optional
        Analytic weights, as in weighted least squares. Rows of weight zero are dropped.
    absorb : array_like, (n,) or (n, e), optional
        The labels of fixed effects to remove without making their dummies.
    missing : {"drop", "raise"}, default "drop"
        What to do with a row that lacks a value the model needs.
    freq_weights : array_like, (n,), optional
        How many observations each row stands for. The fit is that of the repeated rows.
    **options : dict
        There is one, `kappa` (float), and it is required. 0 gives ordinary least squares, and 1
        two-stage least squares.

    Raises
    ------
    DataError
        If the arrays do not line up or hold infinite values, if too few rows or instruments are
        left, or if an endogenous regressor is collinear with the other regressors.
    WeakIDError
        If `kappa` is missing, negative or not finite, or another option is unknown or not valid.

    Notes
    -----
    Let :math:`M_W` remove the controls, and :math:`M` both the controls and the instruments. The
    estimate is

    .. math:: \hat\beta = \big(X'(M_W - \kappa M) X\big)^{-1} X'(M_W - \kappa M) y.

    The controls' coefficients are those of least squares of :math:`y - X\hat\beta` on :math:`W`. If
    :math:`\kappa` is so large that the matrix to invert is not positive definite, `fit` refuses.

    References
    ----------
    Davidson and MacKinnon (2015), equation 40.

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
