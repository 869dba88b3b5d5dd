"""What the fit of a linear equation has: residuals, goodness of fit and prediction."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.regression._prediction import PredictionResults

from weakid.core.kclass import slope_restrictions
from weakid.core.types import FloatArray
from weakid.errors import DataError, NotComputableError
from weakid.inference.display import format_pvalue, format_statistic
from weakid.inference.linear import LinearProblem
from weakid.inputs.table import read_table
from weakid.models.fit_results import FitResults


class RegressionFit(FitResults):
    """The fit of an outcome on regressors."""

    _problem: LinearProblem

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self.ssr = self._details["ssr"]
        self.scale = self.ssr / self.df_resid

    @property
    def fittedvalues(self) -> FloatArray:
        """The regressors, not their first-stage fits, times the coefficients, and any effects."""
        residuals = self.resid
        return self.model.endog - residuals

    @property
    def resid(self) -> FloatArray:
        """The structural residuals, unweighted."""
        root = self.model._design.root_weights
        return self._problem.require_rows("resid").absorbed(self._with_effects() * root) / root

    def _with_effects(self) -> FloatArray:
        fitted = self.model.predict(self.params)
        return self.model.endog - fitted

    def _effects_in(self, exog: Any) -> FloatArray | float:
        """Return the absorbed effects of new rows, NaN where a label is missing."""
        design = self.model._design
        if not design.absorbed:
            return 0.0
        effects = self._problem.require_rows("Prediction with absorbed effects").effects
        assert effects is not None
        values = effects.values_in(self._with_effects() * design.root_weights)
        table, total = read_table(exog.to_dict() if isinstance(exog, pd.Series) else exog), 0.0
        for name, (codes, levels) in design.absorbed.items():
            own = next(v for v, known in zip(values, effects.codes, strict=True) if known is codes)
            labels = table.require(name, "absorb")
            positions = levels.get_indexer(labels)
            if (unseen := (positions < 0) & labels.notna()).any():
                raise DataError(
                    f"{name} has the value {labels[unseen].iloc[0]!r}, whose effect the fit lacks."
                )
            total = total + np.append(own, np.nan)[positions]
        return total

    @property
    def rsquared(self) -> float:
        """One minus `ssr` over the total sum of squares. In an IV fit it may be negative.

        With absorbed effects the total is that within them.
        """
        total = self._problem.projection.total_ss
        return 1 - self.ssr / total if total else math.nan

    @property
    def rsquared_adj(self) -> float:
        """`rsquared`, adjusted for degrees of freedom."""
        return 1 - (self.df_resid + self.df_model) / self.df_resid * (1 - self.rsquared)

    @cached_property
    def _joint_test(self) -> tuple[float, float]:
        matrix = slope_restrictions(self._problem.projection)
        try:
            test = self.wald_test(matrix, use_f=True)
        except NotComputableError:
            return math.nan, math.nan
        return float(test.statistic), float(test.pvalue)

    @property
    def fvalue(self) -> float:
        """The Wald F statistic of all but the constant; NaN if their covariance is singular."""
        return self._joint_test[0]

    @property
    def f_pvalue(self) -> float:
        """The p-value of `fvalue`."""
        return self._joint_test[1]

    def predict(self, exog: Any = None, transform: bool = True) -> Any:
        """Return the regressors times the coefficients, plus any absorbed effects.

        Parameters
        ----------
        exog : DataFrame, dict or array_like, optional
            New values of the regressors; neither the outcome nor the instruments are needed. A row
            with a missing value gives NaN. By default, the rows of the fit.
        transform : bool
            False takes `exog` as the matrix of regressors, without applying the formula.

        Examples
        --------
        >>> from linearmodels.datasets import card
        >>> from weakid import IV2SLS
        >>> res = IV2SLS.from_formula("lwage ~ [educ ~ nearc4] + exper", card.load()).fit()
        >>> res.predict({"educ": [12, 16], "exper": [10, 10]}).round(2).tolist()
        [6.06, 7.11]
        """
        regressors, index = self._regressors(exog, transform)
        predicted = (
            self.fittedvalues if exog is None else regressors @ self.params + self._effects_in(exog)
        )
        return predicted if index is None else pd.Series(predicted, index)

    def get_prediction(
        self, exog: Any = None, transform: bool = True, row_labels: Any = None
    ) -> PredictionResults:
        """Return `predict` with Wald standard errors and intervals, as in statsmodels.

        The intervals for single observations are for regressors set from outside, independently
        of the error, and for weight one.
        """
        if self.model._design.absorbed:
            raise NotComputableError(
                "Absorbed effects have no standard errors. Use predict, or C() dummies."
            )
        regressors, index = self._regressors(exog, transform)
        loadings = regressors @ self._estimate.basis
        return PredictionResults(
            regressors @ self.params,
            np.sum(loadings @ self._estimate.variance * loadings, axis=1),
            self.scale,
            df=self.df_resid_inference,
            dist="t" if self.use_t else "norm",
            row_labels=index if row_labels is None else row_labels,
        )

    def _regressors(self, exog: Any, transform: bool) -> tuple[FloatArray, pd.Index | None]:
        design = self.model._design
        if exog is None:
            self.model._require_data("Prediction without new data")
            return design.regressors, design.sample.index if design.sample.is_pandas else None
        labelled = isinstance(exog, pd.DataFrame | pd.Series)
        if transform:
            frame = design.new_regressors(exog)
            labelled = labelled or design.recipe is not None
            return frame.to_numpy(), frame.index if labelled else None
        matrix = np.atleast_2d(np.asarray(exog, dtype=float))
        if matrix.shape[1] != len(self.params):
            raise DataError(
                f"exog has {matrix.shape[1]} columns for {len(self.params)} parameters."
            )
        return matrix, exog.index if isinstance(exog, pd.DataFrame) else None

    def _header_fields(self) -> list[tuple[str, str]]:
        fields = [
            (
                "Within R-squared" if self.model._design.absorbed else "R-squared",
                format_statistic(self.rsquared),
            ),
            ("F-statistic", format_statistic(self.fvalue)),
            ("Prob (F-statistic)", format_pvalue(self.f_pvalue)),
        ]
        if self.model.weights is not None:
            fields.append(("Weights", "analytic"))
        if absorbed := self.model._design.absorbed:
            fields.append(("Absorbed Effects", str(len(absorbed))))
        return fields + super()._header_fields()
