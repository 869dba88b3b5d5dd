"""The statistics that the bootstrap of coefficients computes in the sample and in each draw."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from weakid.core.laws import clr_sf
from weakid.core.linalg import gram
from weakid.core.linear import moments_at
from weakid.core.overid import moment_variance
from weakid.core.robust import Moments, Whitened, whiten
from weakid.core.stack import Rule, fit_stack, stack_variance, wald_statistic
from weakid.core.types import FloatArray
from weakid.inference.methods import Method
from weakid.resampling.result import TIE
from weakid.resampling.schemes import Drawn


@dataclass(frozen=True, eq=False)
class CoefficientStatistic:
    """AR, K or CLR by `method`, or the Wald statistic of the estimator `rule`; large rejects.

    CLR is not pivotal, so what is bootstrapped is its conditional p-value, on a chi-square scale.
    """

    method: Method
    rule: Rule | None
    loadings: FloatArray
    nobs: int
    df_resid: int

    @property
    def only_residual(self) -> bool:
        """AR reads nothing but the structural residual, which is then the one series drawn."""
        return self.rule is None and self.method.is_ar

    def __call__(self, direction: FloatArray, drawn: Drawn) -> FloatArray:
        if self.rule is not None:
            return self._wald(self.rule, direction, drawn)
        whitened = self.whitened(direction, drawn)
        outcome = self.method.evaluate(whitened)
        statistic = outcome.statistic
        if self.method.distribution == "CLR":
            statistic = special.ndtri(np.clip(outcome.pvalue, 1e-300, 1) / 2) ** 2
        return np.where(whitened.violated, np.nan, statistic)

    def whitened(self, direction: FloatArray, drawn: Drawn) -> Whitened:
        variance = drawn.variance
        if variance is None:
            products, used = drawn.residual, self.nobs - self.method.df_resid
            if self.method.variance == "uncentered":
                products, used = products + gram(drawn.sums), used - drawn.sums.shape[-1]
            sigma = products / self.nobs * self.method.covariance.factor(self.nobs, used)
            variance = np.einsum("...ab,ij->...aibj", sigma, np.eye(drawn.sums.shape[-1]))
        if not self.only_residual:
            return whiten(moments_at(direction, drawn.sums, variance, self.loadings))
        return whiten(Moments(drawn.sums, variance, np.ones((1, 1))))

    def _wald(self, rule: Rule, direction: FloatArray, drawn: Drawn) -> FloatArray:
        covariance, sums = self.method.covariance, drawn.sums
        variance_of = None if drawn.variance is None else partial(moment_variance, drawn.variance)
        stack = fit_stack(rule, sums, drawn.residual, self.method.df_resid, variance_of)
        variance = stack_variance(rule, stack, sums, self.nobs, variance_of)
        variance = variance * covariance.factor(self.nobs, self.nobs - self.df_resid)
        statistic = wald_statistic(stack.params + direction[1:] / direction[0], variance)
        return np.where(stack.valid, statistic, np.nan)


def on_clr_scale(
    method: Method, whitened: Whitened, observed: float, draws: FloatArray
) -> tuple[float, FloatArray]:
    """Show each draw as the CLR value that has its p-value at the sample's own strength."""
    statistic, strength = whitened.qlr(*method.adjustment)
    grid = np.unique(np.append(np.linspace(0, 30, 301) ** 2, statistic))
    pvalues = clr_sf(grid, np.repeat(strength, len(grid), axis=0), whitened.rank[0])
    scale = np.maximum.accumulate(special.ndtri(np.clip(pvalues, 1e-300, 1) / 2) ** 2)
    shown = np.where(
        np.abs(draws - observed) <= TIE * observed, statistic[0], np.interp(draws, scale, grid)
    )
    return float(statistic[0]), shown
