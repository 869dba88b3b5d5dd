"""The statistics that the bootstrap of coefficients computes in the sample and in each draw."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from weakid.core.data.projection import moments_at
from weakid.core.distributions import clr_sf
from weakid.core.linalg import TINY, apply, gram, squared_norm
from weakid.core.projective.null_spaces import NullSpaces
from weakid.core.statistics.ar_k_qlr import Whitened, moment_root, whiten
from weakid.core.statistics.closed_form import least_explained
from weakid.core.statistics.overid import moment_variance
from weakid.core.statistics.subvector import without_nuisance
from weakid.core.types import FloatArray
from weakid.estimators.estimator import Estimator
from weakid.inference.robust_tests.ar_k_clr import ConditionalLR
from weakid.inference.robust_tests.whitened import WhitenedTest
from weakid.resampling.bootstrap.schemes import SampleProducts
from weakid.resampling.result import TIE


@dataclass(frozen=True, eq=False)
class CoefficientStatistic:
    """The statistic of `test`, or the Wald statistic of the estimator `wald`. Large values reject.

    CLR is not pivotal, so its conditional p-value is bootstrapped, as a chi-square(1) quantile.

    Coefficients that the null `spaces` leave free are estimated in each draw, by LIML under the null,
    and partialled out of the moments.

    If `is_signed`, the statistic is the square root, positive where the data suggest a value above the
    null. Wald takes that sign from the estimate. The others take it from the score, whose sign weak
    instruments do not bias.
    """

    test: WhitenedTest
    wald: Estimator | None
    loadings: FloatArray
    nobs: int
    df_resid: int
    spaces: NullSpaces
    is_signed: bool = False

    @property
    def only_residual(self) -> bool:
        """Whether only the structural residual need be drawn, as for AR with no free coefficient."""
        return (
            self.wald is None and self.test.is_ar and not self.spaces.n_free and not self.is_signed
        )

    def __call__(self, direction: FloatArray, drawn: SampleProducts) -> FloatArray:
        """Return each sample's statistic, or NaN, at the null whose residual is Y @ direction."""
        if self.wald is not None:
            return self._wald(self.wald, direction, drawn)
        if self.only_residual:
            return self._anderson_rubin(drawn)
        whitened = self.whitened(direction, drawn)
        outcome = self.test.evaluate(whitened)
        statistic = outcome.statistic
        if self.test.distribution == "CLR":
            statistic = _chi2_quantile(outcome.pvalue)
        if self.is_signed:
            orientation = np.linalg.det(whitened.loadings[..., :2, :2])
            statistic = np.copysign(np.sqrt(statistic), orientation * whitened.scores[..., 0])
        return np.where(whitened.violated, np.nan, statistic)

    def _variance(self, drawn: SampleProducts) -> FloatArray:
        """Return the covariance of Y'Z."""
        if drawn.variance is not None:
            return drawn.variance
        products = drawn.residual
        used = self.nobs - self.test.df_resid
        if self.test.variance == "uncentered":
            products = products + gram(drawn.sums)
            used = used - drawn.sums.shape[-1]
        sigma = products / self.nobs * self.test.covariance.factor(self.nobs, used)
        return np.einsum("...ab,ij->...aibj", sigma, np.eye(drawn.sums.shape[-1]))

    def _anderson_rubin(self, drawn: SampleProducts) -> FloatArray:
        """Return the statistic of `test` without its p-value, which would take most of the time."""
        moments = drawn.sums[:, 0]
        root, rank, violated = moment_root(moments, self._variance(drawn)[:, 0, :, 0])
        form = self.test.reference.f_form(np.maximum(rank, 1))
        statistic = squared_norm(apply(root, moments)) * (form[0] if form else 1)
        return np.where(violated, np.nan, statistic)

    def whitened(self, direction: FloatArray, drawn: SampleProducts) -> Whitened:
        variance = self._variance(drawn)
        if self.spaces.n_free:
            bases = self.spaces.bases(self.spaces.point_of(direction)[None])
            best = restricted_liml(bases[0, : 1 + self.spaces.n_free], drawn.sums, drawn.residual)
            bases = np.broadcast_to(bases, (len(best), *bases.shape[1:]))
            moments = self.spaces.moments(bases, best, drawn.sums, variance)[0]
            return without_nuisance(whiten(moments), self.spaces.n_tested, None)
        return whiten(moments_at(direction, drawn.sums, variance, self.loadings))

    def _wald(
        self, estimator: Estimator, direction: FloatArray, drawn: SampleProducts
    ) -> FloatArray:
        covariance = self.test.covariance
        sums = drawn.sums
        variance_of = None if drawn.variance is None else partial(moment_variance, drawn.variance)
        stack = estimator.fit_stack(sums, drawn.residual, self.test.df_resid, variance_of)
        variance = estimator.stack_variance(stack, sums, self.nobs, variance_of)
        variance = variance * covariance.factor(self.nobs, self.nobs - self.df_resid)
        distance = stack.params + direction[1:] / direction[0]
        statistic = self.spaces.wald(distance, variance)
        if self.is_signed:
            statistic = np.copysign(np.sqrt(statistic), distance @ self.spaces.axes[1, 1:])
        return np.where(stack.valid, statistic, np.nan)


def restricted_liml(basis: FloatArray, sums: FloatArray, residual: FloatArray) -> FloatArray:
    """Return the weights on the rows of `basis` that give LIML's direction within their span."""
    return least_explained(gram(basis @ sums), basis @ residual @ basis.T)[1]


def _chi2_quantile(pvalues: FloatArray) -> FloatArray:
    """Return the chi-square(1) statistics that have these p-values."""
    return special.ndtri(np.clip(pvalues, TINY, 1) / 2) ** 2


def on_clr_scale(
    test: ConditionalLR, whitened: Whitened, observed: float, draws: FloatArray
) -> tuple[float, FloatArray]:
    """Convert the `observed` statistic and its `draws` from chi-square quantiles to CLR values.

    Each becomes the CLR value with the same p-value given the sample's conditioning statistic. Their
    order is kept, and the result then reports the sample's usual CLR statistic.
    """
    statistic, conditioning = test.qlr(whitened)
    grid = np.unique(np.append(np.linspace(0, 30, 301) ** 2, statistic))
    pvalues = clr_sf(grid, np.repeat(conditioning, len(grid), axis=0), whitened.rank[0])
    scale = np.maximum.accumulate(_chi2_quantile(pvalues))
    is_tied = np.abs(draws - observed) <= TIE * observed
    shown = np.where(is_tied, statistic[0], np.interp(draws, scale, grid))
    return float(statistic[0]), shown
