"""Least squares with a bound on one coefficient."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from patsy import EvalEnvironment

from weakid.errors import WeakIDError, checks_keywords
from weakid.estimators.bounded import fit_bounded
from weakid.inputs.array_design import design_from_arrays
from weakid.inputs.design import Design
from weakid.inputs.formula_design import design_from_formula
from weakid.inputs.formulas.formula import parse_regression
from weakid.inputs.moment_function import read_bounds
from weakid.inputs.rebuild import restrict
from weakid.inputs.sample import Sample
from weakid.models.data.datasets import LinearData
from weakid.models.fitted.bounded_results import BoundedOLSResults
from weakid.models.fitted.wrapper import ResultsWrapper
from weakid.models.model import Model
from weakid.problems.linear import require_linear
from weakid.storage.records import stored


@stored("BoundedOLS")
class BoundedOLS(Model):
    r"""A linear regression in which one coefficient has a lower or an upper bound.

    Near the bound the estimate is not normal. The usual interval still covers, but those of plain
    subsampling and the bootstrap do not.

    Parameters
    ----------
    dependent : array_like, (n,)
        The outcome y.
    regressors : array_like, (n, p)
        All the regressors, the bounded one included. No constant is added. Unnamed columns are
        called const, w1, w2, ...
    bounds : dict
        One regressor's name, with ``(low, None)`` or ``(None, high)``. Its coefficient comes last
        in the results.
    weights : array_like, (n,), optional
        Analytic weights, as in weighted least squares. Rows of weight zero are dropped.
    missing : {"drop", "raise"}, default "drop"
        What to do with a row that lacks a value the model needs.

    Raises
    ------
    WeakIDError
        If `bounds` does not give exactly one bound for exactly one of the regressors.
    DataError
        If the arrays do not line up or hold infinite values, if too few rows are left, or if the
        bounded regressor is collinear with the others.

    Notes
    -----
    Let :math:`x` be the bounded regressor, and let :math:`M_W` remove the others, :math:`W`. With a
    lower bound :math:`\beta_L`, the estimate is

    .. math:: \hat\beta = \max\Big(\beta_L, \; \frac{x'M_W y}{x'M_W x}\Big).

    An upper bound takes the minimum instead. The other coefficients are those of least squares of
    :math:`y - x\hat\beta` on :math:`W`.

    References
    ----------
    Andrews and Guggenberger (2007), section 3 and equation 3.2.

    Examples
    --------
    >>> from linearmodels.datasets import card
    >>> from weakid import BoundedOLS
    >>> formula = "lwage ~ educ + exper + black + south + smsa + nearc2"
    >>> res = BoundedOLS.from_formula(formula, card.load(), bounds={"nearc2": (0, None)}).fit()
    >>> print(f"{res.subsample(critical='fixed').conf_set():.3f}")
    [0.005, 0.060]
    """

    _option_names = ("bounds",)

    def __init__(
        self,
        dependent: Any,
        regressors: Any,
        *,
        bounds: Mapping[str, Any],
        weights: Any = None,
        missing: str = "drop",
    ) -> None:
        self._configure(bounds=bounds)
        design = design_from_arrays(
            dependent, regressors, None, None, weights=weights, missing=missing
        )
        self._attach(self._reduced(design))

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        bounds: Mapping[str, Any],
        subset: Any = None,
        weights: Any = None,
        missing: str = "drop",
        eval_env: int | EvalEnvironment = 0,
    ) -> BoundedOLS:
        """Build the model from a formula such as ``y ~ x + w``.

        Parameters
        ----------
        formula : str
            A patsy formula, without a block of instruments. It has an intercept unless ``0 +`` or
            ``- 1`` removes it.
        data : DataFrame or dict
            A pandas or polars frame, an Arrow table or a dict of arrays. It is never changed.
        bounds : dict
            One regressor's name, with ``(low, None)`` or ``(None, high)``. Its coefficient comes
            last in the results.
        subset : array_like, optional
            The rows to use, as a boolean mask or index labels.
        weights : str or array_like, optional
            Analytic weights, as in weighted least squares. Rows of weight zero are dropped.
        missing : {"drop", "raise"}, default "drop"
            What to do with a row that lacks a value the model needs.
        eval_env : int or patsy.EvalEnvironment, default 0
            Where to look for names that are not in `data`: 0 is the caller, 1 its caller.

        Returns
        -------
        BoundedOLS
            The model, ready to `fit`.

        Raises
        ------
        FormulaError
            If the formula cannot be read, has a block of instruments, or uses a name that is not in
            the data.
        DataError
            If too few rows are left, if the bounded regressor is collinear with the others, or if a
            value is missing and ``missing="raise"``.
        WeakIDError
            If `bounds` does not give exactly one bound for exactly one of the regressors.

        Examples
        --------
        >>> from weakid import BoundedOLS
        >>> data = {"y": [3.0, 1.0, 2.0, 0.0], "x": [0.0, 1.0, 2.0, 3.0], "w": [1.0, 0.0, 0.0, 2.0]}
        >>> BoundedOLS.from_formula("y ~ x + w", data, bounds={"x": (0, None)}).exog_names
        ['Intercept', 'w', 'x']
        """
        model = cls.__new__(cls)
        model._configure(bounds=bounds)
        namespace = EvalEnvironment.capture(eval_env, reference=1).namespace
        rows = {"subset": subset, "weights": weights, "missing": missing}
        design = design_from_formula(parse_regression(formula), data, namespace, **rows)
        model._attach(model._reduced(design))
        return model

    def _configure(self, **options: Any) -> None:
        bounds = options["bounds"]
        if not isinstance(bounds, Mapping) or len(bounds) != 1:
            raise WeakIDError("bounds must name one coefficient, as in {'z': (0, None)}.")
        low, high = read_bounds(bounds, tuple(bounds))[:, 0].tolist()
        if np.isfinite(low) == np.isfinite(high):
            raise WeakIDError(
                "Give one bound, as (0, None) or (None, 1): the theory covers one side."
            )
        self.bounds = {next(iter(bounds)): (low, high)}

    def _reduced(self, design: Design) -> LinearData:
        """Return the data as an IV model, in which the bounded regressor instruments itself."""
        if not design.endogenous_names:
            read_bounds(self.bounds, design.control_names)
            (name,) = self.bounds
            names = design.control_names
            at = names.index(name)
            # The columns become: instrument, controls, endogenous regressor, outcome.
            order = [at, *range(at), *range(at + 1, len(names)), at, len(names)]
            design = replace(
                design,
                matrix=design.matrix.T[order].T,
                instrument_names=(name,),
                control_names=names[:at] + names[at + 1 :],
                endogenous_names=(name,),
            )
        return LinearData.of(design)

    def _restricted(self, sample: Sample) -> LinearData:
        return self._reduced(restrict(self._dataset.design, sample))

    @checks_keywords
    def fit(
        self,
        cov_type: str = "nonrobust",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = False,
    ) -> ResultsWrapper:
        r"""Estimate by least squares subject to the bound.

        Parameters
        ----------
        cov_type : str, default "nonrobust"
            What to assume about the errors, as in :meth:`weakid.IV2SLS.fit`.
        cov_kwds : dict, optional
            The covariance's options, such as ``{"groups": "state"}`` for "cluster".
        use_t : bool, default False
            Whether tests and intervals use the t distribution in place of the normal one.

        Returns
        -------
        BoundedOLSResults
            The fit. Its summary has a note if the estimate is at the bound.

        Raises
        ------
        WeakIDError
            If `cov_type` or one of its options is unknown, missing or not valid.
        DataError
            If the labels in `cov_kwds` cannot be used, as when there is only one cluster.
        NotComputableError
            If `remove_data` has discarded the rows, or `cov_type` is "bekker" or "hhn".

        Notes
        -----
        :class:`weakid.BoundedOLS` gives the estimate. Let :math:`\tilde X` hold all the regressors,
        and let :math:`u` be the residuals of the bounded fit. The "nonrobust" covariance is

        .. math:: \frac{u'u}{n} \, (\tilde X' \tilde X)^{-1}.

        It divides by :math:`n`, or with ``use_correction`` by :math:`n - p`. A robust covariance is
        that of the regression without the bound.

        References
        ----------
        Andrews and Guggenberger (2007), equations 3.2 and 3.3.

        Examples
        --------
        >>> from weakid import BoundedOLS
        >>> data = {"y": [3.0, 1.0, 2.0, 0.0], "z": [0.0, 1.0, 2.0, 3.0]}  # the OLS slope is -0.8
        >>> res = BoundedOLS.from_formula("y ~ z", data, bounds={"z": (0, None)}).fit()
        >>> res.params.round(9).tolist()
        [1.5, 0.0]
        """
        model, covariance, settings = self._prepare(cov_type, cov_kwds, bool(use_t))
        if not covariance.capabilities.is_robust and not (cov_kwds or {}).get("use_correction"):
            covariance = covariance.uncorrected()
        problem = model._dataset.problem(covariance)
        fit = fit_bounded(require_linear(problem, self._name), *self.bounds.values())
        return model._results(BoundedOLSResults, problem, fit, settings)
