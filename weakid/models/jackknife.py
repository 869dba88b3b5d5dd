"""JIVE and HFUL, the estimators for many instruments such as judges."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from weakid.core.cr2 import EXACT_LEVERAGE
from weakid.core.span import Span
from weakid.core.types import FloatArray
from weakid.errors import DataError, checks_keywords, choose, quietly
from weakid.estimators.estimator import Estimator
from weakid.estimators.jackknife import JIVE_ERRORS, JIVE_KINDS, HFULEstimator, JIVEstimator
from weakid.inputs.sample import Sample
from weakid.models.datasets import LinearData
from weakid.models.kclass import KClassModel, finite_option
from weakid.models.wrapper import ResultsWrapper
from weakid.storage.records import stored


class JackknifeModel(KClassModel):
    """A model without the rows of leverage one, which no other row helps to predict."""

    _reads_partitions = False

    def _leverage(self, span: Span) -> FloatArray:
        return span.leverage

    def _usable(self, dataset: LinearData) -> LinearData:
        assert dataset.rows is not None
        is_exact, sample = self._leverage(dataset.rows.span) >= EXACT_LEVERAGE, dataset.sample
        if not is_exact.any():
            return dataset
        lost = sample.n_leverage_one + int(is_exact.sum())
        try:
            with quietly():  # the dropped rows take their own dummies with them
                fewer = dataset.restricted(
                    replace(sample, kept=sample.spread(~is_exact), n_leverage_one=lost)
                )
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
        """Estimate the model, with standard errors that allow for many weak instruments.

        Parameters
        ----------
        cov_type : {"HC0", "HC1", "cluster", "nonrobust"}
            "HC0" has the published errors, and "HC1" multiplies their squares by n over the residual
            degrees of freedom. Under "cluster" whole clusters are left out, so the estimate changes
            too. "nonrobust" has the errors of "HC1", with homoskedastic tests and diagnostics.
        cov_kwds, use_t : optional
            As in `IV2SLS.fit`. There can be only one way of clustering.

        Returns
        -------
        IVResults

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
    """Jackknife IV: each row's instrument is the first stage's fit from all the other rows.

    With judges as instruments, that is the judge's leniency in other cases. Rows of leverage one are
    dropped and counted. Takes the parameters of `IV2SLS`, and:

    Parameters
    ----------
    kind : {"ujive", "ijive", "symmetric"}
        "ujive" (Kolesár 2013, in the form of his ManyIV) is unbiased by many controls too, but changes
        when a constant is added to the outcome. "symmetric" (Mikusheva and Sun 2024) has neither fault.
        "ijive" (Ackerberg and Devereux 2009) is for few controls. Clustered, it is the CJIVE of
        Frandsen, Leslie and McIntyre (2025).
    errors : {"auto", "many", "textbook"}
        "many" allows for many instruments and for effects that differ between rows. "textbook" treats
        the instrument as given. "auto" is "many", except for CJIVE.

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
    """The jackknife form of Fuller's estimator (Hausman and others 2012), valid under heteroskedasticity.

    It is more precise than `JIVE` with weak instruments, but needs a constant effect. With absorbed
    effects or many controls it takes JIVE's symmetric matrix, since the published form is then biased.
    Rows of leverage one are dropped and counted. Takes the parameters of `IV2SLS`, and:

    Parameters
    ----------
    eta : float, default 1
        Fuller's constant. 0 gives HLIM, which has no moments.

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
