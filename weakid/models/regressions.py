"""statsmodels' regression results as `ols`, `first_stage` and `reduced_form` return them."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from statsmodels.base.data import PandasData
from statsmodels.regression.linear_model import OLSResults, RegressionResults

from weakid.core.types import FloatArray
from weakid.errors import NotComputableError, UnavailableError, needs_memory
from weakid.inputs.lazy import is_dask
from weakid.models.equation import Equation
from weakid.report.tables import EscapedContrast, EscapedSummary, EscapedSummary2


class Regression(RegressionResults):
    """Regression results that escape names in tables, and read new rows as the IV fit does."""

    # The IV fit's equation, with this regression's coefficients.
    equation: Equation | None = None
    # The dependent variable of a first stage or reduced form. None for `ols`.
    outcome: FloatArray | None = None

    def _own_equation(self) -> Equation:
        assert self.equation is not None
        if self.outcome is None:
            return self.equation
        return replace(self.equation, design=self.equation.design.regression_of(self.outcome))

    def summary(self, *args: Any, **kwargs: Any) -> EscapedSummary:
        """Return statsmodels' summary, with the names escaped in every format."""
        return EscapedSummary.of(super().summary(*args, **kwargs))

    def summary2(self, *args: Any, **kwargs: Any) -> EscapedSummary2:
        """Return statsmodels' other summary, with the names escaped in every format."""
        summary = super().summary2(*args, **kwargs)
        summary.__class__ = EscapedSummary2
        return summary

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """Run statsmodels' t test."""
        return EscapedContrast.of(super().t_test(r_matrix, cov_p, use_t))

    def _is_read_by_name(self, exog: Any) -> bool:
        """Tell new rows that must be read by name from the bare regressors in their order."""
        names = self.model.exog_names
        if isinstance(exog, pd.Series):
            return exog.index.isin(names).any() and list(exog.index) != names
        if isinstance(exog, pd.DataFrame):
            return list(exog.columns) != names
        return isinstance(exog, Mapping) or hasattr(type(exog), "schema")

    def predict(self, exog: Any = None, transform: bool = True, *args: Any, **kwargs: Any) -> Any:
        """Predict from bare regressors as statsmodels does, or by name and with any effects."""
        if self.equation is None or not self._is_read_by_name(exog):
            return super().predict(exog, transform, *args, **kwargs)
        return self._own_equation().predicted(exog, transform)

    def get_prediction(
        self, exog: Any = None, transform: bool = True, *args: Any, **kwargs: Any
    ) -> Any:
        """Return statsmodels' predictions with their errors, reading new rows by name."""
        if self.equation is not None and self._is_read_by_name(exog):
            equation = self._own_equation()
            if equation.design.absorbed:
                raise NotComputableError("Absorbed effects have no standard errors. Use predict.")
            exog = pd.DataFrame(*equation.regressors(exog, transform))
        return super().get_prediction(exog, transform, *args, **kwargs)


class OLSRegression(Regression, OLSResults):
    """An unweighted `Regression`, which also has statsmodels' measures of influence."""


class LazyData(PandasData):
    """statsmodels' record of pandas data, which lets Dask results keep their own index."""

    def attach_rows(self, result: Any) -> Any:
        return result if is_dask(result) else super().attach_rows(result)


class SummedRegression(Regression):
    """A regression on a Dask frame or on counted rows, which has only sums over the rows."""

    @property
    def resid(self) -> Any:
        return self._own_equation().residuals()

    @property
    def fittedvalues(self) -> Any:
        return self._own_equation().fitted()

    @property
    def wresid(self) -> FloatArray:
        """Refused, and with it all that statsmodels computes from the rows, such as `HC0_se`."""
        if "wresid" not in self._cache:
            raise UnavailableError(str(needs_memory("This statistic")))
        return self._cache["wresid"]

    def get_robustcov_results(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise NotComputableError("Fit the IV model with that covariance, and take its regression.")

    def summary(self, *args: Any, **kwargs: Any) -> EscapedSummary:
        """Return statsmodels' summary, without its table of the residuals' shape."""
        return self._without_diagnostics(Regression.summary, *args, **kwargs)

    def summary2(self, *args: Any, **kwargs: Any) -> EscapedSummary2:
        """Return statsmodels' other summary, without its table of the residuals' shape."""
        return self._without_diagnostics(Regression.summary2, *args, **kwargs)

    def _without_diagnostics(self, summarize: Any, *args: Any, **kwargs: Any) -> Any:
        twin = copy.copy(self)
        twin._cache = {**self._cache, "wresid": np.full(20, np.nan)}
        summary = summarize(twin, *args, **kwargs)
        del summary.tables[2:]
        return summary

    def _is_read_by_name(self, exog: Any) -> bool:
        """The model's own rows too are left to the equation, which reads them lazily or refuses."""
        return exog is None or is_dask(exog) or super()._is_read_by_name(exog)
