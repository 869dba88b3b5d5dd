"""JIVE and HFUL, the estimators for many instruments such as judges."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from weakid.core.data.span import Span
from weakid.core.types import FloatArray
from weakid.core.variance.cr2 import EXACT_LEVERAGE
from weakid.errors import DataError, checks_keywords, choose, collecting
from weakid.estimators.estimator import Estimator
from weakid.estimators.jackknife import JIVE_ERRORS, JIVE_KINDS, HFULEstimator, JIVEstimator
from weakid.inputs.sample import Sample
from weakid.models.data.datasets import LinearData
from weakid.models.fitted.wrapper import ResultsWrapper
from weakid.models.kclass import KClassModel, finite_option
from weakid.storage.records import stored


class JackknifeModel(KClassModel):
    """A model without the rows of leverage one, which no other row helps to predict."""

    _reads_partitions = False

    def _leverage(self, span: Span) -> FloatArray:
        return span.leverage

    def _usable(self, dataset: LinearData) -> LinearData:
        assert dataset.rows is not None
        is_exact = self._leverage(dataset.rows.load().span) >= EXACT_LEVERAGE
        sample = dataset.sample
        if not is_exact.any():
            return dataset
        lost = sample.n_leverage_one + int(is_exact.sum())
        try:
            with (
                collecting()
            ):  # dummies of the dropped rows become collinear, which needs no warning
                remaining = replace(sample, kept=sample.spread(~is_exact), n_leverage_one=lost)
                fewer = dataset.restricted(remaining)
        except DataError as error:
            raise DataError(
                f"A jackknife drops the {lost:,} rows of leverage one. Without them: {error}"
            ) from None
        return self._usable(fewer)

    def _restricted(self, sample: Sample) -> LinearData:
        assert isinstance(self._dataset, LinearData)
        return self._usable(self._dataset.restricted(sample))

    @checks_keywords
    def fit(
        self,
        cov_type: str = "HC0",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
    ) -> ResultsWrapper:
        r"""Estimate the model, with standard errors that allow for many weak instruments.

        Parameters
        ----------
        cov_type : {"HC0", "HC1", "cluster", "nonrobust"}, default "HC0"
            What to assume about the errors. "HC0" gives the published standard errors. "HC1"
            multiplies their squares by n over the residual degrees of freedom. Under "cluster"
            whole clusters are left out, so the estimate changes too. "nonrobust" has the standard
            errors of "HC1", with homoskedastic tests and diagnostics.
        cov_kwds : dict, optional
            The covariance's options, as in :meth:`weakid.IV2SLS.fit`. "cluster" needs `groups`, and
            takes only one way of clustering.
        use_t : bool, optional
            Whether Wald tests use t and F distributions. By default they do under "nonrobust".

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
            If the covariance has no jackknife version, as with "HAC", "HC3" or two-way clusters.
            Also if the instruments predict nothing once a row's own cluster is left out, as when
            judges are both the instruments and the clusters.

        Notes
        -----
        :class:`weakid.JIVE` and :class:`weakid.HFUL` give the estimates. For JIVE, let :math:`A` be
        its matrix, :math:`e = y - X\hat\beta`, and :math:`u` be :math:`e` with the controls
        partialled out. :math:`M` removes the controls and the instruments. Before any small-sample
        factor, the covariance of :math:`\hat\beta` is

        .. math::

            H^{-1} \Big(\sum_j s_j s_j'\Big) (H^{-1})', \qquad H = (AX)'X,
            \qquad s_j = (AX)_j' u_j + (MX)_j' (A'e)_j,

        where :math:`j` runs over the clusters, or over the rows if there are none. The second term
        of :math:`s_j` is the noise that a row adds to the other rows' instruments.
        ``errors="textbook"`` omits it. HFUL has the covariance of Hausman and others (2012).

        References
        ----------
        Kolesár (2013).
        Hausman and others (2012).
        Frandsen, Leslie and McIntyre (2025), for clusters.

        Examples
        --------
        >>> from linearmodels.datasets import card
        >>> from weakid import JIVE
        >>> model = JIVE.from_formula("lwage ~ [educ ~ nearc4:C(age)] + C(age)", card.load())
        >>> model.fit().cov_type
        'HC0'
        """
        return super().fit(cov_type, cov_kwds, use_t)


@stored("JIVE")
class JIVE(JackknifeModel):
    r"""Jackknife IV: each row's instrument is the first stage's fit from all the other rows.

    With judges as instruments, that is the judge's leniency in other cases. Leaving the row out
    removes the bias that many instruments give two-stage least squares. Rows of leverage one, such
    as a judge's only case, are dropped and counted.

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
        There are two.

        - `kind` ("ujive", "ijive" or "symmetric"; default "ujive"). "ujive" is not biased by many
          controls either, but changes when a constant is added to the outcome. "symmetric" has
          neither fault. "ijive" is for few controls; with clusters it is known as CJIVE.
        - `errors` ("auto", "many" or "textbook"; default "auto"). "many" gives standard errors that
          allow for many instruments, and for effects that differ between rows. "textbook" treats
          the constructed instrument as given. "auto" is "many", except for CJIVE.

    Raises
    ------
    DataError
        If the arrays do not line up or hold infinite values, if too few rows or instruments are
        left, or if an endogenous regressor is collinear with the other regressors.
    WeakIDError
        If `kind` or `errors` is not one of its choices, or another option is unknown or not valid.

    Notes
    -----
    The estimate uses :math:`AX` as the instrument:

    .. math:: \hat\beta = \big((AX)'X\big)^{-1} (AX)'y.

    The matrix :math:`A` has zeros on its diagonal, and in a clustered fit for every pair of rows in
    one cluster. Let :math:`P` project on the instruments after the controls are partialled out.
    :math:`M_W` removes the controls, and :math:`M` the instruments too. A subscript :math:`d` keeps
    only a matrix's diagonal, or its clusters' blocks.

    - "ujive" has :math:`A = P - P_d M_d^{-1} M`.
    - "ijive" has :math:`A = (I - P_d)^{-1}(P - P_d)`, with the controls first partialled out of
      :math:`y` and :math:`X`.
    - "symmetric" has :math:`A = P - M_W \Theta M_W`, where the (block) diagonal :math:`\Theta` is
      chosen to make :math:`A_d = 0`.

    :doc:`/methods` has the details for clusters.

    References
    ----------
    Kolesár (2013), for "ujive", in the form of his ManyIV package.
    Ackerberg and Devereux (2009), for "ijive".
    Frandsen, Leslie and McIntyre (2025), for CJIVE.
    Mikusheva and Sun (2024), for "symmetric".

    Examples
    --------
    >>> from linearmodels.datasets import card
    >>> from weakid import JIVE
    >>> data = card.load()
    >>> data["region"] = data.filter(like="reg66").idxmax(axis=1)
    >>> instruments = "(nearc2 + nearc4):region"
    >>> controls = "exper + expersq + black + smsa + south + region"
    >>> res = JIVE.from_formula(f"lwage ~ [educ ~ {instruments}] + {controls}", data).fit()
    >>> print(f"{res.params['educ']:.4f} ({res.bse['educ']:.4f})")
    0.1395 (0.0577)
    """

    _option_names = ("kind", "errors")

    def _configure(self, **options: Any) -> None:
        self.kind = choose("kind", options.get("kind", "ujive"), JIVE_KINDS)
        self.errors = choose("errors", options.get("errors", "auto"), JIVE_ERRORS)

    def _leverage(self, span: Span) -> FloatArray:
        return span.instrument_leverage if self.kind == "ijive" else span.leverage

    @property
    def _name(self) -> str:
        return "Symmetric JIVE" if self.kind == "symmetric" else self.kind.upper()

    @property
    def _estimator(self) -> Estimator:  # type: ignore[override]
        return JIVEstimator(self.kind, self.errors)


@stored("HFUL")
class HFUL(JackknifeModel):
    r"""The jackknife form of Fuller's estimator, for many instruments and heteroskedasticity.

    It is more precise than `JIVE` with weak instruments, but needs a constant effect. Rows of
    leverage one are dropped and counted.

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
        There is one, `eta` (float, default 1): Fuller's constant. 0 gives HLIM, the jackknife form
        of LIML, which has no moments.

    Raises
    ------
    DataError
        If the arrays do not line up or hold infinite values, if too few rows or instruments are
        left, or if an endogenous regressor is collinear with the other regressors.
    WeakIDError
        If `eta` is negative or not finite, or another option is unknown or not valid.

    Notes
    -----
    Let :math:`\tilde X = [W, X]` hold all the regressors. Let :math:`A` be the projection on the
    controls and the instruments, with its diagonal (or its clusters' blocks) set to zero. The
    estimate is

    .. math::

        \hat\theta = \big(\tilde X'(A - aI) \tilde X\big)^{-1} \tilde X'(A - aI) y,
        \qquad a = \frac{a_0 - (1 - a_0)\,\mathtt{eta}/n}{1 - (1 - a_0)\,\mathtt{eta}/n},

    where :math:`a_0` is the least value of :math:`u'Au / u'u` over :math:`\theta`, for
    :math:`u = y - \tilde X\theta`.

    Absorbed effects or many controls bias this published form. The controls are then partialled
    out, and :math:`A` is the "symmetric" matrix of :class:`weakid.JIVE`.

    References
    ----------
    Hausman and others (2012).
    Mikusheva and Sun (2024), for the symmetric matrix.

    Examples
    --------
    >>> from linearmodels.datasets import card
    >>> from weakid import HFUL
    >>> data = card.load()
    >>> data["region"] = data.filter(like="reg66").idxmax(axis=1)
    >>> instruments = "(nearc2 + nearc4):region"
    >>> controls = "exper + expersq + black + smsa + south + region"
    >>> res = HFUL.from_formula(f"lwage ~ [educ ~ {instruments}] + {controls}", data).fit()
    >>> print(f"{res.params['educ']:.4f} ({res.bse['educ']:.4f})")
    0.1479 (0.0523)
    """

    _option_names = ("eta",)

    def _configure(self, **options: Any) -> None:
        self.eta = finite_option("eta", options.get("eta", 1.0), "1 is usual, and 0 is HLIM")

    @property
    def _name(self) -> str:
        return "HFUL" if self.eta else "HLIM"

    @property
    def _estimator(self) -> Estimator:  # type: ignore[override]
        return HFULEstimator(self.eta)
