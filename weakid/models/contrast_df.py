"""The degrees of freedom of Wald tests under CR2 and CR3 (Pustejovsky and Tipton 2018).

Each contrast has its own, which are few if few clusters inform it.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import stats
from statsmodels.base.wrapper import populate_wrapper
from statsmodels.regression.linear_model import RegressionResultsWrapper
from statsmodels.stats.contrast import ContrastResults

from weakid.core.data.hat import Hat
from weakid.core.linalg import gram, row_space, whitener
from weakid.core.types import FloatArray
from weakid.errors import NotComputableError
from weakid.estimators.estimator import Fit
from weakid.models.regressions import Regression
from weakid.problems.hypotheses import read_restrictions
from weakid.problems.linear import LinearProblem
from weakid.report.tables import EscapedContrast


class ContrastDf:
    """The degrees of freedom of any contrast of one regression's coefficients.

    Parameters
    ----------
    covariance : Covariance
        CR2 or CR3, with one way of clustering.
    hat : Hat
        The regression's hat matrix.
    influence : ndarray, (p, n)
    basis : ndarray, (p, p)
        The estimates differ from the true coefficients by `basis @ influence @ errors`.
    """

    def __init__(self, covariance: Any, hat: Hat, influence: FloatArray, basis: FloatArray) -> None:
        self._blocks = hat.cluster_blocks(covariance.clusters[0])[0]
        self._basis = basis
        self._adjusted = self._blocks.adjusted(influence, covariance.power)
        self._products = gram(influence)

    @classmethod
    def of_fit(cls, problem: LinearProblem, fit: Fit) -> ContrastDf:
        """Return those of an IV fit, taken as a regression on the first stage's fitted values."""
        rows = problem.require_sums("A new contrast under CR2 or CR3")
        rows, covariance = problem.covariance.compact(rows)
        rows = rows.materialize()
        fitted = fit.estimator.scored_regressors(rows)
        root = whitener(gram(fitted))[0]
        hat = replace(rows.hat, regressors=root @ fitted)
        influence = root.T @ root @ fitted
        return cls(covariance, hat, np.vstack([rows.controls, influence]), fit.estimate.basis)

    def joint(self, matrix: FloatArray) -> float:
        """Return Hotelling's η for a joint test of `matrix @ params`; NaN if its variance is always 0."""
        contrasts = row_space(matrix @ self._basis)
        size = np.sum(contrasts @ self._products * contrasts)
        return self._blocks.hotelling(contrasts @ self._adjusted, size)[1] or math.nan

    def each(self, matrix: FloatArray) -> FloatArray:
        """Return Satterthwaite's degrees of freedom for each restriction alone."""
        return np.array([self.joint(row[None]) for row in matrix])


def t_intervals(results: Any, df: FloatArray, alpha: float) -> FloatArray:
    """Return t intervals in which each coefficient has its own degrees of freedom `df`."""
    return results.params[:, None] + np.outer(stats.t.isf(alpha / 2, df) * results.bse, [-1, 1])


def with_own_df(test: ContrastResults, df: FloatArray) -> EscapedContrast:
    """Return statsmodels' t test with degrees of freedom for each contrast."""
    own = df if len(df) > 1 else df.item()
    return EscapedContrast(
        test.tvalue, sd=test.sd, effect=test.effect, df_denom=own, distribution="t"
    )


def hotelling_test(test: ContrastResults, df: float, refuse: bool = True) -> ContrastResults:
    """Return statsmodels' F test, rescaled as Hotelling's T² with `df` degrees of freedom."""
    denominator = df - test.df_num + 1
    if refuse and not denominator > 0:
        raise NotComputableError(
            f"These {test.df_num:g} restrictions have no joint test: their variance has only {df:.1f} "
            "effective degrees of freedom. Test fewer."
        )
    statistic = test.fvalue * denominator / df
    return ContrastResults(
        F=statistic if np.ndim(statistic) else float(statistic),
        df_denom=denominator,
        df_num=test.df_num,
    )


class ContrastRegressionResults(Regression):
    """statsmodels' regression results, with the degrees of freedom of `contrasts`."""

    contrasts: ContrastDf

    def get_robustcov_results(self, *args: Any, **kwargs: Any) -> Any:
        """Under another covariance the contrasts have no degrees of freedom of their own."""
        if kwargs.get("use_self"):  # which is how statsmodels' constructor calls it
            return super().get_robustcov_results(*args, **kwargs)
        plain = Regression(self.model, self.params, self.normalized_cov_params, use_t=self.use_t)
        return plain.get_robustcov_results(*args, **kwargs)

    @cached_property
    def _df(self) -> FloatArray:
        return self.contrasts.each(np.eye(len(self.params)))

    @property
    def pvalues(self) -> FloatArray:
        return 2 * stats.t.sf(np.abs(self.tvalues), self._df)

    def conf_int(self, alpha: float = 0.05, cols: Any = None) -> FloatArray:
        return t_intervals(self, self._df, alpha)[slice(None) if cols is None else cols]

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        test = super().t_test(r_matrix, cov_p, use_t)
        null = read_restrictions(r_matrix, self.model.exog_names)
        if test.distribution != "t":
            return test
        return with_own_df(test, self.contrasts.each(null.matrix))

    def wald_test(self, r_matrix: Any, *args: Any, **kwargs: Any) -> Any:
        test = super().wald_test(r_matrix, *args, **kwargs)
        if test.distribution != "F":
            return test
        df = self.contrasts.joint(read_restrictions(r_matrix, self.model.exog_names).matrix)
        # Too few degrees of freedom give NaN and no error, since the summary tests all the slopes.
        return hotelling_test(test, df if df > test.df_num - 1 else math.nan, refuse=False)


class ContrastResultsWrapper(RegressionResultsWrapper):
    """Wraps `ContrastRegressionResults`. statsmodels' wrapper would bypass its `conf_int`."""


populate_wrapper(ContrastResultsWrapper, ContrastRegressionResults)
